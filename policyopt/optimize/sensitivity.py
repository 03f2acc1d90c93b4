"""Post-optimal sensitivity analysis (Fiacco 1983): shadow prices, costates, and sensitivities to parameters.

They depend on the multipliers, which are unreliable where an optimum lies on a corner. So a figure is given only if a
second calculation confirms it. That is either the optimiser's own discrete adjoint, or the optimum of the round before,
which has another mesh and more smoothing.

Where `max` or `abs` is smoothed at the optimum, the simulated run is too inaccurate for the adjoint equations.
Sensitivities then come from finite differences of the optimiser's Lagrangian.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache, partial
from itertools import takewhile

import numpy as np

from policyopt.errors import SimulationError
from policyopt.integrators import is_continuous
from policyopt.notices import Notice
from policyopt.optimize.candidate import Candidate
from policyopt.optimize.envelope import (
    AGREEMENT,
    NEGLIGIBLE_ELASTICITY,
    Key,
    SensitivityEstimate,
    discrete_figure,
    prices_of,
)
from policyopt.problem.arrays import Array
from policyopt.problem.axes import column_names
from policyopt.problem.definition import Definition
from policyopt.problem.graph import Graph
from policyopt.problem.powers import NEGLIGIBLE_BASE
from policyopt.simulation.adjoint import Adjoint
from policyopt.simulation.run import Run, simulate
from policyopt.wording import listed

ZERO_ELASTICITY = 1e-7  # an elasticity that is zero but for rounding
NEGLIGIBLE_IN_FULL_FORM = 1e-4  # a smaller elasticity in a time may be an error that two rounds share
INACTIVE_MARGIN = 0.01  # a constraint with this much room costs nothing
MOST_ROUNDS = 3  # of refinement, whose optima are compared
MOST_DIFFERENCED = 20  # figures, from finite differences of the optimiser's Lagrangian
MOST_NAMED = 8  # figures in one warning
NO_DERIVATIVE = Notice(
    "no-derivative",
    "There are no costates or sensitivities. They need the continuous scheme, no feedback rule, and equations that "
    "have a derivative all along the run. For example, sqrt() has none at 0.",
)
INFINITE_DERIVATIVE = Notice(
    "no-derivative",
    "There are no costates, and no sensitivity to any parameter that is 0. The model raises a compartment to a power "
    "below 1, which has no derivative at 0, and that compartment is empty during this run.",
)
DISAGREE = (
    f"two calculations differ by over {AGREEMENT:.0%}. This can happen where the optimum lies on the edge of a steep "
    "penalty, or where a constraint can barely be kept"
)
ONE_SIDED = (
    "either a rise and a fall have different effects, as when two times coincide, or the policy is too coarse there "
    "to tell"
)


@dataclass(frozen=True, eq=False)
class Sensitivities:
    """The figures that were confirmed, and warnings about any others."""

    prices: dict[str, float]
    sensitivities: dict[str, float] = field(default_factory=dict)
    costates: dict[str, Array] = field(default_factory=dict)
    adjoint: Adjoint | None = None  # that gave the costates
    warnings: list[Notice] = field(default_factory=list)
    slight: list[str] = field(default_factory=list)  # the parameters whose effect is too small to measure


def sensitivities_of(problem: Definition, found: Candidate, run: Run) -> Sensitivities:
    """The shadow prices, sensitivities and costates of an optimum, as far as they can be confirmed."""
    if problem.graph.watches or not is_continuous(problem.graph):
        return Sensitivities(prices_of(problem, found), warnings=[NO_DERIVATIVE])
    found = replace(found, earlier_optima=tuple(takewhile(partial(_is_the_same_optimum, found), found.earlier_optima)))
    sizes = _sizes(problem, run)
    checks = _Checks(sizes, abs(run.objective))
    from_the_optimiser = cache(partial(_from_the_optimiser, problem, found))
    most = MOST_DIFFERENCED if problem.graph.states.size <= 100 else MOST_DIFFERENCED // 5
    for estimate, second in _pairs(problem, found, run):
        if found.smoothing and found.switching_function is None:  # on a smoothed corner, two rounds may share an error
            differenced = [key for key in estimate.figures if not _is_structural(problem, key)]
            checks.take(estimate, {key: from_the_optimiser(key) for key in differenced[:most]})
            break
        if checks.take(estimate, second):
            break
    if not checks.estimated:
        return Sensitivities(prices_of(problem, found), warnings=[NO_DERIVATIVE])
    given = checks.given | {("price", name): price for name, price in _slack_prices(run).items()}
    given |= {key: figure for key in checks.doubtful[:most] if np.isfinite(figure := from_the_optimiser(key))}
    prices, derivatives = (
        {name: given[kind, name] for kind, name in sizes if kind == wanted and (kind, name) in given}
        for wanted in ("price", "parameter")
    )
    slight = [name for kind, name in checks.slight if kind == "parameter"]
    if _is_infinitely_steep(found.graph, run):
        derivatives = {name: derivative for name, derivative in derivatives.items() if sizes["parameter", name]}
        return Sensitivities(
            prices, derivatives, {}, checks.source.adjoint if checks.source else None, [INFINITE_DERIVATIVE], slight
        )
    corners = [name for name in checks.corners if name not in derivatives]
    warnings = [_withheld(corners, ONE_SIDED)] if corners else []
    if checks.source is not None:
        adjoint = checks.source.adjoint
        return Sensitivities(prices, derivatives, _costates(problem, adjoint, run), adjoint, warnings, slight)
    missing = [key for key in checks.doubtful if key not in given]
    lacking = [f"the price of {name}" if kind == "price" else name for kind, name in missing]
    warnings.insert(0, _withheld(["the costates", *lacking], DISAGREE))
    return Sensitivities(prices, derivatives, warnings=warnings, slight=slight)


def _is_infinitely_steep(graph: Graph | None, run: Run) -> bool:
    """Whether the run has a state at zero under a power below 1, where a first case has no finite price."""
    if graph is None or graph.steep is None or not graph.steep.numel():
        return False
    return bool((run.watch.at(graph.parameters.bind([graph.steep]), run.watch.moments) <= NEGLIGIBLE_BASE).any())


def _is_the_same_optimum(found: Candidate, earlier: Candidate) -> bool:
    """Whether an earlier round had reached the same optimum. Otherwise it is no use as a check."""
    allowed = (0.02 if found.smoothing else 5e-4) * abs(found.objective)
    return abs(earlier.objective - found.objective) <= allowed


def _slack_prices(run: Run) -> dict[str, float]:
    return {name: 0.0 for name, one in run.margins.items() if one.margin > INACTIVE_MARGIN * one.scale}


def _sizes(problem: Definition, run: Run) -> dict[Key, float]:
    """For each figure, the size of the bound or the parameter that it is a derivative in."""
    sizes = {("price", name): margin.scale for name, margin in run.margins.items()}
    for name, value in problem.parameters.items():
        if value.ndim < 2:
            labels = zip(problem.parameter_columns(name), value.flat, strict=False)
            sizes |= {("parameter", label): abs(float(number)) for label, number in labels}
    return sizes


def _from_the_optimiser(problem: Definition, found: Candidate, key: Key) -> float:
    """A figure of the optimiser's own program, from the latest round that agrees with the one before. Else NaN."""
    figure = discrete_figure(problem, found, key)
    if not found.earlier_optima:
        return figure if found.switching_function is not None else np.nan
    for candidate in found.earlier_optima[: MOST_ROUNDS - 1]:
        earlier = discrete_figure(problem, candidate, key)
        if abs(figure - earlier) <= AGREEMENT * abs(figure):
            return figure
        figure = earlier
    return np.nan


