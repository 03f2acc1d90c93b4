"""What each heuristic of the search is worth: how often the best known cost is reached, and how soon, without it.

Each run is one search on one core, up to its verified answer, with the cache of compiled code filled. Runs are kept in
a file, so the benchmark resumes. A run is repeated without a heuristic only if that acted before the best cost was
reached, since it would be the same run until then. The repeat ends as soon as it reaches that cost.
"""

import argparse
import json
import math
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import ExitStack
from functools import partial
from itertools import product
from pathlib import Path
from statistics import geometric_mean, median
from unittest.mock import patch

from best_basins import CASES
from process import header, row
from switches import SWITCHES

import policyopt
from policyopt.jobs import one_thread
from policyopt.optimize.optimiser import Optimiser
from policyopt.optimize.solve import checked_baseline
from policyopt.progress import Progress

HELD_OUT = Path(__file__).resolve().parent / "problems"  # nothing is tuned on these
NEAR = 3e-3  # the share by which a run may be above the best known cost, and count as reaching it
WHOLE = "nothing"
# For each problem, its settings, each with the least cost that longer searches have found, if any have been made.
PROBLEMS = {
    "uk-exit": [({}, 17.780e9), ({"infectivity": 3}, None)],
    "uk-exit-free": [({}, 15.853e9), ({"beds": 6000}, 25.563e9), ({"infectivity": 4}, 42.697e9)],
    "uk-exit-simple": [({}, 16.659e9), ({"death_factor": 3}, 30.963e9)],
    "uk-exit-16100": [({}, 113.717e9), ({"infectivity": 2}, 78.953e9)],
    CASES / "four-campaigns.toml": [({}, 59_151), ({"mu": 1 / (35 * 365)}, None)],
    CASES / "two-basins.toml": [({}, 248.547), ({"M": 16_000}, None), ({"M": 20_000}, None)],
    CASES / "winter-closures.toml": [({}, None), ({"R0": 2.6}, 10.176), ({"immune_days": 350}, None)],
    HELD_OUT / "flu-in-two-waves.toml": [({}, None), ({"R0": 2}, None), ({"escape": 0.9}, None)],
    HELD_OUT / "schools-and-work.toml": [({}, None), ({"R0": 1.35}, None), ({"beds": 8000}, None)],
    HELD_OUT / "twelve-towns.toml": [({}, None), ({"beds": 1500}, 5.243e9)],
}
TRIALS = {
    f"`{Path(source).stem}`" + "".join(f", {key} = {value:g}" for key, value in own.items()): (source, own, best)
    for source, settings in PROBLEMS.items()
    for own, best in settings
}


class Reached(Exception):
    """A repeat has come to its goal."""


class Trail(Progress):
    """Keeps each cost that the progress line reports, with the CPU seconds until then."""

    def __init__(self, goal: float) -> None:
        super().__init__(show=False)
        self.goal = goal
        self.began = time.process_time()
        self.costs = []

    @property
    def seconds(self) -> float:
        return time.process_time() - self.began

    def __call__(self, stage, best=None, count="") -> None:
        if best is not None and (not self.costs or best < self.costs[-1][1]):
            self.costs.append((self.seconds, float(best)))
            if best <= self.goal:
                raise Reached


def searched(trial: str, seed: int, without: str, goal: float = -math.inf) -> dict:
    """One search: with one heuristic switched off, or with a note of when each first acted."""
    source, parameters, _ = TRIALS[trial]
    settings = {f"parameters.{name}": value for name, value in parameters.items()} | {"solver.workers": 1}
    problem = policyopt.load(source, settings)._definition
    trail = Trail(goal)
    acted = {}
    with ExitStack() as stack, one_thread():
        for name, switch in SWITCHES.items():
            if without in (name, WHOLE):
                watched = switch.watched(lambda: trail.seconds, partial(acted.setdefault, name))
                stack.enter_context(
                    patch.object(switch.owner, switch.attribute, switch.off if without == name else watched)
                )
        try:
            solved = Optimiser(problem, checked_baseline(problem), seed, trail).solve()
            cost = solved.objective if solved.verified else math.inf
        except Reached:
            cost = trail.costs[-1][1]
    return {"job": (trial, seed, without), "cost": cost, "seconds": trail.seconds, "trail": trail.costs, "acted": acted}


