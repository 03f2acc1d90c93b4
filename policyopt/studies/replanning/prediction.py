"""What one policy leads to under each of many sets of parameters, by the compiled integrator."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from policyopt.inference.watched import Watched
from policyopt.integrators.step import Samples
from policyopt.problem.arrays import Array, Indices
from policyopt.problem.controls.policy import Policy
from policyopt.shooting.batch import swept
from policyopt.shooting.problem import CompiledProblem, Limit, Sweep
from policyopt.shooting.program import Scales

BLOWN_UP = 1e6  # the excess of a run whose numbers are not finite


@dataclass(frozen=True, eq=False)
class Prediction:
    """The outcome of one policy. Each array has a row for each set of parameters."""

    objective: Array
    excess: Array  # the greatest, by set, constraint and the stretch from each review to the next
    means: list[Array]  # of each series' rows
    quantities: dict[str, Array]  # each that is drawn, at the times of its samples, if they were asked for


Feature = Callable[[Prediction], Array]
"""One number of a prediction, for each set of parameters."""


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
        samples = [self._open_samples(limit) for limit in problem.on_paths]
        places = list(map(problem.rollout.places, samples))

        def read(sweep: Sweep) -> list[Array]:
            drawn = sweep.curves(slice(len(self.series), None)) if quantities else []
            return [sweep.totals, *map(sweep.at, places), *sweep.curves(slice(len(self.series))), *drawn]

        totals, *rest = swept(problem.following(policy), read, opened=opened)
        found = iter(rest)
        excess = np.full((len(opened), len(problem.constraints), len(self.reviews)), -np.inf)
        for limit, own in zip(problem.on_paths, samples, strict=True):
            shares = next(found) / self.scales.of_rows(limit)[own.rows]
            excess[:, problem.constraints.index(str(limit.name))] = self._by_stretch(shares, own.steps)
        for name, shares in self._on_totals(totals).items():
            excess[:, problem.constraints.index(str(name)), -1] = shares
        means = [one.expected(one.observe(next(found).T).T, opened) for one in self.series]
        return Prediction(totals[:, 0], np.fmin(excess, BLOWN_UP), means, dict(zip(self.drawn, found, strict=False)))

    def greatest_excess(self, policy: Policy, opened: Array, review: int) -> Array:
        """The greatest of a prediction's `excess` from a review on, by set and constraint. It is far quicker."""
        problem = self.problem
        first = problem.mesh.step_at(self.reviews[review])
        paths = []
        for limit in problem.on_paths:
            samples = self._open_samples(limit)
            samples = samples.only(samples.steps >= first)
            paths.append((problem.rollout.places(samples), self.scales.of_rows(limit)[samples.rows, None]))

        def read(sweep: Sweep) -> list[Array]:
            return [sweep.totals, *((sweep.at(places) / sizes).max(axis=0, initial=-np.inf) for places, sizes in paths)]

        totals, *on_paths = swept(problem.following(policy), read, opened=opened)
        found = dict(zip((limit.name for limit in problem.on_paths), on_paths, strict=True)) | self._on_totals(totals)
        excess = np.reshape([found[name] for name in problem.constraints], (-1, len(opened))).T
        return np.asarray(np.fmin(excess, BLOWN_UP))

    def _open_samples(self, limit: Limit) -> Samples:
        """The samples of a constraint that a policy can change."""
        assert limit.samples is not None
        return limit.samples.only((limit.samples.times > self.problem.mesh.edges[0]) | (not limit.fixed_at_start))

    def _on_totals(self, totals: Array) -> dict[str | int, Array]:
        pairs = zip(self.problem.on_totals, self.problem.by_constraint(totals.T), strict=True)
        return {limit.name: (rows.T / self.scales.of_rows(limit)).max(axis=1) for limit, rows in pairs}

    def _by_stretch(self, rows: Array, steps: Indices) -> Array:
        """The greatest sample between each review and the next. What came before the first is left out."""
        firsts = [self.problem.mesh.step_at(time) for time in self.reviews]
        stretches = np.searchsorted(firsts, steps, side="right") - 1
        greatest = np.full((len(rows), len(firsts)), -np.inf)
        for stretch in np.unique(stretches[stretches >= 0]):
            greatest[:, stretch] = rows[:, stretches == stretch].max(axis=1)
        return greatest
