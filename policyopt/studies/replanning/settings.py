"""The `[replan]` table, and the refusal of problems that cannot be planned again."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from policyopt.errors import InputError
from policyopt.files.alignment import aligned
from policyopt.files.sources import table_notices
from policyopt.integrators import is_continuous
from policyopt.notices import Notice
from policyopt.optimize.solve import check_solvable
from policyopt.problem.arrays import Array
from policyopt.problem.definition import Definition, define
from policyopt.problem.expressions.values import Kind
from policyopt.problem.graph import Observed
from policyopt.problem.observed import REPLAN_SERIES_KEYS, SeriesTable, observed_sections
from policyopt.problem.section import Document, Section
from policyopt.studies.replanning.series import Watched
from policyopt.studies.uncertain.sampling import ParameterSampler
from policyopt.tables.observations import FEWEST_POINTS, LIKELIHOODS, TICK, observations, trials_column

USUAL_CHANCE = 0.9
MOST_REVIEWS = 2_000
MOST_ROWS = 20_000


@dataclass(frozen=True, eq=False)
class Reported:
    """Each series with the rows that it has and those still to come, and the values of those that it has."""

    series: list[Watched]
    values: list[Array]
    warnings: list[Notice]


class Settings:
    """A problem's `[replan]`, checked. `problem` has each of its series in its graph."""

    def __init__(self, stated: Definition) -> None:
        ParameterSampler(stated)
        top = Section(stated.document)
        sections = observed_sections(top, "replan")
        if not sections:
            raise InputError(
                "there is no series to learn from; add one such as [replan.observed.cases], with an `expression`",
                "replan.observed",
            )
        _refuse_unsuited(stated)
        table = top.section("replan")
        self.every = table.positive("every")
        if self.every < stated.horizon / MOST_REVIEWS:
            raise InputError(f"must be at least {stated.horizon / MOST_REVIEWS:g}; got {self.every:g}", "replan.every")
        if not is_continuous(stated.graph) and self.every % 1:
            raise InputError(f"must be whole, as the model's days are; got {self.every:g}", "replan.every")
        self.chance = table.positive("chance", most=1) if "chance" in table else USUAL_CHANCE
        self._keys = [part for keys in sections for part in _by_label(keys, stated.document)]
        with _blamed(self._keys):
            self.problem = define(_with_series(stated.document, self._keys))
        self.sampler = ParameterSampler(self.problem)
        for name, key in self.sampler.opened().structural.items():
            what = "a control's key" if key == "controls" else "the length of a delay or of a memory"
            raise InputError(f"sets {what}, which re-planning needs to know exactly", f"uncertainty.{name}")

    def reviews(self, first: float = 0.0) -> Array:
        """The time of each review, from the first."""
        return first + self.every * np.arange(math.ceil((self.problem.horizon - first) / self.every - 1e-9))

    def scheduled(self) -> list[Watched]:
        """Each series as a rehearsal sees it, with rows at even steps over the whole run."""
        found = []
        for keys, observed in self._pairs():
            series = self._schedule(keys, observed, self._source_times(keys), 0.0)
            if trials_column(keys):
                if "source" not in keys:
                    raise InputError("is missing; a rehearsal needs it to know how many are tested", keys.at("source"))
                series = _tested_as(series, observations(keys, observed.value, self.problem).trials)
            found.append(series)
        return found

    def reported(self, today: float) -> Reported:
        """The rows of each series' source that are known by a time, followed by rows at even steps."""
        found = Reported([], [], [])
        for keys, observed in self._pairs():
            if "source" not in keys:
                raise InputError("is missing; advice needs the counts so far, in a table", keys.at("source"))
            known, values = self._known(keys, observed, today, found.warnings)
            later = self._schedule(keys, observed, known.times, known.times.max(initial=0.0))
            coming = slice(later.known_by(today), None)  # a row that is overdue is missing, and is not waited for
            found.series.append(known.followed_by(_tested_as(later.only(coming), known.trials)))
            found.values.append(values)
        return found

    def _pairs(self) -> Iterator[tuple[Section, Observed]]:
        return zip(self._keys, self.problem.graph.observed, strict=True)

    def _source_times(self, keys: Section) -> Array:
        """The times of the rows of a series' table, if it has one."""
        if "source" not in keys:
            return np.empty(0)
        table: SeriesTable = keys["source"]
        if table.by_date and self.problem.clock.start is None:
            raise InputError(f"{table.source} is by date, so the problem needs a start_date", keys.at("source"))
        return table.times(self.problem.clock)

    def _schedule(self, keys: Section, observed: Observed, like: Array, after: float) -> Watched:
        """Rows as far apart as the times that they are `like`. With none, a unit, or a review if that is less."""
        gaps = np.diff(np.unique(like))
        step = float(np.median(gaps)) if len(gaps) else min(self.every, 1.0)
        step = max(step, self.problem.horizon / MOST_ROWS)
        if observed.value.kind == Kind.DAILY or not is_continuous(self.problem.graph):
            step = max(round(step), 1)
        edges = after + step * np.arange(math.floor((self.problem.horizon - after) / step + 1e-9) + 1.0)
        return _watched(keys, edges[1:], edges[:-1])

    def _known(self, keys: Section, observed: Observed, today: float, warnings: list[Notice]) -> tuple[Watched, Array]:
        """Later rows are cut off before the table is read, so that not even their faults have any effect."""
        empty = _watched(keys, np.empty(0), np.empty(0), np.empty(0) if trials_column(keys) else None)
        table: SeriesTable = keys["source"]
        kept = np.flatnonzero(self._source_times(keys) + empty.delay <= today + TICK)
        cut = Section({**keys.data, "source": table.only(kept)}, keys.key)
        try:
            rows = observations(cut, observed.value, self.problem) if len(kept) else None
        except InputError as error:
            if not error.message.startswith("has too few points"):
                raise
            rows = None
        if rows is None:
            message = (
                f"{empty.name} is not used: fewer than {FEWEST_POINTS} rows of {table.source} have a value, lie within "
                "the run, and are known by today. If there should be more, check its dates and its `delay`."
            )
            warnings.append(Notice("no-counts-yet", message))
            return empty, np.empty(0)
        warnings += table_notices(table.source, rows.notes)
        times, values = rows.times, rows.observed
        starts = times if rows.period_starts is None else rows.period_starts
        used = times + empty.delay <= today + TICK  # a date may begin a period that is not yet over
        if empty.counted and keys.flag("cumulative", False):
            starts = np.append(0.0, times[:-1])
            values = np.diff(values, prepend=np.nan)
            used &= values >= 0
        trials = None if rows.trials is None else rows.trials[used]
        return _watched(keys, times[used], starts[used], trials), values[used]


