"""Probabilistic sensitivity analysis (Briggs, Claxton and Sculpher 2006): one policy under many samples."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import casadi as ca
import numpy as np

from policyopt.errors import SimulationError
from policyopt.integrators.mesh import RESIDUAL_TOLERANCE, make_mesh, refine
from policyopt.integrators.rollout import Options
from policyopt.jobs import Jobs, Shared, at_most, one_thread, shared_out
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
from policyopt.simulation.bands import QUANTILES, band_times
from policyopt.simulation.run import Run, counted_from, simulate
from policyopt.simulation.stochastic.batch import INFECTED
from policyopt.studies.uncertain.sampling import Opened, ParameterSampler

IN_A_JOB, SIMULATED_IN_A_JOB = 250, 10
BRIEF_JOBS = 8  # so few are over before a worker could have started
MOST_IN_BANDS = 20_000  # samples
MOST_SAMPLE_GAP = 0.01


@dataclass(frozen=True, eq=False)
class _SampleResults:
    """For each sample: the totals, each constraint's excess, and the curves."""

    totals: Array
    excess: Array
    curves: Array

    @classmethod
    def joined(cls, pieces: dict[int, "_SampleResults"]) -> "_SampleResults":
        """The pieces in the order of their numbers."""
        parts = [vars(pieces[index]).values() for index in sorted(pieces)]
        return cls(*map(np.concatenate, zip(*parts, strict=True)))


@dataclass(frozen=True, eq=False)
class Stress:
    """What one policy does under each of many samples."""

    names: list[str]
    samples: Array
    totals: dict[str, dict[str, Array]]  # each sample's `objective`, `costs`, `outcomes` and `margins`
    broken: dict[str, Flags]
    times: Array
    bands: dict[str, Array]  # a row for each of the `QUANTILES`
    gap: float  # the most by which the simulator differed, in the samples that it checked
    warnings: list[Notice]

    @property
    def held(self) -> Flags:
        return np.asarray(~np.any([np.zeros(len(self.samples), dtype=bool), *self.broken.values()], axis=0))


