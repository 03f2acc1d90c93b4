"""Run one policy in many worlds."""

from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from policyopt.errors import SimulationError
from policyopt.jobs import Jobs, Shared, one_thread
from policyopt.notices import Notice
from policyopt.optimize.condensed.batch import BatchSimulator, accurate_simulator
from policyopt.problem.arrays import Array, Flags, Symbolic
from policyopt.problem.controls.policy import Policy
from policyopt.problem.expressions.values import Kind, Value
from policyopt.problem.graph import Graph
from policyopt.progress import Progress
from policyopt.simulation.run import CONSTRAINT_TOLERANCE, Run, simulate
from policyopt.simulation.stochastic.batch import INFECTED
from policyopt.simulation.stochastic.ensemble import QUANTILES
from policyopt.studies.uncertain.sampling import OpenValues, ParameterSampler

IN_A_JOB, SIMULATED_IN_A_JOB = 250, 10
MOST_TIMES, MOST_IN_BANDS = 300, 20_000
ROUGH = 0.01
Rows = tuple[Array, Array, Array]
"""For each world: the totals, each constraint's excess, and the curves."""


@dataclass(frozen=True, eq=False)
class Stress:
    names: list[str]
    worlds: Array
    totals: dict[str, dict[str, Array]]  # each world's `objective`, `costs`, `outcomes` and `margins`
    broken: dict[str, Flags]
    times: Array
    bands: dict[str, Array]  # a row for each of the `QUANTILES`
    gap: float  # the most by which the simulator differed, in the worlds that it checked
    warnings: list[Notice]

    @property
    def held(self) -> Flags:
        return np.asarray(~np.any([np.zeros(len(self.worlds), dtype=bool), *self.broken.values()], axis=0))


