"""A few policies on which a mesh is tried before it is trusted."""

import logging
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from policyopt.integrators.mesh import (
    HALVINGS_BEFORE_STIFF,
    MAX_STEPS,
    RESIDUAL_TOLERANCE,
    UNSTABLE,
    Mesh,
    Refined,
    make_mesh,
    refine,
)
from policyopt.integrators.rollout import Options
from policyopt.optimize.search.starts import plain_starts, random_start
from policyopt.problem.arrays import Array, Flags, Symbolic
from policyopt.problem.controls.channels import Controls
from policyopt.problem.definition import Definition
from policyopt.shooting.batch import simulate_batch
from policyopt.shooting.problem import CompiledProblem

T = TypeVar("T")
RANDOM_PROBES = 3
log = logging.getLogger(__name__)


def probes(controls: Controls, seed: int, count: int = RANDOM_PROBES) -> Array:
    """No intervention and a few random policies, with a row of decisions for each."""
    random = np.random.default_rng(seed)
    return np.array([controls.at_rest(), *(random_start(controls, random) for _ in range(count))])


def accurate_on_probes(
    mesh: Mesh,
    controls: Controls,
    seed: int,
    build: Callable[[Mesh], T],
    residuals: Callable[[T, Array], Array],
    tolerance: float = RESIDUAL_TOLERANCE,
    most_steps: int = MAX_STEPS,
    matters: Callable[[T, Array], bool] = lambda *_: True,
) -> Refined[T]:
    """Build on a mesh whose steps solve their own equations, for no intervention and for most policies.

    If the integrator is unstable under another of them, or at a bound, the stiff one is tried. It is kept if it can run
    such a policy, and that policy `matters`.

    `residuals` gives one for each row of decisions, in its last axis. Any other axis is for sets of parameters.
    """
    z = probes(controls, seed)

    def accurate(built: T) -> bool:
        found = residuals(built, z)  # one of them may be a policy under which no step is short enough
        return bool(np.maximum(found[..., 0], np.sort(found)[..., -2]).max() <= tolerance)

    def is_followed(built: T) -> Flags:
        return np.asarray(residuals(built, with_bounds) <= UNSTABLE)

    with_bounds = np.vstack([z, *plain_starts(controls)[1:]])
    found = refine(mesh, build, accurate, most_steps, may_be_stiff=True)
    if (stable := mesh.stabilised()) and not found.mesh.stiff and not (followed := is_followed(found.built)).all():
        other = refine(stable, build, accurate, found.mesh.steps * 2**HALVINGS_BEFORE_STIFF)
        gained = (is_followed(other.built) & ~followed).reshape(-1, len(with_bounds)).any(axis=0)
        if other.accurate and gained.any() and matters(other.built, with_bounds[gained]):
            found = other
    stiff = ", and the equations are stiff" if found.mesh.stiff else ""
    log.info("The mesh has %d time steps%s", found.mesh.steps, stiff)
    return found


def policy_simulator(problem: Definition, totals: Sequence[Symbolic]) -> CompiledProblem:
    """A problem compiled for batches of its own policies, on a mesh that is fine enough for most of them."""
    return accurate_on_probes(
        make_mesh(problem, problem.controls),
        problem.controls,
        0,
        lambda mesh: CompiledProblem(problem.parametric, problem.controls, mesh, Options(), totals),
        lambda compiled, z: simulate_batch(compiled, z).residual,
    ).built
