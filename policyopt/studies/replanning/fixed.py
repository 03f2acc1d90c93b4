"""The open-loop rival of re-planning: the best plan that is fixed at the start, for the same chance."""

import math
from dataclasses import dataclass, replace

import numpy as np

from policyopt.errors import InputError, SimulationError
from policyopt.problem.constraints import CONSTRAINT_TOLERANCE
from policyopt.problem.controls.policy import Policy
from policyopt.problem.definition import Definition
from policyopt.progress import Progress, Staged
from policyopt.studies.replanning.controller import Review, reviewed
from policyopt.studies.replanning.knowledge import Knowledge
from policyopt.studies.uncertain.hedge import Hedge
from policyopt.studies.uncertain.robust import solve_robustly

SCENARIOS, FRESH = 16, 1_024
FRESH_STREAM = 21
SHORTFALL = 0.01  # by which the chance in fresh samples may miss the stated one, as sampling alone can make it


@dataclass(frozen=True, eq=False)
class FixedPlan:
    """A fixed plan, and how it fares in fresh samples of the prior."""

    policy: Policy
    method: str
    mean: float  # of what is minimised
    held: float  # the share in which every constraint holds


def best_fixed_plan(known: Knowledge, start: Review, problem: Definition, progress: Progress) -> FixedPlan | None:
    """The better of the planner's own plan with no data to come, and that of `solve --scenarios`.

    With the first among them, re-planning cannot gain merely by its solver. None if neither keeps the chance.
    """
    fresh = known.prior.particles(FRESH, np.random.default_rng([known.seed, FRESH_STREAM])).opened
    policies = {"the planner with no data": _blind(known, start), "scenarios": _robust(known, problem, progress)}
    plans = []
    for method, policy in policies.items():
        if policy is not None:
            forecast = known.forecaster(policy, fresh)
            held = (forecast.excess <= CONSTRAINT_TOLERANCE).all(axis=(1, 2)).mean()
            plans.append(FixedPlan(policy, method, float(forecast.objective.mean()), float(held)))
    sound = [plan for plan in plans if plan.held >= known.chance - SHORTFALL and math.isfinite(plan.mean)]
    return min(sound, key=lambda plan: plan.mean, default=None)


def _blind(known: Knowledge, start: Review) -> Policy | None:
    blind = replace(known, series=[replace(one, delay=math.inf) for one in known.series])
    first = reviewed(blind, start, 0, start.counts)
    return None if first.failed else first.plan.policy


def _robust(known: Knowledge, problem: Definition, progress: Progress) -> Policy | None:
    """Any timing that is the solver's to choose keeps to the planner's own grid."""
    controls = known.controls.reshaped(lambda one: replace(free, refines=False) if (free := one.free) else None)
    hedge = Hedge(SCENARIOS, "mean", known.chance, known.seed)
    try:
        answer = solve_robustly(
            replace(problem, controls=controls), hedge, Staged(progress, "the best fixed plan")
        ).answer
    except (InputError, SimulationError):
        return None
    if answer.status == "interrupted":
        raise KeyboardInterrupt
    return answer.run.policy