class _Checks:
    """Sorts the figures into those that are confirmed, those that are too small to measure, and the doubtful."""

    def __init__(self, sizes: dict[Key, float], objective: float) -> None:
        self._weights = {key: size / (objective or 1.0) for key, size in sizes.items()}
        self._greatest: dict[Key, float] = {}  # elasticity that any calculation gave
        self._latest: dict[Key, float] = {}
        self.given: dict[Key, float] = {}
        self.source: SensitivityEstimate | None = None  # the latest estimate in which nothing is doubtful
        self.estimated = False
        self.corners: list[str] = []  # the parameters in which the latest estimate finds no derivative

    def take(self, estimate: SensitivityEstimate, second: dict[Key, float]) -> bool:
        """Compare an estimate with a second calculation. True if nothing in it is doubtful."""
        sound = bool(second or not estimate.figures) and estimate.trusted
        figures = estimate.figures
        if not self.estimated:
            self.corners = estimate.corners
        self.estimated = True
        for key, value in figures.items():
            if key[0] == "parameter" and key[1] in self.corners:
                continue
            other = second.get(key, np.nan)
            elasticity = float(np.fmax(abs(value), abs(other))) * self._weights[key]
            self._greatest[key] = max(self._greatest.get(key, 0.0), elasticity)
            latest = self._latest.setdefault(key, value)
            if abs(value - other) <= AGREEMENT * abs(other) and abs(value - latest) <= 2 * AGREEMENT * abs(value):
                self.given.setdefault(key, value)
            elif key in second and self._weights[key] and self._greatest[key] <= ZERO_ELASTICITY:
                self.given.setdefault(key, 0.0)
            elif self._greatest[key] > NEGLIGIBLE_ELASTICITY:
                sound = False
        if sound:
            self.source = estimate
        return sound

    @property
    def doubtful(self) -> list[Key]:
        """The figures that matter and are not given, the greatest first."""
        keys = [
            key
            for key, elasticity in self._greatest.items()
            if elasticity > NEGLIGIBLE_ELASTICITY and key not in self.given
        ]
        return sorted(keys, key=self._greatest.__getitem__, reverse=True)

    @property
    def slight(self) -> list[Key]:
        return [key for key in self._greatest if self._weights[key] and key not in (*self.given, *self.doubtful)]


