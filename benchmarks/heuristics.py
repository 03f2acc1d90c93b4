"""What each heuristic of the search is worth: how often the best known cost is reached, and how soon, without it.

Each run is one search on one core, up to its verified answer, with the cache of compiled code filled. Runs are kept in
a file, so the benchmark resumes. A run that never uses a heuristic is not repeated without it.
"""

import argparse
import json
import math
import multiprocessing
import time
from collections import defaultdict
from contextlib import ExitStack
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
    "uk-exit-free": [({}, 15.853e9), ({"beds": 6000}, 25.570e9)],
    "uk-exit-simple": [({}, 16.670e9), ({"death_factor": 3}, None)],
    "uk-exit-16100": [({}, 113.717e9), ({"infectivity": 2}, None)],
    CASES / "four-campaigns.toml": [({}, 59_151), ({"mu": 1 / (35 * 365)}, None)],
    CASES / "two-basins.toml": [({}, 248.547), ({"M": 16_000}, None), ({"M": 20_000}, None)],
    HELD_OUT / "winter-closures.toml": [({}, None), ({"R0": 2.6}, None), ({"immune_days": 350}, None)],
    HELD_OUT / "schools-and-work.toml": [({}, None), ({"R0": 1.35}, None)],
    HELD_OUT / "twelve-towns.toml": [({}, None), ({"beds": 1500}, None)],
}
TRIALS = {
    f"`{Path(source).stem}`" + "".join(f", {key} = {value:g}" for key, value in own.items()): (source, own, best)
    for source, settings in PROBLEMS.items()
    for own, best in settings
}


class Trail(Progress):
    """Keeps each cost that the progress line reports, with the CPU seconds until then."""

    def __init__(self) -> None:
        super().__init__(show=False)
        self.began = time.process_time()
        self.costs = []

    def __call__(self, stage, best=None, count="") -> None:
        if best is not None and (not self.costs or best < self.costs[-1][1]):
            self.costs.append((time.process_time() - self.began, float(best)))


def searched(job: tuple[str, int, str]) -> dict:
    """One search, with one heuristic switched off, or with a note of those that it used."""
    trial, seed, without = job
    source, parameters, _ = TRIALS[trial]
    settings = {f"parameters.{name}": value for name, value in parameters.items()} | {"solver.workers": 1}
    problem = policyopt.load(source, settings)._definition
    used = set()
    with ExitStack() as stack, one_thread():
        for name, switch in SWITCHES.items():
            if without in (name, WHOLE):
                stand_in = switch.off if without == name else switch.watched(lambda name=name: used.add(name))
                stack.enter_context(patch.object(switch.owner, switch.attribute, stand_in))
        trail = Trail()
        solved = Optimiser(problem, checked_baseline(problem), seed, trail).solve()
    seconds = time.process_time() - trail.began
    cost = solved.objective if solved.verified else math.inf
    return {"job": job, "cost": cost, "seconds": seconds, "trail": trail.costs, "used": sorted(used)}


def run_all(jobs: list[tuple[str, int, str]], runs: dict, kept: Path) -> None:
    with multiprocessing.get_context("spawn").Pool() as pool, kept.open("a") as file:
        for run in pool.imap_unordered(searched, [job for job in jobs if job not in runs]):
            runs[tuple(run["job"])] = run
            print(json.dumps(run), file=file, flush=True)


def seconds_to(run: dict, best: float) -> float:
    """When a run reached the best cost. Infinite unless its verified answer has."""
    goal = best + NEAR * abs(best)
    if run["cost"] > goal:
        return math.inf
    return next((seconds for seconds, cost in run["trail"] if cost <= goal), run["seconds"])


def is_held_out(trial: str) -> bool:
    return Path(TRIALS[trial][0]).parent == HELD_OUT


def report(runs: dict, trials: list[str], seeds: range, switched: list[str]) -> None:
    best = defaultdict(lambda: math.inf, {trial: known for trial, (_, _, known) in TRIALS.items() if known})
    for (trial, _, _), run in runs.items():
        best[trial] = min(best[trial], run["cost"])
    header("Problem", "Held out", "Best known", "Runs that reach it", "Worst, above it", "Seconds to it", "In all")
    for trial in trials:
        own = [runs[trial, seed, WHOLE] for seed in seeds]
        times = [seconds_to(run, best[trial]) for run in own]
        worst = max(run["cost"] for run in own) / best[trial] - 1
        reached = f"{sum(map(math.isfinite, times))} of {len(own)}"
        seconds = f"{median(times):.1f}", f"{median(run['seconds'] for run in own):.1f}"
        row(trial, "yes" if is_held_out(trial) else "", f"{best[trial]:.6g}", reached, f"{worst:.1%}", *seconds)
    print()
    header("Without", "Runs that use it", "Lost", "Won", "Held out: lost", "Held out: won", "Time, as a multiple")
    for name in switched:
        counts = {(held, lost): 0 for held in (False, True) for lost in (True, False)}
        ratios = []
        for trial, seed in ((trial, seed) for trial in trials for seed in seeds if (trial, seed, name) in runs):
            whole, other = runs[trial, seed, WHOLE], runs[trial, seed, name]
            had, has = (math.isfinite(seconds_to(run, best[trial])) for run in (whole, other))
            counts[is_held_out(trial), had] += had != has
            ratios.append(other["seconds"] / whole["seconds"])
        row(name, len(ratios), *counts.values(), f"{geometric_mean(ratios):.2f}" if ratios else "")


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
    jobs = [(*pair, name) for pair in pairs for name in asked.without if name in runs[*pair, WHOLE]["used"]]
    run_all(jobs, runs, asked.runs)
    report(runs, trials, seeds, asked.without)


if __name__ == "__main__":
    main()
