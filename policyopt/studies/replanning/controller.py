"""The loop of model predictive control: at each review, take in the new counts, check the fit, and plan if need be.

It is given counts and nothing else, and its random numbers depend only on the seed and the review.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc, ndtr

from policyopt.inference.density import PosteriorDensity
from policyopt.inference.posterior import Posterior
from policyopt.inference.predictive import runs_of_misses
from policyopt.optimize.candidate import Candidate, candidate_near
from policyopt.problem.arrays import Array
from policyopt.problem.constraints import CONSTRAINT_TOLERANCE
from policyopt.problem.controls.policy import Policy
from policyopt.studies.replanning import scenarios
from policyopt.studies.replanning.context import PlanningContext
from policyopt.studies.replanning.planning import Planner
from policyopt.studies.replanning.prediction import Prediction
from policyopt.studies.replanning.safety import WEIGHT_TOLERANCE, SafetyFilter
from policyopt.studies.replanning.tiers import on_tiers
from policyopt.studies.replanning.tree_solver import Plan

PRIOR_STREAM, POSTERIOR_STREAM = 12, 13
SMALL_SHIFT, LARGE_SHIFT = 0.02, 0.2  # total variation distances from the posterior that the plan was made for
MISFIT_P_VALUE = (
    1e-5  # the chance, if the model is right, of residuals as bad. It is small, since every review looks again
)
LATEST_ROWS = 14  # which are also checked on their own


@dataclass(frozen=True, eq=False)
class Review:
    """The state of the controller after a review."""

    posterior: Posterior
    plan: Plan
    forecast: Prediction  # of the posterior's particles under the plan
    counts: list[Array]  # the rows of each series that it has been given
    spent: float = 0.0  # what each review has added to the unavoidable risk, summed as in Boole's inequality
    solved: bool = False
    failed: bool = False  # whether the solve failed, so that the last plan was kept
    misfits: tuple[str, ...] = ()  # each way in which the model does not fit the data, in words


def before_data(context: PlanningContext, particles: int, past: Policy | None = None) -> Review:
    """The state before the first review. It has the prior, and its plan is the `past` policy or no measures."""
    controls = context.controls
    posterior = Posterior.of(context.prior.particles(particles, np.random.default_rng([context.seed, PRIOR_STREAM])))
    if past is None:
        start = Candidate.at(controls, on_tiers(controls, controls.at_rest())[0])
        past = start.policy
    else:
        start = candidate_near(controls, past, {})
    forecast = context.predictor(past, posterior.particles.opened)
    return Review(posterior, Plan(past, [start]), forecast, [np.empty(0) for _ in context.series])


def run_review(context: PlanningContext, last: Review, review: int, counts: list[Array]) -> Review:
    """The next review. `counts` are all the rows of each series that are known by then."""
    now = _with_new_data(context, replace(last, solved=False, failed=False), review, counts)
    safety = SafetyFilter(context, review, now.posterior, last.plan.policy, last.plan.reacts)
    plan, forecast = now.plan, now.forecast

    def risk_of_last_plan() -> float:
        return safety.danger(plan.policy, plan.fallbacks, forecast.excess).chance

    taken = risk_of_last_plan() if _can_keep_plan(context, now, review) else math.inf
    if taken > plan.risk + WEIGHT_TOLERANCE and (plan.scenarios or math.isinf(taken)):
        now = _with_new_plan(safety, now)
        taken = risk_of_last_plan() if now.failed else now.plan.danger
    return replace(now, spent=last.spent + max(taken - safety.safest.danger.chance, 0)) if taken else now


def _with_new_plan(safety: SafetyFilter, now: Review) -> Review:
    try:
        planner = Planner(safety, now.counts, now.plan, now.forecast)
        plan = planner.plan(now.spent)
    except (ArithmeticError, ValueError):  # as the linear algebra and SciPy's solvers raise, for numbers out of range
        return replace(now, plan=replace(now.plan, stands_until=0.0), failed=True)
    return replace(now, plan=plan, forecast=planner.forecast, solved=True)


def _with_new_data(context: PlanningContext, last: Review, review: int, counts: list[Array]) -> Review:
    """The last review with the posterior after the new rows, its forecast under the last plan, and any misfits."""
    if all(len(new) == len(old) for new, old in zip(counts, last.counts, strict=True)):
        return last
    policy = last.plan.policy
    target = PosteriorDensity(context.prior, context.observer.following(policy), context.series, counts)
    random = np.random.default_rng([context.seed, POSTERIOR_STREAM, review])
    posterior = last.posterior.updated(target, context.aims, random, lambda _: None)
    is_same = posterior.particles is last.posterior.particles
    forecast = last.forecast if is_same else context.predictor(policy, posterior.particles.opened)
    return replace(
        last,
        posterior=posterior,
        forecast=forecast,
        counts=counts,
        misfits=_misfits(context, target, posterior, forecast),
    )


def _can_keep_plan(context: PlanningContext, now: Review, review: int) -> bool:
    """Whether so little has changed that the last plan needs no solve."""
    plan, posterior = now.plan, now.posterior
    until = context.reviews[review + 1] if review + 1 < len(context.reviews) else context.controls.horizon
    if plan.posterior is None or until > plan.stands_until + 1e-9 * context.controls.horizon:
        return False
    if plan.scenarios is None:  # there is nothing left to choose
        return True
    if plan.posterior.particles is not posterior.particles:
        return False
    shift = np.abs(posterior.weights - plan.posterior.weights).sum() / 2
    if shift < SMALL_SHIFT:
        return True
    # New data can improve a plan that is still safe, but not while that plan takes no measures.
    levels = plan.policy.means(np.array([context.reviews[review], until]))[0]
    waits = all(
        abs(level - one.rest) <= 1e-6 * one.span for one, level in zip(context.controls.channels, levels, strict=True)
    )
    ahead = now.forecast.excess[:, :, review:]
    kept = scenarios.kept_safe(posterior, ahead, plan.risk)
    if shift > LARGE_SHIFT and not (waits and context.model.on_paths):
        return False
    threats = np.flatnonzero((ahead[kept] > CONSTRAINT_TOLERANCE).any(axis=(0, 1)))
    first = ahead[:, :, : threats[0] + 1] if len(threats) else ahead
    return scenarios.uncovered(first, kept, plan.scenarios.rows, CONSTRAINT_TOLERANCE) is None


def _misfits(
    context: PlanningContext, target: PosteriorDensity, posterior: Posterior, forecast: Prediction
) -> tuple[str, ...]:
    """The ways in which the model does not fit: mispredicted rows, large residuals, or data far from the prior."""
    best = int(np.argmax(posterior.log_likelihood))
    found = runs_of_misses(target, posterior, context.labels)
    for one, means, values in zip(context.series, forecast.means, target.values, strict=True):
        residuals = one.residuals(values, means[[best], : len(values)], posterior.particles.opened[[best]])[0]
        parts = (residuals, residuals[-LATEST_ROWS:]) if len(values) else ()
        chances = [chdtrc(len(part), part @ part) for part in parts]
        chances += [2 * ndtr(-abs(part.sum()) / math.sqrt(len(part))) for part in parts[:1]]
        if not all(chance > MISFIT_P_VALUE for chance in chances):
            found.append(f"no values that the prior allows fit the series {context.labels(one.name)}")
    found += [
        f"the data push {context.labels(name)} to the very edge of its prior"
        for name in posterior.at_the_edge(context.prior)
    ]
    if not posterior.has_converged(context.aims):
        found.append(f"the sampler has not converged ({posterior.convergence})")
    return tuple(found)
