"""Find the best policy, and say how far the answer can be trusted."""

from threadpoolctl import threadpool_limits

from policyopt.errors import InputError
from policyopt.jobs import Jobs, available_cores
from policyopt.optimize import vertices
from policyopt.optimize.condensed import STARTS, CondensedSolver
from policyopt.optimize.machine import LANES
from policyopt.optimize.polish import Polished
from policyopt.optimize.starts import at_rest
from policyopt.optimize.verify import Verdict
from policyopt.problem.definition import Definition
from policyopt.progress import Progress
from policyopt.simulation.answer import Answer, Status
from policyopt.simulation.flaws import epidemic_warnings
from policyopt.simulation.run import Run, simulate
from policyopt.wording import day, number


def optimise(problem: Definition, seed: int, progress: Progress) -> Answer:
    if not problem.controls.size:
        raise InputError("there is nothing to choose, since every control is fixed; `simulate` prices a fixed policy")
    if not (problem.graph.costs or problem.minimize):
        raise InputError("there is nothing to minimise; add a cost under [costs], or state `minimize`")
    widest_field = (problem.solver.starts or STARTS) // 2
    workers = problem.solver.workers or min(available_cores(), widest_field // LANES)
    # The matrices are small, so threads within the linear algebra would only get in the workers' way.
    with Jobs(workers, preload=vertices.__name__) as jobs, threadpool_limits(1):
        baseline = simulate(problem, problem.controls.no_intervention())
        solver = CondensedSolver(problem, baseline, seed, progress)
        try:
            result, verdict = solver.solve(jobs)
        except KeyboardInterrupt:
            result = None
    if result is None:
        return _interrupted(problem, solver, baseline)
    assert solver.scout is not None
    status, reason = _status(problem, result, verdict)
    return Answer(
        status=status,
        run=verdict.run,
        baseline=baseline,
        warnings=epidemic_warnings(problem, verdict.run),
        method=solver.method | {"objective_gap": verdict.gap},
        verified=verdict.verified,
        reason=reason,
        decisions=solver.scout.controls.named(result.point.x),
        prices=solver.prices(result) if status == "optimal" else {},
    )


def _interrupted(problem: Definition, solver: CondensedSolver, baseline: Run) -> Answer:
    controls, z = problem.controls, at_rest(problem.controls)
    if solver.scout is not None and solver.scout.best is not None:
        controls, z = solver.scout.controls, solver.scout.best.x
    run = simulate(problem, controls.policy(z))
    return Answer(
        status="interrupted",
        run=run,
        baseline=baseline,
        warnings=epidemic_warnings(problem, run),
        method=solver.method,
        reason="Stopped by Ctrl-C. This is the best policy found by then.",
        decisions=controls.named(z),
    )


def _status(problem: Definition, result: Polished, verdict: Verdict) -> tuple[Status, str]:
    if verdict.verified and result.converged:
        return "optimal", ""
    if verdict.verified:
        return "feasible", "IPOPT did not confirm that this is a local optimum. Another seed or more solver.starts may."
    if not verdict.agrees:
        return "failed", (
            f"The optimiser and the simulator differ on the objective by {verdict.gap:.2%}. Try a shorter solver.step."
        )
    broken = [rule for rule in problem.graph.constraints if not verdict.run.margins[rule.name].met]
    if result.feasible:
        names = " and ".join(rule.name for rule in broken)
        return (
            "failed",
            f"The simulator finds {names} broken between the optimiser's samples. Try a shorter solver.step.",
        )
    sentences = []
    for rule in broken:
        margin = verdict.run.margins[rule.name]
        when = "" if margin.time is None else f" on day {day(margin.time)}"
        sentences.append(
            f"Found no policy that keeps {rule.quantity_text} {'under' if rule.sign > 0 else 'over'} "
            f"{number(margin.bound)} ({rule.name}): the closest one found reaches {number(margin.value)}{when}."
        )
    return "infeasible", " ".join([*sentences, "Ease the limit or widen a control."])
