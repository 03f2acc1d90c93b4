"""The series that forecasts and re-planning learn from: their rows so far, those to come, and their unknown noise."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from policyopt.errors import InputError
from policyopt.files.alignment import by_label
from policyopt.files.sources import table_notices
from policyopt.inference.series import SPREAD_KEYS, check_spread_keys, week_of
from policyopt.inference.watched import Watched
from policyopt.integrators import is_continuous
from policyopt.notices import Notice
from policyopt.problem.arrays import Array
from policyopt.problem.definition import Definition, define
from policyopt.problem.drift import spread_or_name
from policyopt.problem.expressions.values import Kind
from policyopt.problem.graph import Observed
from policyopt.problem.observed import SeriesTable, name_of
from policyopt.problem.section import Document, Section
from policyopt.studies.uncertain.sampling import Opened, ParameterSampler, check_above_zero
from policyopt.tables.observations import (
    COUNTS,
    LIKELIHOODS,
    MIN_POINTS,
    TIME_RESOLUTION,
    Observations,
    complete_shares,
    observations,
    trials_column,
)

MOST_ROWS = 20_000
DEFAULT_PRIORS = {"negative_binomial": (20.0, 1.5), "lognormal": (0.2, 1.0), "least_squares": (0.1, 1.5)}
"""The median of a spread that is left out, and the sd of its logarithm. For least squares it is a share of the rows."""
WEEKDAY_PRIOR = (1.0, 0.7)
NO_SERIES = "there is no series to learn from; add one such as [observed.cases], with an `expression`"


@dataclass(frozen=True, eq=False)
class Reported:
    """The series with their past and future rows, and the values of the past rows."""

    series: list[Watched]
    values: list[Array]
    warnings: list[Notice]


class Observing:
    """The checked observed series of a problem.

    `problem` has each series in its graph. Any spread or weekday effect that is not stated is an uncertain parameter.
    """

    def __init__(
        self,
        stated: Definition,
        sections: list[Section],
        today: float = math.inf,
        step: float = 1.0,
        may_be_certain: bool = False,
    ) -> None:
        """Rows after `today` do not affect the default priors. A series with no rows gets one in each `step`."""
        self._step = step
        for keys in sections:
            _watched(keys, np.empty(0), np.empty(0))  # to check its keys
        self._keys = [Section(own, keys.key) for keys in sections for own in by_label(keys, stated.document).values()]
        document: Document = stated.document | {"fit": {}, "replan": {}}
        self.problem = self._defined(document)
        parameters = dict(document.get("parameters", {}))
        uncertainty = dict(document.get("uncertainty", {}))

        def learned(keys: Section, what: str, prior: tuple[float, float]) -> str:
            name = re.sub(r"^(?=\d)|\W+", "_", f"{name_of(keys)}_{what}", flags=re.ASCII).replace("__", "_")
            while name in parameters or name in self.problem.graph.observables:
                name += "_"
            parameters[name] = prior[0]
            uncertainty[name] = {"lognormal": list(prior)}
            return name

        for place, (keys, observed) in enumerate(list(self._pairs())):
            own = dict(keys.data)
            likelihood = keys.choice("likelihood", LIKELIHOODS, "least_squares")
            if (key := SPREAD_KEYS.get(likelihood)) and key not in keys:
                median, sd = DEFAULT_PRIORS[likelihood]
                size = self._size(keys, observed, today) if likelihood == "least_squares" else 1.0
                own[key] = learned(keys, key, (median * size, sd))
            if keys.flag("weekday", False):
                own["weekday"] = tuple(learned(keys, day, WEEKDAY_PRIOR) for day in week_of(keys, stated.clock).names)
            self._keys[place] = Section(own, keys.key)
        if len(uncertainty) > len(stated.uncertainty):
            self.problem = self._defined(document | {"parameters": parameters, "uncertainty": uncertainty})
        self.sampler = ParameterSampler(self.problem, may_be_certain)

    @cached_property
    def opened(self) -> Opened:
        return self.sampler.opened()

    def refuse_structural(self, user: str) -> None:
        """Refuse an uncertain parameter that would move the mesh. `user` names what needs it, as in "a forecast"."""
        for name, key in self.opened.structural.items():
            what = "a control's key" if key == "controls" else "the length of a delay or of a memory"
            message = f"sets {what}, which {user} needs to know exactly; remove it from [uncertainty]"
            raise InputError(message, f"uncertainty.{name}")

    def scheduled(self) -> list[Watched]:
        """Each series as a rehearsal sees it, with rows at even steps over the whole run, once they are complete."""
        found = []
        for keys, observed in self._pairs():
            series = self._schedule(keys, observed, self._source_times(keys), 0.0)
            if trials_column(keys):
                if "source" not in keys:
                    raise InputError("is missing; a rehearsal needs it to know how many are tested", keys.at("source"))
                series = _tested_as(series, observations(keys, observed.value, self.problem).trials)
            wait = len(complete_shares(keys)) * float(series.times[:1].sum())
            found.append(self._with_unknowns(keys, replace(series, delay=series.delay + wait)))
        return found

    def reported(self, today: float, for_forecast: bool = False) -> Reported:
        """The rows of each series' source that are known by a time, followed by rows at even steps.

        A forecast uses the version published by then, needs some rows of every series, and also predicts overdue rows.
        """
        found = Reported([], [], [])
        for keys, observed in self._pairs():
            known, values = self._known(keys, self._rows(keys, observed, today, for_forecast), today, found.warnings)
            if for_forecast and not len(values):
                raise self._no_rows(keys, today)
            later = self._schedule(keys, observed, known.times, known.times.max(initial=0.0))
            coming = slice(0 if for_forecast else later.known_by(today), None)  # advice waits for no overdue row
            series = known.followed_by(_tested_as(later.only(coming), known.trials))
            found.series.append(self._with_unknowns(keys, series))
            found.values.append(values)
        return found

    def _defined(self, document: Document) -> Definition:
        with _blamed(self._keys):
            return define(document | {"observed": {str(place): keys.data for place, keys in enumerate(self._keys)}})

    def _pairs(self) -> Iterator[tuple[Section, Observed]]:
        return zip(self._keys, self.problem.graph.observed, strict=True)

    def _size(self, keys: Section, observed: Observed, today: float) -> float:
        """The root mean square of a series' rows."""
        rows = self._rows(keys, observed, today, for_forecast=math.isfinite(today)) if "source" in keys else None
        if rows is None and math.isfinite(today) and "source" in keys:
            raise self._no_rows(keys, today)
        if rows is None:
            raise InputError("is missing, and the series has no rows to estimate it from; state it", keys.at("sd"))
        return float(np.sqrt(np.mean(rows.values**2))) or 1.0

    def _with_unknowns(self, keys: Section, series: Watched) -> Watched:
        """The series with the places of its spread and its weekdays among the uncertain parameters."""
        names, problem = self.sampler.names, self.problem
        key = SPREAD_KEYS.get(series.likelihood, "")
        if isinstance(keys.data.get(key), str):
            spread = spread_or_name(keys, key, problem.parameters, Section(problem.document).section("uncertainty"))
            if isinstance(spread, str):
                check_above_zero(problem, spread, keys.at(key))
                series = replace(series, learned=names.index(spread))
            else:
                series = replace(series, spread=spread)
        if not isinstance(weekdays := keys.data.get("weekday"), tuple):
            return series
        return replace(
            series, weekdays=tuple(map(names.index, weekdays)), week=week_of(keys, problem.clock, series.times)
        )

    def _source_times(self, keys: Section, table: SeriesTable | None = None) -> Array:
        """The times of the rows of a series' table, if it has one."""
        if "source" not in keys:
            return np.empty(0)
        if keys["source"].by_date and self.problem.clock.start is None:
            raise InputError(
                f"{keys['source'].source} is by date, so the problem needs a start_date", keys.at("source")
            )
        table = table or keys["source"]
        return table.times(self.problem.clock) if table.when else np.empty(0)

    def _schedule(self, keys: Section, observed: Observed, like: Array, after: float) -> Watched:
        """The series with evenly spaced rows `after` a time. Their spacing is the median of that in `like`."""
        gaps = np.diff(np.unique(like))
        step = max(float(np.median(gaps)) if len(gaps) else self._step, self.problem.horizon / MOST_ROWS)
        if observed.value.kind == Kind.DAILY or not is_continuous(self.problem.graph):
            step = max(round(step), 1)
        edges = after + step * np.arange(math.floor((self.problem.horizon - after) / step + 1e-9) + 1.0)
        return _watched(keys, edges[1:], edges[:-1])

    def _rows(self, keys: Section, observed: Observed, today: float, for_forecast: bool) -> Observations | None:
        """The rows known by today. Later ones are cut off first, so that even an error in them has no effect."""
        if "source" not in keys:
            raise InputError("is missing; give a table of the observations so far", keys.at("source"))
        self._source_times(keys)  # to check its dates
        source: SeriesTable = keys["source"]
        table = source.version(self.problem.clock, today) if for_forecast else source.version()
        kept = np.flatnonzero(self._source_times(keys, table) + _not_negative(keys, "delay") <= today + TIME_RESOLUTION)
        cut = Section({**keys.data, "source": table.only(kept)}, keys.key)
        fewest = MIN_POINTS
        if for_forecast:
            fewest = 2 if _has_totals(keys) else 1  # one row of a total does not say how long its period is
        try:
            return observations(cut, observed.value, self.problem, fewest) if len(kept) else None
        except InputError as error:
            if not error.message.startswith("has too few points"):
                raise
        return None

    def _known(
        self, keys: Section, rows: Observations | None, today: float, warnings: list[Notice]
    ) -> tuple[Watched, Array]:
        empty = _watched(keys, np.empty(0), np.empty(0), np.empty(0) if trials_column(keys) else None)
        source = keys["source"].source
        if rows is None:
            message = (
                f"{empty.name} is not used: fewer than {MIN_POINTS} rows of {source} have a value, lie within "
                "the run, and are known by today. If there should be more, check its dates and its `delay`."
            )
            warnings.append(Notice("no-counts-yet", message))
            return empty, np.empty(0)
        warnings += table_notices(source, rows.notes)
        times, values = rows.times, rows.observed
        starts = times if rows.period_starts is None else rows.period_starts
        used = times + empty.delay <= today + TIME_RESOLUTION  # a date may begin a period that is not yet over
        if empty.counted and keys.flag("cumulative", False):
            starts = np.append(0.0, times[:-1])
            values = np.diff(values, prepend=np.nan)
            used &= values >= 0
        trials, arrived = (None if column is None else column[used] for column in (rows.trials, rows.arrived))
        return replace(_watched(keys, times[used], starts[used], trials), arrived=arrived), values[used]

    def _no_rows(self, keys: Section, today: float) -> InputError:
        table: SeriesTable = keys["source"]
        clock = self.problem.clock
        message = f"has no rows by today, {clock.moment(today)}"
        if not table.version(clock, today).when:
            return InputError(
                f"{message}: the first version of {table.source} is as of {min(table.as_of or [''])}", keys.at("source")
            )
        least = " A series of totals needs two rows." if _has_totals(keys) else ""
        rows = f"{table.source} runs from {min(table.when)} to {max(table.when)}"
        return InputError(
            f"{message}, that have a value and lie within the run; {rows}.{least} Check start_date and `delay`",
            keys.at("source"),
        )