def _tested_as(series: Watched, trials: Array | None) -> Watched:
    """The series with the median of these trials in every row. With none so far, it promises only one a row."""
    if trials is None:
        return series
    return replace(series, trials=np.full(len(series.times), np.round(np.median(trials)) if len(trials) else 1.0))


def _watched(keys: Section, times: Array, starts: Array, trials: Array | None = None) -> Watched:
    """A series with these rows. The `starts` count only if its rows are increases."""
    likelihood = keys.choice("likelihood", LIKELIHOODS, "least_squares")
    trials_column(keys)
    wanted = {"least_squares": "sd", "negative_binomial": "dispersion"}.get(likelihood)
    for name in ("sd", "dispersion"):
        if name in keys and name != wanted:
            raise InputError(f'does not go with the likelihood "{likelihood}"', keys.at(name))
    if wanted and wanted not in keys:
        raise InputError(f'is missing; the likelihood "{likelihood}" needs it, and `fit` estimates it', keys.at(wanted))
    spread = math.inf if wanted is None else _not_negative(keys, "sd") if wanted == "sd" else keys.positive(wanted)
    summed = keys.flag("summed", False)
    cumulative = keys.flag("cumulative", False)
    if summed and cumulative:
        raise InputError("cannot go with `cumulative`", keys.at("summed"))
    increases = summed or (cumulative and wanted != "sd")
    source = keys.data.get("source")
    name = getattr(source, "name", "") or keys.key.removeprefix("replan.observed.")
    name = keys.text("expression") if name.startswith("replan.observed[") else name
    delay = _not_negative(keys, "delay")
    return Watched(name, likelihood, spread, delay, times, starts if increases else None, trials, keys.at("expression"))


def _not_negative(keys: Section, name: str) -> float:
    value = keys.number(name) if name in keys else 0.0
    if value < 0:
        raise InputError(f"must be 0 or more; got {value:g}", keys.at(name))
    return value


def _refuse_unsuited(problem: Definition) -> None:
    if problem.controls.ends_freely:
        raise InputError("re-planning needs one horizon, since each truth would end at another time; set it", "horizon")
    if problem.begin:
        raise InputError(
            "a continued run takes its past as known; state the whole run, and give its past with --policy and --today",
            "start.continue",
        )
    for channel in problem.controls.channels:
        if channel.column in problem.graph.watches:
            raise InputError(
                "is a feedback rule, which acts on the true state; `search --scenarios` tunes one under uncertainty",
                f"controls.{channel.control}",
            )
    check_solvable(problem, gradients=False)


def _with_series(document: Document, series: list[Section]) -> Document:
    """The document in which these are the series of a fit, which is how expressions get into a graph."""
    observed = [{key: value for key, value in keys.data.items() if key not in REPLAN_SERIES_KEYS} for keys in series]
    return document | {"fit": {"observed": observed}}


def _by_label(keys: Section, document: Document) -> list[Section]:
    """The series itself or, for a table by age, one for each label."""
    _watched(keys, np.empty(0), np.empty(0))
    with _blamed([keys]):
        parts = aligned(_with_series(document, [keys]))["fit"]["observed"]
    own = {key: keys[key] for key in REPLAN_SERIES_KEYS if key in keys}
    return [Section(part | own, keys.key) for part in parts]


@contextmanager
def _blamed(series: list[Section]) -> Iterator[None]:
    """Give an error in one of these series its key under `[replan]`."""
    try:
        yield
    except InputError as error:
        for index, keys in enumerate(series):
            if error.key.startswith(prefix := f"fit.observed[{index}]"):
                raise InputError(error.message, keys.key + error.key.removeprefix(prefix), error.source) from None
        raise