def run_all(jobs: list[tuple], runs: dict, kept: Path) -> None:
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool, kept.open("a") as file:
        for done in as_completed([pool.submit(searched, *job) for job in jobs if job[:3] not in runs]):
            run = done.result()
            runs[run["job"]] = run
            print(json.dumps(run), file=file, flush=True)


def goal_of(best: float) -> float:
    return best + NEAR * abs(best)


def seconds_to(run: dict, best: float) -> float:
    """When a run reached the best cost. Infinite unless its answer has."""
    if run["cost"] > goal_of(best):
        return math.inf
    return next((seconds for seconds, cost in run["trail"] if cost <= goal_of(best)), run["seconds"])


def is_held_out(trial: str) -> bool:
    return Path(TRIALS[trial][0]).parent == HELD_OUT


def report(runs: dict, best: dict[str, float], seeds: range, switched: list[str]) -> None:
    trials = list(best)
    header("Problem", "Held out", "Best known", "Runs that reach it", "Worst, above it", "Seconds to it", "In all")
    for trial in trials:
        own = [runs[trial, seed, WHOLE] for seed in seeds]
        times = [seconds_to(run, best[trial]) for run in own]
        worst = max(run["cost"] for run in own) / best[trial] - 1
        reached = f"{sum(map(math.isfinite, times))} of {len(own)}"
        seconds = f"{median(times):.1f}", f"{median(run['seconds'] for run in own):.1f}"
        row(trial, "yes" if is_held_out(trial) else "", f"{best[trial]:.6g}", reached, f"{worst:.1%}", *seconds)
    print()
    header("Without", "Runs repeated", "Lost", "Won", "Held out: lost", "Held out: won", "Time, as a multiple")
    for name in switched:
        counts = {(held, lost): 0 for held in (False, True) for lost in (True, False)}
        ratios = []
        for trial, seed in ((trial, seed) for trial in trials for seed in seeds if (trial, seed, name) in runs):
            whole, other = runs[trial, seed, WHOLE], runs[trial, seed, name]
            times = [seconds_to(run, best[trial]) for run in (whole, other)]
            had, has = map(math.isfinite, times)
            counts[is_held_out(trial), had] += had != has
            if had and has:
                ratios.append(times[1] / times[0])
        repeats = sum(without == name and trial in best and seed in seeds for trial, seed, without in runs)
        row(name, repeats, *counts.values(), f"{geometric_mean(ratios):.2f}" if ratios else "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=Path, help="the file that keeps the runs; delete it when the code changes")
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--problems", nargs="+", default=[""], help="words that pick the problems")
    parser.add_argument("--without", nargs="*", choices=SWITCHES, default=list(SWITCHES), help="by default, each")
    asked = parser.parse_args()
    trials = [trial for trial in TRIALS if any(word in trial for word in asked.problems)]
    seeds = range(asked.seeds)
    lines = asked.runs.read_text().splitlines() if asked.runs.exists() else []
    runs = {tuple(run["job"]): run for run in map(json.loads, lines)}
    pairs = [(trial, seed) for seed in seeds for trial in trials]
    run_all([(*pair, WHOLE) for pair in pairs], runs, asked.runs)
    best = {
        trial: min(TRIALS[trial][2] or math.inf, *(runs[trial, k, WHOLE]["cost"] for k in seeds)) for trial in trials
    }
    jobs = []
    for (trial, seed), name in product(pairs, asked.without):
        whole = runs[trial, seed, WHOLE]
        if whole["acted"].get(name, math.inf) < seconds_to(whole, best[trial]):
            jobs.append((trial, seed, name, goal_of(best[trial])))
    run_all(jobs, runs, asked.runs)
    report(runs, best, seeds, asked.without)


if __name__ == "__main__":
    main()
