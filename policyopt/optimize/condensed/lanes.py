"""Let several ordinary optimisers share the lanes of one compiled program.

Each runs in a thread that sleeps while it waits for an evaluation. The threads are there to suspend SciPy's loop, not
to use more cores. A lane's answer does not depend on its neighbours, so the results are reproducible.
"""

import queue
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from policyopt.optimize.condensed.machine import LANES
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

    def pressure(self, excess: Array) -> Array:
        """The charge's slope in each row, which is also the next estimate of the multipliers."""
        return np.asarray(np.maximum(self.multipliers + self.penalty * excess, 0))

    def value(self, objective: float, excess: Array) -> float:
        return (
            objective / self.scale
            + float(((self.pressure(excess) ** 2 - self.multipliers**2) / self.penalty).sum()) / 2
        )


@dataclass(frozen=True, eq=False)
class Evaluation:
    x: Array
    objective: float
    excess: Array
    value: float
    gradient: Array


Evaluate = Callable[[Array, Lagrangian], Evaluation]


def evaluate_together(program: Program, requests: Sequence[tuple[Array, Lagrangian]]) -> list[Evaluation]:
    padded = [*requests, *[requests[0]] * (LANES - len(requests))]
    objectives, excess = program.evaluate(
        np.column_stack([x for x, _ in padded]), np.array([l.softness for _, l in padded])
    )
    with np.errstate(all="ignore"):
        pressure = np.column_stack([l.pressure(excess[:, lane]) for lane, (_, l) in enumerate(padded)])
        gradients = program.gradient(np.array([1 / l.scale for _, l in padded]), pressure)
        return [
            Evaluation(x.copy(), objective, rows, l.value(objective, rows), gradient)
            for (x, l), objective, rows, gradient in zip(
                requests, objectives, excess.T.copy(), gradients.T.copy(), strict=False
            )
        ]


def run_in_lanes(program: Program, tasks: Sequence[Callable[[Evaluate], T]]) -> list[T]:
    """Run the tasks, `LANES` at a time, and return their results in order."""
    results: list[Any] = [None] * len(tasks)
    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def work(index: int) -> None:
        replies: queue.SimpleQueue[Evaluation | None] = queue.SimpleQueue()

        def evaluate(x: Array, lagrangian: Lagrangian) -> Evaluation:
            inbox.put(((x, lagrangian), replies))
            if (reply := replies.get()) is None:
                raise SystemExit
            return reply

        try:
            results[index] = tasks[index](evaluate)
            inbox.put(None)
        except BaseException as error:
            inbox.put(error)

    waiting: list[Any] = []

    def listen() -> None:
        """Wait until the one thread that is awake asks for an evaluation, or ends."""
        message = inbox.get()
        if isinstance(message, BaseException):
            raise message
        if message is not None:
            waiting.append(message)

    started = 0
    try:
        while waiting or started < len(tasks):
            if len(waiting) < LANES and started < len(tasks):
                threading.Thread(target=work, args=(started,), daemon=True).start()
                started += 1
                listen()
                continue
            for reply in evaluate_together(program, [request for request, _ in waiting]):
                waiting.pop(0)[1].put(reply)
                listen()
    finally:
        for _, replies in waiting:
            replies.put(None)
    return results
