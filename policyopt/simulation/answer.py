"""What a command found, as a plain record for the layers that store and show it."""

from dataclasses import dataclass, field
from typing import Any, Literal

from policyopt.problem.definition import Definition
from policyopt.problem.policy import Policy
from policyopt.simulation.flaws import Notice, epidemic_warnings
from policyopt.simulation.run import Run, simulate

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
    prices: dict[str, float] = field(default_factory=dict)

    @property
    def command(self) -> str:
        return "simulate" if self.status == "simulated" else "solve"


def price_policy(problem: Definition, policy: Policy) -> Answer:
    run, normal = simulate(problem, policy), problem.controls.no_intervention()
    baseline = run if (policy.values == normal.values[0]).all() else simulate(problem, normal)
    return Answer("simulated", run, baseline, epidemic_warnings(problem, run), {"name": "simulation"})
