"""Scenario optimisation with sampling and discarding (Campi and Garatti 2011): one policy for many scenarios.

The policy is then judged on samples that it has not seen.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from policyopt.codegen.jit import in_every_lane
from policyopt.errors import InputError, unknown
from policyopt.integrators.mesh import Mesh, make_mesh
from policyopt.integrators.rollout import Options
from policyopt.interrupts import interrupt_handled
from policyopt.jobs import Jobs, at_most, one_thread, shared_out
from policyopt.optimize.candidate import Candidate
from policyopt.optimize.condensed import slp
from policyopt.optimize.condensed.augmented_lagrangian import Descent
from policyopt.optimize.condensed.multistart import Effort
from policyopt.optimize.condensed.program import ShootingProgram
from policyopt.optimize.condensed.scenarios import ScenarioProgram, tail_mean
from policyopt.optimize.condensed.solver import CondensedSolver
from policyopt.optimize.envelope import prices_of
from policyopt.optimize.optimiser import Optimiser, Solved
from policyopt.optimize.solve import INTERRUPTED, checked_baseline, status_of
from policyopt.optimize.tiers.solver import has_tiers, improved, in_tiers, tiered_optima
from policyopt.optimize.verify import greatest_excess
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
ROOMY = 0.02  # a scenario with this much room under every limit needs no correction
SCENARIO_STREAM, CALIBRATION_STREAM, FRESH_STREAM = 1, 2, 3


@dataclass(frozen=True)
class Plan:
    """What a solve over scenarios is asked for."""

    scenarios: int
    risk: str
    chance: float | None  # None holds the constraints in every scenario
    seed: int


@dataclass(frozen=True, eq=False)
class Robust:
    """One policy for many scenarios, and how it fares on fresh samples."""

    plan: Plan
    answer: Answer  # the objective is the risk, the costs and outcomes are means, and a margin is the least
    scenarios: dict[str, Array]
    fresh: dict[str, Stress]  # of the `robust` policy and the `nominal` optimum, unless it was interrupted


def solve_robustly(problem: Definition, plan: Plan, progress: Progress) -> Robust:
    """The policy that minimises the plan's risk, and keeps the constraints with its chance."""
    if not 1 <= plan.scenarios <= MAX_SCENARIOS:
        raise InputError(f"must be from 1 to {MAX_SCENARIOS}; got {plan.scenarios}", "scenarios", "solve")
    if plan.risk not in RISKS:
        raise InputError(unknown("risk", plan.risk, RISKS), source="solve")
    if plan.chance is not None and not 0 < plan.chance <= 1:
        raise InputError(f"must be above 0 and at most 1, as in 0.9; got {plan.chance:g}", "chance", "solve")
    if problem.controls.ends_freely:
        raise InputError("scenarios need one horizon, since each would end at another time; set it", "horizon")
    with one_thread(), at_most(problem.solver.workers):
        sampler = ParameterSampler(problem)
        baseline = checked_baseline(problem)
        solver = _Solver(sampler, plan, baseline, progress)
        nominal = Optimiser(problem, baseline, plan.seed, progress)
        method = nominal.method | {"form": "condensed", "scenarios": plan.scenarios, "risk": plan.risk}
        continuous = None
        try:
            usual = nominal.solve()[0]
            found, verdict = solver.solve_all(usual)
            if has_tiers(problem.controls):
                continuous = verdict.run.objective if verdict.verified else None
                found, verdict = improved(solver, baseline, in_tiers(problem.controls, found), ())[0]
                rounding = in_tiers(problem.controls, usual)
                usual = tiered_optima(problem, baseline, rounding, (), plan.seed, progress)[0][0]
                solver.simulated(found.policy)
            status, reason = status_of(problem, found, verdict)
            run = verdict.run
            samples = sampler.draw(FRESH, plan.seed, FRESH_STREAM)
            policies = {"robust": run, "nominal": simulate(problem, usual.policy)}
            fresh = {name: Stresser(sampler, one, progress)(samples) for name, one in policies.items()}
            method |= solver.method | {"objective_gap": verdict.gap}
        except KeyboardInterrupt:
            interrupt_handled()
            found = solver.best() or nominal.best()
            found = in_tiers(problem.controls, found, by_program=False) if has_tiers(problem.controls) else found
            status, reason = "interrupted", INTERRUPTED
            run = solver.simulated(found.policy)[0]
            fresh = {}
        table = solver.table()
        answer = answer_for(problem, status, run, solver.simulated(baseline.policy)[0], method, reason, found.named)
    prices = prices_of(problem, found) if status == "optimal" else {}
    answer = replace(answer, verified=status in ("optimal", "feasible"), prices=prices, continuous=continuous)
    return Robust(plan, answer, table, fresh)


def _worth_adding(samples: Array, excess: Array, chance: float) -> Array:
    """Of the mildest samples, which make up the chance with a little to spare, a few that fail badly and lie apart."""
    mildest = np.argsort(excess)[: math.ceil((chance + (1 - chance) / 3) * len(samples))]
    failing = mildest[excess[mildest] > 0]
    places = samples[failing] / (np.ptp(samples, axis=0) + 1e-300)
    apart = np.ones(len(failing))
    chosen = []
    for _ in range(min(ADDED_AT_ONCE, len(failing))):
        chosen.append(int(np.argmax(excess[failing] * apart)))
        apart = np.minimum(apart, np.linalg.norm(places - places[chosen[-1]], axis=1))
    return np.asarray(samples[failing[np.unique(chosen).astype(int)]])


def _figures(problem: Definition, policy: Policy) -> Run:
    return simulate(problem, policy).figures()


