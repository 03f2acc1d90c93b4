"""Back-test `flu-forecast` on the FluSight hub's data, with each forecast seeing only that week's version.

The folder needs the hub's admissions in one table (`as_of`, `date`, `location`, `value`), its `populations.csv`, and a
table of the scores on log(1 + count) of its own forecasts (`reference_date`, `location`, `horizon`, `baseline`,
`ensemble`). A forecast from the version of one date has the reference date a week later.
"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import pandas as pd
from process import header, row

import policyopt
from policyopt.cli.arguments import read_settings

WEEK = pd.Timedelta(days=7)


def backtested(admissions: Path, asked: argparse.Namespace, location: str, people: int, dates: list) -> pd.DataFrame:
    """One place's scores, by the hub's own reference dates and horizons."""
    first = pd.read_csv(admissions, usecols=["date"], parse_dates=["date"]).date.min()
    source = {"file": str(admissions), "column": "value", "where": {"location": location}}
    settings = {"population.sizes": people, "start_date": (first - WEEK).date(), "observed.admissions.source": source}
    problem = policyopt.load("flu-forecast", settings | {"solver.workers": 1} | read_settings(asked.set))
    folder = asked.keep and asked.keep / location
    result = policyopt.forecast(problem, [(date - WEEK).date() for date in dates], folder=folder, progress=False)
    scores = result.tables["scores"].assign(location=location, withheld=result.summary["withheld"])
    scores["reference_date"] += WEEK
    return scores.assign(horizon=(scores.target_end_date - scores.reference_date) // WEEK)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--season", default="2023-24")
    parser.add_argument("--every", type=int, nargs=2, default=(1, 1), help="take only every nth place, and nth week")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    parser.add_argument("--keep", type=Path, help="a folder for the studies, so that the benchmark resumes")
    asked = parser.parse_args()
    began = time.monotonic()
    hub = pd.read_csv(
        asked.folder / f"scores-{asked.season}.csv", dtype={"location": str}, parse_dates=["reference_date"]
    )
    places = pd.read_csv(asked.folder / "populations.csv", dtype={"location": str})[:: asked.every[0]]
    dates = [sorted(set(hub.reference_date[hub.location == one]))[:: asked.every[1]] for one in places.location]
    one_place = partial(backtested, (asked.folder / f"admissions-{asked.season}.csv").resolve(), asked)
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        ours = pd.concat(pool.map(one_place, places.location, places.population.tolist(), dates))
    both = ours.merge(hub, on=["reference_date", "location", "horizon"])
    header(
        "Weeks after the reference date", "Rows", "Ours, against the baseline", "The ensemble's", "50% held", "95% held"
    )
    for label, part in [*both.groupby("horizon"), ("All", both)]:
        ratios = (f"{part[name].mean() / part.baseline.mean():.3f}" for name in ("log_wis", "ensemble"))
        row(label, f"{len(part):,}", *ratios, f"{part.held_50.mean():.1%}", f"{part.held_95.mean():.1%}")
    withheld = ours.groupby("location").withheld.first().sum()
    print(
        f"\n{sum(map(len, dates)):,} forecasts in {time.monotonic() - began:.0f} s, of which {withheld} were withheld."
    )


if __name__ == "__main__":
    main()
