"""Choose among a search's finalists, by taking the most promising to local optima."""

import logging
import math
from dataclasses import replace

import numpy as np

from policyopt.optimize.local.descent import Descent, Termination
from policyopt.optimize.refine.refinement import Refinement, RefineOptions
from policyopt.optimize.refine.smoothing import sharpened
from policyopt.optimize.settings import TOLERANCES
from policyopt.shooting.base import NEARLY_FEASIBLE, best_of

MOST_FINISHED = 3
log = logging.getLogger(__name__)


def best_optimum(finalists: list[Refinement], options: RefineOptions) -> Refinement:
    """The best local optimum that some finalists on one program lead to, or else the best point on their way.

    The runners-up are finished too if the leader ends above what they promise.
    """
    results: list[Refinement] = []
    for finalist in finalists[: MOST_FINISHED if options.thorough else 0]:
        best = min((one.descent.here.objective for one in results if one.descent.is_stationary), default=math.inf)
        promise = finalist.descent.promise
        if promise + TOLERANCES.same_value / 2 * abs(promise) < best:
            results.append(sharpened(finalist, options))
            last = results[-1].descent
            if last.termination is Termination.WORK_LIMIT and last.here.feasible:  # the runners-up would be as hard
                break
    leader = finalists[0]
    descents = [one.descent for one in (*results, *finalists)]
    passed = best_of(leader.program.points([point.x for one in descents for point in (one.best, one.here)]))
    stop = next((one for one in descents if not one.is_stationary), None)
    unconfirmed = Descent.warm(passed, np.zeros(leader.program.rows), 0.0)
    if stop is not None:
        unconfirmed = replace(unconfirmed, termination=stop.termination, solver=stop.solver)
    results.append(replace(leader, descent=unconfirmed, earlier_optima=()))
    # A point that is not confirmed may exploit the tolerance of the constraints, so it must win clearly.
    lean = max(one.descent.multipliers.sum() for one in results) * NEARLY_FEASIBLE

    def rank(found: Refinement) -> tuple[float, float]:
        violation, objective = found.descent.here.rank
        handicap = 0.0 if found.descent.is_stationary else lean + TOLERANCES.same_value * abs(objective)
        return violation, objective + handicap

    winner = min(results, key=rank)
    if winner is results[-1] and passed.feasible and any(one.descent.is_stationary for one in results):
        log.info("The solver passed a better policy than the one that it ended at, so it starts again from there")
        smoothing = results[0].descent.smoothing
        again = sharpened(replace(winner, descent=replace(unconfirmed, smoothing=smoothing).restarted()), options)
        winner = min(again, winner, key=rank)
    return winner
