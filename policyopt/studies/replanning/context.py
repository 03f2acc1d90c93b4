"""What all the reviews share: the compiled problem, the prior, the series, and the times of the reviews."""

from dataclasses import dataclass, replace

import numpy as np

from policyopt.errors import InputError, SimulationError
from policyopt.inference.prior import Prior
from policyopt.inference.sampler import Aims
from policyopt.inference.series import check_chances, curves_of
from policyopt.inference.watched import Watched
from policyopt.integrators.mesh import Mesh, make_mesh, refine
from policyopt.integrators.rollout import Options
from policyopt.optimize.refine.segmentation import on_fine_grid
from policyopt.optimize.search.probes import accurate_on_probes, probes
from policyopt.optimize.settings import TOLERANCES
from policyopt.optimize.solve import checked_baseline
from policyopt.problem.arrays import Array
from policyopt.problem.controls.channels import Channel, Controls
from policyopt.problem.controls.given import Given
from policyopt.problem.controls.policy import Policy
from policyopt.problem.controls.shape import Shape
from policyopt.problem.labels import Labels
from policyopt.shooting.batch import Batch, simulate_batch
from policyopt.shooting.curves import Curve
from policyopt.shooting.problem import CompiledProblem
from policyopt.shooting.program import Scales, ShootingProgram
from policyopt.simulation.run import Run
from policyopt.studies.replanning.curves import drawn_quantities
from policyopt.studies.replanning.prediction import Predictor
from policyopt.studies.replanning.rounding import premiums_of
from policyopt.studies.replanning.settings import Settings

MOST_CELLS = 200  # of a control whose timing is the solver's to choose
MOST_STEPS, MOST_HALVINGS = 20_000, 3
HEAVY = 2e6  # operations of one run, above which fewer particles and starts are used
EXTREMES_STREAM = 11
IN_A_REHEARSAL = Aims(effective=150, r_hat=1.06, evaluations=2_000, tries_independence=True)
FOR_ADVICE = Aims(effective=400, r_hat=1.04, evaluations=20_000)
FOR_BAGGING = replace(FOR_ADVICE, iterations=256)  # so that no two subsamples share a draw


@dataclass(frozen=True, eq=False)
class PlanningContext:
    """The planner's fixed inputs. They say nothing of the true parameters, and are small enough to send to a worker."""

    predictor: Predictor
    observer: CompiledProblem  # of the series alone, with its adjoint in the parameters
    aims: Aims  # of the sampler
    controls: Controls
    prior: Prior
    usual: Array  # one row: the opened parameters as they are stated
    series: list[Watched]
    reviews: Array
    chance: float
    scale: float  # the least size that an objective is taken to have
    seed: int
    starts: int | None  # of the first plan's search, if the problem states them
    bends: bool  # whether a review may bend a straight piece, since where it was heading is not known
    labels: Labels
    premiums: dict[str, float]  # under drift, of a partial level of each control whose cost is concave
    bags: bool  # whether a plan's first measures are the mean of several plans'
    branching_distance: float = 16.0  # the squared distance in noise standard deviations at which a scenario branches

    @property
    def model(self) -> CompiledProblem:
        return self.predictor.problem

    @property
    def heavy(self) -> bool:
        return bool(self.model.operations > HEAVY)

    def particles(self, usual: int, if_heavy: int) -> int:
        """How many particles to have. Drift needs more, since each has just one future."""
        return (if_heavy if self.heavy else usual) * (2 if self.prior.drifts else 1)

    def left(self, past: Policy, time: float) -> Controls:
        """The decisions that are left at a time, after the `past` policy."""
        if not time:
            return self.controls
        controls = self.controls.continued(past, time)
        return controls.reshaped(_bendable) if self.bends else controls

    def rest(self, past: Policy, time: float) -> CompiledProblem:
        """The compiled problem of what is `left`."""
        return self.model.after(past, self.left(past, time))

    def program(self, rest: CompiledProblem, opened: Array) -> ShootingProgram:
        """The program of the `rest` of a problem, under one set of the opened parameters."""
        return ShootingProgram(rest, self.predictor.scales, opened)


def whole_course(past: Policy, left: Controls, z: Array) -> Policy:
    """The measures so far, followed by the decisions `z` of the controls that are `left`."""
    policy = left.policy(z)
    return policy.after(past, left.begin) if left.begin else policy


def _bendable(channel: Channel) -> Shape | None:
    free = channel.free
    return replace(free, leading=free.leading[:1]) if free and free.linear else None


