"""Run policies under many samples of the parameters, by the compiled step or by the simulator."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import casadi as ca
import numpy as np

from policyopt.errors import SimulationError
from policyopt.integrators.mesh import RESIDUAL_TOLERANCE, make_mesh, refine
from policyopt.integrators.rollout import Options
from policyopt.jobs import Jobs, Shared, shared_out
from policyopt.notices import Notice
from policyopt.problem.arrays import Array, Flags, Symbolic
from policyopt.problem.constraints import CONSTRAINT_TOLERANCE
from policyopt.problem.controls.policy import Policy
from policyopt.problem.expressions.values import Kind, Quantity
from policyopt.problem.graph import Graph
from policyopt.problem.parameters import Resolver
from policyopt.progress import Progress
from policyopt.shooting.batch import simulate_batch
from policyopt.shooting.curves import Curve
from policyopt.shooting.problem import CompiledProblem
from policyopt.simulation.run import Run, counted_from, simulate
from policyopt.studies.uncertain.sampling import ParameterSampler

COMPILED_IN_A_JOB, SIMULATED_IN_A_JOB = 250, 10  # samples
BRIEF_JOBS = 8  # this few jobs finish before a worker could start
MOST_IN_BANDS = 20_000  # samples
MOST_SAMPLE_GAP = 0.01  # from the simulator, without a warning
Totals = dict[str, dict[str, Array]]
"""Each sample's `objective`, `costs`, `outcomes` and `margins`, by name."""


@dataclass(frozen=True, eq=False)
class SampleResults:
    """For each sample: the objective, costs and outcomes; each constraint's excess; and the curves."""

    totals: Array
    excess: Array
    curves: Array

    @classmethod
    def joined(cls, pieces: dict[int, list["SampleResults"]]) -> list["SampleResults"]:
        """Each policy's results, joined from the jobs' pieces in order."""
        by_policy = zip(*(pieces[index] for index in sorted(pieces)), strict=True)
        return [cls(*map(np.concatenate, zip(*(vars(one).values() for one in own), strict=True))) for own in by_policy]

    def named(self, graph: Graph) -> Totals:
        columns = iter(self.totals.T)
        tables = {"objective": ["objective"], "costs": list(graph.costs), "outcomes": list(graph.outcomes)}
        totals = {kind: {name: next(columns) for name in names} for kind, names in tables.items()}
        return totals | {"margins": dict(zip((rule.name for rule in graph.constraints), -self.excess.T, strict=True))}

    def broken(self, stated: Run) -> dict[str, Flags]:
        """For each constraint, the samples that break it. `stated` is the run under the stated parameters."""
        return dict(zip(stated.margins, (self.excess > CONSTRAINT_TOLERANCE * _scales(stated)).T, strict=True))

    def excess_gap(self, rows: list[int], exact: "SampleResults", stated: Run) -> float:
        """The most by which the excesses in some rows differ from the simulator's, as a share of their size."""
        scales = np.maximum(_scales(stated), np.abs(exact.excess))
        return float((np.abs(self.excess[rows] - exact.excess) / scales).max(initial=0))


