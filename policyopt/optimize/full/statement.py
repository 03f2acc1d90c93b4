"""The problem as the full form needs it: what to evaluate at each point, and the sizes of things."""

import casadi as ca
import numpy as np

from policyopt.optimize.full.coordinates import LEAST_SHARE_OF_USUAL, Coordinates, greatest, live_states
from policyopt.optimize.smoothing import Corners
from policyopt.optimize.verify import constraint_sizes
from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.definition import Definition
from policyopt.problem.dynamics.next_generation import next_generation_of
from policyopt.problem.expressions.values import Kind, Value
from policyopt.problem.graph import column
from policyopt.simulation.run import Run

Name = str | int
"""A constraint's name, or a reduction's place in the graph. The three below stand for parts of the equations."""
FLOWS, TODAY, PAST = -1, -2, -3


class Statement:
    """`watched` holds what must stay under a limit: each path constraint by name, and each peak by its place."""

    def __init__(self, problem: Definition, usual: list[Run], every_state: bool = False) -> None:
        """The `usual` runs, no intervention first, show how large things can be."""
        self.problem, self.graph, self._usual = problem, problem.graph, usual
        graph = problem.graph
        self.on_totals = [rule for rule in graph.constraints if rule.kind == Kind.TOTAL]
        totals = column([graph.objective, *(rule.excess for rule in self.on_totals)])
        used = column([totals, *graph.costs.values(), *graph.outcomes.values()]) if every_state else totals
        self.reductions = {
            index: item
            for index, item in enumerate(graph.reductions)
            if ca.depends_on(totals if item.how == "peak" else used, item.symbol)
        }
        self.watched: dict[Name, Value] = {
            rule.name: Value(rule.excess, rule.kind) for rule in graph.constraints if rule.kind != Kind.TOTAL
        }
        self.watched |= {index: item.body for index, item in self.reductions.items() if item.how == "peak"}
        bodies = self.watched | {index: item.body for index, item in self.reductions.items()}

        at_moment: dict[Name, Symbolic] = {
            FLOWS: column([move.total for move in graph.transitions]),
            TODAY: column([item.body.sx for item in graph.today]),
        }
        at_moment |= {name: body.sx for name, body in bodies.items() if body.kind != Kind.DAILY}
        daily: dict[Name, Symbolic] = {PAST: column([memory.body.sx for memory in graph.past])}
        daily |= {name: body.sx for name, body in bodies.items() if body.kind == Kind.DAILY}
        self._layouts = [{name: sx.numel() for name, sx in table.items()} for table in (at_moment, daily)]
        functions = (
            graph.at_moment(list(at_moment.values())),
            graph.at_days_end(list(daily.values())),
            graph.of_totals([totals]),
        )
        self._corners = [Corners(function, place) for function, place in zip(functions, (3, 3, 1), strict=True)]
        needed = column(
            [*list(at_moment.values())[1:], *daily.values(), graph.states.signals[: graph.states.size * every_state, :]]
        )
        self._live, self._generations = live_states(graph, needed), next_generation_of(graph)
        self._greatest = np.max([greatest(run) for run in usual], axis=0)
        self.constraint_sizes = constraint_sizes(usual[0])
        self.unavoidable = max(
            (
                float(usual[0].watch.at([rule.excess], np.zeros(1)).max()) / self.constraint_sizes[rule.name]
                for rule in graph.constraints
                if rule.kind == Kind.PATH and not ca.depends_on(rule.excess, graph.inputs)
            ),
            default=0.0,
        )
        """The share by which the start itself breaks a constraint, which no policy can mend."""
        self.typical = max(abs(run.objective) for run in usual) or 1.0

    def rides_a_corner(self, softness: float) -> bool:
        return any(corners.ridden(softness) for corners in self._corners)

    def coordinates(self, run: Run) -> Coordinates:
        return Coordinates(self._generations, self._live, run, self._greatest)

    def reduction_sizes(self, run: Run) -> Array:
        usual = np.max([np.abs(other.reductions) for other in self._usual], axis=0)
        return np.asarray(np.maximum(np.abs(run.reductions), np.where(usual > 0, LEAST_SHARE_OF_USUAL * usual, 1.0)))

    def watched_sizes(self, run: Run) -> dict[Name, float]:
        sizes = self.reduction_sizes(run)
        return {name: self.constraint_sizes[name] if isinstance(name, str) else sizes[name] for name in self.watched}

    def observe(self, run: Run) -> None:
        """Take note of the corners that a run turns."""
        watch, reductions = run.watch, np.array([other.reductions for other in (run, *self._usual)])
        self._corners[0].observe(*watch.arguments(np.linspace(0, self.problem.horizon, 400), "right"))
        if self.graph.has_ledger:
            self._corners[1].observe(*watch.ledger)
        self._corners[2].observe(reductions, np.zeros(len(reductions)))

    def at_moment(self, softness: float, *arguments: Symbolic) -> dict[Name, Symbolic]:
        """Given the signals, inputs and time."""
        return self._split(0, self._corners[0].rounded(softness)(*arguments, softness))

    def at_days_end(
        self, softness: float, moment: list[Symbolic], today: Symbolic, past: Symbolic
    ) -> dict[Name, Symbolic]:
        return self._split(1, self._corners[1].rounded(softness)(*moment, softness, today, past))

    def totals(self, softness: float, reductions: Symbolic) -> Symbolic:
        """The objective, and then the excess of each constraint on a total."""
        return self._corners[2].rounded(softness)(reductions, softness)

    def _split(self, which: int, values: Symbolic) -> dict[Name, Symbolic]:
        layout = self._layouts[which]
        return dict(zip(layout, ca.vertsplit(values, np.cumsum([0, *layout.values()]).tolist()), strict=True))
