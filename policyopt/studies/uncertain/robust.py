"""Scenario optimisation with sampling and discarding (Campi and Garatti 2011): one policy for many scenarios.

The policy is then judged on samples that it has not seen.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from policyopt.errors import InputError
from policyopt.integrators.base import Integrator
from policyopt.integrators.mesh import Mesh, make_mesh
from policyopt.integrators.rollout import Options
from policyopt.interrupts import interrupt_handled
from policyopt.jobs import at_most, one_thread, shared_out
from policyopt.optimize import condensed
from policyopt.optimize.candidate import Candidate
from policyopt.optimize.envelope import prices_of
from policyopt.optimize.local.descent import Descent
from policyopt.optimize.local.runner import Incumbent, Runner, jobs_for
from policyopt.optimize.method import Method
from policyopt.optimize.optimiser import Optimiser
from policyopt.optimize.search.challengers import unbeaten
from policyopt.optimize.settings import STARTS_IF_VERY_LARGE, SearchSettings
from policyopt.optimize.solve import INTERRUPTED, checked_baseline, status_of
from policyopt.optimize.subject import Subject
from policyopt.optimize.tiers.solver import has_tiers, improved, in_tiers, tiered_optima
from policyopt.optimize.verify import Solved, greatest_excess
from policyopt.problem.arrays import Array
from policyopt.problem.controls.policy import Policy
from policyopt.problem.definition import Definition
from policyopt.progress import Progress
from policyopt.shooting.program import ShootingProgram
from policyopt.shooting.scenarios import ScenarioProgram, Scenarios
from policyopt.simulation.answer import Answer, answer_for
from policyopt.simulation.ode import RELATIVE_TOLERANCE
from policyopt.simulation.run import Run, simulate
from policyopt.studies.uncertain.hedge import (
    CALIBRATION_STREAM,
    FRESH,
    FRESH_STREAM,
    RISKS,
    SCENARIO_STREAM,
    Hedge,
    figures_by_scenario,
    most_discarded,
)
from policyopt.studies.uncertain.sampling import ParameterSampler
from policyopt.studies.uncertain.stress import Stress, Stresser

MOST_CALIBRATIONS = 5  # rounds of adding scenarios, until the constraints hold often enough
ADDED_AT_ONCE = 5
MOST_WORK_TO_VARY = 1e8  # operations in all the scenarios. Above it, the search skips variations of its best policies
AMPLE_MARGIN = 0.02  # a scenario with this much room under every limit needs no correction


@dataclass(frozen=True, eq=False)
class Robust:
    """One policy for many scenarios, and how it fares on fresh samples."""

    hedge: Hedge
    answer: Answer  # the objective is the risk, the costs and outcomes are means, and a margin is the least
    scenarios: dict[str, Array]
    fresh: dict[str, Stress]  # of the `robust` policy and the `nominal` optimum, unless it was interrupted


def solve_robustly(problem: Definition, hedge: Hedge, progress: Progress) -> Robust:
    """The policy that minimises the hedge's risk, and keeps the constraints with its chance."""
    hedge.check(problem, "solve")
    with one_thread(), at_most(problem.solver.workers):
        sampler = ParameterSampler(problem)
        baseline = checked_baseline(problem)
        subject = _ScenarioSubject(sampler, hedge, baseline, progress)
        nominal = Optimiser(problem, baseline, hedge.seed, progress)
        incumbent = Incumbent()
        method = Method().details(problem) | {"scenarios": hedge.scenarios, "risk": hedge.risk}
        continuous = None
        try:
            nominal_optimum = nominal.solve().found
            solved = _optimise(subject, nominal_optimum, incumbent)
            method |= solved.method.details(problem)
            if has_tiers(problem.controls):
                continuous = solved.objective if solved.verified else None
                subject.controls = problem.controls
                solved = improved(subject, baseline, in_tiers(problem.controls, solved.found), (), hedge.seed)[0]
                rounding = in_tiers(problem.controls, nominal_optimum)
                nominal_optimum = tiered_optima(problem, baseline, rounding, (), hedge.seed, progress)[0].found
            status, reason = status_of(problem, solved)
            found, run = solved.found, solved.run
            samples = sampler.draw(FRESH, hedge.seed, FRESH_STREAM)
            policies = {"robust": run, "nominal": simulate(problem, nominal_optimum.policy)}
            fresh = {name: Stresser(sampler, one, progress)(samples) for name, one in policies.items()}
            method |= {"objective_gap": solved.verdict.gap, "confirmed_by": found.confirmed_by or None}
        except KeyboardInterrupt:
            interrupt_handled()
            found = incumbent.candidate or nominal.best()
            found = in_tiers(problem.controls, found, by_program=False) if has_tiers(problem.controls) else found
            status = "interrupted"
            reason = INTERRUPTED
            run = subject.simulated(found.policy)[0]
            fresh = {}
        answer = answer_for(problem, status, run, subject.simulated(baseline.policy)[0], method, reason, found.named)
        table = subject.table(run)
    prices = prices_of(problem, found) if status == "optimal" else {}
    answer = replace(answer, verified=status in ("optimal", "feasible"), prices=prices, continuous=continuous)
    return Robust(hedge, answer, table, fresh)


