"""Mesh refinement: shorten the steps, or correct the constraints, until the simulator agrees with the optimiser."""

import logging
from dataclasses import dataclass

import numpy as np

from policyopt.integrators.mesh import RESIDUAL_TOLERANCE, make_mesh
from policyopt.optimize.refine.refinement import Refinement, RefineOptions
from policyopt.optimize.refine.selection import best_optimum
from policyopt.optimize.settings import TOLERANCES
from policyopt.optimize.subject import Subject
from policyopt.optimize.verify import Verdict, greatest_excess, judge
from policyopt.problem.definition import Definition
from policyopt.problem.expressions.values import Kind
from policyopt.shooting.base import Program

HALVINGS, CORRECTIONS = 4, 3
AROUND_A_JUMP = (-0.06, -0.02, 0.02, 0.06, 0.15)  # in steps
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Judged:
    """An optimum with the simulator's verdict, and the share by which its steps' own equations are unmet."""

    found: Refinement
    verdict: Verdict
    residual: float


def on_a_fine_enough_mesh(found: Refinement, subject: Subject, options: RefineOptions) -> Judged:
    """The same optimum on a mesh on which the simulator agrees, if there is one."""
    controls = found.program.controls

    def again(program: Program) -> Refinement:
        return best_optimum([found.settled_on(program, found.descent.here.x, options)], options)

    is_priced = options.thorough and found.descent.is_stationary and found.descent.multipliers.any()
    if is_priced and subject.takes_any_mesh and (times := _around_jumps(subject.problem, found)):
        mesh = make_mesh(subject.problem, subject.controls, times=times).as_stable_as(found.program.mesh)
        found = again(subject.program(mesh).with_controls(controls))
    corrections = halvings = 0
    while True:
        options.runner.progress("checking with the simulator")
        program, point = found.program, found.descent.here
        run, runs = subject.simulated(controls.policy(point.x))
        verdict = judge(run, point.objective, options.runner.least_scale)
        judged = Judged(found, verdict, min(program.evaluate(point.x).residual, 1.0))
        excess = greatest_excess(run, subject.scales.constraints)
        log.info(
            "On %d time steps, the simulator's objective differs by %.2g%%, and its constraint violation is %.2g",
            program.mesh.steps,
            100 * verdict.gap,
            max(excess, 0),
        )
        is_sound = verdict.agrees and judged.residual <= RESIDUAL_TOLERANCE
        needs_correcting = not run.feasible or (options.thorough and not corrections and excess > TOLERANCES.correction)
        if is_sound and not (needs_correcting and point.feasible):
            return judged
        if halvings and verdict.agrees and run.feasible and not found.descent.is_stationary:
            return judged  # its figures are right, and shorter steps would only make it harder to confirm
        if is_sound and corrections < CORRECTIONS:  # a jump inside a step moves the constraints a little
            corrections += 1
            found = again(program.corrected(point.x, runs))
        elif halvings < HALVINGS and (finer := program.mesh.halved()):
            halvings += 1
            corrections = 0
            found = again(subject.program(finer).with_controls(controls))
        else:
            return judged
        if is_sound and run.feasible and judged.found.descent.is_stationary and not found.descent.is_stationary:
            return judged  # a smaller violation is not worth the loss of a confirmed optimum


def _around_jumps(problem: Definition, found: Refinement) -> list[float]:
    """The ends of a few short steps around each jump, where there is a limit on a path.

    The samples inside a step feel a jump there only roughly. That misplaces it, and puts the limit's price out by 2%.
    """
    program, z = found.program, found.descent.here.x
    mesh, graph = program.mesh, problem.graph
    if mesh.halvings or not mesh.refinable or graph.has_ledger:
        return []
    if not any(rule.kind == Kind.PATH for rule in graph.constraints):
        return []
    jumps = np.unique(program.order.times(z))
    steps = np.clip(np.searchsorted(mesh.edges, jumps) - 1, 0, mesh.steps - 1)
    times = jumps[:, None] + np.outer(mesh.lengths[steps], AROUND_A_JUMP)
    return times.ravel().tolist() if times.size <= mesh.steps / 2 else []
