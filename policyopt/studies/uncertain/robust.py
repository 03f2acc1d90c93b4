"""Find one policy for many scenarios, and judge it in worlds that it has not seen."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from policyopt.codegen.jit import in_every_lane
from policyopt.errors import InputError, unknown
from policyopt.integrators.mesh import make_mesh
from policyopt.interrupts import interrupt_handled
from policyopt.jobs import Jobs, one_thread
from policyopt.optimize.candidate import Candidate
from policyopt.optimize.condensed import slp
from policyopt.optimize.condensed.program import Program
from policyopt.optimize.condensed.scenarios import ScenarioProgram, tail_mean
from policyopt.optimize.condensed.solver import CondensedSolver
from policyopt.optimize.forms import Optimiser
from policyopt.optimize.solve import checked_baseline, status_of
from policyopt.optimize.tiers.solver import has_tiers
from policyopt.problem.arrays import Array
from policyopt.problem.controls.channels import Controls
from policyopt.problem.controls.policy import Policy
from policyopt.problem.definition import Definition
from policyopt.progress import Progress
from policyopt.simulation.answer import Answer, answer_for
from policyopt.simulation.run import Run, simulate
from policyopt.studies.uncertain.sampling import ParameterSampler
from policyopt.studies.uncertain.stress import Stress, Stresser

RISKS = {"mean": 1.0, "cvar": 0.1, "worst": 0.0}
"""The worst share of the scenarios whose mean each one minimises."""
MAX_SCENARIOS, STARTS, FRESH, CALIBRATIONS = 256, 16, 1_000, 5
ADDED_AT_ONCE = 5
SCENARIO_STREAM, CALIBRATION_STREAM, FRESH_STREAM = 1, 2, 3


@dataclass(frozen=True)
class Plan:
    scenarios: int
    risk: str
    chance: float | None  # None holds the constraints in every scenario
    seed: int


@dataclass(frozen=True, eq=False)
class Robust:
    plan: Plan
    answer: Answer  # the objective is the risk, the costs and outcomes are means, and a margin is the least
    scenarios: dict[str, Array]
    fresh: dict[str, Stress]  # of the `robust` policy and the `nominal` optimum, unless it was interrupted


def solve_robustly(problem: Definition, plan: Plan, progress: Progress) -> Robust:
    if not 1 <= plan.scenarios <= MAX_SCENARIOS:
        raise InputError(f"must be from 1 to {MAX_SCENARIOS}; got {plan.scenarios}", "scenarios", "solve")
    if plan.risk not in RISKS:
        raise InputError(unknown("risk", plan.risk, RISKS), source="solve")
    if plan.chance is not None and not 0 < plan.chance <= 1:
        raise InputError(f"must be above 0 and at most 1, as in 0.9; got {plan.chance:g}", "chance", "solve")
    if has_tiers(problem.controls):
        raise InputError("tiers cannot be solved over scenarios; solve them as they are, and `stress` the result")
    with one_thread():
        worlds, baseline = ParameterSampler(problem), checked_baseline(problem)
        solver, nominal = _Solver(worlds, plan, baseline, progress), Optimiser(problem, baseline, plan.seed, progress)
        method: dict[str, Any] = nominal.method | {"form": "condensed", "scenarios": plan.scenarios, "risk": plan.risk}
        try:
            usual = nominal.solve()[0]
            found, verdict = solver.solve_all(usual)
            status, reason = status_of(problem, found, verdict)
            samples, run = worlds.draw(FRESH, plan.seed, FRESH_STREAM), verdict.run
            policies = {"robust": run, "nominal": simulate(problem, usual.policy)}
            fresh = {name: Stresser(worlds, one, progress)(samples) for name, one in policies.items()}
            method |= solver.method | {"objective_gap": verdict.gap}
        except KeyboardInterrupt:
            interrupt_handled()
            found, fresh = solver.best() or nominal.best(), {}
            status, reason, run = (
                "interrupted",
                "Stopped by Ctrl-C. This is the best policy found by then.",
                solver.simulated(found.policy),
            )
        table, prices = (
            solver.table(),
            {name: float(p.weights.sum()) for name, p in found.pressures.items() if isinstance(name, str)},
        )
        keys: dict[str, Any] = {
            "verified": status in ("optimal", "feasible"),
            "reason": reason,
            "decisions": found.named,
        }
        answer = answer_for(
            problem,
            status,
            run,
            solver.simulated(baseline.policy),
            method,
            prices=prices if status == "optimal" else {},
            **keys,
        )
    return Robust(plan, answer, table, fresh)


def _worth_adding(samples: Array, excess: Array, chance: float) -> Array:
    """Of the mildest samples, which make up the chance with a little to spare, a few that fail badly and lie apart."""
    mildest = np.argsort(excess)[: math.ceil((chance + (1 - chance) / 3) * len(samples))]
    failing = mildest[excess[mildest] > 0]
    places, apart, chosen = samples[failing] / (np.ptp(samples, axis=0) + 1e-300), np.ones(len(failing)), []
    for _ in range(min(ADDED_AT_ONCE, len(failing))):
        chosen.append(int(np.argmax(excess[failing] * apart)))
        apart = np.minimum(apart, np.linalg.norm(places - places[chosen[-1]], axis=1))
    return np.asarray(samples[failing[np.unique(chosen).astype(int)]])


class _Solver(CondensedSolver):
    def __init__(self, worlds: ParameterSampler, plan: Plan, baseline: Run, progress: Progress) -> None:
        super().__init__(worlds.problem, baseline, plan.seed, progress)
        self._worlds, self._plan, self._opened = worlds, plan, worlds.opened()
        for name in self._opened.structural:
            raise InputError(
                "sets a delay, a memory's length or a control's key, which scenarios cannot vary", f"uncertainty.{name}"
            )
        self._scenarios = worlds.draw(plan.scenarios, plan.seed, SCENARIO_STREAM)
        worlds.check(self._scenarios)
        self._enforced, self._runs = np.ones(plan.scenarios, dtype=bool), list[Run]()
        self._base: Program

    def solve_all(self, usual: Candidate) -> tuple[Candidate, Any]:
        """Hold the constraints everywhere, let go of the dearest scenarios, and add others until the chance is met."""
        plan, problem = self._plan, self.problem
        starts, chance = problem.solver.starts or STARTS, (plan.chance or 1.0) if problem.graph.constraints else 1.0
        with Jobs(starts // 8, slp.__name__, problem.solver.workers) as jobs:
            if chance == 1:
                return self.solve(jobs, starts, [usual.point_in(problem.controls)])
            best = self.scouted(jobs, starts, [usual.point_in(problem.controls)])[0]
            multistart = self.multistart
            assert multistart is not None
            self.method = {"starts": multistart.tried, "starts_at_best": best.starts}
            for _ in range(math.floor((1 - chance) * plan.scenarios + 1e-9)):
                excess = multistart.program.evaluate(in_every_lane(best.here.x), 0.0)[1][:, 0].reshape(
                    len(self._enforced), -1
                )
                pressure = best.multipliers.reshape(excess.shape).sum(axis=1)
                self._enforced[np.lexsort((excess.max(axis=1), pressure, self._enforced))[-1]] = False
                best = self.settled(self._combined(), best.here.x[: multistart.program.decisions])
            samples = self._worlds.draw(FRESH, plan.seed, CALIBRATION_STREAM)
            for _ in range(CALIBRATIONS):
                z = best.here.x[: multistart.program.decisions]
                stress = Stresser(self._worlds, simulate(problem, problem.controls.policy(z)), self.progress)(samples)
                if stress.held.mean() >= chance or best.here.violation > 0.01:
                    break
                worst = np.max(
                    [-margins / self.scales.constraints[name] for name, margins in stress.totals["margins"].items()],
                    axis=0,
                )
                more = _worth_adding(samples, worst, chance)
                self._scenarios = np.vstack([self._scenarios, more])
                self._enforced = np.append(self._enforced, np.ones(len(more), dtype=bool))
                best = self.settled(self._combined(), z)
            return self.finished(best)

    def simulated(self, policy: Policy) -> Run:
        """The run under the stated parameters, with the figures of all the scenarios."""
        self._runs = [simulate(self._worlds.defined(world), policy).figures() for world in self._scenarios]
        counted = self._runs[: self._plan.scenarios]
        enforced = [run for run, kept in zip(self._runs, self._enforced, strict=True) if kept]
        risk = tail_mean(np.array([[run.objective] for run in counted]), RISKS[self._plan.risk])[0]
        return replace(
            simulate(self.problem, policy),
            objective=float(risk[0]),
            costs={name: float(np.mean([run.costs[name] for run in counted])) for name in counted[0].costs},
            outcomes={name: float(np.mean([run.outcomes[name] for run in counted])) for name in counted[0].outcomes},
            margins={
                name: min((run.margins[name] for run in enforced), key=lambda m: m.margin)
                for name in counted[0].margins
            },
        )

    def table(self) -> dict[str, Array]:
        """Of the policy that was last priced."""
        columns: dict[str, Any] = dict(zip(self._worlds.names, self._scenarios.T, strict=True))
        columns |= {"in_objective": np.arange(len(self._runs)) < self._plan.scenarios, "enforced": self._enforced}
        columns["objective"] = np.array([run.objective for run in self._runs])
        return columns | {
            f"margins.{name}": np.array([run.margins[name].margin for run in self._runs])
            for name in self._runs[0].margins
        }

    def _program(self, controls: Controls, draft: bool = False) -> Program:
        self.progress("compiling")
        graph = self._opened.graph
        base = Program(graph, controls, replace(make_mesh(graph, controls, self.step), draft=draft), self.scales)
        if not draft:
            self._base = base
        return self._combined(base)

    def _combined(self, base: Program | None = None) -> Program:
        values, plan = self._opened.values(self._scenarios), self._plan
        return ScenarioProgram(base or self._base, values, plan.scenarios, self._enforced, RISKS[plan.risk])
