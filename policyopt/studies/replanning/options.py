"""The forecast that goes with advice: the next few weeks under it, and under some plain options."""

import math

import numpy as np

from policyopt.integrators import is_continuous
from policyopt.integrators.mesh import first_step
from policyopt.problem.arrays import Array
from policyopt.problem.controls.policy import Policy
from policyopt.simulation.run import Run
from policyopt.studies.forecasting.forecast import Forecast
from policyopt.studies.forecasting.projection import Projection, mesh_until, times_around
from policyopt.studies.forecasting.request import NO_CHANGE, USUAL_AHEAD, Request
from policyopt.studies.replanning.controller import Review
from policyopt.studies.replanning.curves import limits, simulated_curve
from policyopt.studies.replanning.knowledge import Knowledge, whole_course
from policyopt.studies.replanning.safety import FEW_LEVELS, constant_policies
from policyopt.studies.replanning.settings import Settings

ADVISED, STRONGEST, NONE = "the advice", "the strongest measures", "no measures"
REVIEWS_AHEAD = 4
DRAWS_STREAM = 16


def weeks_ahead(
    settings: Settings, known: Knowledge, now: Review, past: Policy, run: Run, prior: Array
) -> Forecast | None:
    """The forecast from the first review. `run` is the simulator's, of the plan. None if the equations blow up."""
    problem, opened = settings.problem, settings.opened
    today = float(known.reviews[0])
    end = today + max(REVIEWS_AHEAD * settings.every, USUAL_AHEAD * (problem.clock.unit == "day"))
    end = max(end, *(one.times[:1].sum() for one in known.series))
    if problem.graph.has_ledger or not is_continuous(problem.graph):
        end = float(math.ceil(end - 1e-9))
    end = min(end, problem.horizon)
    series = [one.only(slice(int(np.searchsorted(one.times, end + 1e-9)))) for one in known.series]
    times = times_around(today, end, series)
    marks = np.concatenate([times, *(one.sample_times for one in series)])
    policies = _options(known, now.plan.policy, past, end)
    scales = {name: margin.scale or 1.0 for name, margin in run.margins.items()}
    belief = now.belief
    draws = belief.particles.opened[
        belief.resampled(len(belief.weights), np.random.default_rng([known.seed, DRAWS_STREAM]))
    ]
    outlooks = {}
    for name, policy in policies.items():
        mesh = mesh_until(opened.problem, policy, end, first_step(problem), marks, known.model.mesh)
        projection = Projection(opened, policy, mesh, series, times, today)
        curves = projection.curves(draws)
        if all(np.isfinite(curve).all() for curve in curves[: len(series)]):
            noise = np.random.default_rng([known.seed, DRAWS_STREAM, 1])
            outlooks[name] = projection.outlook(curves, draws, scales, min(today + settings.every, end), noise)
    if ADVISED not in outlooks:
        return None
    request = Request(problem, today, end, policies, known.seed, [])
    bounds = {name: simulated_curve(run, bound, times) for name, bound in limits(run.watch.graph).items()}
    return Forecast(request, known.prior.names, series, now.counts, prior, belief, {}, [], "", outlooks, bounds)


def _options(known: Knowledge, advised: Policy, past: Policy, end: float) -> dict[str, Policy]:
    """The advice and no change, with the strongest measures and none where those differ from both."""
    today = float(known.reviews[0])
    left = known.left(past, today)
    plain = {STRONGEST: constant_policies(left, FEW_LEVELS)[0], NONE: left.at_rest()}
    edges = np.linspace(today, end, 50)
    spans = np.array([one.span or 1.0 for one in left.channels])
    found = {ADVISED: advised, NO_CHANGE: past}
    for name, z in plain.items():
        policy = whole_course(past, left, z)
        if all((np.abs(policy.means(edges) - other.means(edges)) > 0.01 * spans).any() for other in found.values()):
            found[name] = policy
    return found
