"""What one policy leads to under each draw of the posterior: the posterior predictive distribution."""

from dataclasses import dataclass, replace
from functools import cached_property

import casadi as ca
import numpy as np

from policyopt.errors import InputError
from policyopt.inference.means import RowCurves
from policyopt.inference.scores import LEVELS
from policyopt.inference.series import curves_of
from policyopt.inference.watched import Watched
from policyopt.integrators.mesh import Mesh, make_mesh
from policyopt.integrators.rollout import Options
from policyopt.problem.arrays import Array, Flags
from policyopt.problem.constraints import CONSTRAINT_TOLERANCE
from policyopt.problem.controls.policy import Policy
from policyopt.problem.definition import Definition
from policyopt.problem.dynamics.transmission import REPRODUCTION, reproduction_formula
from policyopt.problem.expressions.values import Kind, Quantity
from policyopt.problem.graph import Graph
from policyopt.shooting.batch import simulate_batch
from policyopt.shooting.curves import Curve
from policyopt.shooting.problem import CompiledProblem
from policyopt.simulation.run import Run
from policyopt.studies.replanning.curves import drawn_quantities, limited, limits, simulated_curve
from policyopt.studies.uncertain.sampling import Opened

MOST_FOR_TOTALS = 2_048  # draws
MOST_TIMES = 400


@dataclass(frozen=True, eq=False)
class Quantiles:
    """The quantiles of one target over time."""

    times: Array
    values: Array  # a row for each of the `LEVELS`

    @classmethod
    def of(cls, times: Array, draws: Array, whole: bool = False) -> "Quantiles":
        return cls(times, np.quantile(draws, LEVELS, axis=0, method="inverted_cdf" if whole else "linear"))

    def only(self, kept: Flags) -> "Quantiles":
        return Quantiles(self.times[kept], self.values[:, kept])


@dataclass(frozen=True, eq=False)
class News:
    """The distribution of the mean of a series' next rows: those that will be reported by a given time."""

    by: float
    rows: int
    values: Array  # for each of the `LEVELS`
    correlation: float  # by rank, with the greatest excess over a constraint. It is 0 if there are no constraints


@dataclass(frozen=True, eq=False)
class Outlook:
    """What is to be expected under one policy. Each curve runs from the start to the end of the forecast."""

    series: list[Quantiles]  # with their noise
    quantities: dict[str, Quantiles]  # the reproduction number, and each constraint's as `constraints.NAME`
    chance_broken: dict[str, float]
    chance_growing: float | None  # that the reproduction number is above 1 today
    worst: dict[str, Array]  # the `LEVELS` of each constraint's quantity where it is worst, from today on
    news: list[News | None]  # of each series
    highest: list[Array]  # the `LEVELS` of the highest of each series' rows to come