class Stresser:
    """`run` is the policy's under the stated parameters."""

    def __init__(self, worlds: ParameterSampler, run: Run, progress: Progress) -> None:
        self._worlds, self._run, self._progress, problem = worlds, run, progress, worlds.problem
        shown = [chart.show for chart in problem.charts] + [rule.quantity_text for rule in problem.graph.constraints]
        shown = [name for name in dict.fromkeys(shown) if name in run.trajectory and name != INFECTED]
        self._shown = [INFECTED, *shown] if problem.graph.states.infected else [*problem.graph.states.index, *shown]
        self._shown = list(dict.fromkeys(self._shown))

    def __call__(self, samples: Array) -> Stress:
        with one_thread():
            self._worlds.check(samples)
            times, (totals, excess, curves), compiled = self._rows(samples)
            sound = np.isfinite(np.hstack([totals, excess])).all(axis=1)
            if not sound.all():
                raise SimulationError(
                    f"the equations blow up in {(~sound).sum():,} of the samples; narrow it", "uncertainty"
                )
            gap = self._spot_check(samples, totals, excess) if compiled else 0.0
        graph, scales = self._worlds.problem.graph, self._scales()
        columns = iter(totals.T)
        tables = {"objective": ["objective"], "costs": list(graph.costs), "outcomes": list(graph.outcomes)}
        found = {kind: {name: next(columns) for name in names} for kind, names in tables.items()}
        message = f"The compiled step and the simulator differ by up to {gap:.1%}. Try a shorter solver.step."
        return Stress(
            names=self._worlds.names,
            worlds=samples,
            totals=found | {"margins": dict(zip(scales, -excess.T, strict=True))},
            broken={
                name: column > CONSTRAINT_TOLERANCE * scales[name]
                for name, column in zip(scales, excess.T, strict=True)
            },
            times=times,
            bands=dict(zip(self._shown, np.quantile(curves, QUANTILES, axis=0).swapaxes(0, 1), strict=True)),
            gap=gap,
            warnings=[Notice("rough-samples", message)] * (gap > ROUGH),
        )

    def _scales(self) -> dict[str, float]:
        return {name: margin.scale or 1.0 for name, margin in self._run.margins.items()}

    def _rows(self, samples: Array) -> tuple[Array, Rows, bool]:
        """By the compiled step; or by the simulator, where a parameter sets something that a step takes as fixed."""
        self._progress("compiling")
        opened, problem, policy = self._worlds.opened(), self._worlds.problem, self._run.policy
        function: Callable[..., Rows]
        size = SIMULATED_IN_A_JOB if opened.structural else IN_A_JOB
        pieces = [samples[first : first + size] for first in range(0, len(samples), size)]
        with Jobs(len(pieces) // 2, __name__, problem.solver.workers) as jobs:
            if opened.structural:
                times = self._run.trajectory["time"]
                function, shared = _simulated, Shared((self._worlds, policy, self._shown))
            else:
                graph, controls = opened.graph, opened.problem.controls.following(policy)
                extremes = opened.values(samples[np.unique([*samples.argmin(axis=0), *samples.argmax(axis=0)])])
                simulator = accurate_simulator(
                    problem,
                    controls,
                    lambda mesh: BatchSimulator(
                        graph, controls, mesh, _totals(graph), [_curve(graph, name) for name in self._shown]
                    ),
                    lambda simulator: simulator(extremes[:, :0], extremes).residual.max(),
                )
                times, function, shared = simulator.times, _evaluated, Shared((simulator, opened.values))
            stride, done = -(-len(times) // MOST_TIMES), dict[int, Rows]()
            for index, rows in jobs.run(function, [(shared, piece, stride) for piece in pieces]):
                done[index] = rows if index * size < MOST_IN_BANDS else (*rows[:2], rows[2][:0].copy())
                self._progress("samples", None, f"{sum(len(rows[0]) for rows in done.values()):,} of {len(samples):,}")
        totals, excess, curves = (np.concatenate([done[index][k] for index in sorted(done)]) for k in range(3))
        return times[::stride], (totals, excess, curves), not opened.structural

    def _spot_check(self, samples: Array, totals: Array, excess: Array) -> float:
        """The simulator's figures take the place of the step's, in the extremes and the median."""
        self._progress("checking with the simulator")
        order = np.argsort(totals[:, 0] if np.ptp(totals[:, 0]) else totals.sum(axis=1))
        rows = np.unique([*order[[0, len(order) // 2, -1]], *excess.argmax(axis=0)])
        exact, over, _ = _simulated((self._worlds, self._run.policy, []), samples[rows], 1)
        sizes = np.maximum(np.abs(exact), 0.01 * np.abs(totals).max(axis=0)) + 1e-300
        scales = np.maximum(list(self._scales().values()), np.abs(over))
        gap = max(
            (np.abs(totals[rows] - exact) / sizes)[:, 0].max(), (np.abs(excess[rows] - over) / scales).max(initial=0)
        )
        totals[rows], excess[rows] = exact, over
        return float(gap)


def _totals(graph: Graph) -> list[Symbolic]:
    return [graph.objective, *graph.costs.values(), *graph.outcomes.values()]


def _curve(graph: Graph, name: str) -> Value:
    if name in graph.observables:
        return Value(ca.sum1(graph.observables[name].sx), graph.observables[name].kind)
    return Value(ca.sum1(graph.states.total(name) if name in graph.states.index else graph.infected()), Kind.PATH)


def _evaluated(tools: tuple[BatchSimulator, OpenValues], worlds: Array, stride: int) -> Rows:
    prices = tools[0](worlds[:, :0], tools[1](worlds))
    return prices.totals, prices.excess, prices.curves[:, :, ::stride].copy()


def _simulated(tools: tuple[ParameterSampler, Policy, list[str]], worlds: Array, stride: int) -> Rows:
    runs = [simulate(problem, tools[1]) for problem in map(tools[0].defined, worlds)]
    curves = [[run.trajectory.get(name, run.infected.sum(axis=1))[::stride] for name in tools[2]] for run in runs]
    return (
        np.array([[run.objective, *run.costs.values(), *run.outcomes.values()] for run in runs]),
        np.array([[-margin.margin for margin in run.margins.values()] for run in runs]),
        np.array(curves),
    )
