"""Take a descent to a confirmed local optimum, with ever less smoothing of the corners."""

import logging
from dataclasses import replace

import numpy as np

from policyopt.optimize.local.active_set import WORK, ActiveSetOptions, active_set
from policyopt.optimize.local.descent import FIRST_SMOOTHING, Descent, LocalOptions, Termination
from policyopt.optimize.local.slp import slp
from policyopt.optimize.refine.refinement import Refinement, RefineOptions
from policyopt.optimize.settings import TOLERANCES
from policyopt.shooting.base import Program

ROUNDS = 4
FEW_ITERATIONS = 50
"""Once there is an optimum, sharper corners only trim it, and are not worth a long struggle. Nor are jumps."""
WORK_FOR_JUMPS = WORK / 8
WORK_FOR_HESSIAN = WORK / 32  # IPOPT needs a dozen or so
IN_ROWS = 0.1  # what rounding there counts for. It only leaves the optimum a little dearer, and puts no figure out
CONFIRMING_STEPS = 40
COSTLY = 1e6  # operations in one evaluation. Where IPOPT struggles on such a program, linear programs take over
log = logging.getLogger(__name__)


def sharpened(start: Refinement, options: RefineOptions) -> Refinement:
    """The optimum, with corners made sharper until their rounding no longer matters. Its point has none rounded."""
    program, descent = start.program, start.descent
    options.runner.progress("IPOPT")
    scale = options.scale(descent)
    # Where a constraint keeps the optimum off a corner, a sharp one would only take a share of its multiplier.
    if descent.multipliers.any() and _moved_by(FIRST_SMOOTHING, program, descent) <= TOLERANCES.rounding / 10 * scale:
        descent = replace(descent, smoothing=FIRST_SMOOTHING)
    result: Refinement | None = None
    for _ in range(ROUNDS):
        is_safe = result is not None and result.descent.is_stationary and result.descent.here.feasible
        found = _confirmed(replace(start, descent=descent), scale, is_safe, options)
        rounded = found.descent
        log.info("With the corners smoothed by %.2g, solved by %s: %s", rounded.smoothing, rounded.solver, rounded)
        if is_safe and not rounded.is_stationary:
            break
        exact = program.point(rounded.here.x)
        iterations = rounded.iterations + (result.descent.iterations if result else 0)
        rougher = (result.descent, *result.rougher) if result and is_safe else ()
        result = replace(found, descent=replace(rounded, here=exact, iterations=iterations), rougher=rougher)
        gap = max(abs(exact.objective - rounded.here.objective) / scale, exact.violation - rounded.here.violation)
        gap = max(gap, _moved_by(0.0, program, rounded) / scale)
        if not gap > TOLERANCES.rounding or not rounded.here.feasible or rounded.termination is Termination.WORK_LIMIT:
            break
        descent = replace(rounded, smoothing=rounded.smoothing * max(TOLERANCES.rounding / gap / 2, 0.1))
    assert result is not None
    return result


def _moved_by(smoothing: float, program: Program, descent: Descent) -> float:
    """What other smoothing does to the objective and, at their prices, to the rows. Those have corners too."""
    other, own = (program.evaluate(descent.here.x, one) for one in (smoothing, descent.smoothing))
    in_rows = abs(descent.multipliers @ (other.excess - own.excess))
    return float(abs(other.point.objective - own.point.objective) + IN_ROWS * in_rows)


def _confirmed(start: Refinement, scale: float, briefly: bool, options: RefineOptions) -> Refinement:
    """By IPOPT or else by linear programs, which need no Hessian and can confirm a crease where controls jump."""
    program, descent, runner = start.program, start.descent, options.runner
    x, settings = descent.here.x, options.problem.solver
    has_jumps = bool(program.order.count)
    is_costly = program.operations > COSTLY
    if briefly or has_jumps or is_costly:
        settings = replace(settings, options={"max_iter": FEW_ITERATIONS} | settings.options)
    first: Descent | None = None
    is_too_wide = np.count_nonzero((x > program.lower) & (x < program.upper)) * program.operations > WORK_FOR_HESSIAN
    if not is_too_wide and (not has_jumps or 10 * program.size * program.operations < WORK_FOR_JUMPS):
        work = WORK_FOR_JUMPS if has_jumps or briefly else WORK
        first = active_set(program, descent, ActiveSetOptions(scale, settings, work))
        runner.offer(program, [first.best])
        if first.is_stationary:
            is_done = not _has_slid(first, program, descent, scale)
        else:
            is_done = not (has_jumps or (is_costly and not briefly))
        if is_done:
            return replace(start, descent=first)
    steps = CONFIRMING_STEPS * (3 if is_too_wide or not has_jumps else 1)
    warm = Descent.warm(program.point(x), descent.multipliers, descent.smoothing)
    (found,) = slp(program, [warm], LocalOptions(steps, runner.least_scale, confirms=True))
    runner.offer(program, [found.best])
    if first and first.is_stationary and not (found.is_stationary and found.here.rank < first.here.rank):
        return replace(start, descent=first)
    return replace(start, descent=replace(found, iterations=first.iterations if first else 0))


def _has_slid(found: Descent, program: Program, start: Descent, scale: float) -> bool:
    """Whether IPOPT has left a nearly feasible start for a dearer basin. Linear programs only ever go downhill."""
    began = program.evaluate(start.here.x, start.smoothing).point
    promise = began.objective + start.multipliers.sum() * began.violation
    return began.feasible and found.here.objective > promise + TOLERANCES.same_value * scale