@dataclass(frozen=True, eq=False)
class Window:
    """The time that a forecast covers, and the series with their rows to its end."""

    today: float
    end: float
    series: list[Watched]

    @cached_property
    def times(self) -> Array:
        """Times from the start to the end, with today among them, that are about as close as the series' rows."""
        step = min(map(spacing_of, self.series))
        step *= np.ceil(self.end / step / MOST_TIMES)
        return np.asarray(self.today + step * np.arange(-(self.today // step), (self.end - self.today) / step + 1e-9))

    def mesh(self, problem: Definition, policy: Policy, end: float, step: float | None, like: Mesh | None) -> Mesh:
        """A mesh up to `end`, with an edge at each time and each row. It is halved as often as the one it is `like`."""
        problem = replace(problem, horizon=end, solver=replace(problem.solver, step=step))
        marks = np.concatenate([self.times, *(one.sample_times for one in self.series)])
        mesh = make_mesh(problem, problem.controls.following(policy), like.halvings if like else 0, marks.tolist())
        return mesh.as_stable_as(like or mesh)

    def limits(self, run: Run) -> dict[str, Array]:
        """The bound of each constraint's quantity, at the `times`."""
        return {name: simulated_curve(run, bound, self.times) for name, bound in limits(run.watch.graph).items()}


def forecast_quantities(graph: Graph) -> dict[str, Quantity]:
    """By name: the reproduction number, if it has a formula, and each constraint's quantity in its tightest row."""
    found = {name: one for name, one in drawn_quantities(graph).items() if name.startswith("constraints.")}
    try:
        formula = reproduction_formula(graph.states, graph.transitions, REPRODUCTION)
    except InputError:
        return found
    return {REPRODUCTION: Quantity(formula, Kind.PATH)} | found


class Projection:
    """The compiled run of one policy, from the start to the end of a forecast."""

    def __init__(self, opened: Opened, policy: Policy, window: Window, step: float | None, like: Mesh) -> None:
        """Its mesh has this first `step`, and is halved as often as the mesh that it is `like`."""
        graph = opened.problem.differentiable
        series, times, today = window.series, window.times, window.today
        mesh = window.mesh(opened.problem, policy, window.end, step, like)
        self._series = series
        self._times = times
        self._today = today
        self._quantities = forecast_quantities(graph)
        self._signs = {rule.name: rule.sides[0][0] for rule in limited(graph)}
        ahead = mesh.edges[mesh.edges >= today - 1e-9]
        curves = curves_of(graph, series)
        others = [Curve(quantity, times) for quantity in self._quantities.values()]
        others += [Curve(Quantity(ca.mmax(rule.excess), rule.kind), ahead) for rule in limited(graph)]
        self._has_totals = len(self._signs) < len(graph.constraints)
        controls = opened.problem.controls.following(policy)
        options = Options(opened=opened.resolve.places)
        problem = CompiledProblem(graph, controls, mesh, options, curves=curves + others, constrained=self._has_totals)
        self._problem = problem.following(policy)
        plain = replace(series[0], period_starts=None)
        rows = [times] * len(self._quantities) + [ahead] * len(self._signs)
        self._curves = RowCurves(self._problem, [*series, *(replace(plain, times=own) for own in rows)])
        self.columns = self._curves.parts[-1].stop
        self.operations = self._curves.operations

    def curves(self, opened: Array) -> list[Array] | None:
        """The curve of each series and then the other curves, with a row for each draw. None if a series blows up."""
        rows = self._curves(opened)
        curves = [rows[:, part] for part in self._curves.parts]
        return curves if all(np.isfinite(curve).all() for curve in curves[: len(self._series)]) else None

    def outlook(
        self, curves: list[Array], opened: Array, run: Run, soon: float, random: np.random.Generator
    ) -> Outlook:
        """The outlook of some draws' curves. `run` gives the size of each constraint, and news is due `soon`."""
        scales = {name: margin.scale or 1.0 for name, margin in run.margins.items()}
        rest = iter(curves)
        series, coming, highest = [], [], []
        for one in self._series:
            counts = one.scatter(opened, len(one.times)).sample(one.expected(next(rest), opened), random)
            series.append(Quantiles.of(one.times, counts, whole=one.counted))
            coming.append(counts[:, one.known_by(self._today) : one.known_by(soon)])
            highest.append(np.quantile(counts[:, one.times > self._today].max(axis=1, initial=0), LEVELS))
        quantities = {name: next(rest) for name in self._quantities}
        excess = {name: next(rest).max(axis=1) for name in self._signs}
        danger = np.max([own / scales[name] for name, own in excess.items()] or [np.zeros(len(opened))], axis=0)
        worst = {}
        for name, sign in self._signs.items():
            own = quantities[f"constraints.{name}"][:, self._times >= self._today - 1e-9]
            worst[name] = np.quantile(sign * (sign * own).max(axis=1), LEVELS)
        if self._has_totals:
            totals = simulate_batch(self._problem, opened=opened[:MOST_FOR_TOTALS]).excess
            excess = dict(zip(self._problem.constraints, totals.T, strict=True)) | excess
        if REPRODUCTION in quantities and not (np.abs(quantities[REPRODUCTION]) < 1e20).all():
            del quantities[REPRODUCTION]  # nobody recovers
        now = np.abs(self._times - self._today).argmin()
        return Outlook(
            series,
            {name: Quantiles.of(self._times, draws) for name, draws in quantities.items()},
            {name: float(np.mean(excess[name] > CONSTRAINT_TOLERANCE * scale)) for name, scale in scales.items()},
            float(np.mean(quantities[REPRODUCTION][:, now] > 1)) if REPRODUCTION in quantities else None,
            worst,
            [_news(soon, rows, danger) if rows.size else None for rows in coming],
            highest,
        )


def _news(by: float, rows: Array, danger: Array) -> News:
    means = rows.mean(axis=1)
    ranks = [np.argsort(np.argsort(one)) for one in (means, danger)]
    correlation = float(np.asarray(np.corrcoef(ranks))[0, 1]) if np.ptp(means) and np.ptp(danger) else 0.0
    return News(by, rows.shape[1], np.quantile(means, LEVELS), correlation)


def spacing_of(series: Watched) -> float:
    """The usual time from one row to the next."""
    return float(np.median(np.diff(series.times))) if len(series.times) > 1 else 1.0
