"""A few policies on which a mesh is tried before it is trusted."""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from policyopt.integrators.mesh import MAX_STEPS, RESIDUAL_TOLERANCE, Mesh, Refined, make_mesh, refine
from policyopt.integrators.rollout import Options
from policyopt.optimize.search.starts import random_start
from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.controls.channels import Controls
from policyopt.problem.definition import Definition
from policyopt.shooting.batch import simulate_batch
from policyopt.shooting.problem import CompiledProblem

T = TypeVar("T")
RANDOM_PROBES = 3


def probes(controls: Controls, seed: int) -> Array:
    """No intervention and a few random policies, with a row of decisions for each."""
    random = np.random.default_rng(seed)
    return np.array([controls.at_rest(), *(random_start(controls, random) for _ in range(RANDOM_PROBES))])


def accurate_on_probes(
    mesh: Mesh,
    controls: Controls,
    seed: int,
    build: Callable[[Mesh], T],
    residuals: Callable[[T, Array], Array],
    tolerance: float = RESIDUAL_TOLERANCE,
    most_steps: int = MAX_STEPS,
) -> Refined[T]:
    """What is built on a mesh whose steps solve their own equations, for no intervention and for most policies.

    `residuals` gives that of each row of decisions, in its last axis. Any other axis is for sets of parameters.
    """
    z = probes(controls, seed)

    def accurate(built: T) -> bool:
        found = residuals(built, z)  # one of them may be a policy under which no step is short enough
        return bool(np.maximum(found[..., 0], np.sort(found)[..., -2]).max() <= tolerance)

    return refine(mesh, build, accurate, most_steps)


def policy_simulator(problem: Definition, totals: Sequence[Symbolic]) -> CompiledProblem:
    """A problem compiled for batches of its own policies, on a mesh that is fine enough for most of them."""
    return accurate_on_probes(
        make_mesh(problem, problem.controls),
        problem.controls,
        0,
        lambda mesh: CompiledProblem(problem.parametric, problem.controls, mesh, Options(), totals),
        lambda compiled, z: simulate_batch(compiled, z).residual,
    ).built
