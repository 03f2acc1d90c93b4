"""The mesh of a fixed-step integrator, and its refinement by step halving."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Generic, TypeVar

import numpy as np

from policyopt.errors import InputError
from policyopt.integrators import integrators_for
from policyopt.problem.arrays import Array, Flags, Indices, merge_times
from policyopt.problem.controls.channels import Controls
from policyopt.problem.definition import Definition

T = TypeVar("T")
FIRST_STEPS = 200
MAX_STEPS = 200_000
MANY_STATES = 500  # with more, the first mesh is coarser, since each step is expensive

RESIDUAL_TOLERANCE = 1e-4
UNSTABLE = 0.05  # a run with a larger residual is too inaccurate to use
HALVINGS_BEFORE_STIFF = 3
SAME_TIME = 1e-11  # as a share of the horizon


@dataclass(frozen=True, eq=False)
class Mesh:
    """The times at which steps begin and end."""

    edges: Array
    ends_day: Flags  # whether each step ends a day of the ledger
    refinable: bool  # otherwise the model itself sets the steps
    halvings: int = 0
    stiff: bool = False  # whether the stiff integrator takes its steps

    @property
    def steps(self) -> int:
        return len(self.edges) - 1

    @property
    def lengths(self) -> Array:
        return np.diff(self.edges)

    def at(self, point: float) -> Array:
        """The time of a point of each step, which is given as a share of the step."""
        return self.edges[:-1] * (1 - point) + self.edges[1:] * point

    def stabilised(self) -> "Mesh | None":
        """The same steps with the stiff integrator. None if it is in use already, or does not apply."""
        return replace(self, stiff=True) if self.refinable and not self.stiff else None

    def as_stable_as(self, other: "Mesh") -> "Mesh":
        """The same steps, with the stiff integrator if the other mesh has it."""
        return replace(self, stiff=other.stiff)

    def step_at(self, time: float) -> int:
        """The step that begins at a time, which must be an edge."""
        return int(np.abs(self.edges - time).argmin())

    def distinct_lengths(self) -> tuple[Array, Indices]:
        """The lengths that differ by more than rounding, and which of them each step has."""
        order = np.argsort(self.lengths)
        rising = self.lengths[order]
        fresh = np.diff(rising, prepend=-np.inf) > 1e-14 * self.edges[-1]
        which = np.empty(self.steps, dtype=int)
        which[order] = np.cumsum(fresh) - 1
        return np.bincount(which, self.lengths) / np.bincount(which), which

    def halved(self, most_steps: int = MAX_STEPS) -> "Mesh | None":
        """The mesh with each step halved. None if the model sets the steps, or if there would be too many."""
        if not self.refinable or 2 * self.steps > most_steps:
            return None
        edges = np.interp(np.arange(2 * self.steps + 1) / 2, np.arange(self.steps + 1), self.edges)
        ends_day = np.column_stack([np.zeros_like(self.ends_day), self.ends_day]).ravel()
        return replace(self, edges=edges, ends_day=ends_day, halvings=self.halvings + 1)


def first_step(problem: Definition) -> float:
    """The longest step of a mesh that has not been halved."""
    span = problem.horizon - problem.begin
    steps = FIRST_STEPS // (4 if problem.graph.states.size > MANY_STATES else 1)
    step = problem.solver.step or (1.0 if problem.graph.has_ledger else span / steps)
    if span / step > MAX_STEPS:
        message = f"must be at least {span / MAX_STEPS:g}, which gives the limit of {MAX_STEPS:,} steps; got {step:g}"
        raise InputError(message, "solver.step")
    # No step may be longer than a delay, since it can only look back to finished steps.
    return integrators_for(problem.graph)[0].period or min(step, problem.graph.states.lags.shortest * (1 + 2e-6))


def make_mesh(
    problem: Definition, controls: Controls, halvings: int = 0, times: Sequence[float] = (), foreseen: int = 0
) -> Mesh:
    """A mesh with an edge at every fixed knot, at these `times`, at each day of a ledger, and at features in `t`.

    A caller that halves the mesh as needed can give `foreseen`. Features that so many halvings resolve get no edge.
    """
    graph, begin, horizon = problem.graph, problem.begin, problem.horizon
    period = integrators_for(graph)[0].period
    days = np.empty(0)
    if graph.has_ledger or period:
        days = np.arange(math.floor(begin + 1e-9) + 1.0, math.ceil(horizon - 1e-9))
    if period:
        return Mesh(np.concatenate([[begin], days, [horizon]]), np.ones(len(days) + 1, dtype=bool), refinable=False)
    longest = first_step(problem)
    knots = [own for channel in controls.channels if (own := channel.shape.fixed_times) is not None]
    knots += [graph.event_times, *(table[0] for table in graph.tables)]
    pulses = problem.features.marks(longest / 2**foreseen)
    others = np.unique(np.concatenate([times, graph.delayed_jumps(), pulses, *knots]))
    marks = merge_times(np.concatenate([[begin], days, [horizon]]), others, SAME_TIME * horizon)
    pieces = [
        np.linspace(start, stop, math.ceil((stop - start) / longest - 1e-6) or 1, endpoint=False)
        for start, stop in pairwise(marks)
    ]
    edges = np.concatenate([*pieces, [horizon]])
    mesh = Mesh(edges, np.isin(edges[1:], [*days, horizon]), refinable=True)
    for _ in range(halvings):
        mesh = mesh.halved() or mesh
    return mesh


@dataclass(frozen=True, eq=False)
class Refined(Generic[T]):
    """What was built on the last mesh, and whether that was fine enough."""

    built: T
    mesh: Mesh
    accurate: bool


def refine(
    mesh: Mesh,
    build: Callable[[Mesh], T],
    accurate: Callable[[T], bool],
    most_steps: int = MAX_STEPS,
    may_be_stiff: bool = False,
) -> Refined[T]:
    """Halve the steps until what is built on them is accurate, or they can be halved no further.

    Where the equations `may_be_stiff` and a few halvings have not helped, the stiff integrator is tried as well.
    """
    coarsest = mesh
    while True:
        built = build(mesh)
        if accurate(built):
            return Refined(built, mesh, True)
        finer = mesh.halved(most_steps)
        try_stiff = may_be_stiff and (finer is None or mesh.halvings - coarsest.halvings >= HALVINGS_BEFORE_STIFF)
        if try_stiff and (stable := mesh.stabilised()) and accurate(build(stable)):
            return refine(coarsest.as_stable_as(stable), build, accurate, most_steps)
        if finer is None:
            return Refined(built, mesh, False)
        mesh = finer