def _agrees(model: CompiledProblem, opened: Array, run: Run, scales: Scales) -> bool:
    """Whether the compiled integrator gives the simulator's margins. A small residual does not guarantee that."""
    excess = simulate_batch(model.following(run.policy), opened=opened).excess[0]
    gaps = [
        abs(own + margin.margin) / max(abs(margin.value), scales.constraints[name])
        for own, (name, margin) in zip(excess, run.margins.items(), strict=True)
        if len(margin.row_sizes) == 1
    ]
    return max(gaps, default=0) <= TOLERANCES.agreement / 2


def planning_context(
    settings: Settings,
    series: list[Watched],
    seed: int,
    past: Policy | None = None,
    today: float = 0.0,
    halvings: int = 0,
) -> PlanningContext:
    """The problem compiled for reviews from `today` on, after any past policy.

    If there is a past policy, it is for advice, and also reads out the curves that a report draws.
    """
    sampler = settings.sampler
    opened = settings.opened
    problem = opened.problem
    samples = sampler.draw(256, seed, EXTREMES_STREAM)
    sampler.check(samples)
    extremes = sampler.extremes(samples)
    if sampler.moves_a_pulse(samples):
        raise InputError("moves the time of a brief pulse, which re-planning needs to know exactly", "uncertainty")
    baseline = checked_baseline(problem, gradients=False)
    scales = Scales.of(baseline)
    prior = Prior(settings.problem, opened.resolve)
    controls = on_fine_grid(problem, problem.controls, MOST_CELLS)
    reviews = settings.reviews(today)
    times = [reviews, *(one.sample_times for one in series)]
    if past is not None and today:
        # What was done counts, even where the problem fixes another schedule.
        done = controls.fixed().after(past, today)
        controls = controls.reshaped(lambda one: None if one.shape.size else Given(done.path(one.column)))
        times.append(done.turns())
    drawn = {} if past is None else drawn_quantities(problem.parametric)
    graph = problem.differentiable
    curves = [*curves_of(graph, series), *map(Curve, drawn.values())]
    options = Options(opened=opened.resolve.places, adjoint=True)

    def build(mesh: Mesh) -> CompiledProblem:
        return CompiledProblem(graph, controls, mesh, options, [graph.objective], curves)

    def at_extremes(model: CompiledProblem, z: Array) -> list[Batch]:
        return [simulate_batch(model, z, np.tile(values, (len(z), 1))) for values in prior.opened(extremes)]

    def residuals(model: CompiledProblem, z: Array) -> Array:
        return np.array([batch.residual for batch in at_extremes(model, z)])

    mesh = make_mesh(problem, controls, halvings, np.concatenate(times).tolist())
    first = accurate_on_probes(mesh, controls, seed, build, residuals, most_steps=MOST_STEPS)
    if not first.accurate:
        raise SimulationError(
            "at its extreme values the equations blow up, or are too stiff to plan with; narrow its distributions",
            "uncertainty",
        )
    usual = prior.opened(sampler.usual[None])
    found = refine(
        first.mesh,
        lambda mesh: first.built if mesh is first.mesh else build(mesh),
        lambda model: _agrees(model, usual, baseline, scales),
        min(first.mesh.steps << MOST_HALVINGS, MOST_STEPS),
    )
    predictor = Predictor(found.built, scales, series, list(drawn), reviews)
    if any(one.trials is not None for one in series):
        idle = predictor(controls.no_intervention(), prior.opened(samples)).means
        for one, means in zip(series, idle, strict=True):
            if one.trials is not None:
                check_chances(means, one.times, problem.clock, one.key, "for values that [uncertainty] allows")
    sizes = np.abs([batch.totals[:, 0] for batch in at_extremes(found.built, probes(controls, seed))])
    scale = 0.01 * float(np.median(sizes[np.isfinite(sizes)])) or 1.0

    def objective(z: Array) -> float:
        return float(predictor(controls.policy(z), usual).objective[0])

    premiums = premiums_of(controls, objective) if prior.drifts else {}
    has_a_mean = not premiums and all(one.free and not one.tiered for one in controls.channels if one.shape.size)
    bags = past is not None and bool(prior.drifts) and has_a_mean and found.built.operations <= HEAVY
    aims = FOR_BAGGING if bags else FOR_ADVICE
    return PlanningContext(
        predictor=predictor,
        observer=CompiledProblem(
            graph,
            controls,
            found.mesh,
            replace(options, in_opened=True),
            curves=curves[: len(series)],
            constrained=False,
        ),
        aims=IN_A_REHEARSAL if past is None else aims,
        controls=controls,
        prior=prior,
        usual=usual,
        series=series,
        reviews=reviews,
        chance=settings.chance,
        scale=scale,
        seed=seed,
        starts=problem.solver.starts,
        bends=past is not None,
        labels=problem.labels,
        premiums=premiums,
        bags=bags,
    )