def _withheld(names: list[str], cause: str) -> Notice:
    others = " and others" if len(names) > MOST_NAMED else ""
    return Notice(
        "withheld-sensitivity",
        f"There is no figure for {listed(names[:MOST_NAMED])}{others}: {cause}. "
        "To see the effect of a change, solve again with it, or use `sweep`.",
    )


def _pairs(problem: Definition, found: Candidate, run: Run) -> Iterator[tuple[SensitivityEstimate, dict[Key, float]]]:
    """Each round's estimate, the latest first, with the figures of a second calculation."""
    finer: SensitivityEstimate | None = None
    for candidate in (found, *found.earlier_optima)[:MOST_ROUNDS]:
        try:
            own = run if candidate is found else simulate(problem, candidate.policy, 1e-8)
            estimate = SensitivityEstimate(problem, candidate, own)
        except SimulationError:
            continue
        if candidate.switching_function is not None:
            on_corner = bool(found.earlier_optima)
            sound = estimate.trusted and not (
                on_corner and _disagrees_with_optimiser(problem, candidate, estimate, run)
            )
            yield estimate, _measurable(problem, estimate.figures, run, NEGLIGIBLE_ELASTICITY) if sound else {}
        elif finer is not None:
            yield finer, _measurable(problem, estimate.figures, run, NEGLIGIBLE_IN_FULL_FORM)
        finer = estimate
    if finer is not None and not found.earlier_optima and found.switching_function is None:
        keys = [key for key in finer.figures if not _is_structural(problem, key)][:MOST_DIFFERENCED]
        yield finer, {key: discrete_figure(problem, found, key) for key in keys}


def _measurable(problem: Definition, figures: dict[Key, float], run: Run, elasticity: float) -> dict[Key, float]:
    """The figures, without the small effects of times, which a free path of few pieces is too coarse to measure."""
    if not any(one.free and one.free.refines for one in problem.controls.channels):
        return figures
    sizes = _sizes(problem, run)
    least = elasticity * abs(run.objective)
    slight = [key for key in figures if _is_structural(problem, key) and 0 < abs(figures[key]) * sizes[key] < least]
    return {key: figure for key, figure in figures.items() if key not in slight}


def _disagrees_with_optimiser(problem: Definition, found: Candidate, estimate: SensitivityEstimate, run: Run) -> bool:
    """Whether the sensitivity that matters most differs from that of the optimiser's own program."""
    sizes = _sizes(problem, run)
    keys = [key for key in estimate.figures if key[0] == "parameter" and not _is_structural(problem, key)]
    if not keys:
        return False
    key = max(keys, key=lambda key: abs(estimate.figures[key]) * sizes[key])
    figure = estimate.figures[key]
    return not abs(figure - discrete_figure(problem, found, key)) <= AGREEMENT * abs(figure)


def _is_structural(problem: Definition, key: Key) -> bool:
    return key[1].partition("[")[0] in problem.structural


def _costates(problem: Definition, adjoint: Adjoint, run: Run) -> dict[str, Array]:
    states = problem.graph.states
    times = run.trajectory["time"]
    times = times[(times >= problem.begin) & (times <= problem.controls.end_under(run.policy))]
    by_state = adjoint.costates(times)
    costates = {"time": times}
    for name, index in states.index.items():
        newcomers = by_state[:, index[0]] + by_state[:, states.population]
        costates |= dict(zip(column_names(name, states.axes), newcomers.T, strict=True))
    for name in (name for name in states.own if name in states.names):
        costates |= dict(zip(column_names(name, states.axes_of(name)), by_state[:, states.own[name]].T, strict=True))
    return costates
