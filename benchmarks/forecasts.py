"""The accuracy and the speed of forecasts."""

import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Annotated

import numpy as np
import pandas as pd

import policyopt
from harness.jobs import Store
from harness.parts import Seeds, run_part
from harness.process import measure
from harness.tables import header, paragraph, row, span

Hub = Annotated[Path, "a folder of the FluSight hub's data, as `flusight --help` describes"]
SEASON = "2023-24"
WEEK = pd.Timedelta(days=7)
# The keys to unset, and the 5%, 50% and 95% quantiles that the Kalman filter gives.
WALKS = {
    "A random walk that reverts, against the Kalman filter": ([], [1.325, 3.067, 4.809]),
    "One that does not": (["uncertainty.r.drift.reverts"], [0.511, 2.444, 4.376]),
}
PELTS = {  # posteriordb's means and standard deviations
    "alpha": (0.5469, 0.0631),
    "beta": (0.02775, 0.00416),
    "gamma": (0.8001, 0.0894),
    "delta": (0.02409, 0.00353),
    "hare_noise": (0.2481, 0.0433),
    "lynx_noise": (0.2510, 0.0436),
}
# The date, and the same three quantiles of R and of the admissions in two weeks.
BELGIUM = {
    "Belgium's admissions on 15 October 2020, against a long reference run": (
        "2020-10-15",
        [1.19, 1.64, 2.26, 346, 887, 2456],
    ),
    "The same on 12 November": ("2020-11-12", [0.54, 0.77, 1.08, 140, 290, 643]),
}
# The days, the series, and the days between steps of drift.
LENGTHS = {
    "36 daily rows": (36, 1, 7),
    "360 daily rows": (360, 1, 7),
    "A year of three daily series, with 104 steps of drift": (365, 3, 3.5),
}
WAVES = """
format = 1
horizon = {days}
parameters.R0 = "1.6 * exp(0.15 * sin(t / 15))"

[model]
compartments = {{ S = 700_000, I = 2_000, R = 298_000 }}
infected = ["I"]
flows = [
  {{ from = "S", to = "I", rate = "R0 / 5 * I / 1e6" }},
  {{ from = "I", to = "R", rate = 0.2 }},
  {{ from = "R", to = "S", rate = 0.01 }},
]
"""


def flusight(
    store: Store,
    hub: Annotated[Path, "the folder of the hub's data"],
    season: Annotated[str, "the season in the names of its files"] = SEASON,
    every: Annotated[int, "take only every nth place and every nth week"] = 1,
) -> None:
    """Back-test `flu-forecast` on the FluSight hub's data. Each forecast sees only that week's version.

    The folder needs three tables. `admissions-SEASON.csv` has `as_of`, `date`, `location` and `value`.
    `populations.csv` has `location` and `population`. `scores-SEASON.csv` has the scores on log(1 + count) of the
    hub's own forecasts: `reference_date`, `location`, `horizon`, `baseline` and `ensemble`. A forecast from the version
    of one date has the reference date a week later.
    """
    began = time.monotonic()
    theirs = pd.read_csv(hub / f"scores-{season}.csv", dtype={"location": str}, parse_dates=["reference_date"])
    jobs = []
    count = 0
    for location in list(_populations(hub))[::every]:
        references = sorted(set(theirs.reference_date[theirs.location == location]))[::every]
        dates = [str((date - WEEK).date()) for date in references]
        jobs.append((hub.resolve(), season, location, dates, store.folder / f"flusight-{season}-{every}" / location))
        count += len(dates)
    places = list(store.in_parallel(backtest, jobs))
    ours = pd.concat(pd.DataFrame(place["scores"]) for place in places)
    ours["reference_date"] = pd.to_datetime(ours.reference_date)
    both = ours.merge(theirs, on=["reference_date", "location", "horizon"])
    models = ("`flu-forecast`", "The hub's ensemble")
    header(
        "Weeks after the hub's reference date",
        "Rows",
        *models,
        "Coverage of 50% intervals",
        "Coverage of 95% intervals",
    )
    for label, part in [*both.groupby("horizon"), ("All", both)]:
        ratios = (f"{part[name].mean() / part.baseline.mean():.3f}" for name in ("log_wis", "ensemble"))
        row(label, f"{len(part):,}", *ratios, f"{part.held_50.mean():.1%}", f"{part.held_95.mean():.1%}")
    minutes = (time.monotonic() - began) / 60
    withheld = sum(place["withheld"] for place in places)
    paragraph(f"The {count:,} forecasts take {minutes:.0f} minutes, and {withheld or 'none'} of them are withheld.")


def _populations(hub: Path) -> dict[str, int]:
    places = pd.read_csv(hub / "populations.csv", dtype={"location": str})
    return dict(zip(places.location, places.population.tolist(), strict=True))


def _influenza(hub: Path, season: str, location: str) -> policyopt.Problem:
    admissions = (hub / f"admissions-{season}.csv").resolve()
    first = pd.read_csv(admissions, usecols=["date"], parse_dates=["date"]).date.min()
    settings = {
        "population.sizes": _populations(hub)[location],
        "start_date": (first - WEEK).date(),
        "observed.admissions.source": {"file": str(admissions), "column": "value", "where": {"location": location}},
    }
    return policyopt.load("flu-forecast", settings)


