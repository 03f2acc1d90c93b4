"""Let several ordinary optimisers share the lanes of one compiled program.

Each runs in a greenlet, which suspends SciPy's loop while it waits for an evaluation. Threads would spend longer
waking one another than a small model takes to evaluate. A lane's answer does not depend on its neighbours,
so the results are reproducible.
"""

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

import numpy as np
from greenlet import getcurrent, greenlet

from policyopt.problem.arrays import Array
from policyopt.shooting.base import Evaluation, Program

T = TypeVar("T")


class Merit(Protocol):
    """A function of the objective and the rows, whose gradient is wanted."""

    @property
    def smoothing(self) -> float: ...

    def weights(self, excess: Array) -> tuple[float, Array]:
        """Its derivatives in the objective and in each row."""


Evaluate = Callable[[Array, Merit], tuple[Evaluation, Array]]
"""Gives a point's evaluation, and the merit's gradient there."""


def in_lockstep(program: Program, tasks: Sequence[Callable[[Evaluate], T]]) -> list[T]:
    """Run the tasks, as many at a time as the program has lanes for, and return their results in order."""
    results: dict[int, T] = {}
    waiting: list[tuple[int, greenlet, tuple[Array, Merit]]] = []
    caller = getcurrent()
    started = 0

    def resume(index: int, task: greenlet, value: object) -> None:
        yielded = task.switch(value)
        if task.dead:
            results[index] = yielded
        else:
            waiting.append((index, task, yielded))

    while waiting or started < len(tasks):
        if len(waiting) < program.width and started < len(tasks):
            resume(started, greenlet(tasks[started]), caller.switch)
            started += 1
            continue
        for reply in _evaluate_requests(program, [request for *_, request in waiting]):
            index, task, _ = waiting.pop(0)
            resume(index, task, reply)
    return [results[index] for index in range(len(tasks))]


def _evaluate_requests(program: Program, requests: list[tuple[Array, Merit]]) -> list[tuple[Evaluation, Array]]:
    padded = program.padded(requests)
    lanes = program.sweep(np.column_stack([x for x, _ in padded]), np.array([merit.smoothing for _, merit in padded]))
    evaluations = [Evaluation.in_lane(program, lanes, k, merit.smoothing) for k, (_, merit) in enumerate(requests)]
    with np.errstate(all="ignore"):
        weights = [merit.weights(one.excess) for one, (_, merit) in zip(evaluations, requests, strict=True)]
        on_objective, on_rows = zip(*program.padded(weights), strict=True)
        gradients = lanes.gradient(np.array(on_objective), np.array(on_rows).T).T.copy()
    return list(zip(evaluations, gradients, strict=False))
