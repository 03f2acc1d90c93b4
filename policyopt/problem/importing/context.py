"""What the names of an imported model stand for: which of them change, and the values of the rest."""

import zlib
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from typing import Any

import numpy as np

from policyopt.problem.arrays import Array
from policyopt.problem.expressions.syntax import Node
from policyopt.problem.importing.algebra import TIME

NUDGE = 1e-4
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
        self._behind: dict[Node, frozenset[Node]] = {}
        self._usual: dict[Node, Array] = {}

    def behind(self, node: Node) -> frozenset[Node]:
        """The variables that a node depends on, through any definitions; and the time, if it depends on that."""
        if node not in self._behind:
            if node in self.variables or node == TIME or node.op == "table":
                self._behind[node] = frozenset([TIME if node.op == "table" else node])
            else:
                parts = [self.definitions[node]] if node in self.definitions else node.args
                self._behind[node] = frozenset().union(*map(self.behind, parts))
        return self._behind[node]

    def moves(self, node: Node) -> bool:
        """Whether a node depends on any variable."""
        return bool(self.behind(node) - {TIME})

    def values(self, node: Node, times: Array) -> Array:
        """The values at some times of a node that depends on no variable."""
        return np.broadcast_to(self._evaluated(node, {TIME: times}, nudge=0.0), times.shape)

    def constant(self, node: Node) -> float:
        return float(self.values(node, np.zeros(1))[0])

    def usual(self, node: Node) -> float:
        """A node's mean over time, with each parameter nudged so that one of 0 or 1 does not hide a sign."""
        self._usual.setdefault(TIME, self._times)
        return float(np.nan_to_num(self._evaluated(node, self._usual, NUDGE)).clip(-1e300, 1e300).mean())

    def _evaluated(self, node: Node, known: dict[Node, Array], nudge: float) -> Array:
        if node not in known:
            with np.errstate(all="ignore"):
                known[node] = np.asarray(self._worked_out(node, known, nudge), dtype=float)
        return known[node]

    def _worked_out(self, node: Node, known: dict[Node, Array], nudge: float) -> Any:
        if node.op == "number":
            return node.number
        if node.op == "table":
            return np.interp(known[TIME], *np.reshape([one.number for one in node.args], (2, -1)))
        if node in self.definitions:
            value = self._evaluated(self.definitions[node], known, nudge)
            own = nudge * (1 + zlib.crc32(str(node).encode()) / 2**32) * (self.definitions[node].op == "number")
            return np.where(value == 0, own**2, value * (1 - own))
        args = [self._evaluated(arg, known, nudge) for arg in node.args]
        if node.name == "where":
            return np.where(*args)
        operation = _OPERATIONS[node.name or node.op]
        return operation(args[0]) if len(args) == 1 and node.name not in ("min", "max") else reduce(operation, args)