def backtest(hub: Path, season: str, location: str, dates: list[str], folder: Path) -> dict:
    """One place's scores, by the hub's own reference dates and horizons, and how many forecasts were withheld."""
    problem = policyopt.load(_influenza(hub, season, location), {"solver.workers": 1})
    result = policyopt.forecast(problem, dates, folder=folder, progress=False)
    scores = result.tables["scores"]
    reference = scores.reference_date + WEEK
    scores = scores[["log_wis", "held_50", "held_95"]].assign(
        location=location, reference_date=reference.astype(str), horizon=(scores.target_end_date - reference) // WEEK
    )
    return {"scores": scores.to_dict("list"), "withheld": result.summary["withheld"]}


@dataclass(frozen=True)
class Forecasts:
    """One forecast with several seeds, and its median time."""

    results: list[policyopt.Result]
    seconds: float


def _forecasts(problem: object, today: object, seeds: int, ahead: int | None = None) -> Forecasts:
    results = []
    seconds = []
    for seed in range(seeds):
        began = time.monotonic()
        results.append(policyopt.forecast(problem, today, ahead, seed=seed, progress=False))
        seconds.append(time.monotonic() - began)
        if results[-1].status == "failed":
            raise SystemExit(f"A forecast was withheld: {results[-1].summary['reason']}")
    return Forecasts(results, median(seconds))


def _quantiles(result: policyopt.Result, target: str, ahead: int) -> np.ndarray:
    table = result.tables["forecast"]
    own = table[(table.target == target) & (table.time == result.summary["today"] + ahead)]
    return own.value[own.output_type_id.isin([0.05, 0.5, 0.95])].to_numpy()


def known(
    cases: Annotated[Path, "a folder with `walk.toml`, `pelts.toml` and `belgium.toml`, which can find their tables"],
    hub: Hub,
    seeds: Seeds = 5,
) -> None:
    """Forecasts beside the answers of other methods, and their time in a running process."""
    header("Forecast", "Largest error", "Seconds")
    for label, (unset, right) in WALKS.items():
        runs = _forecasts(policyopt.load(cases / "walk.toml", unset=unset), 12, seeds, ahead=4)
        errors = [(_quantiles(result, "seen", 4) - right) / (right[2] - right[0]) for result in runs.results]
        row(label, f"{np.abs(errors).max():.1%} of the 90% interval's width", f"{runs.seconds:.1f}")
    runs = _forecasts(cases / "pelts.toml", 20, seeds, ahead=1)
    errors = [
        (one.tables["belief"][name].mean() - mean) / sd for one in runs.results for name, (mean, sd) in PELTS.items()
    ]
    error = f"{np.abs(errors).max():.2f} standard deviations, in a mean"
    row("Lynx and hare pelts, against a published posterior", error, f"{runs.seconds:.1f}")
    for label, (today, right) in BELGIUM.items():
        runs = _forecasts(cases / "belgium.toml", today, seeds)
        found = [
            [*one.summary["reproduction_number"].values(), *_quantiles(one, "admitted", 14)] for one in runs.results
        ]
        row(label, f"{np.abs(np.array(found) / right - 1).max():.1%} of a quantile", f"{runs.seconds:.1f}")
    california = _influenza(hub, SEASON, "06")
    early_and_late = [_forecasts(california, today, seeds).seconds for today in ("2023-11-04", "2024-04-06")]
    row("One state's influenza", "", span(early_and_late, ".1f"))
    for label, (days, series, every) in LENGTHS.items():
        with tempfile.TemporaryDirectory() as folder:
            row(label, "", f"{_forecasts(_waves(Path(folder), days, series, every), days, seeds).seconds:.1f}")
    run = measure("forecast", (cases / "belgium.toml").resolve(), "--today", "2020-10-15")
    paragraph(f"As a whole process, Belgium's forecast takes {run.seconds:.0f} s and {run.gigabytes:.1f} GB.")


def _waves(folder: Path, days: int, series: int, every: float) -> policyopt.Problem:
    """Daily counts of a seasonal SIRS epidemic, for a model that has drift in place of seasons."""
    (folder / "waves.toml").write_text(WAVES.format(days=days))
    course = policyopt.simulate(folder / "waves.toml", progress=False).trajectory
    times = np.arange(1, days + 1)
    random = np.random.default_rng(0)
    settings = {
        "parameters.R0": 1.6,
        "uncertainty.R0": {"lognormal": [1.6, 0.2], "drift": {"sd": 0.05, "every": every}},
    }
    for place in range(series):
        share = 0.05 / 5**place
        means = share * np.interp(times, course.time, course.I)
        counts = random.poisson(means * random.gamma(30, 1 / 30, days))
        pd.DataFrame({"time": times, "count": counts}).to_csv(folder / f"{place}.csv", index=False)
        keys = {"expression": f"{share} * I", "source": str(folder / f"{place}.csv"), "likelihood": "negative_binomial"}
        settings[f"observed.series_{place}"] = keys
    return policyopt.load(folder / "waves.toml", settings)


if __name__ == "__main__":
    run_part(__doc__, flusight, known)
