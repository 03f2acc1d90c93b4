"""What one policy leads to under each draw of the posterior: the posterior predictive distribution."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from policyopt.errors import InputError
from policyopt.inference.means import RowCurves
from policyopt.inference.scores import LEVELS
from policyopt.inference.watched import Watched
from policyopt.integrators.mesh import Mesh
from policyopt.integrators.rollout import Options
from policyopt.problem.arrays import Array, Flags
from policyopt.problem.constraints import CONSTRAINT_TOLERANCE
from policyopt.problem.controls.policy import Policy
from policyopt.problem.dynamics.transmission import REPRODUCTION, reproduction_formula
from policyopt.problem.expressions.values import Kind, Quantity
from policyopt.problem.graph import Graph
from policyopt.shooting.batch import simulate_batch
from policyopt.shooting.curves import Curve
from policyopt.shooting.problem import CompiledProblem
from policyopt.studies.replanning.curves import drawn_quantities, limited
from policyopt.studies.uncertain.sampling import Opened

MOST_FOR_TOTALS = 2_048  # draws


@dataclass(frozen=True, eq=False)
class Quantiles:
    """The spread of one target over time."""

    times: Array
    values: Array  # a row for each of the `LEVELS`

    @classmethod
    def of(cls, times: Array, draws: Array, whole: bool = False) -> "Quantiles":
        return cls(times, np.quantile(draws, LEVELS, axis=0, method="inverted_cdf" if whole else "linear"))

    def only(self, kept: Flags) -> "Quantiles":
        return Quantiles(self.times[kept], self.values[:, kept])


@dataclass(frozen=True, eq=False)
class Outlook:
    """What is to be expected under one policy. Each curve runs from the start to the end of the forecast."""

    series: list[Quantiles]  # with their noise
    quantities: dict[str, Quantiles]  # the reproduction number, and each constraint's as `constraints.NAME`
    chance_broken: dict[str, float]
    chance_growing: float | None  # that the reproduction number is above 1 today


def forecast_quantities(graph: Graph) -> dict[str, Quantity]:
    """By name: the reproduction number, if it has a formula, and each constraint's quantity in its tightest row."""
    found = {name: one for name, one in drawn_quantities(graph).items() if name.startswith("constraints.")}
    try:
        formula = reproduction_formula(graph.states, graph.transitions, REPRODUCTION)
    except InputError:
        return found
    return {REPRODUCTION: Quantity(formula, Kind.PATH)} | found


class Projection:
    """The compiled run of one policy, to the end of its mesh."""

    def __init__(
        self, opened: Opened, policy: Policy, mesh: Mesh, series: list[Watched], times: Array, today: float
    ) -> None:
        """The `times` are those at which the reproduction number and the constraints' quantities are wanted."""
        graph = opened.problem.differentiable
        self._series = series
        self._times = times
        self._today = today
        self._quantities = forecast_quantities(graph)
        self._limits = [rule.name for rule in limited(graph)]
        ahead = mesh.edges[mesh.edges >= today - 1e-9]
        pairs = zip(graph.observed, series, strict=True)
        curves = [Curve(observed.value, one.sample_times, observed.summed) for observed, one in pairs]
        others = [Curve(quantity, times) for quantity in self._quantities.values()]
        others += [Curve(Quantity(ca.mmax(rule.excess), rule.kind), ahead) for rule in limited(graph)]
        self._has_totals = len(self._limits) < len(graph.constraints)
        controls, options = opened.problem.controls.following(policy), Options(opened=opened.resolve.places)
        problem = CompiledProblem(graph, controls, mesh, options, curves=curves + others, constrained=self._has_totals)
        self._problem = problem.following(policy)
        plain = replace(series[0], period_starts=None)
        rows = [times] * len(self._quantities) + [ahead] * len(self._limits)
        self._curves = RowCurves(self._problem, [*series, *(replace(plain, times=own) for own in rows)])
        self.columns = self._curves.parts[-1].stop
        self.operations = self._curves.operations

    def curves(self, opened: Array) -> list[Array]:
        """The model's curve at each series' rows, and then each other curve, with a row for each draw."""
        found = self._curves(opened)
        return [found[:, part] for part in self._curves.parts]

    def outlook(
        self, curves: list[Array], opened: Array, scales: dict[str, float], random: np.random.Generator
    ) -> Outlook:
        """The outlook that some draws' curves give. `scales` has the size of each constraint."""
        rest = iter(curves)
        series = []
        for one in self._series:
            counts = one.scatter(opened, len(one.times)).sample(one.expected(next(rest), opened), random)
            series.append(Quantiles.of(one.times, counts, whole=one.counted))
        quantities = {name: next(rest) for name in self._quantities}
        excess = {name: next(rest).max(axis=1) for name in self._limits}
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
        )
