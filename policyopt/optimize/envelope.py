"""The envelope theorem: the optimal cost changes with a parameter as the Lagrangian does under the same decisions."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from policyopt.errors import InputError, SimulationError
from policyopt.optimize.candidate import Candidate
from policyopt.problem.controls.policy import Knots, Policy
from policyopt.problem.definition import Definition
from policyopt.problem.expressions.values import Kind
from policyopt.simulation.adjoint import Adjoint
from policyopt.simulation.lagrangian import of_totals, on_paths, sampled_values
from policyopt.simulation.run import Run, simulate

NUDGE, FINE_NUDGE = 1e-5, 1e-8  # of a parameter, for the simulator and for the optimiser's program
AGREEMENT = 0.02  # between two calculations of one figure
MOST_RESTATED = 20_000  # states, over all the problems that are stated again for a difference

Key = tuple[str, str]
"""A figure's kind, `price` or `parameter`, and its name."""


def prices_of(problem: Definition, found: Candidate) -> dict[str, float]:
    """Each constraint's shadow price. Easing a bound eases it at every sample, so that is the sum of their weights."""
    return {rule.name: found.multipliers[rule.name].price(rule) for rule in problem.graph.constraints}


def discrete_figure(problem: Definition, found: Candidate, key: Key) -> float:
    """A figure of the optimiser's own program. NaN for a parameter that would change its mesh or its decisions."""
    kind, label = key
    if kind == "price":
        return prices_of(problem, found)[label]
    name = label.partition("[")[0]
    graph = found.graph
    if name in problem.structural or graph is None or found.lagrangian is None:
        return np.nan
    place = graph.parameters.named[name][[problem.parameter_columns(name).index(label)]]
    step = FINE_NUDGE * (abs(float(graph.parameters.values[place[0]])) or 1.0)
    low, high = (found.lagrangian(graph.moved(place, by)) for by in (-step, step))
    return (high - low) / (2 * step)


def _moved(problem: Definition, name: str, cell: int, change: float) -> Definition:
    values = problem.parameters[name].copy()
    values.flat[cell] += change
    return problem.with_parameters({name: values})


