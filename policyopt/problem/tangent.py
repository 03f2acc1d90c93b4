"""The problem's graph with parameters left open, so that it can be run and differentiated at other values of them."""

import copy
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import eig

from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.controls.keys import read_controls
from policyopt.problem.definition import Definition
from policyopt.problem.expressions.scope import Scope
from policyopt.problem.expressions.syntax import Node
from policyopt.problem.expressions.values import Kind, Value
from policyopt.problem.graph import Graph, build_graph, column
from policyopt.problem.section import Section

NEWTON_STEPS = 40


@dataclass(frozen=True, eq=False)
class _Derived:
    """A root or a spectral radius, which has no formula. Its `shift` from `value` is a symbol of its own."""

    shift: Symbolic
    value: float
    body: Symbolic  # what must be zero, or the matrix
    is_root: bool


class Resolver:
    """Works out the shifts of roots and spectral radii that go with given nudges, by Newton's method."""

    def __init__(self, nudges: Symbolic, derived: list[_Derived]) -> None:
        symbols = column([nudges, *(item.shift for item in derived)])
        parts = [part for item in derived for part in (item.body, ca.jacobian(ca.vec(item.body), symbols))]
        self._parts = ca.Function("parts", [symbols], parts)
        self._values = np.array([item.value for item in derived])
        self._is_root = np.array([item.is_root for item in derived], dtype=bool)

    def __call__(self, nudges: Array) -> tuple[Array, Array]:
        """The value of each of `Tangent.symbols`, NaN if there is none, and its slopes in the nudges."""
        count, values = len(nudges), np.append(nudges, np.zeros(len(self._values)))
        if not len(self._values):
            return values, np.eye(count)
        for _ in range(NEWTON_STEPS):
            try:
                misses, slopes = self._equations(values)
                step, *sensitivity = -np.linalg.solve(slopes[:, count:], np.column_stack([misses, slopes[:, :count]])).T
            except (np.linalg.LinAlgError, ValueError):
                break
            now = self._values + values[count:]
            if (np.abs(step) <= 1e-12 * np.abs(now)).all():
                return values, np.vstack([np.eye(count), np.reshape(sensitivity, (count, len(step))).T])
            values[count:] += step / max(
                1.0, (-2 * step / (now + 1e-300))[self._is_root].max(initial=0)
            )  # stay above 0
        return values * np.nan, np.full((len(values), count), np.nan)

    def _equations(self, values: Array) -> tuple[Array, Array]:
        parts = [part.full() for part in self._parts.call([values])]
        misses, rows = [], []
        for index, (body, slopes) in enumerate(zip(parts[::2], parts[1::2], strict=True)):
            if self._is_root[index]:
                misses.append(body.item())
                rows.append(slopes[0])
            else:
                own, (radius, weights) = len(values) - len(self._values) + index, _radius(body)
                misses.append(radius - self._values[index] - values[own])
                rows.append(weights.ravel(order="F") @ slopes - np.eye(len(values))[own])
        return np.array(misses), np.array(rows)


def _radius(matrix: Array) -> tuple[float, Array]:
    """The spectral radius, and its slope in each cell."""
    roots, left, right = eig(matrix, left=True)
    top = int(np.argmax(np.abs(roots) + 1e-12 * roots.real))
    slopes = np.outer(left[:, top].conj(), right[:, top]) / (left[:, top].conj() @ right[:, top] or 1.0)
    return float(abs(roots[top])), (slopes * np.exp(-1j * np.angle(roots[top]))).real


@dataclass(frozen=True, eq=False)
class Tangent:
    graph: Graph  # its expressions have the `symbols` in them
    nudges: dict[str, Symbolic]  # what is added to each open parameter
    symbols: Symbolic  # the nudges, and then the shifts that `resolve` finds for them
    resolve: Resolver
    structural: set[str]  # parameters that also set a delay, a memory's length or a control's key

    def open_graph(self) -> Graph:
        """The graph with the symbols among its inputs."""
        graph, lags = self.graph, self.graph.states.lags
        known = graph.inputs[: graph.inputs.numel() - len(lags), :]
        return replace(graph, inputs=column([known, self.symbols, lags.symbols]), open=self.symbols)


def tangent_of(problem: Definition, names: Collection[str] | None = None) -> Tangent:
    """By default every constant parameter is left open."""
    top, values = Section(problem.document), problem.parameters
    nudges = {name: ca.SX.sym(name, values[name].size) for name in names or values if values[name].ndim < 2}
    scope = _NudgedScope(top, problem, nudges)
    graph = build_graph(top, scope)
    read_controls(top.section("controls"), problem.population.bands, problem.horizon, scope.constant)
    graph.history[:] = problem.graph.history
    graph.states.lags.waiting.update(problem.graph.states.lags.waiting)
    own = column(list(nudges.values()))
    symbols = column([own, *(item.shift for item in scope.derived)])
    resolve = Resolver(own, scope.derived)
    fixed = ca.DM(ca.jacobian_sparsity(column(scope.fixed), symbols), 1).full().any(axis=0)
    moves_one = (resolve(np.zeros(own.numel()))[1][fixed] != 0).any(axis=0)
    owners = np.repeat(list(nudges), [nudge.numel() for nudge in nudges.values()])
    return Tangent(graph, nudges, symbols, resolve, set(owners[moves_one].tolist()))


class _NudgedScope(Scope):
    def __init__(self, document: Section, problem: Definition, nudges: dict[str, Symbolic]) -> None:
        self.nudges, self._problem = nudges, problem
        self.derived: list[_Derived] = []
        self.fixed: list[Symbolic] = []  # expressions that were taken as plain numbers
        super().__init__(document, problem.population, problem.horizon, problem.stated_state)

    def constant(self, stated: Any, key: str) -> Array:
        self.fixed.append(self.value(stated, key).sx)
        return super().constant(stated, key)

    def _past(self, node: Node, key: str) -> Value:
        self.fixed.append(self.evaluate(node.args[1], key).sx)
        return super()._past(node, key)

    def _define(self, name: str) -> Value:
        value = super()._define(name)
        return Value(value.sx + self.nudges[name], value.kind) if name in self.nudges else value

    def _root(self, name: str, gap: Node, key: str) -> Value:
        scope = copy.copy(self)
        if name not in self._problem.parameters:  # nothing uses it
            scope.derived = []
            return Scope._root(scope, name, gap, key)
        root, shift = float(self._problem.parameters[name]), ca.SX.sym("shift")
        scope._reset(self._known | {name: Value(root + shift, Kind.CONSTANT)})
        self.derived.append(_Derived(shift, root, scope.evaluate(gap, key).sx, is_root=True))
        return Value(root + shift, Kind.CONSTANT)

    def _spectral_radius(self, matrix: Value, key: str) -> Value:
        radius = super()._spectral_radius(matrix, key)
        if not ca.symvar(matrix.sx):
            return radius
        self.derived.append(_Derived(ca.SX.sym("shift"), float(radius.sx), ca.densify(matrix.sx), is_root=False))
        return Value(radius.sx + self.derived[-1].shift, Kind.CONSTANT)
