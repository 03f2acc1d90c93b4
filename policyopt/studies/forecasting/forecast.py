"""A forecast: the posterior of the rows so far, what follows from it under each policy, and the checks of both."""

import logging
from dataclasses import dataclass, field, replace

import numpy as np

from policyopt.errors import InputError, SimulationError
from policyopt.inference.density import PosteriorDensity
from policyopt.inference.posterior import Posterior, with_future_drift
from policyopt.inference.predictive import runs_of_misses
from policyopt.inference.prior import Particles, Prior
from policyopt.inference.sampler import Aims
from policyopt.inference.series import check_chances, curves_of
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
from policyopt.shooting.problem import CompiledProblem
from policyopt.simulation.run import Run, observed_curve, simulate
from policyopt.studies.forecasting.checks import misfit_warnings
from policyopt.studies.forecasting.projection import Outlook, Projection, Window, spacing_of
from policyopt.studies.forecasting.request import NO_CHANGE, Request

AIMS = Aims(effective=400, r_hat=1.04, evaluations=60_000, iterations=128)
PARTICLES, MOST_DRAWS = 2_048, 8_192
MOST_NUMBERS, MOST_WORK = 1e7, 2e10  # of all the draws together: in their curves, and in operations
FIRST_STEPS, MOST_STEPS, MOST_HALVINGS = 50, 20_000, 4
PROBES = 32  # particles on which a mesh is tested
RESIDUAL_TO_SAMPLE = 1e-3  # on the mesh where the chains run. Their draws are then reweighted on a finer one
PRIOR_STREAM, POSTERIOR_STREAM, FUTURE_STREAM, NOISE_STREAM = 30, 31, 32, 33
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Forecast:
    """A forecast. One that is withheld has a `reason`, and no outlooks."""

    request: Request
    names: list[str]  # of the uncertain parameters
    series: list[Watched]  # with the rows so far, and then those to the end
    values: list[Array]
    prior: Array  # samples of it
    posterior: Posterior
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
    """The forecast. Its steps are halved until the compiled integrator agrees with the simulator.

    A posterior from longer steps is carried over to shorter ones by importance sampling (Timonen and others 2023).
    """
    with one_thread():
        forecasting = _Forecasting(request, progress)
        mesh = forecasting.first_mesh()
        most_steps = min(mesh.steps << MOST_HALVINGS, MOST_STEPS)
        return refine(mesh, forecasting.on, lambda attempt: attempt.is_fine_enough, most_steps).built.forecast


@dataclass(frozen=True, eq=False)
class _Attempt:
    """A forecast on one mesh."""

    forecast: Forecast
    is_fine_enough: bool = True  # false if it has failed in a way that shorter steps may mend


