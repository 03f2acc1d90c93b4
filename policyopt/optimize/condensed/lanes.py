"""Let several ordinary optimisers share the lanes of one compiled program.

Each runs in a greenlet, which suspends SciPy's loop while it waits for an evaluation. Threads would spend longer
waking one another than a small model takes to evaluate. A lane's answer does not depend on its neighbours,
so the results are reproducible.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from greenlet import getcurrent, greenlet

from policyopt.codegen.jit import LANES
from policyopt.optimize.condensed.program import Program
from policyopt.problem.arrays import Array

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Lagrangian:
    """The augmented Lagrangian: the objective, in units of `scale`, plus a charge for each row near its bound."""

    scale: float
    multipliers: Array
    penalty: Array
    softness: float

    def estimate(self, excess: Array) -> Array:
        """The charge's slope in each row, which is also the next estimate of the multipliers."""
        return np.asarray(np.maximum(self.multipliers + self.penalty * excess, 0))

    def value(self, objective: float, estimate: Array) -> float:
        return objective / self.scale + float(((estimate**2 - self.multipliers**2) / self.penalty).sum()) / 2


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The augmented Lagrangian at one point."""

    x: Array
    objective: float
    excess: Array
    value: float
    gradient: Array


Evaluate = Callable[[Array, Lagrangian], Evaluation]


def evaluate_together(program: Program, requests: Sequence[tuple[Array, Lagrangian]]) -> list[Evaluation]:
    """The answers to up to `LANES` requests, from one run of the program."""
    padded = [*requests, *[requests[0]] * (LANES - len(requests))]
    objectives, excess = program.evaluate(
        np.column_stack([x for x, _ in padded]), np.array([l.softness for _, l in padded])
    )
    with np.errstate(all="ignore"):
        rows = excess.T.copy()
        estimates = np.array([l.estimate(one) for one, (_, l) in zip(rows, padded, strict=True)])
        gradients = program.gradient(np.array([1 / l.scale for _, l in padded]), estimates.T).T.copy()
        return [
            Evaluation(x, objectives[k], rows[k], l.value(objectives[k], estimates[k]), gradients[k])
            for k, (x, l) in enumerate(requests)
        ]


def run_in_lanes(program: Program, tasks: Sequence[Callable[[Evaluate], T]]) -> list[T]:
    """Run the tasks, `LANES` at a time, and return their results in order."""
    results: dict[int, T] = {}
    waiting: list[tuple[int, greenlet, tuple[Array, Lagrangian]]] = []
    caller = getcurrent()
    started = 0

    def resume(index: int, task: greenlet, value: object) -> None:
        said = task.switch(value)
        if task.dead:
            results[index] = said
        else:
            waiting.append((index, task, said))

    while waiting or started < len(tasks):
        if len(waiting) < LANES and started < len(tasks):
            resume(started, greenlet(tasks[started]), caller.switch)
            started += 1
            continue
        for reply in evaluate_together(program, [request for *_, request in waiting]):
            resume(*waiting.pop(0)[:2], reply)
    return [results[index] for index in range(len(tasks))]
