"""The problem as the full form needs it: what to evaluate at each point, and the sizes of things."""

import copy

import casadi as ca
import numpy as np

from policyopt.optimize.full.coordinates import LEAST_SHARE_OF_USUAL, Coordinates, greatest, live_states
from policyopt.optimize.full.epigraph import Epigraph, epigraph_of
from policyopt.optimize.smoothed_graph import Smoothing
from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.definition import Definition
from policyopt.problem.dynamics.events import jump
from policyopt.problem.dynamics.next_generation import next_generation_of
from policyopt.problem.expressions.replay import entries
from policyopt.problem.expressions.values import Kind, Quantity
from policyopt.problem.graph import Graph
from policyopt.problem.symbolic import column
from policyopt.simulation.run import Run

Name = str | int
"""A constraint's name, or a reduction's place in the graph. The three below stand for parts of the equations."""
FLOWS, TODAY, PAST = -1, -2, -3


class Statement:
    """A problem's functions and scales. `watched` has each path constraint by name, and each peak by its place."""

    def __init__(self, problem: Definition, usual: list[Run], every_state: bool = False) -> None:
        """The `usual` runs, no intervention first, show how large things can be."""
        self.problem = problem
        epigraph = Epigraph(problem.differentiable, {}) if every_state else epigraph_of(problem.differentiable)
        self.hinges = epigraph.hinges
        self.graph = graph = problem.graph if epigraph.graph is problem.parametric else epigraph.graph.bound()
        self._usual = usual
        self.on_totals = [rule for rule in graph.constraints if rule.kind == Kind.TOTAL]
        totals = column([graph.objective, *(rule.excess for rule in self.on_totals)])
        used = column([totals, *graph.costs.values(), *graph.outcomes.values()]) if every_state else totals
        self.reductions = {
            index: item
            for index, item in enumerate(graph.reductions)
            if ca.depends_on(totals if item.how in ("peak", "variation") else used, item.symbol)
        }
        self.watched = _path_constraints(graph)
        self.watched |= {index: item.body for index, item in self.reductions.items() if item.how == "peak"}
        self.smoothing = Smoothing(problem, epigraph.graph)
        at_moment, daily = self._make_functions(graph)
        needed = [sx for name, sx in (at_moment | daily).items() if name != FLOWS]
        if every_state:
            needed.append(graph.states.signals[: graph.states.size])
        self._live = live_states(graph, column(needed))
        self._generations = next_generation_of(graph)
        self._greatest = np.max([greatest(run) for run in usual], axis=0)
        self.constraint_sizes = usual[0].constraint_sizes
        self._hinge_sizes = {name: _size_of_hinge(self.watched[name], usual) for name in self.hinges}
        self.unavoidable = max(
            (
                float(usual[0].watch.at([rule.excess], np.array([problem.begin])).max())
                / self.constraint_sizes[rule.name]
                for rule in problem.graph.constraints
                if rule.kind == Kind.PATH and not (graph.start_is_chosen or ca.depends_on(rule.excess, graph.inputs))
            ),
            default=0.0,
        )
        """The share by which the initial state violates a constraint, which no policy can change."""
        self.typical = max(abs(run.objective) for run in usual) or 1.0

    def _make_functions(self, graph: Graph) -> list[dict[Name, Symbolic]]:
        """Make the functions that the program evaluates, from a bound graph whose corners may be smoothed."""
        bodies = _path_constraints(graph)
        bodies |= {
            index: graph.reductions[index].body for index, one in self.reductions.items() if one.how != "variation"
        }
        at_moment: dict[Name, Symbolic] = {FLOWS: graph.flows, TODAY: column([item.body.sx for item in graph.today])}
        at_moment |= {name: body.sx for name, body in bodies.items() if body.kind != Kind.DAILY}
        daily: dict[Name, Symbolic] = {PAST: column([memory.body.sx for memory in graph.past])}
        daily |= {name: body.sx for name, body in bodies.items() if body.kind == Kind.DAILY}
        self._moment_sizes = {name: sx.numel() for name, sx in at_moment.items()}
        self._daily_sizes = {name: sx.numel() for name, sx in daily.items()}
        self._at_moment = graph.at_moment(list(at_moment.values()))
        self._at_days_end = graph.at_days_end(list(daily.values()))
        happening = ca.SX.sym("happening", len(graph.events))
        change = jump(graph.states, graph.events, entries(happening))[0]
        self.jump = ca.Function("jump", [*graph.moment, happening], [change])
        totals = [graph.objective, *(rule.excess for rule in graph.constraints if rule.kind == Kind.TOTAL)]

        self._totals = graph.of_totals(totals)
        self.has_smoothing = bool(
            ca.depends_on(column([*at_moment.values(), *daily.values(), *totals, change]), graph.smoothing)
        )
        return [at_moment, daily]

    def coordinates(self, run: Run) -> Coordinates:
        return Coordinates(self._generations, self._live, run, self._greatest)

    def reduction_sizes(self, run: Run) -> Array:
        usual = np.max([np.abs(other.reductions) for other in self._usual], axis=0)
        return np.asarray(np.maximum(np.abs(run.reductions), np.where(usual > 0, LEAST_SHARE_OF_USUAL * usual, 1.0)))

    def watched_sizes(self, run: Run) -> dict[Name, float]:
        sizes = self.reduction_sizes(run)
        limits = self.constraint_sizes | self._hinge_sizes
        return {name: limits[name] if isinstance(name, str) else sizes[name] for name in self.watched}

    def observe(self, run: Run) -> None:
        """Smooth the corners that a run crosses."""
        if self.smoothing.observe([run, *self._usual]):
            self._make_functions(self.smoothing.graph.bound())

    def restated(self, graph: Graph) -> "Statement":
        """A copy for the same smoothed graph with other parameter values."""
        other = copy.copy(self)
        other.graph = graph.bound()
        other._make_functions(other.graph)
        return other

    def at_moment(self, smoothing: float, *arguments: Symbolic) -> dict[Name, Symbolic]:
        """Each part's value, given the signals, inputs and time."""
        return _split(self._moment_sizes, self._at_moment(*arguments, smoothing))

    def at_days_end(
        self, smoothing: float, moment: list[Symbolic], today: Symbolic, past: Symbolic
    ) -> dict[Name, Symbolic]:
        return _split(self._daily_sizes, self._at_days_end(*moment, smoothing, today, past))

    def totals(self, smoothing: float, reductions: Symbolic) -> Symbolic:
        """The objective, and then the excess of each constraint on a total."""
        return self._totals(reductions, smoothing)


def _path_constraints(graph: Graph) -> dict[Name, Quantity]:
    """The excess of each constraint that holds at every moment or on every day."""
    return {rule.name: Quantity(rule.excess, rule.kind) for rule in graph.constraints if rule.kind != Kind.TOTAL}


def _split(sizes: dict[Name, int], values: Symbolic) -> dict[Name, Symbolic]:
    return dict(zip(sizes, ca.vertsplit(values, np.cumsum([0, *sizes.values()]).tolist()), strict=True))


def _size_of_hinge(excess: Quantity, runs: list[Run]) -> float:
    """The scale of a hinge: the lesser of its reaches on the two sides of its corner, or 1% of the greater."""
    values = np.nan_to_num(np.concatenate([run.watch.at([excess.sx], run.watch.moments) for run in runs]))
    return float(max(min(values.max(), -values.min()), 1e-2 * np.abs(values).max())) or 1.0
