"""A forecast: the posterior of the rows so far, what follows from it under each policy, and the checks of both."""

import logging
from dataclasses import dataclass, field, replace

import numpy as np

from policyopt.errors import InputError, SimulationError
from policyopt.inference.belief import Belief, with_any_future
from policyopt.inference.posterior import Posterior
from policyopt.inference.predictive import runs_of_misses
from policyopt.inference.prior import Particles, Prior
from policyopt.inference.sampler import Aims
from policyopt.inference.series import check_chances
from policyopt.inference.watched import Watched
from policyopt.integrators.mesh import RESIDUAL_TOLERANCE, Mesh, refine
from policyopt.integrators.rollout import Options
from policyopt.jobs import one_thread
from policyopt.notices import Notice
from policyopt.optimize.settings import TOLERANCES
from policyopt.problem.arrays import Array
from policyopt.problem.controls.policy import Policy
from policyopt.problem.dynamics.transmission import REPRODUCTION
from policyopt.progress import Progress
from policyopt.shooting.curves import Curve
from policyopt.shooting.problem import CompiledProblem
from policyopt.simulation.run import Run, observed_curve, simulate
from policyopt.studies.forecasting.checks import misfit_warnings
from policyopt.studies.forecasting.projection import Outlook, Projection, mesh_until, spacing_of, times_around
from policyopt.studies.forecasting.request import NO_CHANGE, Request
from policyopt.studies.replanning.curves import limits, simulated_curve

AIMS = Aims(effective=400, r_hat=1.04, evaluations=60_000, iterations=128)
PARTICLES, MOST_DRAWS = 2_048, 8_192
MOST_NUMBERS, MOST_WORK = 1e7, 2e10  # of all the draws together: in their curves, and in operations
FIRST_STEPS, MOST_STEPS, HALVINGS = 50, 20_000, 4
PROBES = 32
RESIDUAL_TO_SAMPLE = 1e-3  # of the steps on which the chains run. Shorter ones then weigh their draws
PRIOR_STREAM, POSTERIOR_STREAM, FUTURE_STREAM, NOISE_STREAM = 30, 31, 32, 33
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Forecast:
    """A forecast. One that cannot be vouched for has a `reason`, and no outlooks."""

    request: Request
    names: list[str]  # of the uncertain parameters
    series: list[Watched]  # with the rows so far, and then those to the end
    values: list[Array]
    prior: Array  # samples of it
    belief: Belief
    method: dict[str, object]
    warnings: list[Notice]
    reason: str = ""
    outlooks: dict[str, Outlook] = field(default_factory=dict)
    limits: dict[str, Array] = field(default_factory=dict)  # at the times of the constraints' quantities

    @property
    def spacing(self) -> float:
        """The time from one row to the next, in the series that has them closest."""
        return min(map(spacing_of, self.series))


def make_forecast(request: Request, progress: Progress) -> Forecast:
    """The forecast. Its steps are halved until the simulator bears the compiled ones out.

    A posterior from longer steps is carried over to shorter ones by importance sampling (Timonen and others 2023).
    """
    with one_thread():
        forecasting = _Forecasting(request, progress)
        mesh = forecasting.first_mesh()
        for _ in range(HALVINGS + 1):
            found, needs_shorter_steps = forecasting.on(mesh)
            if not needs_shorter_steps or (finer := mesh.halved(MOST_STEPS)) is None:
                break
            log.info("%s The steps are halved", found.reason)
            mesh = finer
    return found