def _optimise(subject: "_ScenarioSubject", nominal_optimum: Candidate, incumbent: Incumbent) -> Solved:
    """Enforce the constraints in every scenario, discard the costliest, and add others until the chance is met."""
    hedge = subject.hedge
    problem = subject.problem
    settings = SearchSettings(problem.solver.starts or STARTS_IF_VERY_LARGE)
    chance = hedge.chance if hedge.chance and problem.graph.constraints else 1.0
    with jobs_for(settings.starts, problem) as jobs:
        runner = Runner(jobs, subject.progress, incumbent)
        built = condensed.compiled(subject, hedge.seed, with_draft=settings.starts > 1)
        if built.program.operations > MOST_WORK_TO_VARY and problem.solver.starts is None:
            settings = SearchSettings(settings.finalists, varies=False)
        result = condensed.searched(built, [nominal_optimum], settings, hedge.seed, runner)
        if chance == 1:
            return _try_challengers(result.built, condensed.concluded(result, runner), runner)
        runner = replace(runner, least_scale=result.search.least_scale)
        program = result.built.program
        best = result.search.finalists[0]
        assert isinstance(program, ScenarioProgram)
        for _ in range(most_discarded(chance, hedge.scenarios)):
            subject.discard_costliest(program, best)
            program, best = _reoptimise(subject.program(program.mesh), best, runner)
        samples = subject.sampler.draw(FRESH, hedge.seed, CALIBRATION_STREAM)
        for _ in range(MOST_CALIBRATIONS):
            run = simulate(problem, program.controls.policy(best.here.x))
            stress = Stresser(subject.sampler, run, subject.progress)(samples)
            if stress.held.mean() >= chance or best.here.violation > 0.01:
                break
            shares = [-margins / subject.scales.constraints[name] for name, margins in stress.totals["margins"].items()]
            subject.add(_worth_adding(samples, np.max(shares, axis=0), chance))
            program, best = _reoptimise(subject.program(program.mesh), best, runner)
        built = condensed.Compiled(subject, program)
        solved = condensed.finished(built, [best], runner)
        return _try_challengers(built, replace(solved, method=solved.method.after(result.method)), runner)


def _try_challengers(built: condensed.Compiled, solved: Solved, runner: Runner) -> Solved:
    subject = built.subject
    assert isinstance(subject, _ScenarioSubject)
    tightest = subject.tightest(solved.run) if solved.run.feasible and solved.run.margins else []

    def simulated(policy: Policy, rtol: float) -> Run:
        """Most challengers break a constraint in one of a few scenarios, and then need no more."""
        runs = (_figures(problem, policy, rtol) for problem in tightest)
        return next((run for run in runs if not run.feasible), None) or subject.simulated(policy, rtol)[0]

    go_on = partial(condensed.finished_from, built, runner=runner)
    found = unbeaten(subject.problem, solved, simulated, go_on, {}, runner.progress)
    return replace(found, method=found.method.after(solved.method))


def _reoptimise(program: ScenarioProgram, best: Descent, runner: Runner) -> tuple[ScenarioProgram, Descent]:
    """The local optimum near `best`, after the scenarios have changed."""
    runner.incumbent.point = None  # it was the best for other scenarios
    descent = Descent.warm(program.point(best.here.x), np.zeros(program.rows))
    for _ in range(2):
        descent = runner.finish(program, descent, "adjusting").restarted()
    return program, descent


def _worth_adding(samples: Array, excess: Array, chance: float) -> Array:
    """A few samples to add as scenarios: they exceed the limits by a lot, and are far from each other.

    The most extreme samples are left out, since the chance allows the policy to fail in those.
    """
    mildest = np.argsort(excess)[: math.ceil((chance + (1 - chance) / 3) * len(samples))]
    failing = mildest[excess[mildest] > 0]
    places = samples[failing] / (np.ptp(samples, axis=0) + 1e-300)
    apart = np.ones(len(failing))
    chosen = []
    for _ in range(min(ADDED_AT_ONCE, len(failing))):
        chosen.append(int(np.argmax(excess[failing] * apart)))
        apart = np.minimum(apart, np.linalg.norm(places - places[chosen[-1]], axis=1))
    return np.asarray(samples[failing[np.unique(chosen).astype(int)]])


