"""Forecasts beside their known answers, over five seeds, and how their time grows with the rows.

The folder needs `walk.toml`, `pelts.toml` and `belgium.toml`, with the tables that they read.
"""

import argparse
import tempfile
import time
from pathlib import Path
from statistics import median

import numpy as np
import pandas as pd
from process import header, row

import policyopt

SEEDS = range(5)
WALKS = {
    "as stated": ([], [1.325, 3.067, 4.809]),
    "with no `reverts`": (["uncertainty.r.drift.reverts"], [0.511, 2.444, 4.376]),
}
PELTS = {  # posteriordb's means and standard deviations
    "alpha": (0.5469, 0.0631),
    "beta": (0.02775, 0.00416),
    "gamma": (0.8001, 0.0894),
    "delta": (0.02409, 0.00353),
    "hare_noise": (0.2481, 0.0433),
    "lynx_noise": (0.2510, 0.0436),
}
BELGIUM = {"2020-10-15": [1.19, 1.64, 2.26, 346, 887, 2456], "2020-11-12": [0.54, 0.77, 1.08, 140, 290, 643]}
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


def interval(result: policyopt.Result, target: str, ahead: int) -> np.ndarray:
    table = result.tables["forecast"]
    own = table[(table.target == target) & (table.time == result.summary["today"] + ahead)]
    return own.value[own.output_type_id.isin([0.05, 0.5, 0.95])].to_numpy()


def timed(problem: object, today: object, seed: int = 0, **arguments: object) -> tuple[policyopt.Result, float]:
    began = time.monotonic()
    return policyopt.forecast(problem, today, seed=seed, progress=False, **arguments), time.monotonic() - began


def report(name: str, measure: str, runs: list[tuple[policyopt.Result, float]], errors: list) -> None:
    row(name, f"{np.abs(errors).max():.3f} {measure}", f"{median(seconds for _, seconds in runs):.1f}")


def known_answers(folder: Path) -> None:
    header("Problem", "The greatest error, in five seeds", "Seconds")
    for name, (unset, right) in WALKS.items():
        runs = [timed(policyopt.load(folder / "walk.toml", unset=unset), 12, seed, ahead=4) for seed in SEEDS]
        errors = [(interval(result, "seen", 4) - right) / (right[2] - right[0]) for result, _ in runs]
        report(f"`walk`, {name}", "of the 90% interval's width", runs, errors)
    runs = [timed(folder / "pelts.toml", 20, seed, ahead=1) for seed in SEEDS]
    errors = [
        (result.tables["belief"][name].mean() - mean) / sd for result, _ in runs for name, (mean, sd) in PELTS.items()
    ]
    report("`pelts`", "standard deviations", runs, errors)
    for today, right in BELGIUM.items():
        runs = [timed(folder / "belgium.toml", today, seed) for seed in SEEDS]
        found = [
            [*result.summary["reproduction_number"].values(), *interval(result, "admitted", 14)] for result, _ in runs
        ]
        report(f"`belgium`, {today}", "of a quantile", runs, np.array(found) / right - 1)


def waves(folder: Path, days: int, series: int, every: float) -> policyopt.Problem:
    """Daily counts of a seasonal SIRS epidemic, for a model that has drift in place of seasons."""
    (folder / "waves.toml").write_text(WAVES.format(days=days))
    course = policyopt.simulate(folder / "waves.toml", progress=False).trajectory
    times, random = np.arange(1, days + 1), np.random.default_rng(0)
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


def growth() -> None:
    header("Days", "Series", "Steps of drift", "Status", "Effective draws", "Seconds")
    for days, series, every in [(36, 1, 7), (360, 1, 7), (365, 3, 3.5)]:
        with tempfile.TemporaryDirectory() as folder:
            problem = waves(Path(folder), days, series, every)
            runs = [timed(problem, days, seed) for seed in range(3)]
        statuses = ", ".join({result.status for result, _ in runs})
        fewest = min(result.summary["method"]["effective"] for result, _ in runs)
        row(days, series, int(days / every), statuses, f"{fewest:.0f}", f"{median(seconds for _, seconds in runs):.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="without it, only the growth in time is measured")
    folder = parser.parse_args().folder
    if folder:
        known_answers(folder)
    else:
        growth()


if __name__ == "__main__":
    main()
