"""Find the best policy, and say how far the answer can be trusted."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import casadi as ca
import numpy as np

from policyopt.errors import InputError
from policyopt.jobs import one_thread
from policyopt.notices import Notice
from policyopt.optimize.candidate import Candidate
from policyopt.optimize.condensed.solver import STARTS
from policyopt.optimize.forms import Optimiser, form_of
from policyopt.optimize.ipopt import check_backend
from policyopt.optimize.sensitivity import sensitivities_of
from policyopt.optimize.tiers.rounding import check_extra
from policyopt.optimize.tiers.solver import has_tiers, in_tiers, tiered_optima
from policyopt.optimize.verify import Verdict
from policyopt.problem.arrays import Array
from policyopt.problem.definition import Definition
from policyopt.problem.expressions.values import Kind
from policyopt.problem.graph import column, symbols
from policyopt.progress import Progress
from policyopt.simulation.answer import Answer, Status, answer_for
from policyopt.simulation.run import Run, simulate
from policyopt.wording import number

NO_DERIVATIVE = Notice(
    "no-derivative",
    "There are no costates or sensitivities. They need the continuous scheme, no feedback rule, and an optimum that "
    "stays off the corners of min() and max(). For a soft limit, overflow() does give them.",
)


NOT_CONFIRMED = "IPOPT did not confirm that this is a local optimum. Another seed or more solver.starts may."


def optimise(
    problem: Definition,
    seed: int,
    progress: Progress,
    seeds: Sequence[Array] = (),
    starts: int | None = None,
    to_beat: float | None = None,
) -> Answer:
    """`seeds` are decisions to try among the starts. An optimum that is no better than `to_beat` is not studied."""
    if starts is not None and (problem.solver.starts is None or to_beat is not None):
        problem = replace(problem, solver=replace(problem.solver, starts=starts))
    with one_thread():
        baseline, tiered = checked_baseline(problem), has_tiers(problem.controls)
        if tiered:
            check_extra()
        optimiser, extra = Optimiser(problem, baseline, seed, progress, seeds), dict[str, Any]()
        optimiser.give_up_above(to_beat)
        try:
            found, verdict = optimiser.solve()
            if tiered:
                ((found, verdict), *_), extra = _in_tiers(problem, baseline, (found, verdict), (), seed, progress)
        except KeyboardInterrupt:
            found = optimiser.best()
            found = (
                Candidate.at(problem.controls, in_tiers(problem.controls, found, by_program=False)) if tiered else found
            )
            reason = "Stopped by Ctrl-C. This is the best policy found by then."
            run = simulate(problem, found.policy)
            return answer_for(
                problem, "interrupted", run, baseline, optimiser.method, reason=reason, decisions=found.named
            )
        if to_beat is not None and verdict.run.objective >= to_beat:
            return Answer("failed", verdict.run, baseline, [], optimiser.method)
        return answer_from(problem, baseline, found, verdict, optimiser.method, progress, **extra)


def local_optima(
    problem: Definition, baseline: Run, seeds: list[Array], starts: int, count: int, seed: int, progress: Progress
) -> tuple[list[tuple[Candidate, Verdict]], dict[str, Any], dict[str, Any]]:
    """Up to so many, from the seeds and from further starts. Also the method, and any more keys for `answer_from`."""
    check_backend(problem.solver)
    if has_tiers(problem.controls):
        optimiser = Optimiser(problem, baseline, seed, progress, seeds[:4])
        results, extra = _in_tiers(problem, baseline, optimiser.solve(), seeds[: count - 1], seed, progress)
        return results, optimiser.method, extra
    starts = starts if form_of(problem) == "condensed" else problem.solver.starts or min(starts, STARTS)
    optimiser = Optimiser(
        replace(problem, solver=replace(problem.solver, starts=starts)), baseline, seed, progress, seeds
    )
    best, method = optimiser.solve(), dict(optimiser.method)
    return [best, *optimiser.others(count - 1)], method, {}


def _in_tiers(
    problem: Definition,
    baseline: Run,
    relaxed: tuple[Candidate, Verdict],
    others: Sequence[Array],
    seed: int,
    progress: Progress,
) -> tuple[list[tuple[Candidate, Verdict]], dict[str, Any]]:
    progress("rounding to tiers")
    try:
        check_extra()
    except InputError:  # a search has schedules of its own, and can do without
        rounding = in_tiers(problem.controls, relaxed[0], by_program=False)
    else:
        rounding = in_tiers(problem.controls, relaxed[0], by_program=True)
    results = tiered_optima(problem, baseline, rounding, others, seed, progress)
    return results, {"continuous": relaxed[1].run.objective if relaxed[1].verified else None}


def answer_from(
    problem: Definition,
    baseline: Run,
    found: Candidate,
    verdict: Verdict,
    method: dict[str, Any],
    progress: Progress,
    **extra: Any,
) -> Answer:
    status, reason = status_of(problem, found, verdict)
    if status == "feasible" and has_tiers(problem.controls):
        reason = "A schedule of tiers has no gradient, so it cannot be confirmed as a local optimum."
    progress("costates and sensitivities" if status == "optimal" else "checking the epidemic")
    lessons = sensitivities_of(problem, found, verdict.run) if status == "optimal" else None
    answer = answer_for(
        problem,
        status,
        verdict.run,
        baseline,
        method | {"objective_gap": verdict.gap},
        verified=verdict.verified,
        reason=reason,
        decisions=found.named,
        shares=found.shares,
        **(asdict(lessons) if lessons else {}),
        **extra,
    )
    if lessons and not lessons.costates:
        answer.warnings.append(NO_DERIVATIVE)
    return answer


def lacks_gradient(problem: Definition) -> str:
    """The control, if any, that has a threshold to choose on something that is looked at only once a day."""
    for channel in problem.controls.channels:
        keys = channel.shape.keys
        by_day = "on" in keys and (
            problem.graph.daily_scheme or problem.graph.watches[channel.column].kind == Kind.DAILY
        )
        if by_day and (keys["on"].chosen or keys["off"].chosen):
            return channel.control
    return ""


def check_solvable(problem: Definition, gradients: bool = True) -> None:
    if not problem.controls.size:
        raise InputError("there is nothing to choose, since every control is fixed; `simulate` prices a fixed policy")
    if not (problem.graph.costs or problem.minimize):
        raise InputError("there is nothing to minimise; add a cost under [costs], or state `minimize`")
    if gradients and (name := lacks_gradient(problem)):
        raise InputError(
            "thresholds on a daily count have no gradient; `policyopt search` chooses them", f"controls.{name}"
        )
    if gradients:  # or a study would store each of its solves as a failure
        check_backend(problem.solver)


def checked_baseline(problem: Definition, gradients: bool = True) -> Run:
    """The run with no intervention, for a problem that there is any sense in optimising."""
    check_solvable(problem, gradients)
    graph = problem.graph
    baseline = simulate(problem, problem.controls.no_intervention())
    totals = column([graph.objective, *(rule.excess for rule in graph.constraints if rule.kind == Kind.TOTAL)])
    slopes = graph.of_totals([ca.vec(ca.jacobian(totals, symbols(graph.reductions)).T)])(baseline.reductions, 0)
    for item, by_total in zip(graph.reductions, np.reshape(slopes.full(), (totals.numel(), -1)).T, strict=True):
        if item.how == "peak" and (by_total < 0).any():
            raise InputError("a peak() can be minimised or held under a limit, but not pushed up", item.key)
    return baseline


def status_of(problem: Definition, found: Candidate, verdict: Verdict) -> tuple[Status, str]:
    if verdict.verified and found.converged:
        return "optimal", ""
    if verdict.verified:
        return "feasible", NOT_CONFIRMED
    margins = verdict.run.margins
    broken = [rule for rule in problem.graph.constraints if not margins[rule.name].met]
    if broken and not (found.feasible and all(margins[rule.name].time != 0 for rule in broken)):
        sentences = [
            f"Found no policy that keeps {rule.quantity_text} {'under' if rule.sign > 0 else 'over'} "
            f"{number(margin.bound)} ({rule.name}): the closest one found reaches {number(margin.value)}"
            + ("." if margin.time is None else f" {problem.clock.when(margin.time)}.")
            for rule in broken
            for margin in [margins[rule.name]]
        ]
        return "infeasible", " ".join([*sentences, "Ease the limit or widen a control."])
    if broken:
        names = " and ".join(rule.name for rule in broken)
        return (
            "failed",
            f"The simulator finds {names} broken between the optimiser's samples. Try a shorter solver.step.",
        )
    return (
        "failed",
        f"The optimiser and the simulator differ on the objective by {verdict.gap:.2%}. Try a shorter solver.step.",
    )
