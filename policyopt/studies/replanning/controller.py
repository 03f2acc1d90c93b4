"""The loop of model predictive control: at each review, take in the new counts, check the fit, and plan if need be.

It is given counts and nothing else, and its random numbers depend only on the seed and the review.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import chdtrc, ndtr

from policyopt.inference.belief import Belief
from policyopt.inference.posterior import Posterior
from policyopt.inference.predictive import runs_of_misses
from policyopt.optimize.candidate import Candidate, candidate_near
from policyopt.problem.arrays import Array
from policyopt.problem.constraints import CONSTRAINT_TOLERANCE
from policyopt.problem.controls.policy import Policy
from policyopt.studies.replanning import scenarios
from policyopt.studies.replanning.knowledge import Knowledge
from policyopt.studies.replanning.planning import Plan, Planning
from policyopt.studies.replanning.prediction import Prediction
from policyopt.studies.replanning.safety import ROUNDING, Safety
from policyopt.studies.replanning.tiers import on_tiers

PRIOR_STREAM, BELIEF_STREAM = 12, 13
NEWS, LITTLE_NEWS = 0.2, 0.02  # the share of the belief's weight that has moved since the plan was made
MISFIT = 1e-5  # the chance, were the model right, of residuals as bad. It is small, since every review looks again
LATEST_ROWS = 14  # which are also checked on their own


@dataclass(frozen=True, eq=False)
class Review:
    """Where the controller stands after a review."""

    belief: Belief
    plan: Plan
    forecast: Prediction  # of the belief's particles under the plan
    counts: list[Array]  # the rows of each series that it has been given
    spent: float = 0.0  # what each review has added to the unavoidable risk, summed as in Boole's inequality
    solved: bool = False
    failed: bool = False  # the solve did, so the last plan stands
    misfits: tuple[str, ...] = ()  # each way in which the model does not fit the data, in words


def before_data(known: Knowledge, particles: int, past: Policy | None = None) -> Review:
    """The prior, and as a plan either a past policy or no intervention."""
    controls = known.controls
    belief = Belief.of(known.prior.particles(particles, np.random.default_rng([known.seed, PRIOR_STREAM])))
    if past is None:
        start = Candidate.at(controls, on_tiers(controls, controls.at_rest())[0])
        past = start.policy
    else:
        start = candidate_near(controls, past, {})
    forecast = known.forecaster(past, belief.particles.opened)
    return Review(belief, Plan(past, [start]), forecast, [np.empty(0) for _ in known.series])


def reviewed(known: Knowledge, last: Review, review: int, counts: list[Array]) -> Review:
    """The next review. `counts` are all the rows of each series that are known by then."""
    now = _learned(known, replace(last, solved=False, failed=False), review, counts)
    safety = Safety(known, review, now.belief, last.plan.policy, last.plan.reacts)
    plan = now.plan
    taken = math.inf
    if _stands(known, now, review):
        taken = safety.danger(plan.policy, plan.fallbacks, now.forecast.excess).chance
    if taken > plan.risk + ROUNDING and (plan.scenarios or math.isinf(taken)):
        now = _planned(safety, now)
        taken = (
            safety.danger(plan.policy, plan.fallbacks, now.forecast.excess).chance if now.failed else now.plan.danger
        )
    return replace(now, spent=last.spent + max(taken - safety.safest[1].chance, 0)) if taken else now


def _planned(safety: Safety, now: Review) -> Review:
    try:
        planning = Planning(safety, now.counts, now.plan, now.forecast)
        plan = planning.plan(now.spent)
    except (ArithmeticError, ValueError):  # as the linear algebra and SciPy's solvers raise, for numbers out of range
        return replace(now, plan=replace(now.plan, stands_until=0.0), failed=True)
    return replace(now, plan=plan, forecast=planning.forecast, solved=True)


def _learned(known: Knowledge, last: Review, review: int, counts: list[Array]) -> Review:
    """The last review with the belief after the new rows, its forecast under the last plan, and any misfits."""
    if all(len(new) == len(old) for new, old in zip(counts, last.counts, strict=True)):
        return last
    policy = last.plan.policy
    posterior = Posterior(known.prior, known.observer.following(policy), known.series, counts)
    random = np.random.default_rng([known.seed, BELIEF_STREAM, review])
    belief = last.belief.updated(posterior, known.aims, random, lambda _: None)
    is_same = belief.particles is last.belief.particles
    forecast = last.forecast if is_same else known.forecaster(policy, belief.particles.opened)
    return replace(
        last, belief=belief, forecast=forecast, counts=counts, misfits=_misfits(known, posterior, belief, forecast)
    )


def _stands(known: Knowledge, now: Review, review: int) -> bool:
    """Whether so little has changed that the last plan needs no solve."""
    plan, belief = now.plan, now.belief
    until = known.reviews[review + 1] if review + 1 < len(known.reviews) else known.controls.horizon
    if plan.belief is None or until > plan.stands_until + 1e-9 * known.controls.horizon:
        return False
    if plan.scenarios is None:  # there is nothing left to choose
        return True
    if plan.belief.particles is not belief.particles:
        return False
    news = np.abs(belief.weights - plan.belief.weights).sum() / 2
    if news < LITTLE_NEWS:
        return True
    # A plan that is still safe can be bettered by news, but not while it waits and does nothing.
    levels = plan.policy.means(np.array([known.reviews[review], until]))[0]
    waits = all(
        abs(level - one.rest) <= 1e-6 * one.span for one, level in zip(known.controls.channels, levels, strict=True)
    )
    ahead = now.forecast.excess[:, :, review:]
    kept = scenarios.kept_safe(belief, ahead, plan.risk)
    if news > NEWS and not (waits and known.model.on_paths):
        return False
    threats = np.flatnonzero((ahead[kept] > CONSTRAINT_TOLERANCE).any(axis=(0, 1)))
    first = ahead[:, :, : threats[0] + 1] if len(threats) else ahead
    return scenarios.uncovered(first, kept, plan.scenarios.rows, CONSTRAINT_TOLERANCE) is None


def _misfits(known: Knowledge, posterior: Posterior, belief: Belief, forecast: Prediction) -> tuple[str, ...]:
    """The latest rows may have been mispredicted, the residuals be too large, or the belief have left the prior."""
    best = int(np.argmax(belief.log_likelihood))
    found = runs_of_misses(posterior, belief, known.labels)
    for one, means, values in zip(known.series, forecast.means, posterior.values, strict=True):
        residuals = one.residuals(values, means[[best], : len(values)], belief.particles.opened[[best]])[0]
        parts = (residuals, residuals[-LATEST_ROWS:]) if len(values) else ()
        chances = [chdtrc(len(part), part @ part) for part in parts]
        chances += [2 * ndtr(-abs(part.sum()) / math.sqrt(len(part))) for part in parts[:1]]
        if not all(chance > MISFIT for chance in chances):
            found.append(f"no values that the prior allows fit the series {known.labels(one.name)}")
    found += [
        f"the data push {known.labels(name)} to the very edge of its prior" for name in belief.at_the_edge(known.prior)
    ]
    if not belief.is_sound(known.aims):
        found.append(f"the sampler has not converged, as {belief.convergence}")
    return tuple(found)
