"""Advice: one review of a real epidemic, from the counts and the measures so far."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from policyopt.errors import InputError
from policyopt.files.loaded import LoadedProblem
from policyopt.inference.watched import Watched
from policyopt.integrators.mesh import Mesh
from policyopt.jobs import one_thread
from policyopt.notices import Notice
from policyopt.optimize.settings import TOLERANCES
from policyopt.optimize.verify import judge
from policyopt.problem.arrays import Array
from policyopt.problem.controls.channels import Channel
from policyopt.problem.controls.free import Free
from policyopt.problem.controls.policy import Policy, simplified
from policyopt.problem.definition import Definition, define
from policyopt.progress import Progress
from policyopt.simulation.answer import Answer, Status, answer_for
from policyopt.simulation.bands import QUANTILES
from policyopt.simulation.run import Run, simulate
from policyopt.studies.forecasting.forecast import Forecast
from policyopt.studies.replanning import curves
from policyopt.studies.replanning.context import FOR_ADVICE, MOST_STEPS, PlanningContext, planning_context
from policyopt.studies.replanning.controller import Review, before_data, run_review
from policyopt.studies.replanning.curves import Fan
from policyopt.studies.replanning.options import weeks_ahead
from policyopt.studies.replanning.safety import Risk, SafetyFilter
from policyopt.studies.replanning.settings import Settings
from policyopt.studies.replanning.typical import Typical
from policyopt.studies.today import so_far, time_in_run
from policyopt.wording import listed

PARTICLES, PARTICLES_IF_HEAVY = 2_048, 256
MOST_HALVINGS = 5
UNFINISHED = "unfinished-epidemic"
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Advice:
    """The posterior, and what to do. The `answer` is the likely course, under the posterior's central parameters."""

    problem: LoadedProblem
    central: Definition
    answer: Answer
    today: float
    next_review: float
    chance: float
    review: Review
    prior: Array  # samples of it
    series: list[Watched]
    names: list[str]  # of the uncertain parameters, with any that the series leave to be learned
    risks: dict[str, Risk]
    fans: dict[str, Fan]  # by the names of the drawn quantities
    forecast: Forecast | None  # of the next few reviews under the advice and some plain options, unless it has failed
    is_unfinished: bool  # whether the epidemic is still going on when the likely course ends


def advise(problem: LoadedProblem, policy: object, today: object, seed: int, progress: Progress) -> Advice:
    """The advice for `today`, which is a time or a date. `policy` has the measures taken until then."""
    time = time_in_run(today, problem.definition, "replan")
    settings = Settings(problem.definition, time)
    if policy is None and time:
        raise InputError("is needed with `today`; give a table of the measures so far", "policy", "replan")
    past, warnings = so_far(settings.problem, policy, time)
    if offsets := _offsets(settings, past, time):
        document = problem.definition.document
        controls = {name: keys | offsets.get(name, {}) for name, keys in document["controls"].items()}
        settings = Settings(define(document | {"controls": controls}), time)
    halvings = 0
    with one_thread():
        while True:
            advice, mesh = _advice_on_mesh(problem, settings, past, warnings, time, halvings, seed, progress)
            gap = advice.answer.method["gap"]
            is_too_coarse = advice.review.posterior.has_converged(FOR_ADVICE) and not gap <= TOLERANCES.agreement
            if not is_too_coarse or halvings >= MOST_HALVINGS or mesh.halved(MOST_STEPS) is None:
                return advice
            log.info("The planner and the simulator differ by %.2g, so the steps are halved", gap)
            # Compiling may have halved this mesh further than was asked.
            halvings = mesh.halvings + 1


def _offsets(settings: Settings, past: Policy, today: float) -> dict[str, dict[str, float]]:
    """The `offset` that lets each control with an `every` change today, unless it has one of its own.

    If a control's decisions last longer than a review, its last change must first have lasted for `every`.
    """
    if not today:
        return {}
    found = {}
    stated = settings.problem.document.get("controls", {})
    for name, channels in settings.problem.controls.measures().items():
        grids = {every for one in channels if (every := _grid_of(one))}
        if len(grids) != 1 or "offset" in stated[name] or not ("every" in stated[name] or channels[0].tiered):
            continue
        (every,) = grids
        turns = np.concatenate([simplified(past.path(one.column))[0][1:-1] for one in channels])
        last = turns[turns < today - 1e-9 * every].max(initial=-np.inf)
        first = max(today, last + every) if every > settings.every else today
        if 1e-9 * every < (offset := first % every) < every * (1 - 1e-9) and offset < settings.problem.horizon:
            found[name] = {"offset": float(offset)}
    return found


def _grid_of(channel: Channel) -> float:
    """The time between its decisions, or 0 if they have no grid."""
    shape = getattr(channel.shape, "rules", channel.shape)
    return shape.every if isinstance(shape, Free) else 0.0