def _figures(problem: Definition, policy: Policy, rtol: float) -> Run:
    return simulate(problem, policy, rtol).figures()


class _ScenarioSubject(Subject):
    """The problem over scenarios, which share one compiled step. Added scenarios count for the constraints only."""

    takes_any_mesh = False

    def __init__(self, sampler: ParameterSampler, hedge: Hedge, baseline: Run, progress: Progress) -> None:
        super().__init__(sampler.problem, baseline, progress)
        self.sampler = sampler
        self.hedge = hedge
        for name, table in sampler.opened().structural.items():
            if table == "controls":
                raise InputError(
                    "sets a control's key, so the scenarios would not share one policy", f"uncertainty.{name}"
                )
        self._samples = sampler.draw(hedge.scenarios, hedge.seed, SCENARIO_STREAM)
        self._problems = [sampler.defined(sample) for sample in self._samples]
        self._enforced = np.ones(hedge.scenarios, dtype=bool)
        self._runs: dict[Policy, list[Run]] = {}
        self._built: dict[tuple[object, ...], ShootingProgram] = {}

    def add(self, samples: Array) -> None:
        self._samples = np.vstack([self._samples, samples])
        self._problems += [self.sampler.defined(sample) for sample in samples]
        self._enforced = np.append(self._enforced, np.ones(len(samples), dtype=bool))

    def discard_costliest(self, program: ScenarioProgram, best: Descent) -> None:
        """Stop enforcing the constraints in the scenario in which they cost most."""
        excess = [rows.max() for rows in program.by_scenario(program.evaluate(best.here.x).excess)]
        weights = [rows.sum() for rows in program.by_scenario(best.multipliers)]
        self._enforced[np.lexsort((excess, weights, self._enforced))[-1]] = False

    def simulated(self, policy: Policy, rtol: float = RELATIVE_TOLERANCE) -> tuple[Run, Iterable[Run | None]]:
        """The run with its figures taken over all the scenarios, and the run of each scenario near a limit."""
        calls = [partial(_figures, problem, policy, rtol) for problem in self._problems]
        runs = [run for _, run in sorted(shared_out(calls, len(calls) // 4))]
        run = self.hedge.together(simulate(self.problem, policy, rtol), runs, self._enforced)
        self._runs[run.policy] = runs
        near_limit = self._enforced & [greatest_excess(one, self.scales.constraints) > -AMPLE_MARGIN for one in runs]
        pairs = zip(self._problems, near_limit, strict=True)
        return run, (simulate(problem, policy, rtol) if needed else None for problem, needed in pairs)

    def tightest(self, run: Run) -> list[Definition]:
        """The few enforced scenarios with the least room, in a run that was `simulated`."""
        excess = np.array([greatest_excess(one, self.scales.constraints) for one in self._runs[run.policy]])
        places = [place for place in np.argsort(-excess, kind="stable") if self._enforced[place]]
        return [self._problems[place] for place in places[: len(places) // 4]]

    def table(self, run: Run) -> dict[str, Array]:
        """Each scenario's values and figures, in a run that was `simulated`."""
        runs = self._runs[run.policy]
        in_objective: dict[str, Any] = {"in_objective": np.arange(len(runs)) < self.hedge.scenarios}
        figures = figures_by_scenario(self.problem, runs, self._enforced)
        return self.sampler.named(self._samples) | in_objective | figures

    def program(self, mesh: Mesh, integrator: Integrator | None = None) -> ScenarioProgram:
        self.progress("compiling")
        each = []
        for index, problem in enumerate(self._problems):
            key = (index, mesh.halvings, mesh.stiff, integrator)
            if key not in self._built:  # a scenario's delays and pulses have a mesh of their own
                own = make_mesh(problem, self.controls, mesh.halvings).as_stable_as(mesh)
                self._built[key] = ShootingProgram.of(
                    problem.differentiable, self.controls, own, self.scales, Options(integrator)
                )
            built = self._built[key]
            each.append(built if built.controls is self.controls else built.with_controls(self.controls))
        weights = (np.arange(len(each)) < self.hedge.scenarios) / self.hedge.scenarios
        return ScenarioProgram(each, Scenarios(weights, RISKS[self.hedge.risk], self._enforced.copy()))
