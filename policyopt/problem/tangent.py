"""The problem's graph with its parameters left open, so that it can be differentiated in them."""

import copy
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import eig

from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.control_keys import read_controls
from policyopt.problem.definition import Definition
from policyopt.problem.graph import Graph, build_graph, column
from policyopt.problem.scope import Scope
from policyopt.problem.section import Section
from policyopt.problem.syntax import Node
from policyopt.problem.values import Kind, Value


@dataclass(frozen=True, eq=False)
class Tangent:
    graph: Graph  # its expressions have the `nudges` in them
    nudges: dict[str, Symbolic]  # what is added to each constant parameter
    start: Symbolic
    structural: set[str]  # parameters that also set a delay, a memory's length or a control's key

    @property
    def symbols(self) -> Symbolic:
        return column(list(self.nudges.values()))


def tangent_of(problem: Definition) -> Tangent:
    top = Section(problem.document)
    scope = _NudgedScope(
        top, problem, {name: ca.SX.sym(name, v.size) for name, v in problem.parameters.items() if v.ndim < 2}
    )
    graph = build_graph(top, scope)
    read_controls(top.section("controls"), problem.population.bands, problem.horizon, scope.constant)
    return Tangent(graph, scope.nudges, scope.start(), scope.structural)


class _NudgedScope(Scope):
    """Exact in the nudges, except that roots and eigenvalues follow them to first order."""

    def __init__(self, document: Section, problem: Definition, nudges: dict[str, Symbolic]) -> None:
        self.nudges, self.structural = nudges, set[str]()
        self._problem = problem
        super().__init__(document, problem.population, problem.horizon, problem.stated_state)

    def constant(self, stated: Any, key: str) -> Array:
        self._note(self.value(stated, key))
        return super().constant(stated, key)

    def _past(self, node: Node, key: str) -> Value:
        self._note(self.evaluate(node.args[1], key))
        return super()._past(node, key)

    def _note(self, value: Value) -> None:
        self.structural |= {name for name, nudge in self.nudges.items() if ca.depends_on(value.sx, nudge)}

    def _define(self, name: str) -> Value:
        value = super()._define(name)
        return Value(value.sx + self.nudges[name], value.kind) if name in self.nudges else value

    def _root(self, name: str, gap: Node, key: str) -> Value:
        if name not in self._problem.parameters:  # nothing uses it
            return super()._root(name, gap, key)
        root, shift = float(self._problem.parameters[name]), ca.SX.sym("shift")
        scope = copy.copy(self)
        scope._reset(self._known | {name: Value(root + shift, Kind.CONSTANT)})
        residual, nudges = scope.evaluate(gap, key).sx, column(list(self.nudges.values()))
        slopes = Value(ca.gradient(residual, ca.vertcat(shift, nudges)), Kind.CONSTANT).numbers()
        return Value(root - ca.dot(ca.DM(slopes[1:] / slopes[0]), nudges), Kind.CONSTANT)

    def _spectral_radius(self, matrix: Value, key: str) -> Value:
        radius = super()._spectral_radius(matrix, key)
        numbers = matrix.numbers()
        roots, left, right = eig(numbers, left=True)
        top = int(np.argmax(np.abs(roots) + 1e-12 * roots.real))
        slopes = np.outer(left[:, top].conj(), right[:, top]) / (left[:, top].conj() @ right[:, top] or 1.0)
        slopes = (slopes * np.exp(-1j * np.angle(roots[top]))).real
        return Value(radius.sx + ca.dot(ca.SX(ca.DM(slopes)), ca.densify(matrix.sx - numbers)), Kind.CONSTANT)
