"""The envelope theorem: the optimal cost changes with a parameter as the Lagrangian does under the same decisions."""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from policyopt.errors import InputError, SimulationError
from policyopt.optimize.candidate import Candidate
from policyopt.optimize.time_scaling import REACH, Stretch, blurs_jumps, carried_over
from policyopt.problem.controls.policy import Policy
from policyopt.problem.definition import Definition
from policyopt.problem.expressions.values import Kind
from policyopt.simulation.adjoint import Adjoint
from policyopt.simulation.lagrangian import of_totals, on_paths, sampled_values
from policyopt.simulation.run import Run, simulate

SIMULATOR_STEP = 1e-5  # relative, in a parameter, for a finite difference of simulations
PROGRAM_STEP = 1e-8  # the same for the optimiser's own program
AGREEMENT = 0.02  # between two calculations of one figure
ELASTICITY_NOISE = 1e-5  # in an elasticity that comes from a difference of two simulations
NEGLIGIBLE_ELASTICITY = 2e-3  # a smaller one needs no warning if it cannot be confirmed
AFTER_GAUSS_POINTS = (0.5943, 0.5, 0.4057)  # the share of each Gauss point's weight that lies after it
MOST_RESTATED = 20_000  # states, summed over the problems that are rebuilt for finite differences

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
    step = PROGRAM_STEP * (abs(float(graph.parameters.values[place[0]])) or 1.0)
    low, high = (found.lagrangian(graph.moved(place, by)) for by in (-step, step))
    return (high - low) / (2 * step)


def _moved(problem: Definition, name: str, cell: int, change: float) -> Definition:
    values = problem.parameters[name].copy()
    values.flat[cell] += change
    return problem.with_parameters({name: values})


class SensitivityEstimate:
    """The prices and the sensitivities according to one round's optimum."""

    def __init__(self, problem: Definition, found: Candidate, run: Run) -> None:
        self._problem = problem
        self._found = found
        self._run = run
        self._graph = found.graph or problem.differentiable
        self.adjoint = Adjoint(self._graph, run, found.multipliers, found.smoothing)
        self.corners: list[str] = []
        """The parameters in which the cost has no derivative. Reading `figures` fills it."""

    @cached_property
    def figures(self) -> dict[Key, float]:
        """Each shadow price and sensitivity that is a finite number."""
        problem = self._problem
        figures = {("price", name): price for name, price in prices_of(problem, self._found).items()}
        gradient = self._graph.parameters.total_derivatives(self.adjoint.gradient)
        for name in (name for name, value in problem.parameters.items() if value.ndim < 2):
            for cell, label in enumerate(problem.parameter_columns(name)):
                found = self._by_differences(name, cell) if name in problem.structural else [gradient[name][cell]]
                if not found:
                    continue
                mean = float(np.mean(found))
                spread = float(np.ptp(found)) / 2
                to_elasticity = (abs(problem.parameters[name].flat[cell]) or 1.0) / (abs(self._run.objective) or 1.0)
                if not spread > max(AGREEMENT * abs(mean), ELASTICITY_NOISE / to_elasticity):
                    is_noise = name in problem.structural and abs(mean) * to_elasticity <= ELASTICITY_NOISE
                    figures["parameter", label] = 0.0 if is_noise else mean
                elif (abs(mean) + spread) * to_elasticity > NEGLIGIBLE_ELASTICITY:
                    self.corners.append(label)
        return {key: value for key, value in figures.items() if np.isfinite(value)}

    @cached_property
    def trusted(self) -> bool:
        """Whether the adjoint agrees with the optimiser's own, if it has one, on the switching function's integral."""
        theirs, adjoint = self._found.switching_function, self.adjoint
        if theirs is None:
            return True
        times, weights = adjoint.quadrature
        ours = adjoint.switching_function() * weights[:, None]
        # How much of each point's weight lies after it, within its own step of the quadrature.
        ahead = ours * np.resize(AFTER_GAUSS_POINTS, len(times))[:, None]
        if adjoint.impulses:
            ahead = np.vstack([ahead, [impulse / 2 for _, impulse in adjoint.impulses]])
            times = np.append(times, [time for time, _ in adjoint.impulses])
            ours = np.vstack([ours, [impulse for _, impulse in adjoint.impulses]])
        order = np.argsort(times)
        gaps = [0.0]
        for place, channel in enumerate(self._problem.controls.channels):
            if channel.column in theirs.derivatives:
                running = np.append(0, np.cumsum(theirs.derivatives[channel.column] * np.diff(theirs.edges)))
                own = np.cumsum(ours[order, place]) - ahead[order, place]
                misses = np.abs(own - np.interp(times[order], theirs.edges, running))
                miss = np.quantile(misses, 0.9) if channel.shape.timed else abs(ours[:, place].sum() - running[-1])
                gaps.append(float(miss) * channel.span)
        return bool(max(gaps) <= AGREEMENT * (abs(self._run.objective) or 1.0))

    def _by_differences(self, name: str, cell: int) -> list[float]:
        """One-sided finite differences in a parameter that sets a time or a control's key, for each `Stretch`.

        There are none for a whole number, or where the policy is too coarse to tell.
        """
        problem = self._problem
        has_hinges = len(self._graph.constraints) > len(problem.graph.constraints)
        structural = sum(problem.parameters[one].size for one in problem.structural if one in problem.parameters)
        if structural * problem.graph.states.size > MOST_RESTATED:
            return []
        if has_hinges or problem.document.get("limits", {}).get(name, {}).get("whole"):
            return []
        step = SIMULATOR_STEP * (abs(problem.parameters[name].flat[cell]) or 1.0)
        derivatives = []
        for change in (-step, step):
            with suppress(InputError, SimulationError):
                nearby = _moved(problem, name, cell, change)
                if blurs_jumps(problem, self._found, nearby):
                    self.corners.append(problem.parameter_columns(name)[cell])
                    return []
                for stretch in REACH:
                    value, moves_times = self._lagrangian(nearby, stretch)
                    derivatives.append((value - self._at_the_optimum) / change)
                    if not moves_times:
                        break
        return derivatives

    @cached_property
    def _at_the_optimum(self) -> float:
        return self._lagrangian(self._problem, "wide")[0]

    def _lagrangian(self, nearby: Definition, stretch: Stretch) -> tuple[float, bool]:
        """The optimum's Lagrangian in a nearby problem, to first order, and whether any time moved."""
        found, worth, graph = self._found, self.adjoint.worth, nearby.graph
        paths, scaling = carried_over(self._problem, found, nearby, stretch)
        run = simulate(nearby, Policy.joined(paths, nearby.horizon))
        integrals = np.array([item.how in ("integral", "variation") for item in graph.reductions], dtype=bool)
        total = float(worth[integrals] @ run.reductions[integrals])
        total += float(graph.of_totals([of_totals(graph, found.multipliers)])(self._run.reductions, 0))
        for body, at in on_paths(graph, found.multipliers, worth, self._run):
            # A sample moves with any jump that it is at.
            moved = at if body.kind == Kind.DAILY else replace(at, times=scaling(at.times))
            total += float(at.weights @ sampled_values(run.watch, body, moved))
        return total, scaling.moves
