"""What a command found, as a plain record for the layers that store and show it."""

from dataclasses import dataclass, field
from typing import Any, Literal

from policyopt.jobs import one_thread
from policyopt.notices import Notice
from policyopt.problem.arrays import Array
from policyopt.problem.controls.policy import Policy
from policyopt.problem.definition import Definition
from policyopt.problem.dynamics.next_generation import next_generation_of
from policyopt.simulation.diagnostics import epidemic_warnings
from policyopt.simulation.run import Run, simulate

REPRODUCTION = "reproduction_number"
Status = Literal["optimal", "feasible", "infeasible", "failed", "interrupted", "simulated"]


@dataclass(frozen=True, eq=False)
class Answer:
    status: Status
    run: Run
    baseline: Run  # no intervention
    warnings: list[Notice]
    method: dict[str, Any]
    verified: bool = False
    reason: str = ""  # why the status is not `optimal`, and what to change
    decisions: dict[str, float] = field(default_factory=dict)
    shares: dict[str, list[float]] = field(default_factory=dict)  # the same in the unit box, for a later start
    prices: dict[str, float] = field(default_factory=dict)
    sensitivities: dict[str, float] = field(default_factory=dict)
    costates: dict[str, Array] = field(default_factory=dict)  # `time` first
    continuous: float | None = None  # for tiers: the optimum with any level between them allowed, and no least stay


def simulate_policy(problem: Definition, policy: Policy) -> Answer:
    run, normal = simulate(problem, policy), problem.controls.no_intervention()
    baseline = run if (run.policy.values == normal.values[0]).all() else simulate(problem, normal)
    return answer_for(problem, "simulated", run, baseline, {"name": "simulation"})


def answer_for(
    problem: Definition, status: Status, run: Run, baseline: Run, method: dict[str, Any], **rest: Any
) -> Answer:
    """Check the run for flaws, and add the reproduction number to both trajectories."""
    if problem.graph.states.infected and REPRODUCTION not in run.trajectory:
        generations = next_generation_of(problem.graph)
        for each in {run, baseline}:
            times, path = each.trajectory["time"], each.watch.path
            with one_thread():
                numbers = generations.reproduction_number(path.members(times), path.inputs(times, "right"), times)
            each.trajectory[REPRODUCTION] = numbers
    return Answer(status, run, baseline, epidemic_warnings(problem, run), method, **rest)
