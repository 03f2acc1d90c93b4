"""The chance that a plan breaks each constraint, over the particles of a belief."""

from dataclasses import dataclass

import numpy as np

from policyopt.problem.arrays import Array
from policyopt.problem.constraints import CONSTRAINT_TOLERANCE
from policyopt.problem.controls.policy import Policy
from policyopt.studies.replanning.controller import Review
from policyopt.studies.replanning.knowledge import Knowledge


@dataclass(frozen=True)
class Risk:
    """The chance that one constraint is broken, from the first review on. With reviews, it is between the last two."""

    by_next_review: float | None  # None for a constraint on a total, which is settled only at the horizon
    past_saving: float  # under every one of the `_fallbacks`
    if_never_reviewed: float


def risks_of(known: Knowledge, now: Review) -> dict[str, Risk]:
    """The risks of the plan that was made at the first review."""
    if not known.model.constraints:
        return {}
    belief, planned = now.belief, now.forecast.excess
    others = [known.forecaster(one, belief.particles.opened) for one in _fallbacks(known, now)]
    least = np.min([forecast.excess.max(axis=2) for forecast in (now.forecast, *others)], axis=0)

    def chance(excess: Array) -> float:
        return min(float(belief.weights @ (excess > CONSTRAINT_TOLERANCE)), 1.0)

    return {
        name: Risk(
            chance(planned[:, place, 0]) if name in (limit.name for limit in known.model.on_paths) else None,
            chance(least[:, place]),
            chance(planned[:, place].max(axis=1)),
        )
        for place, name in enumerate(known.model.constraints)
    }


def _fallbacks(known: Knowledge, now: Review) -> list[Policy]:
    """What the next review could turn to: the plan's other branches, the strongest measures, or none."""
    if len(known.reviews) == 1:
        return []
    plan, time = now.plan, float(known.reviews[1])
    left = known.left(plan.policy, time)
    strongest = {}
    for channel in left.channels:
        ends = np.array([channel.bounds.low, channel.bounds.high])
        strongest[channel.column] = np.zeros(1), ends[[np.abs(ends - channel.normal).argmax()]]
    courses = [left.policy(left.nearest_to(strongest)), left.policy(left.at_rest())]
    courses += [branch.policy for branch in plan.branches[1:]]
    return [course.after(plan.policy, time) for course in courses]
