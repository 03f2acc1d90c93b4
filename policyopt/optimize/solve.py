"""Find the best policy, and say how far the answer can be trusted."""

from dataclasses import asdict

import casadi as ca
import numpy as np

from policyopt.errors import InputError
from policyopt.jobs import one_thread
from policyopt.optimize.forms import Optimiser
from policyopt.optimize.found import Found
from policyopt.optimize.ipopt import check_backend
from policyopt.optimize.lessons import lessons_of
from policyopt.optimize.verify import Verdict
from policyopt.problem.definition import Definition
from policyopt.problem.graph import column, symbols
from policyopt.problem.values import Kind
from policyopt.progress import Progress
from policyopt.simulation.answer import Answer, Status, answer_for
from policyopt.simulation.flaws import Notice
from policyopt.simulation.run import Run, simulate
from policyopt.wording import number

NO_DERIVATIVE = Notice(
    "no-derivative",
    "There are no costates or sensitivities. They need the continuous scheme, no feedback rule, and an optimum that "
    "stays off the corners of min() and max(). For a soft limit, overflow() does give them.",
)


def optimise(problem: Definition, seed: int, progress: Progress) -> Answer:
    with one_thread():
        baseline = checked_baseline(problem)
        check_backend(problem.solver)
        optimiser = Optimiser(problem, baseline, seed, progress)
        try:
            found, verdict = optimiser.solve()
        except KeyboardInterrupt:
            found = optimiser.best()
            reason = "Stopped by Ctrl-C. This is the best policy found by then."
            run = simulate(problem, found.policy)
            return answer_for(
                problem, "interrupted", run, baseline, optimiser.method, reason=reason, decisions=found.named
            )
        status, reason = _status(problem, found, verdict)
        progress("costates and sensitivities")
        lessons = lessons_of(problem, found, verdict.run) if status == "optimal" else None
        answer = answer_for(
            problem,
            status,
            verdict.run,
            baseline,
            optimiser.method | {"objective_gap": verdict.gap},
            verified=verdict.verified,
            reason=reason,
            decisions=found.named,
            **(asdict(lessons) if lessons else {}),
        )
        if lessons and not lessons.costates:
            answer.warnings.append(NO_DERIVATIVE)
        return answer


def checked_baseline(problem: Definition) -> Run:
    """The run with no intervention, for a problem that there is any sense in optimising."""
    graph = problem.graph
    if not problem.controls.size:
        raise InputError("there is nothing to choose, since every control is fixed; `simulate` prices a fixed policy")
    if not (graph.costs or problem.minimize):
        raise InputError("there is nothing to minimise; add a cost under [costs], or state `minimize`")
    baseline = simulate(problem, problem.controls.no_intervention())
    totals = column([graph.objective, *(rule.excess for rule in graph.constraints if rule.kind == Kind.TOTAL)])
    slopes = graph.of_totals([ca.vec(ca.jacobian(totals, symbols(graph.reductions)).T)])(baseline.reductions, 0)
    for item, by_total in zip(graph.reductions, np.reshape(slopes.full(), (totals.numel(), -1)).T, strict=True):
        if item.how == "peak" and (by_total < 0).any():
            raise InputError("a peak() can be minimised or held under a limit, but not pushed up", item.key)
    return baseline


def _status(problem: Definition, found: Found, verdict: Verdict) -> tuple[Status, str]:
    if verdict.verified and found.converged:
        return "optimal", ""
    if verdict.verified:
        return "feasible", "IPOPT did not confirm that this is a local optimum. Another seed or more solver.starts may."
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
