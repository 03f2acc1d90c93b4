"""Find the best policy, and say how far the answer can be trusted."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import casadi as ca
import numpy as np

from policyopt.errors import InputError, SimulationError
from policyopt.integrators import is_continuous
from policyopt.integrators.delay_memory import check_histories
from policyopt.jobs import Aside, at_most, one_thread
from policyopt.optimize.candidate import Candidate, candidate_near, differ_in_kind
from policyopt.optimize.forms import form_of, is_small, is_very_large
from policyopt.optimize.infeasibility import explanation, quickest_recovery, violated_at_start
from policyopt.optimize.ipopt import check_backend
from policyopt.optimize.optimiser import Optimiser, usual_runs
from policyopt.optimize.pontryagin import pontryagin_check
from policyopt.optimize.search.challengers import beats, nearest_allowed
from policyopt.optimize.sensitivity import Sensitivities, sensitivities_of
from policyopt.optimize.settings import STARTS, TOLERANCES
from policyopt.optimize.tiers.solver import has_tiers, in_tiers, tiered_optima
from policyopt.optimize.verify import Solved
from policyopt.problem.arrays import Array
from policyopt.problem.controls.policy import Knots
from policyopt.problem.definition import Definition
from policyopt.problem.expressions.values import Kind
from policyopt.problem.graph import symbols
from policyopt.problem.symbolic import column
from policyopt.progress import Progress
from policyopt.simulation.answer import (
    Alternative,
    Answer,
    Details,
    PontryaginCheck,
    Status,
    TimingRestriction,
    answer_for,
)
from policyopt.simulation.diagnostics import hidden_nan
from policyopt.simulation.run import Run, simulate
from policyopt.wording import listed

NOT_MINIMISED = (
    "It is not confirmed as a local optimum: Pontryagin's condition is not met, which means that short changes to the "
    "policy should help, but the search found nothing better. If a cost is concave in a control, ever faster switching "
    "may keep lowering it. To prevent that, give the control `every` or `changes`."
)
INTERRUPTED = "Stopped by Ctrl-C. This is the best policy found by then."
NEAR_THE_BEST = 0.04  # the share by which an alternative may cost more than the answer
MOST_ALTERNATIVES = 2
WORTHWHILE_SAVING = 0.01  # the share of the objective that free timing, or short changes, must save to count
Seed = Candidate | Array
"""A policy to start from, or its decisions in the problem's own controls."""
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Optima:
    """Local optima."""

    results: list[Solved]  # the best first
    continuous: float | None = None  # for tiers: the optimum with any level between them allowed


def optimise(
    problem: Definition,
    seed: int,
    progress: Progress,
    seeds: Sequence[Seed] = (),
    starts: int | None = None,
    to_beat: float | None = None,
    look_around: bool = False,
) -> Answer:
    """Solve a problem, with the `seeds` among its starts.

    An answer that is no better than `to_beat` is returned as failed, with no sensitivities. With `look_around`, it also
    seeks optima of other kinds, and tests whether free timing would do much better.
    """
    if starts is not None and (problem.solver.starts is None or to_beat is not None):
        problem = replace(problem, solver=replace(problem.solver, starts=starts))
    look_around = look_around and not is_very_large(problem)
    with one_thread(), at_most(problem.solver.workers):
        baseline = checked_baseline(problem)
        optimiser = Optimiser(problem, baseline, seed, progress, _candidates(problem, seeds), to_beat)
        try:
            optima = _best(optimiser)
        except KeyboardInterrupt:
            found = optimiser.best()
            if has_tiers(problem.controls):
                found = in_tiers(problem.controls, found, by_program=False)
            run = simulate(problem, found.policy)
            details = optimiser.method.details(problem)
            return answer_for(problem, "interrupted", run, baseline, details, INTERRUPTED, found.named)
        best = optima.results[0]
        if to_beat is not None and best.objective >= to_beat:
            return Answer("failed", best.run, baseline, [], best.method.details(problem))
        others: list[Solved] = []
        if look_around and best.verified and not has_tiers(problem.controls):
            progress("looking for other optima")
            others = optimiser.alternatives(best, NEAR_THE_BEST, MOST_ALTERNATIVES)
            if others and others[0].objective < best.objective:
                again = optimiser.challenged(best, {"Another local optimum": others[0].found})
                others = others if again is best else [best, *others[1:]]
                best = again
        answer = _whole_answer(optimiser, best, optima.continuous, look_around)
        if (doubted := _improved_by_pontryagin(optimiser, best, answer)) is not None:
            answer = _whole_answer(optimiser, doubted, optima.continuous, look_around)
        alternatives = [Alternative(other.run, other.found.named) for other in others]
        return replace(answer, alternatives=alternatives)


def _whole_answer(optimiser: Optimiser, best: Solved, continuous: float | None, look_around: bool) -> Answer:
    """The answer, with its sensitivities and any restriction on timing that costs much."""
    problem = optimiser.problem
    keys = _timing_restrictions(problem) if look_around and best.verified else []
    with Aside(partial(optimiser.with_free_timing, best.found), worthwhile=bool(keys)) as free_timing:
        answer = answer_from(
            problem, optimiser.baseline, best, best.method.details(problem), optimiser.progress, continuous
        )
        return replace(answer, held_back=_held_back(keys, free_timing, answer))


