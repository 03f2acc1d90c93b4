"""Advice: one review of a real epidemic, from the counts and the measures so far."""

from dataclasses import dataclass, replace

import numpy as np

from policyopt.errors import InputError
from policyopt.files.loaded import LoadedProblem
from policyopt.inference.watched import Watched
from policyopt.jobs import one_thread
from policyopt.notices import Notice
from policyopt.optimize.settings import TOLERANCES
from policyopt.optimize.verify import judge
from policyopt.problem.arrays import Array
from policyopt.problem.controls.policy import Policy
from policyopt.problem.definition import Definition
from policyopt.progress import Progress
from policyopt.simulation.answer import Answer, Status, answer_for
from policyopt.simulation.bands import QUANTILES
from policyopt.simulation.run import Run, simulate
from policyopt.studies.replanning import curves, scenarios
from policyopt.studies.replanning.controller import Review, before_data, reviewed
from policyopt.studies.replanning.curves import Fan
from policyopt.studies.replanning.knowledge import FOR_ADVICE, Knowledge, knowledge_of
from policyopt.studies.replanning.risks import Risk, risks_of
from policyopt.studies.replanning.settings import Settings
from policyopt.studies.today import so_far, time_of, told
from policyopt.wording import listed

PARTICLES, PARTICLES_IF_HEAVY = 2_048, 256


@dataclass(frozen=True, eq=False)
class Advice:
    """What is believed, and what to do. The `answer` is the likely course, under the belief's central parameters."""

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


def advise(problem: LoadedProblem, policy: object, today: object, seed: int, progress: Progress) -> Advice:
    """The advice at a time or on a date, after a policy that reaches that far."""
    time = time_of(today, problem.definition, "replan")
    if time >= problem.definition.horizon:
        horizon = problem.definition.clock.moment(problem.definition.horizon)
        raise InputError(f"must be before the horizon, {horizon}; got {told(today)}", "today", "replan")
    settings = Settings(problem.definition, time)
    if policy is None and time:
        raise InputError("is needed with `today`: a table of the measures so far", "policy", "replan")
    past, warnings = so_far(settings.problem, policy, time)
    reported = settings.reported(time)
    with one_thread():
        progress("compiling")
        known = knowledge_of(settings, reported.series, seed, past, time)
        progress("learning from the data, and planning")
        start = before_data(known, PARTICLES_IF_HEAVY if known.heavy else PARTICLES, past)
        now = reviewed(known, start, 0, reported.values)
        progress("checking with the simulator")
        centre = scenarios.central(now.belief)
        central = settings.sampler.defined(now.belief.particles.samples[centre])
        run = simulate(central, now.plan.policy)
        baseline = simulate(central, _idle(known, past, time))
        forecast = known.forecaster(now.plan.policy, now.belief.particles.opened, quantities=True)
        risks = risks_of(known, now)
    limits = curves.limits(central.graph)
    titles = {f"constraints.{rule.name}": rule.text for rule in central.graph.constraints}
    fans = {}
    for name, rows in forecast.quantities.items():
        times = known.forecaster.times_of(name)
        limit = curves.simulated_curve(run, limits[name], times) if name in limits else None
        fans[name] = Fan(titles.get(name, name), times, now.belief.quantiles(rows, QUANTILES), limit)
    limited = {name: forecast.quantities[name][centre] for name in limits}
    gap = _gap(known, run, float(forecast.objective[centre]), limited, baseline)
    status, reason = _status(now, gap, risks, settings.chance)
    method = {"name": "advice", "particles": len(now.belief.weights), "steps": known.model.mesh.steps, "gap": gap}
    answer = answer_for(central, status, run, baseline, method, reason)
    if now.misfits:
        warnings.insert(0, misfit_warning(f"The model no longer fits the data: {'; '.join(now.misfits)}."))
    answer = replace(answer, verified=status == "feasible", warnings=[*warnings, *reported.warnings, *answer.warnings])
    next_review = min(time + settings.every, problem.definition.horizon)
    prior = start.belief.particles.samples
    return Advice(
        problem,
        central,
        answer,
        time,
        next_review,
        settings.chance,
        now,
        prior,
        known.series,
        known.prior.names,
        risks,
        fans,
    )


def misfit_warning(what: str) -> Notice:
    """The warning that the model does not fit, after a sentence that says where."""
    rest = (
        "The belief and its chances cannot then be trusted. Widen [uncertainty], allow more noise, or doubt the model."
    )
    return Notice("model-misfit", f"{what} {rest}")


def _idle(known: Knowledge, past: Policy, today: float) -> Policy:
    """The measures so far, and then as few as the controls' own rules allow."""
    left = known.left(past, today)
    return left.policy(left.at_rest()).after(past, today)


def _gap(known: Knowledge, run: Run, objective: float, limited: dict[str, Array], baseline: Run) -> float:
    """The greatest share by which the simulator differs from the compiled step, in the objective or near a limit."""
    gaps = [judge(run, objective, 1e7 * known.scale).gap]
    drawn = curves.drawn_quantities(run.watch.graph)
    sizes = baseline.constraint_sizes
    for name, claimed in limited.items():
        exact = curves.simulated_curve(run, drawn[name], known.forecaster.times_of(name))
        size = np.maximum(np.abs(exact), sizes[name.removeprefix("constraints.")])
        gaps.append(float(np.max(np.abs(claimed - exact) / size)))
    return float(np.max(gaps))


def _status(now: Review, gap: float, risks: dict[str, Risk], chance: float) -> tuple[Status, str]:
    if not now.belief.is_sound(FOR_ADVICE):
        return "failed", f"The sampler has not converged, so there is no advice: {now.belief.convergence}."
    if now.failed:
        return "failed", "The solve failed, so there is no advice. What is shown is the given policy, held as it ends."
    if not gap <= TOLERANCES.agreement:
        return "failed", f"The planner and the simulator differ by {gap:.2%}. Try a shorter solver.step."
    if now.plan.breach:
        names = [name for name, risk in risks.items() if risk.if_never_reviewed > 1 - chance] or list(risks)
        return "infeasible", (
            f"No plan was found that keeps {listed(names)} with a chance of {100 * chance:g}%. "
            "This is the one that breaks the constraints least."
        )
    return "feasible", ""
