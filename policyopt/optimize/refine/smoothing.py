"""Take a descent to a confirmed local optimum, with ever less smoothing of the corners."""

import logging
from dataclasses import replace

import numpy as np

from policyopt.optimize.local.active_set import WORK, ActiveSetOptions, active_set
from policyopt.optimize.local.descent import FIRST_SMOOTHING, Descent, LocalOptions, Termination, is_expensive
from policyopt.optimize.local.slp import slp
from policyopt.optimize.refine.refinement import Refinement, RefineOptions
from policyopt.optimize.settings import TOLERANCES
from policyopt.shooting.base import Program

ROUNDS = 4
FEW_ITERATIONS = 50
"""IPOPT's limit where it is unlikely to gain much: after a first optimum, with jumps, or on an expensive program."""
WORK_FOR_JUMPS = WORK / 8
WORK_FOR_HESSIAN = WORK / 32  # IPOPT needs a dozen or so
CONSTRAINT_WEIGHT = 0.1  # smoothing in a constraint only makes the optimum a little worse, and spoils no figure
CONFIRMING_STEPS = 40
log = logging.getLogger(__name__)


def sharpened(start: Refinement, options: RefineOptions) -> Refinement:
    """The optimum, with the smoothing reduced until it has no effect. Its point is evaluated with no smoothing."""
    program, descent = start.program, start.descent
    options.runner.progress("IPOPT")
    scale = options.scale(descent)
    # Where a constraint keeps the optimum off a corner, a sharp one would only take a share of its multiplier.
    if descent.multipliers.any() and _moved_by(FIRST_SMOOTHING, program, descent) <= TOLERANCES.smoothing / 10 * scale:
        descent = replace(descent, smoothing=FIRST_SMOOTHING)
    result: Refinement | None = None
    for _ in range(ROUNDS):
        is_safe = result is not None and result.descent.is_stationary and result.descent.here.feasible
        found = _confirmed(replace(start, descent=descent), scale, is_safe, options)
        smoothed = found.descent
        log.info("With the corners smoothed by %.2g, solved by %s: %s", smoothed.smoothing, smoothed.solver, smoothed)
        if is_safe and not smoothed.is_stationary:
            break
        exact = program.point(smoothed.here.x)
        iterations = smoothed.iterations + (result.descent.iterations if result else 0)
        earlier_optima = (result.descent, *result.earlier_optima) if result and is_safe else ()
        result = replace(
            found, descent=replace(smoothed, here=exact, iterations=iterations), earlier_optima=earlier_optima
        )
        gap = max(abs(exact.objective - smoothed.here.objective) / scale, exact.violation - smoothed.here.violation)
        gap = max(gap, _moved_by(0.0, program, smoothed) / scale)
        if (
            not gap > TOLERANCES.smoothing
            or not smoothed.here.feasible
            or smoothed.termination is Termination.WORK_LIMIT
        ):
            break
        descent = replace(smoothed, smoothing=smoothed.smoothing * max(TOLERANCES.smoothing / gap / 2, 0.1))
    assert result is not None
    return result


def _moved_by(smoothing: float, program: Program, descent: Descent) -> float:
    """What other smoothing does to the objective and, at their prices, to the rows. Those have corners too."""
    other, own = (program.evaluate(descent.here.x, one) for one in (smoothing, descent.smoothing))
    in_rows = abs(descent.multipliers @ (other.excess - own.excess))
    return float(abs(other.point.objective - own.point.objective) + CONSTRAINT_WEIGHT * in_rows)


def _confirmed(start: Refinement, scale: float, briefly: bool, options: RefineOptions) -> Refinement:
    """Confirm an optimum by IPOPT, or else by linear programs, which need no Hessian and can confirm a kink."""
    program, descent, runner = start.program, start.descent, options.runner
    x, settings = descent.here.x, options.problem.solver
    has_jumps = bool(program.order.count)
    if briefly or has_jumps or is_expensive(program):
        settings = replace(settings, options={"max_iter": FEW_ITERATIONS} | settings.options)
    first: Descent | None = None
    is_too_wide = np.count_nonzero((x > program.lower) & (x < program.upper)) * program.operations > WORK_FOR_HESSIAN
    if not is_too_wide and (not has_jumps or 10 * program.size * program.operations < WORK_FOR_JUMPS):
        work = WORK_FOR_JUMPS if has_jumps or briefly else WORK
        first = active_set(program, descent, ActiveSetOptions(scale, settings, work))
        runner.offer(program, [first.best])
        if first.is_stationary:
            is_done = not _has_left_basin(first, program, descent, scale)
        else:
            is_done = not (has_jumps or (is_expensive(program) and not briefly))
        if is_done:
            return replace(start, descent=first)
    steps = CONFIRMING_STEPS * (3 if is_too_wide or not has_jumps else 1)
    warm = Descent.warm(program.point(x), descent.multipliers, descent.smoothing)
    (found,) = slp(program, [warm], LocalOptions(steps, runner.least_scale, confirms=True))
    runner.offer(program, [found.best])
    if first and first.is_stationary and not (found.is_stationary and found.here.rank < first.here.rank):
        return replace(start, descent=first)
    return replace(start, descent=replace(found, iterations=first.iterations if first else 0))


def _has_left_basin(found: Descent, program: Program, start: Descent, scale: float) -> bool:
    """Whether IPOPT has left a nearly feasible start for a worse basin. Linear programs only ever go downhill."""
    began = program.evaluate(start.here.x, start.smoothing).point
    promise = began.objective + start.multipliers.sum() * began.violation
    return began.feasible and found.here.objective > promise + TOLERANCES.same_value * scale
