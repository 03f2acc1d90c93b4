"""Advice: one review of a real epidemic, from the counts and the measures so far."""

import datetime
import math
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np

from policyopt.errors import InputError
from policyopt.files.loaded import LoadedProblem
from policyopt.files.policies import read_given
from policyopt.files.sources import table_notices
from policyopt.integrators import is_continuous
from policyopt.jobs import one_thread
from policyopt.notices import Notice
from policyopt.optimize.settings import TOLERANCES
from policyopt.optimize.verify import judge
from policyopt.problem.arrays import Array
from policyopt.problem.clock import DAYS_IN
from policyopt.problem.controls.policy import Policy, until
from policyopt.problem.definition import Definition
from policyopt.progress import Progress
from policyopt.simulation.answer import Answer, Status, answer_for
from policyopt.simulation.bands import QUANTILES
from policyopt.simulation.run import Run, simulate
from policyopt.studies.replanning import curves, scenarios
from policyopt.studies.replanning.controller import Review, before_data, reviewed
from policyopt.studies.replanning.curves import Fan
from policyopt.studies.replanning.knowledge import Knowledge, knowledge_of
from policyopt.studies.replanning.risks import Risk, risks_of
from policyopt.studies.replanning.series import Watched
from policyopt.studies.replanning.settings import Settings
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
    risks: dict[str, Risk]
    fans: dict[str, Fan]  # by the names of the drawn quantities


def advise(problem: LoadedProblem, policy: object, today: object, seed: int, progress: Progress) -> Advice:
    """The advice at a time or on a date, after a policy that reaches that far."""
    settings = Settings(problem.definition)
    time = _time_of(today, settings.problem)
    past, warnings = _so_far(settings.problem, policy, time)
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
    return Advice(problem, central, answer, time, next_review, settings.chance, now, prior, known.series, risks, fans)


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


def _time_of(today: object, problem: Definition) -> float:
    """A date or a time, as a time within the run."""
    clock = problem.clock
    if isinstance(today, str):
        today = _parsed(today.strip())
    if isinstance(today, datetime.date):
        if clock.start is None:
            raise InputError(
                "is a date, so the problem needs a start_date; or give a time, such as 30", "today", "replan"
            )
        days = float(today.toordinal() - clock.start.toordinal())
        if isinstance(today, datetime.datetime) and DAYS_IN[clock.unit] < 1:
            days += (today.hour * 3_600 + today.minute * 60 + today.second) / 86_400
        time = round(days / DAYS_IN[clock.unit], 9)
    elif isinstance(today, Real) and not isinstance(today, bool) and math.isfinite(today):
        time = float(today)
    else:
        raise InputError(
            f"must be a date such as 2020-04-20, or a time such as 30; got {today!r:.80}", "today", "replan"
        )
    told = f"{today:g}" if isinstance(today, Real) else str(today)
    if time < 0:
        raise InputError(f"must not be before the start, {clock.moment(0)}; got {told}", "today", "replan")
    if time >= problem.horizon:
        raise InputError(f"must be before the horizon, {clock.moment(problem.horizon)}; got {told}", "today", "replan")
    if time % 1 and not is_continuous(problem.graph):
        raise InputError(f"must be whole, as the model's days are; got {told}", "today", "replan")
    return time


def _parsed(text: str) -> object:
    for read in (float, datetime.date.fromisoformat, datetime.datetime.fromisoformat):
        try:
            return read(text)
        except ValueError:
            continue
    return text


def _so_far(problem: Definition, policy: object, today: float) -> tuple[Policy, list[Notice]]:
    """The measures so far, held as they end, and the warnings from reading them. Later rows are not used."""
    controls, clock = problem.controls, problem.clock
    if policy is None:
        if today:
            raise InputError("is needed with `today`: a table of the measures so far", "policy", "replan")
        return controls.fixed(), []
    table = read_given(policy, clock)[0]
    if (end := float(table.policy.times[-1])) < today - 1e-9 * problem.horizon:
        message = f"the policy stops {clock.when(end)}, short of today, {clock.moment(today)}; add a row for today"
        raise InputError(message, table.places[-1], table.source)
    given = controls.given(table)
    paths = {column: until(given.path(column), today) for column in given.columns}
    return Policy.joined(paths, problem.horizon) if today else controls.fixed(), table_notices(
        table.source, table.notes
    )