def _has_totals(keys: Section) -> bool:
    return keys.flag("summed", False) or keys.flag("cumulative", False)


def _tested_as(series: Watched, trials: Array | None) -> Watched:
    """The series with the median of these trials in every row. If there are none so far, each row has one trial."""
    if trials is None:
        return series
    return replace(series, trials=np.full(len(series.times), np.round(np.median(trials)) if len(trials) else 1.0))


def _watched(keys: Section, times: Array, starts: Array, trials: Array | None = None) -> Watched:
    """A series with these rows. The `starts` count only if its rows are increases."""
    likelihood = keys.choice("likelihood", LIKELIHOODS, "least_squares")
    trials_column(keys)
    complete_shares(keys)
    key = check_spread_keys(keys)
    spread = math.inf
    if key in keys and not isinstance(keys[key], str):
        spread = _not_negative(keys, "sd") if key == "sd" else keys.positive(key)
    summed = keys.flag("summed", False)
    cumulative = keys.flag("cumulative", False)
    if summed and cumulative:
        raise InputError("cannot go with `cumulative`; choose one of the two", keys.at("summed"))
    increases = summed or (cumulative and likelihood in COUNTS)
    delay = _not_negative(keys, "delay")
    return Watched(
        name_of(keys), likelihood, spread, delay, times, starts if increases else None, trials, keys.at("expression")
    )


def _not_negative(keys: Section, name: str) -> float:
    value = keys.number(name) if name in keys else 0.0
    if value < 0:
        raise InputError(f"must be 0 or more; got {value:g}", keys.at(name))
    return value


@contextmanager
def _blamed(series: list[Section]) -> Iterator[None]:
    """Give an error in one of these series the key under which it was stated."""
    try:
        yield
    except InputError as error:
        if found := re.match(r"observed\.(\d+)(.*)", error.key):
            raise InputError(error.message, series[int(found[1])].key + found[2], error.source) from None
        raise
