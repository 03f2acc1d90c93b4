"""The open-loop benchmark of re-planning: the best plan that is fixed at the start, for the same chance."""

import math
from dataclasses import dataclass, replace

import numpy as np

from policyopt.errors import InputError, SimulationError
from policyopt.problem.constraints import CONSTRAINT_TOLERANCE
from policyopt.problem.controls.policy import Policy
from policyopt.problem.definition import Definition
from policyopt.progress import Progress, Staged
from policyopt.studies.replanning.context import PlanningContext
from policyopt.studies.replanning.controller import Review, run_review
from policyopt.studies.uncertain.hedge import Hedge
from policyopt.studies.uncertain.robust import solve_robustly

SCENARIOS, FRESH = 16, 1_024
FRESH_STREAM = 21
CHANCE_TOLERANCE = 0.01  # by which the chance in fresh samples may miss the stated one, as sampling alone can make it


@dataclass(frozen=True, eq=False)
class FixedPlan:
    """A fixed plan, and how it fares in fresh samples of the prior."""

    policy: Policy
    method: str
    mean: float  # of what is minimised
    held: float  # the share in which every constraint holds


def best_fixed_plan(
    context: PlanningContext, start: Review, problem: Definition, progress: Progress
) -> FixedPlan | None:
    """The better of the planner's own plan with no data to come, and that of `solve --scenarios`.

    The first is included so that re-planning cannot gain only by having a better solver. None if neither keeps the
    constraints with the stated chance.
    """
    fresh = context.prior.particles(FRESH, np.random.default_rng([context.seed, FRESH_STREAM])).opened
    policies = {
        "the planner with no data": _open_loop_plan(context, start),
        "scenarios": _robust(context, problem, progress),
    }
    plans = []
    for method, policy in policies.items():
        if policy is not None:
            forecast = context.predictor(policy, fresh)
            held = (forecast.excess <= CONSTRAINT_TOLERANCE).all(axis=(1, 2)).mean()
            plans.append(FixedPlan(policy, method, float(forecast.objective.mean()), float(held)))
    sound = [plan for plan in plans if plan.held >= context.chance - CHANCE_TOLERANCE and math.isfinite(plan.mean)]
    return min(sound, key=lambda plan: plan.mean, default=None)


def _open_loop_plan(context: PlanningContext, start: Review) -> Policy | None:
    blind = replace(context, series=[replace(one, delay=math.inf) for one in context.series])
    first = run_review(blind, start, 0, start.counts)
    return None if first.failed else first.plan.policy


def _robust(context: PlanningContext, problem: Definition, progress: Progress) -> Policy | None:
    """The policy of `solve --scenarios`. Any free switching times stay on the planner's own grid."""
    controls = context.controls.reshaped(lambda one: replace(free, refines=False) if (free := one.free) else None)
    hedge = Hedge(SCENARIOS, "mean", context.chance, context.seed)
    try:
        answer = solve_robustly(
            replace(problem, controls=controls), hedge, Staged(progress, "the best fixed plan")
        ).answer
    except (InputError, SimulationError):
        return None
    if answer.status == "interrupted":
        raise KeyboardInterrupt
    return answer.run.policy