class Estimate:
    """The prices and the sensitivities according to one round's optimum."""

    def __init__(self, problem: Definition, found: Candidate, run: Run) -> None:
        self._problem = problem
        self._found = found
        self._run = run
        self._graph = found.graph or problem.parametric
        self.adjoint = Adjoint(self._graph, run, found.multipliers, found.softness)

    @cached_property
    def figures(self) -> dict[Key, float]:
        """By kind and name, each that is a finite number."""
        problem = self._problem
        figures = {("price", name): price for name, price in prices_of(problem, self._found).items()}
        slopes = self._graph.parameters.total_slopes(self.adjoint.gradient)
        for name in (name for name, value in problem.parameters.items() if value.ndim < 2):
            for cell, label in enumerate(problem.parameter_columns(name)):
                slope = self._by_differences(name, cell) if name in problem.structural else slopes[name][cell]
                figures["parameter", label] = float(slope)
        return {key: value for key, value in figures.items() if np.isfinite(value)}

    @cached_property
    def trusted(self) -> bool:
        """Whether the switching function's running total is that of the optimiser's discrete adjoint, if it has one."""
        theirs, adjoint = self._found.control_slopes, self.adjoint
        if theirs is None:
            return True
        times, weights = adjoint.quadrature
        ours = adjoint.switching_function() * weights[:, None]
        if adjoint.impulses:
            times = np.append(times, [time for time, _ in adjoint.impulses])
            ours = np.vstack([ours, [slopes for _, slopes in adjoint.impulses]])
        order = np.argsort(times)
        gaps = [0.0]
        for place, channel in enumerate(self._problem.controls.channels):
            if channel.column in theirs.slopes:
                running = np.append(0, np.cumsum(theirs.slopes[channel.column] * np.diff(theirs.edges)))
                own = np.cumsum(ours[order, place]) - ours[order, place] / 2
                misses = np.abs(own - np.interp(times[order], theirs.edges, running))
                miss = np.quantile(misses, 0.9) if channel.shape.timed else abs(ours[:, place].sum() - running[-1])
                gaps.append(float(miss) * channel.span)
        return bool(max(gaps) <= AGREEMENT * (abs(self._run.objective) or 1.0))

    def _by_differences(self, name: str, cell: int) -> float:
        """For a parameter that sets a control's key or a delay. NaN where it cannot move, as a whole number cannot."""
        problem = self._problem
        has_hinges = len(self._graph.constraints) > len(problem.graph.constraints)
        too_many = sum(problem.parameters[one].size for one in problem.structural if one in problem.parameters)
        if too_many * problem.graph.states.size > MOST_RESTATED:
            return np.nan
        if has_hinges or problem.document.get("limits", {}).get(name, {}).get("whole"):
            return np.nan
        step = NUDGE * (abs(problem.parameters[name].flat[cell]) or 1.0)
        ends: list[tuple[float, float]] = []
        for change in (-step, step, 0.0):
            try:
                if change or len(ends) == 1:
                    ends.append((change, self._lagrangian(_moved(problem, name, cell, change))))
            except (InputError, SimulationError):
                continue
        return (ends[1][1] - ends[0][1]) / (ends[1][0] - ends[0][0]) if len(ends) == 2 else np.nan

    def _lagrangian(self, nearby: Definition) -> float:
        """To first order, under the decisions that were found, in a problem that differs a little from theirs."""
        found, worth, graph = self._found, self.adjoint.worth, nearby.graph
        paths = self._paths_in(nearby)
        run = simulate(nearby, Policy.joined(paths, nearby.horizon))
        integrals = np.array([item.how in ("integral", "variation") for item in graph.reductions], dtype=bool)
        total = float(worth[integrals] @ run.reductions[integrals])
        total += float(graph.of_totals([of_totals(graph, found.multipliers)])(self._run.reductions, 0))
        # A sample at a switch of the controls moves with it.
        pairs = [
            (found.paths[name][0], path[0]) for name, path in paths.items() if len(path[0]) == len(found.paths[name][0])
        ]
        pairs += [(old.times, new.times) for old, new in zip(self._graph.events, graph.events, strict=True)]
        pairs += [
            (old[0], new[0])
            for old, new in zip(self._graph.tables, graph.tables, strict=False)
            if len(old[0]) == len(new[0])
        ]
        before, after = np.hstack(
            [[[0.0, nearby.horizon]] * 2, *(np.array(pair) for pair in pairs if (pair[0] != pair[1]).any())]
        )
        order = np.argsort(before, kind="stable")
        for body, at in on_paths(graph, found.multipliers, worth, self._run):
            times = np.minimum(np.interp(at.times, before[order], after[order]), nearby.horizon)
            total += float(
                at.weights
                @ sampled_values(run.watch, body, at if body.kind == Kind.DAILY else replace(at, times=times))
            )
        return total

    def _paths_in(self, nearby: Definition) -> dict[str, Knots]:
        """The paths of the same decisions, where a control's keys may have moved."""
        found, paths = self._found, {}
        channels = zip(self._problem.controls.channels, nearby.controls.channels, strict=True)
        for (old, new), own, z in zip(channels, found.controls.channels, found.decisions, strict=True):
            times, values = found.paths[old.column]
            if old.shape.free and new.shape.free:
                gaps = old.shape.free.allowances(times)
                paths[new.column] = times, np.array(new.shape.free.levels(old.shape.free.nearest(values, gaps), gaps))
            elif new.shape.size != old.shape.size:
                raise InputError("the change opens or closes a choice")
            elif own.shape == old.shape or not old.shape.size:
                paths[new.column] = new.shape.path(z)
            elif (whole := old.shape.nearest_to((times, values))) is not None:  # idle parts were dropped
                paths[new.column] = new.shape.path(whole)
            else:
                raise InputError("the decisions cannot be carried over")
        return paths
