"""What a command found, as plain records for the layers that store and show it."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from policyopt.errors import SimulationError
from policyopt.notices import Notice
from policyopt.problem.arrays import Array
from policyopt.problem.controls.policy import Knots, Policy
from policyopt.problem.definition import Definition
from policyopt.simulation.diagnostics import epidemic_warnings
from policyopt.simulation.run import REPRODUCTION, Run, reproduction_numbers, simulate

Status = Literal["optimal", "feasible", "infeasible", "failed", "interrupted", "simulated"]
Details = dict[str, Any]
"""How an answer was made, as `summary.json` has it. The keys differ from one command to another."""


@dataclass(frozen=True, eq=False)
class PontryaginCheck:
    """How far a policy is from minimising the Hamiltonian at every moment."""

    savings: dict[str, float]  # the share of the objective that short changes of each channel promise, to first order
    switching: dict[str, Array]  # `time`, and then the Hamiltonian's derivative in each channel
    unchecked: list[str]  # the channels for which the check could not be made
    better: dict[str, Knots]  # each checked channel's path with those changes

    @property
    def saving(self) -> float:
        return sum(self.savings.values())


@dataclass(frozen=True, eq=False)
class Alternative:
    """A verified policy of another kind, which costs little more than the best."""

    run: Run
    decisions: dict[str, float]


@dataclass(frozen=True, eq=False)
class TimingRestriction:
    """The user's keys that restrict the timing of measures, and the objective of a feasible policy without them."""

    keys: list[str]
    objective: float


@dataclass(frozen=True, eq=False)
class Answer:
    """One policy's run beside that of no intervention, with all that is known about it."""

    status: Status
    run: Run
    baseline: Run  # no intervention
    warnings: list[Notice]
    method: Details
    verified: bool = False
    reason: str = ""  # why the status is not `optimal`, and what to change
    decisions: dict[str, float] = field(default_factory=dict)
    shares: dict[str, list[float]] = field(default_factory=dict)  # the same in the unit box, for a later start
    prices: dict[str, float] = field(default_factory=dict)
    sensitivities: dict[str, float] = field(default_factory=dict)
    slight: list[str] = field(default_factory=list)  # parameters whose sensitivity is too small to measure
    costates: dict[str, Array] = field(default_factory=dict)  # `time` first
    continuous: float | None = None  # for tiers: the optimum with any level between them allowed, and no least stay
    pontryagin: PontryaginCheck | None = None
    alternatives: list[Alternative] = field(default_factory=list)
    held_back: TimingRestriction | None = None
    ended: Definition | None = None  # where the horizon is chosen: the problem that stops there, as the runs do

    def named_alternatives(self) -> dict[str, Alternative]:
        """The alternatives by the names of their tables. The answer itself counts as the first optimum."""
        return {f"optimum-{rank}": other for rank, other in enumerate(self.alternatives, start=2)}


def simulate_policy(problem: Definition, policy: Policy) -> Answer:
    """The answer for a given policy."""
    run = simulate(problem, policy)
    normal = problem.controls.no_intervention()
    baseline = run if (run.policy.values == normal.values[0]).all() else simulate(problem, normal)
    return answer_for(problem, "simulated", run, baseline, {"name": "simulation"})


def answer_for(
    problem: Definition,
    status: Status,
    run: Run,
    baseline: Run,
    method: Details,
    reason: str = "",
    decisions: dict[str, float] | None = None,
) -> Answer:
    """An answer with the run's diagnostics, and with the reproduction number added to both trajectories."""
    ended = None
    if problem.controls.ends_freely:
        ended = problem = problem.ended_by(run.policy)
        idle = run is baseline
        run = simulate(problem, run.policy)
        baseline = run if idle else simulate(problem, baseline.policy)
    for each in {run, baseline}:
        if REPRODUCTION not in each.trajectory:
            numbers = reproduction_numbers(each.watch, each.trajectory["time"])
            if numbers is not None:
                each.trajectory[REPRODUCTION] = numbers
    _check_formula(run)
    decided = problem.controls.decided(run.policy) | (decisions or {})
    warnings = epidemic_warnings(problem, run)
    return Answer(status, run, baseline, warnings, method, reason=reason, decisions=decided, ended=ended)


def _check_formula(run: Run) -> None:
    """Check the `reproduction_number` of expressions, which is found by iteration, against the exact one."""
    graph = run.watch.graph
    if graph.reproduction is not None:
        own = run.trajectory["time"] >= graph.initial.time
        formula = run.watch.at([graph.reproduction], run.trajectory["time"][own])[:, 0]
        exact = run.trajectory[REPRODUCTION][own]
        if (np.abs(formula - exact) > 5e-4 * np.abs(exact)).any():
            raise SimulationError(
                "reproduction_number cannot be computed accurately enough to use in an expression, because groups that "
                "rarely meet have almost the same reproduction number. Write a formula for each group instead"
            )