class _Forecasting:
    def __init__(self, request: Request, progress: Progress) -> None:
        self._request = request
        self._progress = progress
        self._past = request.policies[NO_CHANGE]
        observing = request.observing()
        self._sampler, self._opened = observing.sampler, observing.opened
        reported = observing.reported(request.today, for_forecast=True)
        self._series = [one.only(slice(one.known_by(request.end + one.delay))) for one in reported.series]
        self._values = reported.values
        self._warnings = [*request.warnings, *reported.warnings]
        self._prior = Prior(observing.problem, self._opened.resolve)
        self._belief = self._before = Belief.of(self._prior.particles(PARTICLES, self._random(PRIOR_STREAM)))
        self._posteriors: dict[Mesh, Posterior] = {}
        if self._sampler.moves_a_pulse(self._before.particles.samples):
            raise InputError("moves the time of a brief pulse, which a forecast needs to know exactly", "uncertainty")
        self._times = times_around(request.today, request.end, self._series)

    def _random(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self._request.seed, stream])

    def _mesh(self, policy: Policy, end: float, like: Mesh | None = None) -> Mesh:
        problem = self._opened.problem
        step = problem.solver.step or (None if problem.graph.has_ledger else self._request.end / FIRST_STEPS)
        marks = np.concatenate([self._times, *(one.sample_times for one in self._series)])
        return mesh_until(problem, policy, end, step, marks, like)

    def first_mesh(self) -> Mesh:
        """Sample on a rough mesh of the past, and return one on which the step solves its equations for those draws."""
        self._progress("compiling")
        mesh = self._mesh(self._past, self._request.today or self._request.end)
        mesh = self._refined(mesh, RESIDUAL_TO_SAMPLE)
        self._update(mesh)
        return self._refined(mesh, RESIDUAL_TOLERANCE) if self._belief.is_sound(AIMS) else mesh

    def _refined(self, mesh: Mesh, tolerance: float) -> Mesh:
        """A mesh with no more than this residual, for most of the likelier of some particles."""
        opened = self._belief.particles.opened[: 4 * PROBES]

        def is_accurate(posterior: Posterior) -> bool:
            likeliest = np.argsort(-posterior.log_likelihood(opened), kind="stable")[:PROBES]
            return bool(np.median(posterior.curves.residual[likeliest]) <= tolerance)

        found = refine(mesh, self._posterior, is_accurate, MOST_STEPS, may_be_stiff=True)
        if not found.accurate:
            raise SimulationError("the equations blow up for most of what this allows; narrow it", "uncertainty")
        return found.mesh

    def _update(self, mesh: Mesh) -> None:
        random = self._random(POSTERIOR_STREAM)
        self._belief = self._belief.updated(self._posterior(mesh), AIMS, random, self._progress)

    def _posterior(self, mesh: Mesh) -> Posterior:
        if mesh not in self._posteriors:
            self._posteriors = {mesh: self._compiled(mesh)}
        return self._posteriors[mesh]

    def _compiled(self, mesh: Mesh) -> Posterior:
        problem = self._opened.problem
        graph = problem.differentiable
        known = [one.only(slice(len(values))) for one, values in zip(self._series, self._values, strict=True)]
        curves = [
            Curve(one.value, own.sample_times, one.summed) for one, own in zip(graph.observed, known, strict=True)
        ]
        options = Options(opened=self._opened.resolve.places, adjoint=True, in_opened=True)
        controls = problem.controls.following(self._past)
        model = CompiledProblem(graph, controls, mesh, options, curves=curves, constrained=False)
        return Posterior(self._prior, model.following(self._past), known, self._values)

    def on(self, mesh: Mesh) -> tuple[Forecast, bool]:
        """The forecast on a mesh of the past, and whether it has failed for want of shorter steps."""
        request = self._request
        self._update(mesh)
        posterior, belief = self._posterior(mesh), self._belief
        method: dict[str, object] = {"name": "forecast", "steps": mesh.steps, "effective": belief.effective}
        if belief.convergence:
            method |= {"r_hat": belief.convergence.r_hat, "divergent": belief.convergence.divergent}
        names, prior = self._sampler.names, self._before.particles.samples
        found = Forecast(request, names, self._series, self._values, prior, belief, method, self._warnings)
        if not belief.is_sound(AIMS):
            reason = (
                f"The sampler has not converged: {belief.convergence}. The data may fit in several different ways, or "
                "leave some parameters undetermined. Narrow [uncertainty], or make fewer parameters uncertain."
            )
            return replace(found, reason=reason), False
        self._progress("forecasting")
        projections = {
            name: Projection(
                self._opened, policy, self._mesh(policy, request.end, mesh), self._series, self._times, request.today
            )
            for name, policy in request.policies.items()
        }
        draws = self._draws(posterior, belief, projections[NO_CHANGE])
        self._sampler.check(draws.samples)
        outlooks, gaps = {}, []
        soon = min(request.today + max(found.spacing, 7.0 * (request.problem.clock.unit == "day")), request.end)
        for name, projection in projections.items():
            curves = projection.curves(draws.opened)
            if not all(np.isfinite(curve).all() for curve in curves[: len(self._series)]):
                reason = (
                    f'Under "{name}" the equations blow up in some draws. Narrow the drift, or look less far ahead.'
                )
                return replace(found, reason=reason), True
            run, gap = self._checked(request.policies[name], draws, curves)
            gaps.append(gap)
            if not gap <= TOLERANCES.agreement:
                reason = f"The compiled integrator and the simulator differ by {gap:.2%}. Try a shorter solver.step."
                return replace(found, reason=reason), True
            scales = {name: margin.scale or 1.0 for name, margin in run.margins.items()}
            outlooks[name] = projection.outlook(curves, draws.opened, scales, soon, self._random(NOISE_STREAM))
        bounds = {name: simulated_curve(run, bound, self._times) for name, bound in limits(run.watch.graph).items()}
        runs = runs_of_misses(posterior, belief, request.problem.labels)
        at_the_edge = belief.at_the_edge(self._prior)
        warnings = misfit_warnings(self._series, self._values, outlooks[NO_CHANGE], at_the_edge, runs)
        if self._opened.problem.graph.states.infected and REPRODUCTION not in outlooks[NO_CHANGE].quantities:
            message = (
                "There is no reproduction number: the model has none, or too many kinds of new case for a formula."
            )
            warnings.append(Notice("no-reproduction-number", message))
        method |= {"draws": len(draws.samples), "gap": max(gaps)}
        return replace(found, warnings=warnings + self._warnings, outlooks=outlooks, limits=bounds), False

    def _draws(self, posterior: Posterior, belief: Belief, projection: Projection) -> Particles:
        """Equally likely draws. With drift, each particle has several futures."""
        affordable = min(MOST_NUMBERS / projection.columns, MOST_WORK / projection.operations, MOST_DRAWS)
        random = self._random(FUTURE_STREAM)
        rows = random.permutation(belief.resampled(max(1 << int(np.log2(affordable)), PARTICLES // 2), random))
        return with_any_future(posterior, posterior.points_of(belief.particles.latent[rows]), random)

    def _checked(self, policy: Policy, draws: Particles, curves: list[Array]) -> tuple[Run, float]:
        """The simulator's run of the middle draw, and the most by which it differs in that and in a high one."""
        self._progress("checking with the simulator")
        order = np.argsort(curves[0][:, -1])
        clock = self._request.problem.clock
        gap = 0.0
        for row in order[[len(order) * 19 // 20, len(order) // 2]]:
            run = simulate(replace(self._sampler.defined(draws.samples[row]), horizon=self._request.end), policy, 1e-8)
            for place, (one, curve) in enumerate(zip(self._series, curves, strict=False)):
                exact = one.observe(observed_curve(run.watch, place, one.sample_times))
                gap = max(gap, float(np.abs(curve[row] - exact).max() / (np.abs(exact).max() or 1.0)))
                if one.trials is not None:
                    check_chances(exact, one.times, clock, one.key, "in the posterior")
        return run, gap
