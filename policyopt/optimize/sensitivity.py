"""What an optimum teaches: the price of each constraint, the costates, and the worth of each parameter.

By the envelope theorem, the optimal cost changes with a parameter as the Lagrangian does under the same decisions.
"""

from dataclasses import dataclass, replace

import numpy as np

from policyopt.errors import InputError, SimulationError
from policyopt.optimize.candidate import Candidate
from policyopt.problem.arrays import Array
from policyopt.problem.controls.policy import Policy
from policyopt.problem.controls.shapes import Free
from policyopt.problem.definition import Definition, define
from policyopt.problem.expressions.values import Kind
from policyopt.problem.tangent import tangent_of
from policyopt.simulation.adjoint import Adjoint
from policyopt.simulation.lagrangian import of_totals, on_paths, sampled_sum
from policyopt.simulation.run import Run, simulate

NUDGE = 1e-5


@dataclass(frozen=True)
class Sensitivities:
    prices: dict[str, float]
    sensitivities: dict[str, float]
    costates: dict[str, Array]


def sensitivities_of(problem: Definition, found: Candidate, run: Run) -> Sensitivities:
    """Easing a bound eases it at every sample, so its price is the sum of their weights."""
    prices = {rule.name: float(found.pressures[rule.name].weights.sum()) for rule in problem.graph.constraints}
    if not found.smooth or problem.graph.watches or problem.graph.daily_scheme:
        return Sensitivities(prices, {}, {})
    tangent = tangent_of(problem)
    try:
        adjoint = Adjoint(tangent, run, found.pressures, found.softness)
    except SimulationError:  # the equations have no derivative along this run, as sqrt has none at 0
        return Sensitivities(prices, {}, {})
    chain = tangent.resolve(np.zeros(sum(nudge.numel() for nudge in tangent.nudges.values())))[1]
    gradient = np.where(chain != 0, adjoint.gradient[:, None] * chain, 0).sum(axis=0)  # one NaN must not spoil all
    slopes, sensitivities = iter(gradient.tolist()), {}
    for name, nudge in tangent.nudges.items():
        for index, label in enumerate(problem.population.columns(name) if nudge.numel() > 1 else [name]):
            slope = next(slopes)
            if name in tangent.structural:
                slope = _by_differences(problem, found, run, adjoint.worth, name, index)
            if np.isfinite(slope):
                sensitivities[label] = slope

    times, states = run.trajectory["time"], problem.graph.states
    by_state, costates = adjoint.costates(times), {"time": times}
    for name, index in states.index.items():
        newcomers = by_state[:, index[0]] + by_state[:, states.population]
        costates |= dict(zip(problem.population.columns(name), newcomers.T, strict=True))
    return Sensitivities(prices, sensitivities, costates)


def _by_differences(problem: Definition, found: Candidate, run: Run, worth: Array, name: str, index: int) -> float:
    """For a parameter that sets a control's key or a delay. NaN where it cannot move, as a whole number cannot."""
    if problem.document.get("limits", {}).get(name, {}).get("whole"):
        return np.nan
    value, ends = problem.parameters[name], list[tuple[float, float]]()
    step = NUDGE * (abs(value.flat[index]) or 1.0)
    for change in (-step, step, 0.0):
        moved = value.copy()
        moved.flat[index] += change
        parameters = problem.document["parameters"] | {name: moved.tolist()}
        try:
            if change or len(ends) == 1:
                nearby = define(problem.document | {"parameters": parameters})
                ends.append((change, _lagrangian(nearby, found, run.reductions, worth)))
        except (InputError, SimulationError):
            continue
    return (ends[1][1] - ends[0][1]) / (ends[1][0] - ends[0][0]) if len(ends) == 2 else np.nan


def _lagrangian(problem: Definition, found: Candidate, reductions: Array, worth: Array) -> float:
    """To first order, under the decisions that were found, in a problem that differs a little from theirs."""
    paths, before, after = {}, [0.0, problem.horizon], [0.0, problem.horizon]
    for old, new, z in zip(found.controls.channels, problem.controls.channels, found.decisions, strict=True):
        times, values = found.paths[old.column]
        if isinstance(old.shape, Free) and isinstance(new.shape, Free):
            shares = old.shape.nearest(values, old.shape.allowances(times))
            paths[new.column] = times, np.array(new.shape.levels(shares, old.shape.allowances(times)))
        elif new.shape.size == old.shape.size:
            paths[new.column] = new.shape.path(z)
            before, after = [*before, *times], [*after, *paths[new.column][0]]
        else:
            raise InputError("the change opens or closes a choice")
    graph, run = problem.graph, simulate(problem, Policy.joined(paths, problem.horizon))
    integrals = np.array([item.how == "integral" for item in graph.reductions], dtype=bool)
    total = float(worth[integrals] @ run.reductions[integrals])
    total += float(graph.of_totals([of_totals(graph, found.pressures)])(reductions, 0))
    order = np.argsort(before, kind="stable")
    for body, pressure in on_paths(graph, found.pressures, worth, problem.horizon):
        # A sample at a switch of the controls moves with it.
        times = np.minimum(np.interp(pressure.times, np.array(before)[order], np.array(after)[order]), problem.horizon)
        total += sampled_sum(run.watch, body, pressure if body.kind == Kind.DAILY else replace(pressure, times=times))
    return total
