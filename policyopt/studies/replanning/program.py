"""The non-linear program of the rest of a run, in which each lane has parameters of its own."""

import copy

import numpy as np

from policyopt.codegen.jit import LANES
from policyopt.integrators.variation import Variations
from policyopt.optimize.candidate import ControlSlopes
from policyopt.problem.arrays import Array, Flags, Indices
from policyopt.problem.controls.channels import Controls
from policyopt.problem.controls.policy import Policy
from policyopt.studies.replanning.compiled import Compiled


class RestProgram:
    """Single shooting from a review to the horizon. It has as much of a `Program` as its solvers use.

    x is the decisions, and then a ceiling for each peak. The rows are the totals', the paths' from the review on, and
    the ceilings' over the whole run.
    """

    def __init__(self, model: Compiled, past: Policy, controls: Controls) -> None:
        """The `controls` are what is left to choose after the past policy."""
        self._model = model
        self._rollout = model.rollout.after(past, controls)
        self._opened = np.empty((0, LANES))
        self._last: tuple[Array, ...] = ()
        self.controls = controls
        self.mesh = model.mesh
        self.operations = self._rollout.operations
        self.rounds_corners = model.rounds_corners
        self.size = controls.size + len(model.peaks)
        self.lower = np.append(np.zeros(controls.size), np.full(len(model.peaks), -np.inf))
        self.upper = np.append(np.ones(controls.size), np.full(len(model.peaks), np.inf))

        paths = list(model.paths.values())
        groups = [*paths, *model.peaks]
        kept = [path.steps >= self._rollout.first for path in paths] + [peak.steps >= 0 for peak in model.peaks]
        self._totals = len(model.total_rows)
        self.of_whole_run = np.concatenate([np.ones(self._totals, dtype=bool), *kept])
        """Which of the rows that there were at the start are still there."""
        counts = [int(own.sum()) for own in kept]
        ends = np.cumsum([self._totals, *counts])
        self.rows = int(ends[-1])
        self.constraint_rows = np.arange(self.rows) < ends[len(paths)]
        self._path_starts = ends[: len(paths)]
        self._ceilings = [slice(*ends[k : k + 2]) for k in range(len(paths), len(groups))]
        self._places = np.concatenate([*(one.places[own] for one, own in zip(groups, kept, strict=True)), model.finals])
        sizes = np.concatenate([[], *(one.sizes[own] for one, own in zip(groups, kept, strict=True))])
        self._scales = 1 / sizes[:, None]
        self._peak_sizes = np.array([peak.sizes[0] for peak in model.peaks])[:, None]
        weights = np.repeat([min(1.0, 10 * (one.rows.max() + 1) / len(one.steps)) for one in groups], counts)
        self.row_weights = np.append(np.ones(self._totals), weights)
        self.direct = np.append(np.zeros(self._totals), np.repeat([one.direct for one in groups], counts)) > 0
        self.firm = np.append(model.budgets, self.direct[self._totals :]) > 0
        """The rows that limit the controls alone, over time or in all."""
        self._repeats = np.zeros(self.rows, dtype=bool)
        places = [place for place, _ in model.varied]
        self._variations = Variations(controls, places, past if controls.begin else None) if places else None
        self._varied_before = model.variations_of(past, controls.begin) if controls.begin else 0.0

    def under(self, opened: Array) -> "RestProgram":
        """The program with a row of opened parameters for each lane, or one for all. The two share their arrays."""
        other = copy.copy(self)
        other._opened = np.array(np.broadcast_to(opened, (LANES, opened.shape[-1])).T)
        if self.direct.any() and all(one.shape.fixed_times is not None for one in self.controls.channels):
            other._repeats = other._repeated_rows()
        return other

    def rows_before(self, time: float) -> list[Indices]:
        """The rows that come before a time, for each path of a constraint."""
        found = []
        for start, path in zip(self._path_starts, self._model.paths.values(), strict=True):
            kept = path.steps >= self._rollout.first
            soon = path.steps[kept] < self._rollout.step_at(time)
            found += [start + np.flatnonzero(soon & (path.rows[kept] == row)) for row in np.unique(path.rows)]
        return found

    def _repeated_rows(self) -> Flags:
        """The `direct` rows that only repeat the one before, as they do while the controls hold their levels."""
        excess = self.evaluate(np.random.default_rng(0).random((self.size, LANES)), 0.0)[1]
        repeats = np.append(False, (np.abs(np.diff(excess, axis=0)) < 1e-11).all(axis=1))
        return np.asarray(self.direct & repeats)

    def evaluate(self, x: Array, softness: Array | float) -> tuple[Array, Array]:
        """The objective and the excess of each row, for x of shape (size, LANES)."""
        model, decisions = self._model, self.controls.size
        ceilings = x[decisions:]
        with np.errstate(all="ignore"):  # a policy under which the step blows up is for the caller to reject
            samples = self._rollout.run(x[:decisions], softness, self._opened)[self._places]
            on_paths = len(self._scales)
            sums = self._rollout.sums()[: model.integrals]
            self._z, softnesses = x[:decisions].copy(), np.full((1, LANES), softness)
            varied = [self._variations(self._z, softnesses) + self._varied_before] if self._variations else []
            gathered = np.concatenate([sums, samples[on_paths:], *varied, ceilings * self._peak_sizes])
            self._last = (gathered, self._opened, softnesses)
            totals = model.totals(*self._last)
            excess = np.concatenate([totals[1:], samples[:on_paths] * self._scales])
            for rows, ceiling in zip(self._ceilings, ceilings, strict=True):
                excess[rows] -= ceiling
            excess[self._repeats] = -1.0
        return totals[0].copy(), excess

    def gradient(self, objective_weight: Array | float, row_weights: Array) -> Array:
        """The gradient of that weighted sum of the objective and the rows, at the points last evaluated."""
        model = self._model
        on_totals = np.concatenate([np.full((1, LANES), objective_weight), row_weights[: self._totals]])
        gathered = model.totals_back(*self._last, on_totals)
        on_sums = np.zeros((model.sums, LANES))
        on_sums[: model.integrals] = gathered[: model.integrals]
        ends = np.cumsum([len(model.finals), len(model.varied)])
        on_finals, on_variations, on_peaks = np.split(gathered[model.integrals :], ends)
        stateless = bool(self.direct.any() and not (gathered.any() or row_weights[~self.direct].any()))
        on_samples = np.concatenate([row_weights[self._totals :] * self._scales, on_finals])
        with np.errstate(all="ignore"):
            in_decisions = self._rollout.gradient(on_sums, self._places, on_samples, stateless)
        if self._variations:
            in_decisions = in_decisions + self._variations.gradient(self._z, self._last[-1], on_variations)
        if not self._ceilings:
            return in_decisions
        pressing = [row_weights[rows].sum(axis=0) for rows in self._ceilings]
        return np.concatenate([in_decisions, on_peaks * self._peak_sizes - pressing])

    def jacobian(self, rows: Indices) -> Array:
        """The gradients of these rows, at a point that was last evaluated in every lane with the same parameters."""
        return self.lane_jacobian(rows, np.arange(len(rows)) % LANES)

    def lane_jacobian(self, rows: Indices, lanes: Indices) -> Array:
        """The gradient of each of these rows in its own lane. One pass serves a row of every lane."""
        turns = np.zeros(len(rows), dtype=int)
        for lane in range(LANES):
            turns[lanes == lane] = np.arange(np.count_nonzero(lanes == lane))
        jacobian = np.empty((len(rows), self.size))
        for turn in np.unique(turns):
            own = turns == turn
            weights = np.zeros((self.rows, LANES))
            weights[rows[own], lanes[own]] = 1
            jacobian[own] = self.gradient(0.0, weights)[:, lanes[own]].T
        return jacobian

    def control_slopes(self) -> ControlSlopes:
        """The switching function of the last gradient, in its first lane."""
        slopes = self._rollout.switching_function()
        return ControlSlopes(self.mesh.edges, {name: rows[:, 0] for name, rows in slopes.items()})

    def residual(self) -> Array:
        """The share by which the step's own equations are unmet, at the points last evaluated."""
        return self._rollout.residual()

    def with_ceilings(self, z: Array) -> Array:
        """Decisions of shape (decisions, LANES), completed by setting each ceiling at its peak."""
        x = np.pad(z, ((0, len(self._ceilings)), (0, 0)))
        if self._ceilings:
            excess = self.evaluate(x, 0.0)[1]
            x[self.controls.size :] = [excess[rows].max(axis=0) for rows in self._ceilings]
        return x
