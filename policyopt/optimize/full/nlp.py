"""A large sparse program, made of a few small CasADi functions that are each applied at many points.

Everything between those blocks is linear. So the exact Jacobian and Hessian come from the blocks' own small ones by
sparse products, and a new mesh needs no new symbolic work to speak of.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from policyopt.optimize.full.linear import Linear
from policyopt.optimize.ipopt import Task
from policyopt.problem.arrays import Array, Indices, Symbolic
from policyopt.problem.symbolic import column, evaluate_rows


@dataclass(frozen=True, eq=False)
class Block:
    """A small function that is applied at many points. Its outputs fill `columns`."""

    function: ca.Function  # (inputs that vary, inputs that are known) -> outputs
    varying: Linear
    known: Array  # a line for each application
    columns: Indices


@dataclass(frozen=True, eq=False)
class Variables:
    """A named group of variables, with their bounds."""

    name: str
    columns: Indices
    lower: Array
    upper: Array


@dataclass(frozen=True, eq=False)
class Rows:
    """A named group of constraints, with their bounds."""

    name: str
    forms: Linear
    lower: Array
    upper: Array


class Nlp:
    """A nonlinear program. Each column is a variable or a block's output, and `start` holds their starting values."""

    def __init__(self) -> None:
        self.start = np.ones(1)
        self.variables: list[Variables] = []
        self.blocks: list[Block] = []
        self.rows: list[Rows] = []
        self.objective = Linear.of([0.0])

    def add_variables(
        self, name: str, start: ArrayLike, lower: ArrayLike = -np.inf, upper: ArrayLike = np.inf, scale: ArrayLike = 1.0
    ) -> Linear:
        """The arguments are in the quantity's own units. The variables behind it are divided by `scale`."""
        value, low, high, size = (np.ravel(part) for part in np.broadcast_arrays(start, lower, upper, scale))
        columns, forms = self._new_columns(np.clip(value, low, high) / size)
        self.variables.append(Variables(name, columns, low / size, high / size))
        return forms * size

    def require(self, name: str, forms: Linear, lower: ArrayLike = 0.0, upper: ArrayLike = 0.0) -> slice:
        """Add rows, and return their place among the multipliers."""
        first = sum(len(rows.forms) for rows in self.rows)
        self.rows.append(
            Rows(name, forms, *(np.broadcast_to(bound, len(forms)).astype(float) for bound in (lower, upper)))
        )
        return slice(first, first + len(forms))

    def apply(
        self, outputs: Sequence[Symbolic], inputs: Sequence[tuple[Symbolic, Linear | Array]], count: int
    ) -> list[Linear]:
        """Evaluate the outputs `count` times. Each input's symbols, and each result, have a line for each time."""
        result, symbols = column(outputs), column([symbol for symbol, _ in inputs])
        forms = Linear.side_by_side([form for _, form in inputs], count)
        places = np.arange(len(forms)).reshape(count, symbols.numel())
        varies = forms.varies().reshape(places.shape).any(axis=0)
        parts = [column([symbols[int(k)] for k in np.flatnonzero(kept)]) for kept in (varies, ~varies)]
        function = ca.Function("block", parts, [result], {"cse": True})
        values = forms.at(self.start).reshape(places.shape)
        columns, found = self._new_columns(evaluate_rows(function, values[:, varies], values[:, ~varies]).ravel())
        if len(columns):
            self.blocks.append(Block(function, forms[places[:, varies]], values[:, ~varies], columns))
        ends = np.cumsum([ca.SX(part).numel() for part in outputs])
        table = np.arange(len(found)).reshape(count, result.numel())
        return [found[part] for part in np.split(table, ends[:-1], axis=1)]

    def named(self, name: str, forms: Linear, scale: ArrayLike = 1.0) -> Linear:
        """Variables that equal these forms, so that the outputs of one block can be inputs to another."""
        variables = self.add_variables(name, forms.at(self.start), scale=scale)
        self.require(f"{name}_defined", (variables - forms) * (1 / np.asarray(scale)))
        return variables

    @property
    def free(self) -> Indices:
        """The columns that are variables, in the solver's order."""
        return np.concatenate([group.columns for group in self.variables])

    def columns_at(self, x: Array) -> Array:
        columns = self.start.copy()
        columns[self.free] = x
        for block in self.blocks:
            varying = block.varying.at(columns).reshape(len(block.known), -1)
            columns[block.columns] = evaluate_rows(block.function, varying, block.known).ravel()
        return columns

    def task(self, weight: float) -> Task:
        """The program for IPOPT, with the objective multiplied by `weight`."""
        width = len(self.start)
        free = self.free
        table = Linear.stacked([self.objective * weight, *(rows.forms for rows in self.rows)]).widened(width).tocsc()
        x, none, multipliers = (
            ca.MX.sym("x", len(free)),
            ca.MX.sym("p", 0),
            ca.MX.sym("multipliers", table.shape[0] - 1),
        )
        own = ca.MX.sym("own")
        direct = _matrix(table[:, free])
        values = ca.mtimes(direct, x) + ca.DM(table[:, [0]].toarray())
        gradient, jacobian, hessian = ca.MX(direct[0, :]), ca.MX(_matrix(table[1:, free])), ca.MX(len(free), len(free))
        for block in self.blocks:
            count = len(block.known)
            forms = block.varying.widened(width).tocsc()
            gather = _matrix(forms[:, free])
            spread = table[:, block.columns]
            inputs = ca.reshape(ca.mtimes(gather, x) + ca.DM(forms[:, [0]].toarray()), -1, count)
            known = ca.DM(block.known.T) if block.known.size else ca.DM(0, count)
            weights = ca.reshape(ca.mtimes(_matrix(spread.T), ca.vertcat(own, multipliers)), -1, count)
            first, second = _derivatives(block.function)
            values += ca.mtimes(_matrix(spread), ca.vec(block.function.map(count)(inputs, known)))
            of_block = ca.mtimes(_diagonal(first, count, inputs, known), gather)
            if spread[[0]].nnz:
                gradient += ca.mtimes(_matrix(spread[[0]]), of_block)
            jacobian += ca.mtimes(_matrix(spread[1:]), of_block)
            hessian += ca.mtimes(gather.T, ca.mtimes(_diagonal(second, count, inputs, known, weights), gather))
        f, g = values[0], values[1:]
        return Task(
            values=ca.Function("values", [x], [f, g]),
            grad_f=ca.Function("grad_f", [x, none], [f, ca.densify(gradient.T)]),
            jac_g=ca.Function("jac_g", [x, none], [g, jacobian]),
            hess_lag=ca.Function("hess_lag", [x, none, own, multipliers], [ca.triu(hessian)]),
            start=self.start[free],
            bounds=_bounds(self.variables),
            row_bounds=_bounds(self.rows),
        )

    def _new_columns(self, start: Array) -> tuple[Indices, Linear]:
        columns = len(self.start) + np.arange(len(start))
        self.start = np.append(self.start, start)
        shape = (len(start), len(self.start))
        return columns, Linear(sparse.csr_array((np.ones(len(start)), columns, np.arange(len(start) + 1)), shape=shape))


def _bounds(groups: Sequence[Variables | Rows]) -> tuple[Array, Array]:
    return np.concatenate([group.lower for group in groups]), np.concatenate([group.upper for group in groups])


def _matrix(matrix: Any) -> ca.DM:
    matrix = sparse.csc_array(matrix)
    matrix.sum_duplicates()
    return ca.DM(ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist()), matrix.data)


def _derivatives(function: ca.Function) -> tuple[ca.Function, ca.Function]:
    varying, known = function.sx_in()
    outputs = function(varying, known)
    weights = ca.SX.sym("weights", outputs.numel())
    return (
        ca.Function("first", [varying, known], [ca.jacobian(outputs, varying)], {"cse": True}),
        ca.Function(
            "second", [varying, known, weights], [ca.hessian(ca.dot(weights, outputs), varying)[0]], {"cse": True}
        ),
    )


def _diagonal(function: ca.Function, count: int, *arguments: Any) -> Any:
    """The function's matrices at every application, along the diagonal of one."""
    pattern = function.sparsity_out(0)
    side_by_side = ca.project(function.map(count)(*arguments), ca.repmat(pattern, 1, count))  # with any zeros
    return ca.sparsity_cast(side_by_side, ca.kron(ca.Sparsity.diag(count), pattern))
