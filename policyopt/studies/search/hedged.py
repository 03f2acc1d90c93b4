"""The winner of a search over scenarios: chosen on further samples, simulated, and then tried on fresh ones."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from policyopt.errors import SimulationError
from policyopt.optimize.candidate import Candidate
from policyopt.optimize.verify import Verdict, judge
from policyopt.problem.arrays import Array, Flags
from policyopt.problem.constraints import CONSTRAINT_TOLERANCE
from policyopt.problem.controls.policy import Policy
from policyopt.problem.definition import Definition
from policyopt.simulation.answer import Answer, Details, Status, answer_for
from policyopt.simulation.run import Run, simulate
from policyopt.studies.search.scenarios import ScenarioSimulator
from policyopt.studies.search.winners import NONE_SIMULATED
from policyopt.studies.uncertain.hedge import CALIBRATION_STREAM, FRESH, FRESH_STREAM, Hedge, figures_by_scenario

CALIBRATED_TRIALS = 48  # spread from the best down, and tried on further samples
CALIBRATION_SAMPLES = 256
MOST_SIMULATED = 3  # trials


@dataclass(frozen=True, eq=False)
class Hedged:
    """The policy that a search chose for many scenarios, and how it fares on fresh samples."""

    hedge: Hedge
    answer: Answer  # the objective is the risk, the costs and outcomes are means, and a margin is the least enforced
    scenarios: dict[str, Array]
    fresh_objectives: Array
    fresh_broken: dict[str, Flags]


class _Checked(NamedTuple):
    """A trial, as the simulator finds it over the scenarios."""

    z: Array
    found: Candidate
    table: dict[str, Array]
    verdict: Verdict


def best_over_scenarios(
    problem: Definition, simulator: ScenarioSimulator, ranked: Array, baseline: Run, method: Details
) -> Hedged:
    """The best of the `ranked` decisions that keeps the constraints often enough in samples it was not tuned on."""
    hedge = simulator.hedge
    sampler = simulator.sampler
    problems = [sampler.defined(sample) for sample in simulator.samples]
    tried = []
    for z in _shortlist(simulator, ranked)[:MOST_SIMULATED]:
        found = Candidate.at(problem.controls, z)
        try:
            run, table = _simulate_scenarios(problem, problems, simulator, found.policy)
        except SimulationError:
            continue
        claimed = simulator(z[None])
        verdict = judge(run, claimed.totals[0, 0], abs(baseline.objective))
        tried.append(_Checked(z, found, table, verdict))
        if verdict.verified or (claimed.excess > 0).any():
            break
    if not tried:
        raise SimulationError(NONE_SIMULATED)
    z, found, table, verdict = tried[-1] if tried[-1].verdict.verified else tried[0]
    status: Status = "feasible"
    reason = "It is not known to be a local optimum: a search over scenarios does not polish its trials."
    if not verdict.run.feasible:
        status = "infeasible"
        reason = "No trial keeps the constraints in enough scenarios. Try more trials, wider ranges, or a lower chance."
    elif not verdict.agrees:
        status = "failed"
        reason = (
            f"The search and the simulator differ on the objective by {verdict.gap:.2%}. Try a shorter solver.step."
        )
    method = method | {"scenarios": hedge.scenarios, "risk": hedge.risk, "steps": simulator.mesh.steps}
    method |= {"best_trial": problem.sign * verdict.run.objective}
    method |= {"objective_gap": verdict.gap, "spot_check_gap": verdict.gap}
    idle, _ = _simulate_scenarios(problem, problems, simulator, problem.controls.no_intervention())
    answer = answer_for(problem, status, verdict.run, idle, method, reason, found.named)
    fresh = simulator.each(z, simulator.resolved(sampler.draw(FRESH, hedge.seed, FRESH_STREAM)))
    broken = dict(zip(verdict.run.margins, _broken(simulator, fresh.excess).T, strict=True))
    answer = replace(answer, verified=status == "feasible", shares=found.shares)
    return Hedged(hedge, answer, table, fresh.totals[:, 0], broken)


def _shortlist(simulator: ScenarioSimulator, ranked: Array) -> list[Array]:
    """The trials worth simulating. The best may be overfitted to their scenarios, so others are tried too."""
    hedge = simulator.hedge
    places = np.unique(np.geomspace(1, len(ranked), CALIBRATED_TRIALS).round().astype(int)) - 1
    best = list(ranked[places])
    if hedge.chance is None or not len(simulator.sizes):
        return best
    further = simulator.resolved(simulator.sampler.draw(CALIBRATION_SAMPLES, hedge.seed, CALIBRATION_STREAM))
    held: list[Array] = []
    for z in best:
        if (simulator(z[None]).excess > 0).any() or len(held) == MOST_SIMULATED:
            break
        if _broken(simulator, simulator.each(z, further).excess).any(axis=1).mean() <= 1 - hedge.chance:
            held.append(z)
    return held or best


def _broken(simulator: ScenarioSimulator, excess: Array) -> Flags:
    return np.asarray(~(excess <= CONSTRAINT_TOLERANCE * simulator.sizes))


def _simulate_scenarios(
    problem: Definition, problems: list[Definition], simulator: ScenarioSimulator, policy: Policy
) -> tuple[Run, dict[str, Array]]:
    """A policy's run with its figures taken over all the scenarios, and a table with a row for each scenario."""
    runs = [simulate(one, policy).figures() for one in problems]
    enforced = simulator.enforced(np.array([[-margin.margin for margin in one.margins.values()] for one in runs]))
    table = simulator.sampler.named(simulator.samples)
    together = simulator.hedge.together(simulate(problem, policy), runs, enforced)
    return together, table | figures_by_scenario(problem, runs, enforced)