class _Forecasting:
    """The work of one forecast. It keeps the posterior from one mesh to the next."""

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
        self._posterior = self._before = Posterior.of(self._prior.particles(PARTICLES, self._random(PRIOR_STREAM)))
        self._targets: dict[Mesh, PosteriorDensity] = {}
        if self._sampler.moves_a_pulse(self._before.particles.samples):
            raise InputError("moves the time of a brief pulse, which a forecast needs to know exactly", "uncertainty")
        self._window = Window(request.today, request.end, self._series)
        problem = self._opened.problem
        self._step = problem.solver.step or (None if problem.graph.has_ledger else request.end / FIRST_STEPS)

    def _random(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([self._request.seed, stream])

    def first_mesh(self) -> Mesh:
        """Sample on a coarse mesh of the past, and return a mesh that is accurate for those draws."""
        self._progress("compiling")
        end = self._request.today or self._request.end
        mesh = self._window.mesh(self._opened.problem, self._past, end, self._step, None)
        mesh = self._refined(mesh, RESIDUAL_TO_SAMPLE)
        self._update(mesh)
        return self._refined(mesh, RESIDUAL_TOLERANCE) if self._posterior.has_converged(AIMS) else mesh

    def _refined(self, mesh: Mesh, tolerance: float) -> Mesh:
        """The mesh, refined until the median residual of the likeliest probes is within the tolerance."""
        opened = self._posterior.particles.opened[: 4 * PROBES]

        def is_accurate(target: PosteriorDensity) -> bool:
            likeliest = np.argsort(-target.log_likelihood(opened), kind="stable")[:PROBES]
            return bool(np.median(target.curves.residual[likeliest]) <= tolerance)

        found = refine(mesh, self._target, is_accurate, MOST_STEPS, may_be_stiff=True)
        if not found.accurate:
            raise SimulationError(
                "the equations blow up for most of the values that it allows; narrow its distributions", "uncertainty"
            )
        return found.mesh

    def _update(self, mesh: Mesh) -> None:
        random = self._random(POSTERIOR_STREAM)
        self._posterior = self._posterior.updated(self._target(mesh), AIMS, random, self._progress)

    def _target(self, mesh: Mesh) -> PosteriorDensity:
        if mesh not in self._targets:
            self._targets = {mesh: self._compiled(mesh)}
        return self._targets[mesh]

    def _compiled(self, mesh: Mesh) -> PosteriorDensity:
        problem = self._opened.problem
        graph = problem.differentiable
        known = [one.only(slice(len(values))) for one, values in zip(self._series, self._values, strict=True)]
        curves = curves_of(graph, known)
        options = Options(opened=self._opened.resolve.places, adjoint=True, in_opened=True)
        controls = problem.controls.following(self._past)
        model = CompiledProblem(graph, controls, mesh, options, curves=curves, constrained=False)
        return PosteriorDensity(self._prior, model.following(self._past), known, self._values)

    def on(self, mesh: Mesh) -> _Attempt:
        """The forecast, from the posterior on this mesh of the past."""
        request = self._request
        self._update(mesh)
        target = self._target(mesh)
        posterior = self._posterior
        method: dict[str, object] = {"name": "forecast", "steps": mesh.steps, "effective": posterior.effective}
        if posterior.convergence:
            method |= {"r_hat": posterior.convergence.r_hat, "divergent": posterior.convergence.divergent}
        prior = self._before.particles.samples
        found = Forecast(
            request, self._sampler.names, self._series, self._values, prior, posterior, method, self._warnings
        )
        if not posterior.has_converged(AIMS):
            reason = (
                f"The sampler has not converged: {posterior.convergence}. The data may fit in several different ways, "
                "or leave some parameters undetermined. Narrow [uncertainty], or make fewer parameters uncertain."
            )
            return _Attempt(replace(found, reason=reason))
        self._progress("forecasting")
        projections = {
            name: Projection(self._opened, policy, self._window, self._step, mesh)
            for name, policy in request.policies.items()
        }
        draws = self._draws(target, posterior, projections[NO_CHANGE])
        self._sampler.check(draws.samples)
        outlooks = {}
        gaps = []
        week = 7.0 if request.problem.clock.unit == "day" else 0.0
        soon = min(request.today + max(found.spacing, week), request.end)
        for name, projection in projections.items():
            curves = projection.curves(draws.opened)
            if curves is None:
                reason = (
                    f'Under "{name}" the equations blow up in some draws. Narrow the drift, or look less far ahead.'
                )
                return _too_coarse(found, reason, mesh)
            run, gap = self._check_with_simulator(request.policies[name], draws, curves)
            gaps.append(gap)
            if not gap <= TOLERANCES.agreement:
                reason = f"The compiled integrator and the simulator differ by {gap:.2%}. Try a shorter solver.step."
                return _too_coarse(found, reason, mesh)
            outlooks[name] = projection.outlook(curves, draws.opened, run, soon, self._random(NOISE_STREAM))
        runs = runs_of_misses(target, posterior, request.problem.labels)
        at_the_edge = posterior.at_the_edge(self._prior)
        warnings = misfit_warnings(self._series, self._values, outlooks[NO_CHANGE], at_the_edge, runs)
        if self._opened.problem.graph.states.infected and REPRODUCTION not in outlooks[NO_CHANGE].quantities:
            message = (
                "There is no reproduction number: the model has none, or too many kinds of new case for a formula."
            )
            warnings.append(Notice("no-reproduction-number", message))
        method |= {"draws": len(draws.samples), "gap": max(gaps)}
        limits = self._window.limits(run)
        return _Attempt(replace(found, warnings=warnings + self._warnings, outlooks=outlooks, limits=limits))

    def _draws(self, target: PosteriorDensity, posterior: Posterior, projection: Projection) -> Particles:
        """Equally likely draws. With drift, each particle has several futures."""
        affordable = min(MOST_NUMBERS / projection.columns, MOST_WORK / projection.operations, MOST_DRAWS)
        random = self._random(FUTURE_STREAM)
        rows = random.permutation(posterior.resampled(max(1 << int(np.log2(affordable)), PARTICLES // 2), random))
        return with_future_drift(target, target.points_of(posterior.particles.latent[rows]), random)

    def _check_with_simulator(self, policy: Policy, draws: Particles, curves: list[Array]) -> tuple[Run, float]:
        """The simulator's run of the median draw, and its greatest gap from the curves of that and of a high draw."""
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


def _too_coarse(forecast: Forecast, reason: str, mesh: Mesh) -> _Attempt:
    log.info("With %d steps: %s", mesh.steps, reason)
    return _Attempt(replace(forecast, reason=reason), is_fine_enough=False)
