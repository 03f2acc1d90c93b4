"""All that a planner knows before any data: the compiled problem, the prior, the series and the reviews."""

from dataclasses import dataclass, replace

import numpy as np

from policyopt.codegen.jit import LANES
from policyopt.errors import InputError, SimulationError
from policyopt.integrators.mesh import RESIDUAL_TOLERANCE, make_mesh, refine
from policyopt.optimize.condensed.batch import probes, usual_residual
from policyopt.optimize.condensed.free_timing import on_fine_grid
from policyopt.optimize.condensed.program import Scales
from policyopt.optimize.solve import checked_baseline
from policyopt.problem.arrays import Array
from policyopt.problem.controls.channels import Channel, Controls
from policyopt.problem.controls.given import Given
from policyopt.problem.controls.policy import Policy
from policyopt.problem.controls.shape import Shape
from policyopt.studies.fitting.series import check_chances
from policyopt.studies.replanning.belief import Prior
from policyopt.studies.replanning.compiled import Compiled
from policyopt.studies.replanning.curves import drawn_quantities
from policyopt.studies.replanning.forecast import Forecaster
from policyopt.studies.replanning.program import RestProgram
from policyopt.studies.replanning.series import Watched
from policyopt.studies.replanning.settings import Settings
from policyopt.studies.uncertain.sampling import extremes_of

MOST_CELLS = 200  # of a control whose timing is the solver's to choose
MOST_STEPS = 20_000
HEAVY = 2e6  # operations of one run, above which fewer particles and starts are used
EXTREMES_STREAM = 11


@dataclass(frozen=True, eq=False)
class Knowledge:
    """It holds no truth, and is small enough to send to a worker."""

    model: Compiled
    controls: Controls
    prior: Prior
    series: list[Watched]
    reviews: Array
    chance: float
    scale: float  # the least size that an objective is taken to have
    seed: int
    starts: int | None  # of the first plan's search, if the problem states them
    bends: bool  # whether a review may bend a straight piece, since where it was heading is not known

    @property
    def heavy(self) -> bool:
        return bool(self.model.rollout.operations > HEAVY)

    def left(self, past: Policy, time: float) -> Controls:
        """What is left to choose at a time, after a policy."""
        if not time:
            return self.controls
        controls = self.controls.continued(past, time)
        return controls.reshaped(_bendable) if self.bends else controls

    def rest(self, past: Policy, time: float) -> RestProgram:
        """The program of what is `left`."""
        return RestProgram(self.model, past, self.left(past, time))


def _bendable(channel: Channel) -> Shape | None:
    free = channel.shape.free
    return replace(free, leading=free.leading[:1]) if free and free.linear else None


def knowledge_of(
    settings: Settings, series: list[Watched], seed: int, past: Policy | None = None, today: float = 0.0
) -> Knowledge:
    """The problem compiled for reviews from `today` on, after any past policy.

    With one, it is for advice, and also reads out the curves that a report draws.
    """
    sampler = settings.sampler
    opened = sampler.opened()
    problem = opened.problem
    samples = sampler.draw(256, seed, EXTREMES_STREAM)
    sampler.check(samples)
    extremes = extremes_of(samples)
    if sampler.moves_a_pulse(samples):
        raise InputError("moves the time of a brief pulse, which re-planning needs to know exactly", "uncertainty")
    baseline = checked_baseline(problem, gradients=False)
    scales = Scales.of(baseline)
    prior = Prior(settings.problem.uncertainty, opened.resolve)
    controls = on_fine_grid(problem, problem.controls, MOST_CELLS)
    reviews = settings.reviews(today)
    times = [reviews, *(one.times for one in series), *(one.starts for one in series if one.starts is not None)]
    if past is not None and today:
        # What was done counts, even where the problem fixes another schedule.
        done = controls.fixed().after(past, today)
        controls = controls.reshaped(lambda one: None if one.shape.size else Given(done.path(one.column)))
        times.append(done.turns())
    drawn = {} if past is None else drawn_quantities(problem.parametric)
    z = probes(controls, seed).T
    objectives: list[float] = []

    def accurate(model: Compiled) -> bool:
        rest = RestProgram(model, controls.no_intervention(), controls)
        residuals = []
        for values in prior.opened(extremes):
            program = rest.under(values)
            objectives.extend(program.evaluate(program.with_ceilings(z), 0.0)[0])
            residuals.append(usual_residual(program.residual()))
        return max(residuals) <= RESIDUAL_TOLERANCE

    found = refine(
        make_mesh(problem, controls, times=np.concatenate(times).tolist()),
        lambda mesh: Compiled(problem.parametric, controls, mesh, opened.resolve.places, series, scales, drawn),
        accurate,
        MOST_STEPS,
    )
    if not found.accurate:
        raise SimulationError(
            "at its extremes the equations blow up, or are too stiff to plan with; narrow it", "uncertainty"
        )
    if any(one.trials is not None for one in series):
        forecaster = Forecaster(found.built, controls.no_intervention(), reviews)
        for one, means in zip(series, forecaster.means(prior.opened(samples), problem.horizon), strict=True):
            if one.trials is not None:
                check_chances(means, one.times, problem.clock, one.key, "for values that [uncertainty] allows")
    sizes = np.abs(objectives[-LANES * len(extremes) :])
    scale = 0.01 * float(np.median(sizes[np.isfinite(sizes)])) or 1.0
    return Knowledge(
        model=found.built,
        controls=controls,
        prior=prior,
        series=series,
        reviews=reviews,
        chance=settings.chance,
        scale=scale,
        seed=seed,
        starts=problem.solver.starts,
        bends=past is not None,
    )
