"""A back-test: a forecast from each of some dates, kept as a study, and scored against the later observations."""

import math
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from policyopt.errors import InputError, SimulationError
from policyopt.files.folders import RESULT_FORMAT, SUMMARY_FILE
from policyopt.files.json_text import finite, json_text
from policyopt.files.loaded import LoadedProblem
from policyopt.files.policies import read_given
from policyopt.files.result_store import Files, ResultStore, StoredResult, nothing
from policyopt.files.studies import identity_of, open_study
from policyopt.inference.scores import flat_baseline
from policyopt.inference.watched import Watched
from policyopt.interrupts import interrupt_handled
from policyopt.jobs import Jobs, Shared
from policyopt.notices import Notice
from policyopt.problem.arrays import Array
from policyopt.problem.definition import Definition
from policyopt.problem.observed import observed_sections
from policyopt.problem.section import Section
from policyopt.progress import Progress
from policyopt.studies.forecasting.forecast import make_forecast
from policyopt.studies.forecasting.projection import spacing_of
from policyopt.studies.forecasting.request import COMMAND, NO_CHANGE, USUAL_AHEAD, Request, request_of

MOST_DATES = 2_000
BASELINE_STREAM = 34


@dataclass(frozen=True, eq=False)
class SeriesForecast:
    """One series' rows after one date, as they were forecast. Each array's last axis is the row."""

    today: float
    target: str
    times: Array
    horizons: Array
    quantiles: Array
    baseline: Array
    observed: Array  # NaN where there is no complete observation yet


@dataclass(frozen=True, eq=False)
class Backtest:
    """The forecasts that are finished, by their dates."""

    problem: LoadedProblem
    asked: int
    ahead: float
    results: dict[float, StoredResult]
    series: list[Watched]  # with all the rows that have come
    values: list[Array]
    warnings: list[Notice]
    store: ResultStore
    stopped: bool

    def series_forecasts(self) -> list[SeriesForecast]:
        """Each series of each forecast that was not withheld."""
        found = []
        for today, kept in self.results.items():
            for one, values, own in zip(self.series, self.values, kept.summary.get("series", []), strict=False):
                arrays = {key: np.array(numbers, dtype=float) for key, numbers in own.items()}
                nearest = np.abs(arrays["times"][:, None] - one.times).argmin(axis=1)
                has_come = np.abs(arrays["times"] - one.times[nearest]) < spacing_of(one) / 4
                if one.arrived is not None:
                    has_come &= one.arrived[nearest] == 1
                found.append(
                    SeriesForecast(today, one.name, observed=np.where(has_come, values[nearest], np.nan), **arrays)
                )
        return found


def run_backtest(
    problem: LoadedProblem,
    dates: list[float],
    ahead: float | None,
    policy: object,
    folder: Path | None,
    seed: int,
    progress: Progress,
) -> Backtest:
    """Make whichever forecasts the folder lacks. More dates may be asked for later."""
    if not 0 < len(dates) <= MOST_DATES:
        raise InputError(f"must give from 1 to {MOST_DATES:,} dates; got {len(dates):,}", "today", COMMAND)
    definition = problem.definition
    ahead = USUAL_AHEAD if ahead is None else ahead
    first, last = (request_of(definition, today, ahead, policy, {}, seed) for today in (dates[0], dates[-1]))
    first.observing().reported(first.today, for_forecast=True)
    came = last.observing().reported(math.inf)
    done = None if policy is None else read_given(policy, definition.clock)[0]
    identity = identity_of(problem, {"seed": seed, "ahead": ahead, "the measures so far": done})
    store = ResultStore(folder, COMMAND, problem, identity)
    keys = {today: f"forecasts/{_label(definition, today)}" for today in dates}
    stopped = False
    with open_study(folder, COMMAND, problem, identity) as study:
        study.begin()
        waiting = [today for today in dates if store.get(keys[today]) is None]
        shared = Shared(definition)
        jobs = [(shared, today, ahead, policy, seed) for today in waiting]
        try:
            with Jobs(len(waiting) // 2, __name__, definition.solver.workers) as workers:
                progress("forecasts", None, f"{len(dates) - len(waiting):,} of {len(dates):,}")
                for count, (place, files) in enumerate(
                    workers.run(_forecast_files, jobs), start=len(dates) - len(waiting) + 1
                ):
                    store.put(keys[waiting[place]], files)
                    progress("forecasts", None, f"{count:,} of {len(dates):,}")
        except KeyboardInterrupt:
            if not any(map(store.get, keys.values())):
                raise
            interrupt_handled()
            stopped = True
    results = {today: kept for today, key in keys.items() if (kept := store.get(key))}
    series = [one.only(slice(len(values))) for one, values in zip(came.series, came.values, strict=True)]
    warnings = [*last.warnings, *came.warnings, *_version_warnings(last)]
    return Backtest(problem, len(dates), ahead, results, series, came.values, warnings, store, stopped)


def horizons_of(times: Array, today: float, spacing: float) -> Array:
    """How many rows ahead each time is, as the forecast hubs count."""
    return np.asarray(np.ceil((times - today) / spacing - 0.1) + 0.0)  # adding 0 turns -0 into 0


def _label(problem: Definition, today: float) -> str:
    time = np.format_float_positional(today, precision=9, trim="-")
    return f"{problem.clock.date(today)}-at-{time}" if problem.clock.start else f"at-{time}"


def _version_warnings(request: Request) -> list[Notice]:
    """A warning for each series that has `complete`, but whose table has only the final counts."""
    return [
        Notice(
            "no-versions",
            f"{keys.key} has `complete`, but its table has no `as_of`. Each forecast therefore treats final counts as "
            "incomplete, and is too high. Give the table its published versions, or unset `complete`.",
        )
        for keys in observed_sections(Section(request.problem.document), "replan")
        if keys.data.get("complete") and not keys["source"].as_of
    ]


def _forecast_files(problem: Definition, today: float, ahead: float, policy: object, seed: int) -> Files:
    """One job: the summary of a date's forecast, with each series' quantiles and those of the flat baseline."""
    try:
        found = make_forecast(request_of(problem, today, ahead, policy, {}, seed), Progress(show=False))
    except (InputError, SimulationError) as error:
        return nothing("failed", str(error))
    if found.reason:
        return nothing("failed", found.reason)
    series = []
    random = np.random.default_rng([seed, BASELINE_STREAM])
    for one, values, own in zip(found.series, found.values, found.outlooks[NO_CHANGE].series, strict=True):
        rows = slice(len(values), None)
        arrays = {"times": own.times[rows], "horizons": horizons_of(own.times[rows], today, spacing_of(one))}
        arrays |= {"quantiles": own.values[:, rows], "baseline": flat_baseline(values, len(arrays["times"]), random)}
        series.append({key: array.tolist() for key, array in arrays.items()})
    summary = {"format": RESULT_FORMAT, "status": "simulated", "verified": True, "today": today, "series": series}
    summary |= {"method": found.method, "warnings": list(map(asdict, found.warnings))}
    return {SUMMARY_FILE: json_text(finite(summary)).encode()}
