"""The forecast that goes with advice: the next few weeks under it, and under some plain options."""

import numpy as np

from policyopt.integrators.mesh import first_step
from policyopt.problem.arrays import Array
from policyopt.problem.controls.policy import Policy
from policyopt.simulation.run import Run
from policyopt.studies.forecasting.forecast import Forecast
from policyopt.studies.forecasting.projection import Projection, Window
from policyopt.studies.forecasting.request import NO_CHANGE, USUAL_AHEAD, Request, rounded_end
from policyopt.studies.replanning.context import PlanningContext, whole_course
from policyopt.studies.replanning.controller import Review
from policyopt.studies.replanning.safety import FEW_LEVELS, constant_policies
from policyopt.studies.replanning.settings import Settings

ADVISED, STRONGEST, NONE = "the advice", "the strongest measures", "no measures"
REVIEWS_AHEAD = 4
DRAWS_STREAM = 16


def weeks_ahead(
    settings: Settings, context: PlanningContext, now: Review, past: Policy, run: Run, prior: Array
) -> Forecast | None:
    """The forecast from the first review. `run` is the simulator's, of the plan. None if the equations blow up."""
    problem, opened = settings.problem, settings.opened
    today = float(context.reviews[0])
    at_least = USUAL_AHEAD if problem.clock.unit == "day" else 0.0
    end = today + max(REVIEWS_AHEAD * settings.every, at_least)
    end = max(end, *(one.times[:1].sum() for one in context.series))  # so that each series has a row
    end = min(rounded_end(problem, end), problem.horizon)
    series = [one.only(slice(int(np.searchsorted(one.times, end + 1e-9)))) for one in context.series]
    window = Window(today, end, series)
    policies = _options(context, now.plan.policy, past, end)
    posterior = now.posterior
    draws = posterior.particles.opened[
        posterior.resampled(len(posterior.weights), np.random.default_rng([context.seed, DRAWS_STREAM]))
    ]
    outlooks = {}
    for name, policy in policies.items():
        projection = Projection(opened, policy, window, first_step(problem), context.model.mesh)
        if (curves := projection.curves(draws)) is not None:
            noise = np.random.default_rng([context.seed, DRAWS_STREAM, 1])
            outlooks[name] = projection.outlook(curves, draws, run, min(today + settings.every, end), noise)
    if ADVISED not in outlooks:
        return None
    request = Request(problem, today, end, policies, context.seed, [])
    limits = window.limits(run)
    return Forecast(request, context.prior.names, series, now.counts, prior, posterior, {}, [], "", outlooks, limits)


def _options(context: PlanningContext, advised: Policy, past: Policy, end: float) -> dict[str, Policy]:
    """The advice and no change, with the strongest measures and none where those differ from both."""
    today = float(context.reviews[0])
    left = context.left(past, today)
    plain = {STRONGEST: constant_policies(left, FEW_LEVELS)[0], NONE: left.at_rest()}
    edges = np.linspace(today, end, 50)
    spans = np.array([one.span or 1.0 for one in left.channels])
    found = {ADVISED: advised, NO_CHANGE: past}
    for name, z in plain.items():
        policy = whole_course(past, left, z)
        if all((np.abs(policy.means(edges) - other.means(edges)) > 0.01 * spans).any() for other in found.values()):
            found[name] = policy
    return found
