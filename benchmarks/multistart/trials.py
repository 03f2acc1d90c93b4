"""One multistart on one problem, with all its heuristics or with one switched off.

Each run is on one core, up to its verified answer, with the cache of compiled code filled.
"""

import math
import time
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from unittest.mock import patch

import policyopt
from harness.paths import HARD_CASES
from multistart.switches import SWITCHES
from policyopt.jobs import one_thread
from policyopt.optimize.optimiser import Optimiser
from policyopt.optimize.solve import checked_baseline
from policyopt.progress import Progress

HELD_OUT = Path(__file__).resolve().parent / "held_out"  # nothing is tuned on these
# For each problem, its settings, each with the least cost that longer searches have found, if any have been made.
PROBLEMS = {
    "uk-exit": [({}, 17.780e9), ({"infectivity": 3}, None)],
    "uk-exit-free": [({}, 15.853e9), ({"beds": 6000}, 25.563e9), ({"infectivity": 4}, 42.697e9)],
    "uk-exit-simple": [({}, 16.659e9), ({"death_factor": 3}, 30.963e9)],
    "uk-exit-16100": [({}, 113.717e9), ({"infectivity": 2}, 78.953e9)],
    HARD_CASES / "four-campaigns.toml": [({}, 59_151), ({"mu": 1 / (35 * 365)}, None)],
    HARD_CASES / "two-basins.toml": [({}, 248.547), ({"M": 16_000}, None), ({"M": 20_000}, None)],
    HARD_CASES / "winter-closures.toml": [({}, None), ({"R0": 2.6}, 10.176), ({"immune_days": 350}, None)],
    HELD_OUT / "flu-in-two-waves.toml": [({}, None), ({"R0": 2}, None), ({"escape": 0.9}, None)],
    HELD_OUT / "schools-and-work.toml": [({}, None), ({"R0": 1.35}, None), ({"beds": 8000}, None)],
    HELD_OUT / "twelve-towns.toml": [({}, None), ({"beds": 1500}, 5.243e9)],
}


@dataclass(frozen=True)
class Trial:
    """A problem with some of its parameters changed."""

    source: str | Path
    parameters: dict[str, float]
    best_known: float | None

    @property
    def name(self) -> str:
        changes = (f"{key} = {_shown(key, value)}" for key, value in self.parameters.items())
        return ", ".join([f"`{Path(self.source).stem}`", *changes])

    @property
    def is_held_out(self) -> bool:
        return Path(self.source).parent == HELD_OUT


def _shown(key: str, value: float) -> str:
    return f"1 / {1 / value / 365:g} years" if key == "mu" else f"{value:g}"


TRIALS = {
    trial.name: trial for source, settings in PROBLEMS.items() for trial in (Trial(source, *one) for one in settings)
}


@dataclass(frozen=True)
class Search:
    """The result of one run. Times are CPU seconds."""

    cost: float  # infinite if the answer is not verified
    seconds: float
    trail: list[tuple[float, float]]  # the time and the cost of each improvement
    acted: dict[str, float]  # when each heuristic first acted

    def seconds_to(self, goal: float) -> float:
        """When the run reached a cost. Infinite unless its final answer does too."""
        if self.cost > goal:
            return math.inf
        return next((seconds for seconds, cost in self.trail if cost <= goal), self.seconds)


class Reached(Exception):
    """A run has reached its goal, and need not go on."""


class Trail(Progress):
    """Keeps each cost that the progress line reports, with the CPU seconds until then."""

    def __init__(self, goal: float) -> None:
        super().__init__(show=False)
        self.goal = goal
        self.began = time.process_time()
        self.costs = []
        self.least = math.inf

    @property
    def seconds(self) -> float:
        return time.process_time() - self.began

    def __call__(self, stage, best=None, count="") -> None:
        if best is not None and best < self.least:
            self.least = float(best)
            self.costs.append((self.seconds, self.least))
            if best <= self.goal:
                raise Reached


def search(name: str, seed: int, without: str | None = None, goal: float = -math.inf) -> Search:
    """Run with one heuristic switched off, or else note when each first acts. Stop early if the goal is reached."""
    trial = TRIALS[name]
    settings = {f"parameters.{key}": value for key, value in trial.parameters.items()} | {"solver.workers": 1}
    problem = policyopt.load(trial.source, settings)._definition
    trail = Trail(goal)
    acted = {}
    with ExitStack() as stack, one_thread():
        for heuristic, switch in SWITCHES.items():
            if without is None:
                watched = switch.watched(lambda: trail.seconds, partial(acted.setdefault, heuristic))
                stack.enter_context(patch.object(switch.owner, switch.attribute, watched))
            elif without == heuristic:
                stack.enter_context(patch.object(switch.owner, switch.attribute, switch.off))
        try:
            solved = Optimiser(problem, checked_baseline(problem), seed, trail).solve()
            cost = solved.objective if solved.verified else math.inf
        except Reached:
            cost = trail.least
    return Search(cost, trail.seconds, trail.costs, acted)