class _Solver(CondensedSolver):
    """The condensed solver, on a program that is the same compiled step with each scenario's numbers."""

    moves_steps = False

    def __init__(self, sampler: ParameterSampler, plan: Plan, baseline: Run, progress: Progress) -> None:
        super().__init__(sampler.problem, baseline, plan.seed, progress)
        self._sampler = sampler
        self._plan = plan
        for name, table in sampler.opened().structural.items():
            if table == "controls":
                raise InputError(
                    "sets a control's key, so the scenarios would not share one policy", f"uncertainty.{name}"
                )
        self._scenarios = sampler.draw(plan.scenarios, plan.seed, SCENARIO_STREAM)
        self._problems = [sampler.defined(sample) for sample in self._scenarios]
        self._enforced = np.ones(plan.scenarios, dtype=bool)
        self._runs: list[Run] = []
        self._built: dict[tuple[int, int, str], ShootingProgram] = {}

    def solve_all(self, usual: Candidate) -> Solved:
        """Hold the constraints everywhere, let go of the dearest scenarios, and add others until the chance is met."""
        plan, problem = self._plan, self.problem
        effort = Effort(problem.solver.starts or STARTS)
        chance = plan.chance if plan.chance and problem.graph.constraints else 1.0
        with Jobs(effort.starts // 8, slp.__name__, problem.solver.workers, brief=True) as jobs:
            if chance == 1:
                return self.solve(jobs, effort, [usual])
            search, (best, *_) = self.searched(jobs, effort, [usual])
            self.method = {
                "starts": search.tried,
                "independent_starts": search.independent,
                "starts_at_best": best.starts,
            }
            for _ in range(math.floor((1 - chance) * plan.scenarios + 1e-9)):
                program = search.program
                assert isinstance(program, ScenarioProgram)
                excess = [
                    rows.max()
                    for rows in program.by_scenario(program.evaluate(in_every_lane(best.here.x), 0.0)[1][:, 0])
                ]
                weights = [rows.sum() for rows in program.by_scenario(best.multipliers)]
                self._enforced[np.lexsort((excess, weights, self._enforced))[-1]] = False
                best = self._again(best)
            samples = self._sampler.draw(FRESH, plan.seed, CALIBRATION_STREAM)
            for _ in range(CALIBRATIONS):
                run = simulate(problem, search.program.controls.policy(best.here.x))
                stress = Stresser(self._sampler, run, self.progress)(samples)
                if stress.held.mean() >= chance or best.here.violation > 0.01:
                    break
                shares = [
                    -margins / self.scales.constraints[name] for name, margins in stress.totals["margins"].items()
                ]
                more = _worth_adding(samples, np.max(shares, axis=0), chance)
                self._scenarios = np.vstack([self._scenarios, more])
                self._problems += [self._sampler.defined(sample) for sample in more]
                self._enforced = np.append(self._enforced, np.ones(len(more), dtype=bool))
                best = self._again(best)
            return self.finished([best])

    def simulated(self, policy: Policy) -> tuple[Run, Iterable[Run | None]]:
        """The run under the stated parameters, with the figures of all the scenarios, and each pressed one's own."""
        calls = [partial(_figures, problem, policy) for problem in self._problems]
        self._runs = [run for _, run in sorted(shared_out(calls, len(calls) // 4))]
        counted = self._runs[: self._plan.scenarios]
        enforced = [run for run, kept in zip(self._runs, self._enforced, strict=True) if kept]
        risk = tail_mean(np.array([[run.objective] for run in counted]), RISKS[self._plan.risk])[0]
        run = replace(
            simulate(self.problem, policy),
            objective=float(risk[0]),
            costs={name: float(np.mean([run.costs[name] for run in counted])) for name in counted[0].costs},
            outcomes={name: float(np.mean([run.outcomes[name] for run in counted])) for name in counted[0].outcomes},
            margins={
                name: min((run.margins[name] for run in enforced), key=lambda margin: margin.margin)
                for name in counted[0].margins
            },
        )
        pressed = self._enforced & [greatest_excess(one, self.scales.constraints) > -ROOMY for one in self._runs]
        pairs = zip(self._problems, pressed, strict=True)
        return run, (simulate(problem, policy) if needed else None for problem, needed in pairs)

    def table(self) -> dict[str, Array]:
        """Each scenario's values and figures, under the policy that was last simulated."""
        columns = dict(zip(self._sampler.names, self._scenarios.T, strict=True))
        columns |= {"in_objective": np.arange(len(self._runs)) < self._plan.scenarios, "enforced": self._enforced}
        columns["objective"] = self.problem.sign * np.array([run.objective for run in self._runs])
        margins = {name: [run.margins[name].margin for run in self._runs] for name in self._runs[0].margins}
        return columns | {f"margins.{name}": np.array(column) for name, column in margins.items()}

    def program(self, controls: Controls, mesh: Mesh, options: Options) -> ScenarioProgram:
        self.progress("compiling")

        each = []
        for index, problem in enumerate(self._problems):
            key = (index, mesh.halvings, options.integrator.name if options.integrator else "")
            if key not in self._built:  # a scenario's delays and pulses have a mesh of their own
                own = make_mesh(problem, controls, mesh.halvings)
                self._built[key] = ShootingProgram(problem.parametric, controls, own, self.scales, options)
            built = self._built[key]
            each.append(built if built.controls is controls else built.with_controls(controls))
        return ScenarioProgram(each, self._plan.scenarios, self._enforced, RISKS[self._plan.risk])

    def _again(self, best: Descent) -> Descent:
        """The bottom of the same basin, now that the scenarios have changed."""
        assert self.multistart is not None
        program = self.multistart.program
        return self.settled(self.program(program.controls, program.mesh, Options()), best.here.x)
