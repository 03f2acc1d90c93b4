"""What the names of an imported model stand for: which of them change, and the values of the rest."""

import zlib
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from typing import Any

import numpy as np

from policyopt.problem.arrays import Array
from policyopt.problem.expressions.syntax import Node
from policyopt.problem.importing.algebra import TIME

PERTURBATION = 1e-4  # of each parameter, as a share of it, when the sign of a term is judged
_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "neg": np.negative,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "min": np.minimum,
    "max": np.maximum,
    **{name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "floor", "mod")},
    **{"<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal, "==": np.equal, "!=": np.not_equal},
}


class Context:
    """The variables of some differential equations, and the definition of every other name in them."""

    def __init__(self, variables: Collection[Node], definitions: Mapping[Node, Node], horizon: float) -> None:
        self.variables = frozenset(variables)
        self.definitions = definitions
        self._times = np.linspace(0, horizon, 29)
        self._dependencies: dict[Node, frozenset[Node]] = {}
        self._typical: dict[Node, Array] = {}

    def dependencies(self, node: Node) -> frozenset[Node]:
        """The variables that a node depends on, through any definitions; and the time, if it depends on that."""
        if node not in self._dependencies:
            if node in self.variables or node == TIME or node.op == "table":
                self._dependencies[node] = frozenset([TIME if node.op == "table" else node])
            else:
                parts = [self.definitions[node]] if node in self.definitions else node.args
                self._dependencies[node] = frozenset().union(*map(self.dependencies, parts))
        return self._dependencies[node]

    def uses_state(self, node: Node) -> bool:
        """Whether a node depends on any variable."""
        return bool(self.dependencies(node) - {TIME})

    def constant(self, node: Node) -> float:
        """The value at time 0 of a node that depends on no variable."""
        return float(self._evaluate(node, {TIME: np.zeros(1)}, perturbation=0.0).item())

    def typical(self, node: Node) -> float:
        """A node's mean over time, with each parameter perturbed so that a value of 0 or 1 does not hide a sign."""
        self._typical.setdefault(TIME, self._times)
        return float(np.nan_to_num(self._evaluate(node, self._typical, PERTURBATION)).clip(-1e300, 1e300).mean())

    def _evaluate(self, node: Node, known: dict[Node, Array], perturbation: float) -> Array:
        if node not in known:
            with np.errstate(all="ignore"):
                known[node] = np.asarray(self._compute(node, known, perturbation), dtype=float)
        return known[node]

    def _compute(self, node: Node, known: dict[Node, Array], perturbation: float) -> Any:
        if node.op == "number":
            return node.number
        if node.op == "table":
            return np.interp(known[TIME], *np.reshape([one.number for one in node.args], (2, -1)))
        if node in self.definitions:
            value = self._evaluate(self.definitions[node], known, perturbation)
            is_parameter = self.definitions[node].op == "number"
            share = perturbation * (1 + zlib.crc32(str(node).encode()) / 2**32) if is_parameter else 0.0
            return np.where(value == 0, share**2, value * (1 - share))
        args = [self._evaluate(arg, known, perturbation) for arg in node.args]
        if node.name == "where":
            return np.where(*args)
        operation = _OPERATIONS[node.name or node.op]
        return operation(args[0]) if len(args) == 1 and node.name not in ("min", "max") else reduce(operation, args)
