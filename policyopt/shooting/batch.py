"""Simulate many policies, or one policy under many parameters, with the compiled integrator."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from policyopt.codegen.jit import LANES
from policyopt.problem.arrays import Array
from policyopt.shooting.problem import CompiledProblem, Sweep


@dataclass(frozen=True, eq=False)
class Batch:
    """What a batch found. Each array has a row for each run."""

    totals: Array
    excess: Array  # of each constraint, in its own units, where it is greatest
    residual: Array  # the relative residual of the step's implicit equations
    curves: list[Array]


def _map_rows(function: Callable[..., Sequence[Array]], *rows: Array) -> list[Array]:
    """Apply a function of `LANES` columns to arguments with any number of rows. Each result has as many rows."""
    count = len(rows[0])
    found = []
    for first in range(0, count, LANES):
        lanes = np.minimum(first + np.arange(LANES), count - 1)
        found.append([np.array(result.T) for result in function(*(own[lanes].T for own in rows))])
    return [np.concatenate(parts)[:count] for parts in zip(*found, strict=True)]


def swept(
    problem: CompiledProblem,
    read: Callable[[Sweep], Sequence[Array]],
    decisions: Array | None = None,
    opened: Array | None = None,
    steps: int | None = None,
) -> list[Array]:
    """Run each row of decisions under the same row of opened parameters, and collect what `read` takes from it."""
    count = max(len(rows) for rows in (decisions, opened) if rows is not None)
    arguments = (np.empty((count, 0)) if rows is None else rows for rows in (decisions, opened))
    with np.errstate(all="ignore"):
        return _map_rows(lambda z, own: read(Sweep(problem, z, np.zeros(LANES), own, steps=steps)), *arguments)


def simulate_batch(problem: CompiledProblem, decisions: Array | None = None, opened: Array | None = None) -> Batch:
    """The result of each row of decisions, under the same row of the opened parameters."""

    def read(sweep: Sweep) -> list[Array]:
        on_totals = zip(problem.on_totals, problem.by_constraint(sweep.totals), strict=True)
        excess = {limit.name: rows.max(axis=0) for limit, rows in on_totals}
        excess |= {one.name: np.maximum(sweep.sampled(one).max(axis=0), one.before) for one in problem.on_paths}
        in_order = np.reshape([excess[name] for name in problem.constraints], (-1, LANES))
        return [sweep.totals[: problem.stated_totals], in_order, sweep.residual, *sweep.curves()]

    totals, excess, residual, *curves = swept(problem, read, decisions, opened)
    return Batch(totals, excess, residual, curves)


def curves_with_derivatives(problem: CompiledProblem, opened: Array, directions: Array) -> tuple[Array, Array]:
    """All the curves for each row of opened parameters, and their derivatives in that row's direction."""

    def read(own: Array, direction: Array) -> list[Array]:
        both = problem.rollout.run_with_tangents(own, direction)
        return [np.concatenate([reading(outputs) for reading in problem.readings]) for outputs in both]

    with np.errstate(all="ignore"):
        curves, derivatives = _map_rows(read, opened, directions)
    return curves, derivatives
