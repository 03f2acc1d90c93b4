"""Run one policy under many samples of the parameters, by the compiled step or by the simulator."""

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
from policyopt.studies.uncertain.sampling import Opened, ParameterSampler

IN_A_JOB, SIMULATED_IN_A_JOB = 250, 10
BRIEF_JOBS = 8  # so few are over before a worker could have started
MOST_IN_BANDS = 20_000  # samples
MOST_SAMPLE_GAP = 0.01
Totals = dict[str, dict[str, Array]]
"""Each sample's `objective`, `costs`, `outcomes` and `margins`, by name."""


@dataclass(frozen=True, eq=False)
class SampleResults:
    """For each sample: the objective, costs and outcomes; each constraint's excess; and the curves."""

    totals: Array
    excess: Array
    curves: Array

    @classmethod
    def joined(cls, pieces: dict[int, "SampleResults"]) -> "SampleResults":
        """The pieces in the order of their numbers."""
        parts = [vars(pieces[index]).values() for index in sorted(pieces)]
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


class SampleRunner:
    """Runs one policy under some samples. `run` is the policy's under the stated parameters."""

    def __init__(self, sampler: ParameterSampler, samples: Array, run: Run, since: float = 0.0) -> None:
        """The constraints over time count only `since` some time."""
        sampler.check(samples)
        self._sampler = sampler
        self._samples = samples
        self._policy = run.policy
        self._since = since
        self._scales = {name: margin.scale or 1.0 for name, margin in run.margins.items()}
        self.opened = sampler.opened()
        # The compiled step takes delays, memories, controls' keys and the times of brief pulses as fixed.
        self.is_compiled = not (self.opened.structural or sampler.moves_a_pulse(samples))

    def all(
        self, progress: Progress, shown: Sequence[str] = (), times: Sequence[float] = (), halvings: int = 0
    ) -> SampleResults:
        """Every sample's figures, and the curves that are to be `shown` at these times."""
        progress("compiling")
        samples, opened = self._samples, self.opened
        size = IN_A_JOB if self.is_compiled else SIMULATED_IN_A_JOB
        pieces = [samples[first : first + size] for first in range(0, len(samples), size)]
        function: Callable[..., SampleResults] = _compiled if self.is_compiled else _simulated
        is_brief = self.is_compiled and len(pieces) <= BRIEF_JOBS
        with Jobs(len(pieces) // 2, __name__, opened.problem.solver.workers, is_brief) as jobs:
            if self.is_compiled:
                shared = Shared((self._compile(opened, shown, times, halvings), opened.resolve))
            else:
                shared = Shared((self._sampler, self._policy, shown, times, self._since))
            done: dict[int, SampleResults] = {}
            for index, rows in jobs.run(function, [(shared, piece) for piece in pieces]):
                done[index] = rows if index * size < MOST_IN_BANDS else replace(rows, curves=rows.curves[:0].copy())
                progress("samples", None, f"{sum(len(one.totals) for one in done.values()):,} of {len(samples):,}")
        rows = SampleResults.joined(done)
        if (unsound := ~np.isfinite(np.hstack([rows.totals, rows.excess])).all(axis=1)).any():
            raise SimulationError(
                f"the equations blow up in {unsound.sum():,} of the samples; narrow it", "uncertainty"
            )
        return rows

    def by_simulator(self, rows: Sequence[int]) -> SampleResults:
        """The simulator's figures for a few of the samples."""
        tools = (self._sampler, self._policy, (), (), self._since)
        calls = [partial(_simulated, tools, self._samples[[row]]) for row in rows]
        return SampleResults.joined(dict(shared_out(calls, len(calls))))

    def excess_gap(self, excess: Array, exact: Array) -> float:
        """The most by which the constraints' excesses differ from the simulator's, as a share of their size."""
        scales = np.maximum(list(self._scales.values()), np.abs(exact))
        return float((np.abs(excess - exact) / scales).max(initial=0))

    def totals_of(self, found: SampleResults) -> Totals:
        graph = self._sampler.problem.graph
        columns = iter(found.totals.T)
        tables = {"objective": ["objective"], "costs": list(graph.costs), "outcomes": list(graph.outcomes)}
        totals = {kind: {name: next(columns) for name in names} for kind, names in tables.items()}
        return totals | {"margins": dict(zip(self._scales, -found.excess.T, strict=True))}

    def broken_in(self, found: SampleResults) -> dict[str, Flags]:
        """For each constraint, the samples that break it."""
        columns = zip(self._scales.items(), found.excess.T, strict=True)
        return {name: column > CONSTRAINT_TOLERANCE * scale for (name, scale), column in columns}

    def _compile(self, opened: Opened, shown: Sequence[str], times: Sequence[float], halvings: int) -> CompiledProblem:
        graph = opened.problem.parametric
        controls = opened.problem.controls.following(self._policy)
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


def gap_warnings(gap: float) -> list[Notice]:
    """The warning, if one is due, for the most by which the compiled step and the simulator differ."""
    message = f"The compiled step and the simulator differ by up to {gap:.1%}. Try a shorter solver.step."
    return [Notice("rough-samples", message)] if gap > MOST_SAMPLE_GAP else []


def _totals(graph: Graph) -> list[Symbolic]:
    return [graph.objective, *graph.costs.values(), *graph.outcomes.values()]


def _curve(graph: Graph, name: str) -> Quantity:
    if name in graph.observables:
        return Quantity(ca.sum1(graph.observables[name].sx), graph.observables[name].kind)
    return Quantity(ca.sum1(graph.states.total(name) if name in graph.states.names else graph.infected()), Kind.PATH)


def _compiled(tools: tuple[CompiledProblem, Resolver], samples: Array) -> SampleResults:
    simulator, resolve = tools
    found = simulate_batch(simulator, opened=np.array([resolve(sample) for sample in samples]))
    curves = np.stack(found.curves, axis=1) if found.curves else np.empty((len(samples), 0))
    return SampleResults(found.totals, found.excess, curves)


def _simulated(
    tools: tuple[ParameterSampler, Policy, Sequence[str], Sequence[float], float], samples: Array
) -> SampleResults:
    sampler, policy, names, times, since = tools
    runs = [counted_from(simulate(problem, policy), since) for problem in map(sampler.defined, samples)]
    curves = [
        [np.interp(times, run.trajectory["time"], run.trajectory.get(name, run.infected.sum(axis=1))) for name in names]
        for run in runs
    ]
    return SampleResults(
        np.array([[run.objective, *run.costs.values(), *run.outcomes.values()] for run in runs]),
        np.array([[-margin.margin for margin in run.margins.values()] for run in runs]),
        np.array(curves),
    )