class Stresser:
    """Runs one policy under samples. `run` is the policy's under the stated parameters."""

    def __init__(self, sampler: ParameterSampler, run: Run, progress: Progress, since: float = 0.0) -> None:
        """The constraints over time count only `since` some time."""
        self._since = since
        self._sampler = sampler
        self._run = run
        self._progress = progress
        problem = sampler.problem
        shown = [chart.show for chart in problem.charts] + [rule.quantity_text for rule in problem.graph.constraints]
        shown = [name for name in dict.fromkeys(shown) if name in run.trajectory and name != INFECTED]
        self._shown = [INFECTED, *shown] if problem.graph.states.infected else [*problem.graph.states.index, *shown]
        self._shown = list(dict.fromkeys(self._shown))

    def __call__(self, samples: Array) -> Stress:
        with one_thread(), at_most(self._sampler.problem.solver.workers):
            self._sampler.check(samples)
            opened = self._sampler.opened()
            # The compiled step takes delays, memories, controls' keys and the times of brief pulses as fixed.
            compiled = not (opened.structural or self._sampler.moves_a_pulse(samples))
            times = band_times(opened.problem, min(len(samples), MOST_IN_BANDS) * len(self._shown))
            rows = self._rows(opened, samples, times, compiled)
            gap = self._spot_check(samples, rows) if compiled else 0.0
        totals, excess, curves = rows.totals, rows.excess, rows.curves
        graph = self._sampler.problem.graph
        scales = self._scales()
        columns = iter(totals.T)
        tables = {"objective": ["objective"], "costs": list(graph.costs), "outcomes": list(graph.outcomes)}
        found = {kind: {name: next(columns) for name in names} for kind, names in tables.items()}
        message = f"The compiled step and the simulator differ by up to {gap:.1%}. Try a shorter solver.step."
        return Stress(
            names=self._sampler.names,
            samples=samples[:, : len(self._sampler.names)],
            totals=found | {"margins": dict(zip(scales, -excess.T, strict=True))},
            broken={
                name: column > CONSTRAINT_TOLERANCE * scales[name]
                for name, column in zip(scales, excess.T, strict=True)
            },
            times=times,
            bands=self._bands(curves),
            gap=gap,
            warnings=[Notice("rough-samples", message)] if gap > MOST_SAMPLE_GAP else [],
        )

    def _bands(self, curves: Array) -> dict[str, Array]:
        problem, trajectory = self._sampler.problem, self._run.trajectory
        bands = dict(zip(self._shown, np.quantile(curves, QUANTILES, axis=0).swapaxes(0, 1), strict=True))
        for name in bands.keys() & problem.graph.observables.keys():
            if problem.graph.observables[name].kind == Kind.DAILY:  # no day of any sample's own has ended at the start
                bands[name][:, 0] = np.interp(problem.begin, trajectory["time"], trajectory[name])
        return bands

    def _scales(self) -> dict[str, float]:
        return {name: margin.scale or 1.0 for name, margin in self._run.margins.items()}

    def _rows(self, opened: Opened, samples: Array, times: Array, compiled: bool) -> _SampleResults:
        """Each sample's figures, and its curves at these times, by the compiled step or else by the simulator."""
        self._progress("compiling")
        size = IN_A_JOB if compiled else SIMULATED_IN_A_JOB
        pieces = [samples[first : first + size] for first in range(0, len(samples), size)]
        function: Callable[..., _SampleResults] = _compiled if compiled else _simulated
        is_brief = compiled and len(pieces) <= BRIEF_JOBS
        with Jobs(len(pieces) // 2, __name__, opened.problem.solver.workers, is_brief) as jobs:
            if compiled:
                shared = Shared((self._simulator(opened, samples, times.tolist()), opened.resolve))
            else:
                shared = Shared((self._sampler, self._run.policy, self._shown, times, self._since))
            done: dict[int, _SampleResults] = {}
            for index, rows in jobs.run(function, [(shared, piece) for piece in pieces]):
                done[index] = rows if index * size < MOST_IN_BANDS else replace(rows, curves=rows.curves[:0].copy())
                self._progress(
                    "samples", None, f"{sum(len(one.totals) for one in done.values()):,} of {len(samples):,}"
                )
        rows = _SampleResults.joined(done)
        if (unsound := ~np.isfinite(np.hstack([rows.totals, rows.excess])).all(axis=1)).any():
            raise SimulationError(
                f"the equations blow up in {unsound.sum():,} of the samples; narrow it", "uncertainty"
            )
        return rows

    def _simulator(self, opened: Opened, samples: Array, times: list[float]) -> CompiledProblem:
        graph = opened.problem.parametric
        controls = opened.problem.controls.following(self._run.policy)
        curves = [Curve(_curve(graph, name), np.array(times), side="right") for name in self._shown]
        extremes = np.array([*map(opened.resolve, self._sampler.extremes(samples))])
        found = refine(
            make_mesh(opened.problem, controls, times=[*times, self._since]),
            lambda mesh: CompiledProblem(
                graph, controls, mesh, Options(opened=opened.resolve.places), _totals(graph), curves
            ),
            lambda compiled: simulate_batch(compiled, opened=extremes).residual.max() <= RESIDUAL_TOLERANCE,
            may_be_stiff=True,
        ).built
        return found.counted_from(self._since) if self._since else found

    def _spot_check(self, samples: Array, found: _SampleResults) -> float:
        """The most by which the simulator differs in the extremes and the median, whose figures it then replaces."""
        totals, excess = found.totals, found.excess
        self._progress("checking with the simulator")
        order = np.argsort(totals[:, 0] if np.ptp(totals[:, 0]) else totals.sum(axis=1))
        rows = np.unique([*order[[0, len(order) // 2, -1]], *excess.argmax(axis=0)])
        calls = [
            partial(_simulated, (self._sampler, self._run.policy, [], np.empty(0), self._since), samples[[row]])
            for row in rows
        ]
        truth = _SampleResults.joined(dict(shared_out(calls, len(calls))))
        exact, over = truth.totals, truth.excess
        sizes = np.maximum(np.abs(exact), 0.01 * np.abs(totals).max(axis=0)) + 1e-300
        scales = np.maximum(list(self._scales().values()), np.abs(over))
        gap = max(
            (np.abs(totals[rows] - exact) / sizes)[:, 0].max(), (np.abs(excess[rows] - over) / scales).max(initial=0)
        )
        totals[rows], excess[rows] = exact, over
        return float(gap)


def _totals(graph: Graph) -> list[Symbolic]:
    return [graph.objective, *graph.costs.values(), *graph.outcomes.values()]


def _curve(graph: Graph, name: str) -> Quantity:
    if name in graph.observables:
        return Quantity(ca.sum1(graph.observables[name].sx), graph.observables[name].kind)
    return Quantity(ca.sum1(graph.states.total(name) if name in graph.states.names else graph.infected()), Kind.PATH)


def _compiled(tools: tuple[CompiledProblem, Resolver], samples: Array) -> _SampleResults:
    simulator, resolve = tools
    found = simulate_batch(simulator, opened=np.array([resolve(sample) for sample in samples]))
    return _SampleResults(found.totals, found.excess, np.stack(found.curves, axis=1))


def _simulated(tools: tuple[ParameterSampler, Policy, list[str], Array, float], samples: Array) -> _SampleResults:
    sampler, policy, names, times, since = tools
    runs = [counted_from(simulate(problem, policy), since) for problem in map(sampler.defined, samples)]
    curves = [
        [np.interp(times, run.trajectory["time"], run.trajectory.get(name, run.infected.sum(axis=1))) for name in names]
        for run in runs
    ]
    return _SampleResults(
        np.array([[run.objective, *run.costs.values(), *run.outcomes.values()] for run in runs]),
        np.array([[-margin.margin for margin in run.margins.values()] for run in runs]),
        np.array(curves),
    )