def _improved_by_pontryagin(optimiser: Optimiser, best: Solved, answer: Answer) -> Solved | None:
    """A better optimum, found from the changes that Pontryagin's check suggests, if the problem allows them."""
    problem = optimiser.problem
    if not (changed := _better_paths(problem, answer.pontryagin)):
        return None
    log.info("Pontryagin's condition is not met, so the search continues from the changes that it suggests")
    with suppress(SimulationError):
        other = optimiser.solve_from(nearest_allowed(problem.controls, best.found, best.found.paths | changed))
        if other.verified and beats(problem, other.run, best):
            return optimiser.challenged(other, {})
    return None


def _better_paths(problem: Definition, check: PontryaginCheck | None) -> dict[str, Knots]:
    """Better paths for the controls that may take any path, if together they would save enough to matter."""
    free = [one.column for one in problem.controls.channels if one.has_any_path]
    if check is None or sum(check.savings.get(column, 0.0) for column in free) < WORTHWHILE_SAVING:
        return {}
    return {column: check.better[column] for column in free if column in check.better}


def optimise_again(problem: Definition, seed: int, progress: Progress, earlier: Candidate, was_optimal: bool) -> Answer:
    """Solve from an earlier policy alone. If that was optimal and its basin is lost, search from the usual starts."""
    answer = optimise(problem, seed, progress, [earlier], 1)
    if not was_optimal or problem.solver.starts is not None or answer.status == "interrupted":
        return answer
    found = candidate_near(problem.controls, answer.run.policy, answer.shares)
    if answer.status == "optimal" and not differ_in_kind(found.outline(), earlier.outline()):
        return answer
    wider = optimise(problem, seed, progress, [found, earlier], look_around=True)
    ceiling = answer.run.objective + TOLERANCES.same_value * abs(answer.run.objective)
    is_worse = not wider.verified or wider.run.objective > ceiling
    return answer if answer.verified and is_worse and wider.status != "interrupted" else wider


def _best(optimiser: Optimiser) -> Optima:
    def solve(eased: Definition, seeds: list[Candidate]) -> Solved:
        other = Optimiser(eased, checked_baseline(eased), optimiser.seed, optimiser.progress, seeds)
        return _solved(other).results[0]

    if violated := violated_at_start(optimiser.problem, optimiser.baseline):
        return Optima([quickest_recovery(optimiser.problem, violated, optimiser.baseline, solve)])
    return _solved(optimiser)


def _solved(optimiser: Optimiser, others: Sequence[Array] = ()) -> Optima:
    """The optimum or, with tiers, the schedules that it and the other decisions lead to."""
    problem = optimiser.problem
    relaxed = optimiser.solve()
    if not has_tiers(problem.controls):
        return Optima([relaxed])
    optimiser.progress("rounding to tiers")
    rounding = in_tiers(problem.controls, relaxed.found)
    results = tiered_optima(problem, optimiser.baseline, rounding, others, optimiser.seed, optimiser.progress)
    return Optima(
        [replace(one, method=relaxed.method) for one in results], relaxed.objective if relaxed.verified else None
    )


def _timing_restrictions(problem: Definition) -> list[str]:
    """The user's keys that restrict the timing."""
    keys = [f"controls.{one.control}.{key}" for one in problem.controls.channels if (key := one.shape.limiting_key())]
    return list(dict.fromkeys(keys))


def _held_back(keys: list[str], free_timing: Aside[Run | None], answer: Answer) -> TimingRestriction | None:
    """Pontryagin's condition says cheaply whether free timing might pay, and a short descent shows how much."""
    check, objective = answer.pontryagin, answer.run.objective
    if not (keys and answer.verified and objective) or (check and check.saving < TOLERANCES.same_value):
        return None
    run = free_timing.result(interruptible=False)
    if run is None or run.objective > objective - WORTHWHILE_SAVING * abs(objective):
        return None
    return TimingRestriction(keys, run.objective)


def _candidates(problem: Definition, seeds: Sequence[Seed]) -> list[Candidate]:
    return [seed if isinstance(seed, Candidate) else Candidate.at(problem.controls, seed) for seed in seeds]


def local_optima(
    problem: Definition, baseline: Run, seeds: list[Array], starts: int, count: int, seed: int, progress: Progress
) -> Optima:
    """Up to so many optima, from the seeds and from further starts."""
    check_backend(problem.solver)
    given = _candidates(problem, seeds)
    if has_tiers(problem.controls):
        return _solved(Optimiser(problem, baseline, seed, progress, given[:4]), seeds[: count - 1])
    starts = starts if form_of(problem) == "condensed" else problem.solver.starts or min(starts, STARTS)
    optimiser = Optimiser(
        replace(problem, solver=replace(problem.solver, starts=starts)), baseline, seed, progress, given
    )
    return Optima([optimiser.solve(), *optimiser.others(count - 1)])