class SampleRunner:
    """Runs policies of one problem under the same samples."""

    def __init__(self, sampler: ParameterSampler, samples: Array, policies: list[Policy], since: float = 0.0) -> None:
        """The constraints over time count only `since` some time."""
        sampler.check(samples)
        self._sampler = sampler
        self._samples = samples
        self._policies = policies
        self._since = since
        self.opened = sampler.opened()
        # The compiled step takes delays, memories, controls' keys and the times of brief pulses as fixed.
        self.is_compiled = not (self.opened.structural or sampler.moves_a_pulse(samples))
        size = COMPILED_IN_A_JOB if self.is_compiled else SIMULATED_IN_A_JOB
        self.pieces = [samples[first : first + size] for first in range(0, len(samples), size)]

    def all(
        self, jobs: Jobs, progress: Progress, shown: Sequence[str] = (), times: Sequence[float] = (), halvings: int = 0
    ) -> list[SampleResults]:
        """For each policy: every sample's figures, and the curves that are to be `shown` at these times."""
        progress("compiling")
        function: Callable[..., list[SampleResults]] = _compiled_job if self.is_compiled else _simulator_job
        if self.is_compiled:
            compiled = [self._compile(policy, shown, times, halvings) for policy in self._policies]
            shared = Shared((compiled, self.opened.resolve))
        else:
            shared = Shared((self._sampler, self._policies, shown, times, self._since))
        done: dict[int, list[SampleResults]] = {}
        for index, found in jobs.run(function, [(shared, piece) for piece in self.pieces]):
            is_shown = index * len(self.pieces[0]) < MOST_IN_BANDS
            done[index] = found if is_shown else [replace(one, curves=one.curves[:0].copy()) for one in found]
            progress("samples", None, f"{sum(len(self.pieces[one]) for one in done):,} of {len(self._samples):,}")
        found = SampleResults.joined(done)
        figures = np.hstack([columns for one in found for columns in (one.totals, one.excess)])
        if failed := np.count_nonzero(~np.isfinite(figures).all(axis=1)):
            message = f"the equations blow up in {failed:,} of the samples; narrow the parameters' distributions"
            raise SimulationError(message, "uncertainty")
        return found

    def by_simulator(self, rows: Sequence[int]) -> list[SampleResults]:
        """For each policy, the simulator's figures in a few of the samples."""
        shared = (self._sampler, self._policies, (), (), self._since)
        calls = [partial(_simulator_job, shared, self._samples[[row]]) for row in rows]
        return SampleResults.joined(dict(shared_out(calls, len(calls))))

    def _compile(self, policy: Policy, shown: Sequence[str], times: Sequence[float], halvings: int) -> CompiledProblem:
        opened = self.opened
        graph = opened.problem.parametric
        controls = opened.problem.controls.following(policy)
        curves = [Curve(_curve(graph, name), np.array(times), side="right") for name in shown]
        extremes = np.array([*map(opened.resolve, self._sampler.extremes(self._samples))])
        found = refine(
            make_mesh(opened.problem, controls, halvings, times=[*times, self._since]),
            lambda mesh: CompiledProblem(
                graph, controls, mesh, Options(opened=opened.resolve.places), _totals(graph), curves
            ),
            lambda compiled: simulate_batch(compiled, opened=extremes).residual.max() <= RESIDUAL_TOLERANCE,
            may_be_stiff=True,
        ).built
        return found.counted_from(self._since) if self._since else found


def jobs_for(*runners: SampleRunner) -> Jobs:
    """The workers for all these runners' samples."""
    pieces = sum(len(runner.pieces) for runner in runners)
    is_brief = pieces <= BRIEF_JOBS * len(runners) and all(runner.is_compiled for runner in runners)
    return Jobs(pieces // 2, __name__, runners[0].opened.problem.solver.workers, is_brief)


def gap_warnings(gap: float) -> list[Notice]:
    """A warning if the compiled step and the simulator differ by too much."""
    message = f"The compiled integrator and the simulator differ by up to {gap:.1%}. Try a shorter solver.step."
    return [Notice("rough-samples", message)] if gap > MOST_SAMPLE_GAP else []


def _scales(run: Run) -> Array:
    return np.array([margin.scale or 1.0 for margin in run.margins.values()])


def _totals(graph: Graph) -> list[Symbolic]:
    return [graph.objective, *graph.costs.values(), *graph.outcomes.values()]


def _curve(graph: Graph, name: str) -> Quantity:
    if name in graph.observables:
        return Quantity(ca.sum1(graph.observables[name].sx), graph.observables[name].kind)
    return Quantity(ca.sum1(graph.states.total(name) if name in graph.states.names else graph.infected()), Kind.PATH)


def _compiled_job(shared: tuple[list[CompiledProblem], Resolver], samples: Array) -> list[SampleResults]:
    problems, resolve = shared
    opened = np.array([resolve(sample) for sample in samples])
    batches = [simulate_batch(problem, opened=opened) for problem in problems]
    nothing = np.empty((len(samples), 0))
    return [
        SampleResults(one.totals, one.excess, np.stack(one.curves, axis=1) if one.curves else nothing)
        for one in batches
    ]


def _simulator_job(
    shared: tuple[ParameterSampler, list[Policy], Sequence[str], Sequence[float], float], samples: Array
) -> list[SampleResults]:
    sampler, policies, names, times, since = shared
    problems = list(map(sampler.defined, samples))
    return [
        _of_runs([counted_from(simulate(one, policy), since) for one in problems], names, times) for policy in policies
    ]


def _of_runs(runs: list[Run], names: Sequence[str], times: Sequence[float]) -> SampleResults:
    curves = [
        [np.interp(times, run.trajectory["time"], run.trajectory.get(name, run.infected.sum(axis=1))) for name in names]
        for run in runs
    ]
    return SampleResults(
        np.array([[run.objective, *run.costs.values(), *run.outcomes.values()] for run in runs]),
        np.array([[-margin.margin for margin in run.margins.values()] for run in runs]),
        np.array(curves),
    )
