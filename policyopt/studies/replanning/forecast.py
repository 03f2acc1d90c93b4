"""What one policy leads to under each of many sets of parameters, by the compiled step."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from policyopt.codegen.jit import LANES
from policyopt.problem.arrays import Array, Indices
from policyopt.problem.controls.policy import Policy
from policyopt.studies.replanning.compiled import Compiled

BLOWN_UP = 1e6  # the excess of a run whose numbers are not finite


@dataclass(frozen=True, eq=False)
class Forecast:
    """Each array has a row for each set of parameters."""

    objective: Array
    excess: Array  # the greatest, by set, constraint and the stretch from each review to the next
    means: list[Array]  # of each series' rows
    quantities: dict[str, Array]  # each that is drawn, at the times of its samples, if they were asked for


class Forecaster:
    """Runs one policy. A constraint on a total counts in the last stretch."""

    def __init__(self, model: Compiled, policy: Policy, reviews: Array) -> None:
        self._model = model
        self._inputs = model.rollout.inputs_of(policy)
        self._variations = model.variations_of(policy, float(model.mesh.edges[-1]))
        self._firsts = np.array([model.rollout.step_at(time) for time in reviews])

    def means(self, opened: Array, until: float) -> list[Array]:
        """Each series' means for each row of opened parameters. Only those of the rows until a time are right."""
        steps = min(self._model.rollout.step_at(until) + 1, self._model.mesh.steps)
        with np.errstate(all="ignore"):
            batches = [self._model.means(outputs) for _, outputs in self._runs(opened, steps)]
        return [np.hstack(parts).T[: len(opened)] for parts in zip(*batches, strict=True)]

    def __call__(self, opened: Array, quantities: bool = False) -> Forecast:
        """The whole run, for each row of opened parameters."""
        model = self._model
        wanted = [path.places for path in model.paths.values()]
        wanted += [places for _, places in model.quantities.values()] if quantities else []
        totals, samples, means = [], [], []
        with np.errstate(all="ignore"):
            for lanes, outputs in self._runs(opened, model.mesh.steps):
                peaks = [outputs[peak.places].max(axis=0) for peak in model.peaks]
                sums = model.rollout.sums()[: model.integrals]
                gathered = np.vstack([sums, outputs[model.finals], self._variations, *peaks])
                totals.append(model.totals(gathered, lanes, np.zeros((1, LANES))).copy())
                samples.append([outputs[places] for places in wanted])
                means.append(model.means(outputs))
        count = len(opened)
        by_total = np.hstack(totals).T[:count]
        sampled = [np.hstack(parts).T[:count] for parts in zip(*samples, strict=True)]
        excess = np.full((count, len(model.constraints), len(self._firsts)), -np.inf)
        for place, (path, rows) in enumerate(zip(model.paths.values(), sampled, strict=False)):
            excess[:, place] = self._by_stretch(np.nan_to_num(rows / path.sizes, nan=BLOWN_UP), path.steps)
        for name, rows in zip(model.total_rows, np.nan_to_num(by_total[:, 1:].T, nan=BLOWN_UP), strict=True):
            own = excess[:, model.constraints.index(name), -1]
            np.maximum(own, rows, out=own)
        return Forecast(
            objective=by_total[:, 0],
            excess=np.minimum(excess, BLOWN_UP),
            means=[np.hstack(parts).T[:count] for parts in zip(*means, strict=True)],
            quantities=dict(zip(model.quantities, sampled[len(model.paths) :], strict=False)),
        )

    def _by_stretch(self, rows: Array, steps: Indices) -> Array:
        """The greatest sample between each review and the next. What came before the first is left out."""
        stretches = np.searchsorted(self._firsts, steps, side="right") - 1
        order = np.argsort(stretches, kind="stable")
        found, starts = np.unique(stretches[order], return_index=True)
        greatest = np.full((len(rows), len(self._firsts)), -np.inf)
        greatest[:, found[found >= 0]] = np.maximum.reduceat(rows[:, order], starts, axis=1)[:, found >= 0]
        return greatest

    def _runs(self, opened: Array, steps: int) -> Iterator[tuple[Array, Array]]:
        rollout = self._model.rollout
        rollout.follow(self._inputs)
        for first in range(0, len(opened), LANES):
            lanes = opened[np.minimum(first + np.arange(LANES), len(opened) - 1)].T
            yield lanes, rollout.run_as_given(lanes, steps)
