"""Probabilistic sensitivity analysis (Briggs, Claxton and Sculpher 2006): one policy under many samples."""

from dataclasses import dataclass

import numpy as np

from policyopt.jobs import at_most, one_thread
from policyopt.notices import Notice
from policyopt.problem.arrays import Array, Flags
from policyopt.problem.expressions.values import Kind
from policyopt.progress import Progress
from policyopt.simulation.bands import QUANTILES, band_times
from policyopt.simulation.run import Run
from policyopt.simulation.stochastic.batch import INFECTED
from policyopt.studies.uncertain.runs import MOST_IN_BANDS, SampleResults, SampleRunner, Totals, gap_warnings, jobs_for
from policyopt.studies.uncertain.sampling import ParameterSampler


@dataclass(frozen=True, eq=False)
class Stress:
    """What one policy does under each of many samples."""

    names: list[str]
    samples: Array
    totals: Totals
    broken: dict[str, Flags]
    times: Array
    bands: dict[str, Array]  # a row for each of the `QUANTILES`
    gap: float  # the most by which the simulator differed, in the samples that it checked
    warnings: list[Notice]

    @property
    def held(self) -> Flags:
        """The samples in which every constraint holds."""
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
        first = [INFECTED] if problem.graph.states.infected else list(problem.graph.states.index)
        self._shown = list(dict.fromkeys(first + shown))

    def __call__(self, samples: Array) -> Stress:
        with one_thread(), at_most(self._sampler.problem.solver.workers):
            runner = SampleRunner(self._sampler, samples, [self._run.policy], self._since)
            times = band_times(runner.opened.problem, min(len(samples), MOST_IN_BANDS) * len(self._shown))
            with jobs_for(runner) as jobs:
                (found,) = runner.all(jobs, self._progress, self._shown, times.tolist())
            gap = self._spot_check(runner, found) if runner.is_compiled else 0.0
        return Stress(
            names=self._sampler.names,
            samples=samples[:, : len(self._sampler.names)],
            totals=found.named(self._sampler.problem.graph),
            broken=found.broken(self._run),
            times=times,
            bands=self._bands(found.curves),
            gap=gap,
            warnings=gap_warnings(gap),
        )

    def _bands(self, curves: Array) -> dict[str, Array]:
        problem = self._sampler.problem
        trajectory = self._run.trajectory
        bands = dict(zip(self._shown, np.quantile(curves, QUANTILES, axis=0).swapaxes(0, 1), strict=True))
        for name in bands.keys() & problem.graph.observables.keys():
            if problem.graph.observables[name].kind == Kind.DAILY:  # at the start, no sample has a finished day yet
                bands[name][:, 0] = np.interp(problem.begin, trajectory["time"], trajectory[name])
        return bands

    def _spot_check(self, runner: SampleRunner, found: SampleResults) -> float:
        """Simulate the extreme and median samples, replace their figures, and return the greatest difference."""
        totals, excess = found.totals, found.excess
        self._progress("checking with the simulator")
        order = np.argsort(totals[:, 0] if np.ptp(totals[:, 0]) else totals.sum(axis=1))
        rows = np.unique([*order[[0, len(order) // 2, -1]], *excess.argmax(axis=0)]).tolist()
        (exact,) = runner.by_simulator(rows)
        sizes = np.maximum(np.abs(exact.totals), 0.01 * np.abs(totals).max(axis=0)) + 1e-300
        objective_gap = (np.abs(totals[rows] - exact.totals) / sizes)[:, 0].max()
        gap = max(objective_gap, found.excess_gap(rows, exact, self._run))
        totals[rows], excess[rows] = exact.totals, exact.excess
        return float(gap)