def _advice_on_mesh(
    problem: LoadedProblem,
    settings: Settings,
    past: Policy,
    of_past: list[Notice],
    time: float,
    halvings: int,
    seed: int,
    progress: Progress,
) -> tuple[Advice, Mesh]:
    reported = settings.reported(time)
    progress("compiling")
    context = planning_context(settings, reported.series, seed, past, time, halvings)
    progress("learning from the data, and planning")
    start = before_data(context, context.particles(PARTICLES, PARTICLES_IF_HEAVY), past)
    now = run_review(context, start, 0, reported.values)
    progress("checking with the simulator")
    plan = now.plan
    centre = Typical(context, now.posterior, past, now.counts).centre
    central = settings.sampler.defined(centre.samples[0])
    run = simulate(central, plan.policy)
    baseline = simulate(central, _idle(context, past, time))
    forecast = context.predictor(plan.policy, now.posterior.particles.opened, quantities=True)
    claimed = context.predictor(plan.policy, centre.opened, quantities=True)
    risks = SafetyFilter(context, 0, now.posterior, past, plan.reacts).risks(
        plan.policy, plan.fallbacks, forecast.excess
    )
    limits = curves.limits(central.graph)
    titles = curves.titles_of(central)
    fans = {}
    for name, rows in forecast.quantities.items():
        times = context.predictor.times_of(name)
        limit = curves.simulated_curve(run, limits[name], times) if name in limits else None
        fans[name] = Fan(titles.get(name, name), times, now.posterior.quantiles(rows, QUANTILES), limit)
    limited = {name: claimed.quantities[name][0] for name in limits}
    gap = _gap(context, run, float(claimed.objective[0]), limited, baseline)
    status, reason = _status(now, gap, risks, settings.chance)
    method = {"name": "advice", "particles": len(now.posterior.weights), "steps": context.model.mesh.steps, "gap": gap}
    answer = answer_for(central, status, run, baseline, method, reason)
    is_unfinished = any(notice.code == UNFINISHED for notice in answer.warnings)
    warnings = [*of_past, *reported.warnings, *(notice for notice in answer.warnings if notice.code != UNFINISHED)]
    if now.misfits:
        warnings.insert(0, misfit_warning(f"The model no longer fits the data: {'; '.join(now.misfits)}."))
    answer = replace(answer, verified=status == "feasible", warnings=warnings)
    prior = start.posterior.particles.samples
    progress("forecasting")
    advice = Advice(
        problem=problem,
        central=central,
        answer=answer,
        today=time,
        next_review=min(time + settings.every, central.horizon),
        chance=settings.chance,
        review=now,
        prior=prior,
        series=context.series,
        names=context.prior.names,
        risks=risks,
        fans=fans,
        forecast=None if status == "failed" else weeks_ahead(settings, context, now, past, run, prior),
        is_unfinished=is_unfinished,
    )
    return advice, context.model.mesh


def misfit_warning(what: str) -> Notice:
    """The warning that the model does not fit, after a sentence that says where."""
    rest = (
        "So the posterior and the chances cannot be trusted. Widen [uncertainty], allow more noise, or reconsider "
        "the model."
    )
    return Notice("model-misfit", f"{what} {rest}")


def _idle(context: PlanningContext, past: Policy, today: float) -> Policy:
    """The measures so far, and then as few as the controls' own rules allow."""
    left = context.left(past, today)
    return left.policy(left.at_rest()).after(past, today)


def _gap(context: PlanningContext, run: Run, objective: float, limited: dict[str, Array], baseline: Run) -> float:
    """The greatest relative gap from the simulator, in the objective or in a constrained quantity."""
    gaps = [judge(run, objective, 1e7 * context.scale).gap]
    drawn = curves.drawn_quantities(run.watch.graph)
    sizes = baseline.constraint_sizes
    for name, claimed in limited.items():
        exact = curves.simulated_curve(run, drawn[name], context.predictor.times_of(name))
        size = np.maximum(np.abs(exact), sizes[name.removeprefix("constraints.")])
        gaps.append(float(np.max(np.abs(claimed - exact) / size)))
    return float(np.max(gaps))


def _status(now: Review, gap: float, risks: dict[str, Risk], chance: float) -> tuple[Status, str]:
    if not now.posterior.has_converged(FOR_ADVICE):
        return "failed", f"The sampler has not converged, so there is no advice: {now.posterior.convergence}."
    if now.failed:
        return "failed", "The solve failed, so there is no advice. The result shows today's measures, kept unchanged."
    if not gap <= TOLERANCES.agreement:
        return "failed", f"The planner and the simulator differ by {gap:.2%}, even with short steps."
    if now.plan.is_infeasible:
        names = [name for name, risk in risks.items() if risk.past_saving > 1 - chance]
        names = names or [name for name, risk in risks.items() if risk.past_saving] or list(risks)
        return "infeasible", (
            f"No plan was found that keeps {listed(names)} with a chance of {100 * chance:g}%. "
            "This is the plan that violates the constraints least."
        )
    return "feasible", ""
