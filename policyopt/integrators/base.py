"""What every integrator of the condensed form answers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.linalg import expm

from policyopt.problem.arrays import Array, Flags, Symbolic

Flows = Callable[[int, list[Symbolic]], Symbolic]
"""The flows at one node, given their values at all the nodes."""
AddData = Callable[[Array], Symbolic]
"""Gives a symbol for numbers that are known in advance, one for each step."""


@dataclass(frozen=True, eq=False)
class Split:
    """Some of the equations as  x' = A x + b + B f."""

    A: Array
    b: Array
    B: Array
    feeds: Flags  # [i, j]: state j can affect state i through A


@dataclass(frozen=True, eq=False)
class Propagator:
    """The state at a point of a step, as  E x + w + W f,  from the state x at its start and f at each node."""

    E: Array
    w: Array
    W: Array


class Integrator(ABC):
    """A one-step method on a fixed mesh. It evaluates the flows at its `nodes`, and knows the state at its `points`."""

    name: ClassVar[str]
    order: ClassVar[int]
    scheme: ClassVar[str]  # the model's scheme whose equations it solves
    points: ClassVar[tuple[float, ...]]  # as shares of a step, from 0 to 1
    nodes: ClassVar[tuple[int, ...]]  # the places of some of the points
    weights: ClassVar[tuple[float, ...]]  # of the nodes, in an integral over the step
    guesses: ClassVar[int]  # how many values of the flows a step hands on to the next
    sees_slopes: ClassVar[bool] = True  # otherwise it takes each control at its mean over the step
    period: ClassVar[float | None] = None  # the length of every step, if the model itself sets that

    @abstractmethod
    def propagator(self, split: Split, length: float, point: float) -> Propagator:
        """How the state at a point of a step of this length follows."""

    @abstractmethod
    def stages(self, flows: Flows, guess: list[Symbolic]) -> tuple[list[Symbolic], list[Symbolic]]:
        """The flows at each node, and what they were before their last correction."""

    @abstractmethod
    def next_guess(self, f: list[Symbolic], guess: list[Symbolic], lengths: Array, add: AddData) -> list[Symbolic]:
        """What the next step starts its own flows from."""

    def control_point(self, place: int) -> float:
        """Where in the step the controls are read, for the flows at the point in this place."""
        return self.points[place]


def stretches(lengths: Array) -> Array:
    """How much longer each step's successor is, but no more than would let a line through this step run wild."""
    return np.asarray(np.minimum(np.append(lengths[1:] / lengths[:-1], 1.0), 2.0))


def exponentials(split: Split, length: float, point: float) -> tuple[Propagator, Array]:
    """The exact propagator for a constant f, and the W of a slope in f, with time counted in steps."""
    n, m = split.B.shape
    if point == 0:
        return Propagator(np.eye(n), np.zeros(n), np.zeros((n, m))), np.zeros((n, m))
    system = np.zeros((n + 1 + 2 * m, n + 1 + 2 * m))  # x, then 1, then f, then f's slope
    scale = np.abs(split.b).max() or 1.0
    system[:n, : n + 1 + m] = length * np.column_stack([split.A, split.b / scale, split.B])
    system[n + 1 : n + 1 + m, n + 1 + m :] = np.eye(m)
    solved = expm(point * system)[:n]
    driven = split.feeds @ np.abs(split.B) > 0  # rounding must not fill in what is zero by structure
    w = solved[:, n] * scale * (split.feeds @ np.abs(split.b) > 0)
    level = Propagator(solved[:, :n] * split.feeds, w, solved[:, n + 1 : n + 1 + m] * driven)
    return level, solved[:, n + 1 + m :] * driven
