"""The interface of the fixed-step integrators, and the matrix exponentials that they share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np
from scipy.linalg import expm

from policyopt.problem.arrays import Array, Flags, Symbolic

AddData = Callable[[Array], Symbolic]
"""Takes a number for each step, and returns the symbol that stands for it in the compiled step."""


class Flows(Protocol):
    """The flows of a step, which depend on their own values at all the nodes."""

    def __call__(self, node: int, f: list[Symbolic]) -> Symbolic:
        """The flows at one node."""

    def implicitly(self, f: list[Symbolic]) -> list[Symbolic]:
        """The flows at every node after one semi-implicit sweep, which fixes the rates and solves for the states."""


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
    nodes: ClassVar[tuple[int, ...]]  # indices into `points`
    weights: ClassVar[tuple[float, ...]]  # of the nodes, in an integral over the step
    guesses: ClassVar[int]  # how many values of the flows a step hands on to the next
    sees_slopes: ClassVar[bool] = True  # otherwise it takes each control at its mean over the step
    is_stiff: ClassVar[bool] = False  # it is stable however fast people leave a compartment
    period: ClassVar[float | None] = None  # the length of every step, if the model itself sets that

    @abstractmethod
    def propagator(self, split: Split, length: float, point: float) -> Propagator:
        """The matrices that give the state at a point of a step of this length."""

    @abstractmethod
    def stages(self, flows: Flows, guess: list[Symbolic]) -> tuple[list[Symbolic], list[Symbolic]]:
        """The flows at each node, and their values before the last sweep, which give the residual."""

    @abstractmethod
    def next_guess(self, f: list[Symbolic], guess: list[Symbolic], lengths: Array, add: AddData) -> list[Symbolic]:
        """The first guess at the next step's flows."""

    def control_point(self, place: int) -> float:
        """Where in the step the controls are read, for the flows at the point in this place."""
        return self.points[place]


def step_ratios(lengths: Array) -> Array:
    """The next step's length over each step's own, capped at 2 so that extrapolation stays stable."""
    return np.asarray(np.minimum(np.append(lengths[1:] / lengths[:-1], 1.0), 2.0))


def exponentials(split: Split, length: float, point: float, terms: int = 2) -> list[Propagator]:
    """The exact propagators for an f that is 1, t, t**2 / 2 and so on, with the time t counted in steps."""
    n, m = split.B.shape
    if point == 0:
        return [Propagator(np.eye(n), np.zeros(n), np.zeros((n, m)))] * terms
    size = n + 1 + terms * m
    system = np.zeros((size, size))  # x, then 1, then f and its derivatives
    scale = np.abs(split.b).max() or 1.0
    system[:n, : n + 1 + m] = length * np.column_stack([split.A, split.b / scale, split.B])
    system[n + 1 : size - m, n + 1 + m :] = np.eye((terms - 1) * m)
    solved = expm(point * system)[:n]
    driven = split.feeds @ np.abs(split.B) > 0  # rounding must not fill in what is zero by structure
    E = solved[:, :n] * split.feeds
    w = solved[:, n] * scale * (split.feeds @ np.abs(split.b) > 0)
    return [Propagator(E, w, solved[:, n + 1 + k * m : n + 1 + (k + 1) * m] * driven) for k in range(terms)]
