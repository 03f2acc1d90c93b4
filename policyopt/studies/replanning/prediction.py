"""What one policy leads to under each of many sets of parameters, by the compiled step."""

from dataclasses import dataclass

import numpy as np

from policyopt.inference.watched import Watched
from policyopt.problem.arrays import Array, Indices
from policyopt.problem.controls.policy import Policy
from policyopt.shooting.batch import swept
from policyopt.shooting.problem import CompiledProblem, Sweep
from policyopt.shooting.program import Scales

BLOWN_UP = 1e6  # the excess of a run whose numbers are not finite


@dataclass(frozen=True, eq=False)
class Prediction:
    """Each array has a row for each set of parameters."""

    objective: Array
    excess: Array  # the greatest, by set, constraint and the stretch from each review to the next
    means: list[Array]  # of each series' rows
    quantities: dict[str, Array]  # each that is drawn, at the times of its samples, if they were asked for


@dataclass(frozen=True, eq=False)
class Predictor:
    """A compiled problem whose curves are those of some series, and then some quantities that a report draws."""

    problem: CompiledProblem
    scales: Scales
    series: list[Watched]
    drawn: list[str]
    reviews: Array

    def times_of(self, drawn: str) -> Array:
        """The times at which a drawn quantity is sampled."""
        return self.problem.readings[len(self.series) + self.drawn.index(drawn)].times

    def __call__(self, policy: Policy, opened: Array, quantities: bool = False) -> Prediction:
        """The whole run, for each row of opened parameters. A constraint on a total counts in the last stretch."""
        problem = self.problem

        def read(sweep: Sweep) -> list[Array]:
            drawn = sweep.curves(slice(len(self.series), None)) if quantities else []
            return [sweep.totals, *map(sweep.sampled, problem.on_paths), *self._means(sweep), *drawn]

        totals, *rest = swept(problem.following(policy), read, opened=opened)
        found = iter(rest)
        excess = np.full((len(opened), len(problem.constraints), len(self.reviews)), -np.inf)
        for limit in problem.on_paths:
            assert limit.samples is not None
            open_ = (limit.samples.times > problem.mesh.edges[0]) | (not limit.fixed_at_start)
            samples = limit.samples.only(open_)
            shares = np.nan_to_num(next(found)[:, open_] / self.scales.of_rows(limit)[samples.rows], nan=BLOWN_UP)
            excess[:, problem.constraints.index(str(limit.name))] = self._by_stretch(shares, samples.steps)
        for limit, rows in zip(problem.on_totals, problem.by_constraint(totals.T), strict=True):
            shares = np.nan_to_num(rows.T / self.scales.of_rows(limit), nan=BLOWN_UP)
            excess[:, problem.constraints.index(str(limit.name)), -1] = shares.max(axis=1)
        means = [one.expected(next(found), opened) for one in self.series]
        return Prediction(totals[:, 0], np.minimum(excess, BLOWN_UP), means, dict(zip(self.drawn, found, strict=False)))

    def _means(self, sweep: Sweep) -> list[Array]:
        curves = sweep.curves(slice(len(self.series)))
        return [one.observe(curve) for one, curve in zip(self.series, curves, strict=True)]

    def _by_stretch(self, rows: Array, steps: Indices) -> Array:
        """The greatest sample between each review and the next. What came before the first is left out."""
        firsts = [self.problem.mesh.step_at(time) for time in self.reviews]
        stretches = np.searchsorted(firsts, steps, side="right") - 1
        order = np.argsort(stretches, kind="stable")
        found, starts = np.unique(stretches[order], return_index=True)
        greatest = np.full((len(rows), len(firsts)), -np.inf)
        greatest[:, found[found >= 0]] = np.maximum.reduceat(rows[:, order], starts, axis=1)[:, found >= 0]
        return greatest