def answer_from(
    problem: Definition,
    baseline: Run,
    solved: Solved,
    method: Details,
    progress: Progress,
    continuous: float | None = None,
) -> Answer:
    """The answer for a solved candidate, with sensitivities and Pontryagin's check if it is an optimum."""
    found, verdict = solved.found, solved.verdict
    status, reason = status_of(problem, solved)
    progress("costates and sensitivities" if status == "optimal" else "checking the epidemic")
    worthwhile = status == "optimal" and not is_small(problem)
    with Aside(partial(_sensitivities_and_check, problem, found, verdict.run), worthwhile) as aside:
        method = method | {
            "objective_gap": verdict.gap,
            "confirmed_by": found.confirmed_by if status == "optimal" else None,
        }
        answer = answer_for(problem, status, verdict.run, baseline, method, reason, found.named)
        answer = replace(answer, verified=status in ("optimal", "feasible"), shares=found.shares, continuous=continuous)
        if status != "optimal":
            return answer
        analysis, check = aside.result(interruptible=False)
    if _better_paths(problem, check):
        method |= {"confirmed_by": None}
        return replace(answer, status="feasible", reason=NOT_MINIMISED, pontryagin=check, method=method)
    return replace(
        answer,
        prices=analysis.prices,
        sensitivities=analysis.sensitivities,
        slight=analysis.slight,
        costates=analysis.costates,
        pontryagin=check,
        warnings=answer.warnings + analysis.warnings,
    )


def _sensitivities_and_check(
    problem: Definition, found: Candidate, run: Run
) -> tuple[Sensitivities, PontryaginCheck | None]:
    analysis = sensitivities_of(problem, found, run)
    check = None if analysis.adjoint is None else pontryagin_check(problem, run, analysis.adjoint)
    return replace(analysis, adjoint=None), check


def lacks_gradient(problem: Definition) -> str:
    """The control, if any, that has a threshold to choose on something that is looked at only once a day."""
    graph = problem.graph
    for channel in problem.controls.channels:
        keys = channel.shape.keys
        by_day = "on" in keys and (not is_continuous(graph) or graph.watches[channel.column].kind == Kind.DAILY)
        if by_day and (keys["on"].chosen or keys["off"].chosen):
            return channel.control
    return ""


def check_solvable(problem: Definition, gradients: bool = True) -> None:
    """Refuse a problem that leaves nothing to optimise."""
    if not problem.controls.size:
        raise InputError("there is nothing to choose, since every control is fixed; `simulate` runs a fixed policy")
    if not (problem.graph.costs or problem.minimize):
        raise InputError("there is nothing to minimise; add a cost under [costs], or state `minimize`")
    if gradients and (name := lacks_gradient(problem)):
        raise InputError(
            "thresholds on a daily count have no gradient; `policyopt search` chooses them", f"controls.{name}"
        )
    check_histories(problem.graph)
    if gradients:  # or a study would store each of its solves as a failure
        check_backend(problem.solver)


def checked_baseline(problem: Definition, gradients: bool = True) -> Run:
    """The run with no intervention, for a problem that there is any sense in optimising."""
    check_solvable(problem, gradients)
    graph = problem.graph
    baseline = simulate(problem, problem.controls.no_intervention())
    if found := hidden_nan(problem, baseline):
        where, message = found
        if not where.key.startswith("outcomes"):
            raise InputError(message, where.key)
    totals = column([graph.objective, *(rule.excess for rule in graph.constraints if rule.kind == Kind.TOTAL)])
    jacobian = graph.of_totals([ca.vec(ca.jacobian(totals, symbols(graph.reductions)).T)])(baseline.reductions, 0)
    for item, by_total in zip(graph.reductions, np.reshape(jacobian.full(), (totals.numel(), -1)).T, strict=True):
        if item.how in ("peak", "variation") and (by_total < 0).any():
            raise InputError(
                f"a {item.how}() can be minimised or given an upper limit, but not maximised or given a lower limit",
                item.key,
            )
    if all(margin.size for margin in baseline.margins.values()):
        return baseline
    # A constraint that reads 0 <= 0 with no intervention takes its size from a policy that does something.
    other = usual_runs(problem, baseline)[-1].margins
    margins = {name: replace(m, size=m.size or other[name].size) for name, m in baseline.margins.items()}
    return replace(baseline, margins=margins)


def status_of(problem: Definition, solved: Solved) -> tuple[Status, str]:
    """The status of a result and, unless it is optimal, the reason."""
    found, verdict = solved.found, solved.verdict
    if verdict.verified:
        return ("optimal", "") if found.confirmed else ("feasible", found.doubt)
    margins = verdict.run.margins
    violated = [name for name, margin in margins.items() if not margin.met]
    too_soon = any((time := margins[name].time) is not None and time <= problem.begin for name in violated)
    if violated and (too_soon or not found.feasible):
        return "infeasible", explanation(problem, verdict.run)
    if violated:
        cause = f"The simulator finds that the policy violates {listed(violated)} between the optimiser's time points"
    else:
        cause = f"The optimiser and the simulator differ on the objective by {verdict.gap:.2%}"
    return "failed", f"{cause}. Try a shorter solver.step."
