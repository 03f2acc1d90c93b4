"""Read expressions off a solved path: at any moment, or at the end of each day."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Literal

import casadi as ca
import numpy as np
from scipy.optimize import minimize_scalar

from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.graph import Graph
from policyopt.problem.policy import Policy
from policyopt.simulation.ode import Path


def day_ends(horizon: float) -> Array:
    """Where the horizon is not whole, the last day is a short one."""
    return np.append(np.arange(1.0, math.ceil(horizon - 1e-9)), horizon)


def evaluate_rows(function: ca.Function, *arguments: Array) -> Array:
    """Call a function on each row of its arguments."""
    rows = len(arguments[0])
    result = np.zeros((rows, function.nnz_out(0)))
    buffer, run = function.map(rows).buffer()
    inputs = [np.ascontiguousarray(argument, dtype=float).reshape(-1) for argument in arguments]
    for index, array in enumerate(inputs):
        buffer.set_arg(index, array.data)
    buffer.set_res(0, result.reshape(-1).data)
    run()
    return result


class Watch:
    """The path must carry the integrals of the graph's `today` bodies, ahead of any others."""

    def __init__(self, graph: Graph, policy: Policy, path: Path, rows: Array) -> None:
        self.graph, self.policy, self.path = graph, policy, path
        self.days = day_ends(rows[-1])
        # Rounding can set a row or a step a hair from a knot, which would leave no room to search beside it.
        self.moments = np.unique(np.concatenate([rows, path.steps, policy.times[policy.times <= rows[-1]]]))

    def at(self, expressions: Sequence[Symbolic], times: Array, side: Literal["left", "right"] = "right") -> Array:
        """A row for each time."""
        return evaluate_rows(self.graph.at_moment(expressions), *self._arguments(times, side))

    def daily(self, expressions: Sequence[Symbolic]) -> Array:
        """A row for each day."""
        return evaluate_rows(self.graph.at_days_end(expressions), *self._ledger)

    def highest(self, expression: Symbolic) -> tuple[float, float, int]:
        """The greatest value at any moment, with its time and row. It is sought between the solver's steps too."""
        function = self.graph.at_moment([expression])
        values = self.sampled(expression)
        _, moment, row = np.unravel_index(np.argmax(values), values.shape)
        best = (float(values[:, moment, row].max()), float(self.moments[moment]))
        top = values[:, :, row].max(axis=0)
        padded = np.pad(top, 1, constant_values=-np.inf)
        summits = np.flatnonzero((top >= padded[:-2]) & (top >= padded[2:]))
        for summit in summits[np.argsort(-top[summits], kind="stable")[:3]]:
            near = self.moments[max(summit - 1, 0) : summit + 2]
            found = minimize_scalar(
                lambda time: -evaluate_rows(function, *self._arguments(np.array([time]), "right"))[0, row],
                bounds=(near[0], near[-1]),
                method="bounded",
            )
            if -found.fun > best[0]:
                best = (float(-found.fun), float(found.x))
        return *best, int(row)

    def sampled(self, expression: Symbolic) -> Array:
        """Values just before and just after each of `moments`, since a control may jump there."""
        function = self.graph.at_moment([expression])
        return np.array([evaluate_rows(function, *arguments) for arguments in self._at_moments])

    @cached_property
    def _at_moments(self) -> list[list[Array]]:
        before = self._arguments(self.moments, "left")
        return [before, [before[0], self.policy.at(self.moments), *before[2:]]]

    def _arguments(self, times: Array, side: Literal["left", "right"]) -> list[Array]:
        signals = self.path.state(times).T @ self.graph.states.readout.T
        return [signals, self.policy.at(times, side), times, np.zeros_like(times)]

    @cached_property
    def _ledger(self) -> list[Array]:
        """The arguments of `Graph.at_days_end` for each day. Each day's memories come from the days before it."""
        graph = self.graph
        moment = self._arguments(self.days, "left")
        today = np.diff(self.path.integrals(self.days)[: len(graph.today)].T, axis=0, prepend=0)
        past, remembered = np.zeros((2, len(self.days), len(graph.past)))
        arguments = [*moment, today, past]
        buffer, run = graph.at_days_end([memory.body.sx for memory in graph.past]).buffer()
        inputs = [np.ascontiguousarray(argument.reshape(len(self.days), -1)) for argument in arguments[:-1]] + [past]
        for day in range(len(self.days) if graph.past else 0):
            for index, memory in enumerate(graph.past):
                past[day, index] = remembered[max(day - memory.days, 0) : day, index].sum()
            for index, array in enumerate(inputs):
                buffer.set_arg(index, array[day].data)
            buffer.set_res(0, remembered[day].data)
            run()
        return arguments
