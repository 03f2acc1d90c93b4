"""The functions of the controls alone, set apart from the states, for product integration over a step that has jumps.

A step sees a control as a straight line. The square of that line is not the line of the square, and the product of two
such lines is not the line of the product. The cost would then ripple as a jump moved through the mesh, with a false
optimum in every ripple. So the flows are written as a sum of terms, each a function of the controls times a function
of the states. The step gets a separate line for the effect of the jumps on each function of the controls.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from policyopt.codegen.derivatives import Derivative
from policyopt.codegen.jit import Build, Kernel
from policyopt.problem.arrays import Array, Flags, Symbolic
from policyopt.problem.expressions.replay import apply_operation, replay
from policyopt.problem.graph import Graph
from policyopt.problem.symbolic import coefficients_of, column, dependence, evaluate_rows, used_in

MAX_EXPANDED_NODES = 20_000  # in a larger model, a product with a sum over states is not multiplied out
MAX_FUNCTIONS = 500  # nor is it where that would give more functions than this
MAX_PRODUCT_TERMS = 16  # in the product of two sums
ONE = ca.SX(1)


class Kernels(NamedTuple):
    forward: Kernel
    adjoint: Kernel


@dataclass(frozen=True, eq=False)
class FunctionsOfControls:
    """The non-linear functions of some channels' levels and of the smoothing."""

    columns: list[str]
    function: ca.Function  # (levels, smoothing, coefficients) -> values
    coefficients: Array
    interacts: Flags  # [i, j]: some function depends on both of these channels

    @property
    def count(self) -> int:
        return int(self.function.nnz_out(0))

    @cached_property
    def kernels(self) -> Kernels:
        """The function as machine code, and its adjoint in the levels."""
        backward = Build((2,), derivative=Derivative((0,), 1, reverse=True))
        return Kernels(Kernel(self.function, Build((2,))), Kernel(self.function, backward))

    def at(self, levels: Array) -> Array:
        """The values for each row of levels, with no smoothing."""
        rows = len(levels)
        return evaluate_rows(self.function, levels, np.zeros(rows), np.tile(self.coefficients, (rows, 1)))


@dataclass(frozen=True, eq=False)
class Separated:
    """Expressions in which each function is taken at the `held` levels, and has one of the `changes` added to it."""

    expressions: Symbolic
    functions: FunctionsOfControls | None
    held: Symbolic
    changes: Symbolic


def separated(expressions: Symbolic, graph: Graph, channels: dict[str, Symbolic], fixed: Symbolic) -> Separated:
    """Separate out the expressions' functions of these channels' levels. `fixed` are the constant parameters."""
    levels = column(list(channels.values()))
    unchanged = Separated(expressions, None, column([]), column([]))
    if not ca.depends_on(expressions, levels):
        return unchanged
    rest, symbols, parts = coefficients_of(expressions, column([levels, fixed, graph.smoothing]))
    functions = _Functions(levels)
    result = None
    if ca.n_nodes(rest) <= MAX_EXPANDED_NODES:
        result = _multiplied_out(rest, symbols, parts, functions)
    if result is None or len(functions.among(result)[0]) > MAX_FUNCTIONS:
        result = ca.substitute(rest, column(symbols), column([functions.marked(part) for part in parts]))
    marks, formulas = functions.among(result)
    if not marks:
        return unchanged

    values = ca.cse(column(formulas))
    used = np.flatnonzero(used_in(values, levels)).tolist()
    held, changes = ca.SX.sym("held", len(used)), ca.SX.sym("change", len(marks))
    result = ca.substitute(result, column(marks), ca.substitute(values, levels[used], held) + changes)
    values, coefficients, numbers = coefficients_of(values, fixed)
    function = ca.Function("of_controls", [levels[used], graph.smoothing, column(coefficients)], [values])
    depends = dependence(values, levels[used])
    found = FunctionsOfControls(
        columns=[list(channels)[place] for place in used],
        function=function,
        coefficients=graph.parameters.evaluate(column(numbers)).full().ravel(),
        interacts=(depends.T @ depends).toarray() > 0,
    )
    return Separated(result, found, held, changes)


class _Functions:
    """Hands out a symbol for each function of the levels that is not linear."""

    def __init__(self, levels: Symbolic) -> None:
        self.levels = levels
        self._found: dict[int, tuple[Symbolic, Symbolic]] = {}

    def marked(self, formula: Symbolic) -> Symbolic:
        """The symbol that stands for a formula, or the formula itself if it is linear in the levels."""
        key = formula.element_hash()
        if key not in self._found:
            is_plain = not ca.depends_on(formula, self.levels) or ca.is_linear(formula, self.levels)
            self._found[key] = formula if is_plain else ca.SX.sym("function"), formula
        return self._found[key][0]

    def among(self, expressions: Symbolic) -> tuple[list[Symbolic], list[Symbolic]]:
        """The symbols that some expressions hold, and the functions that they stand for."""
        pairs = [(mark, formula) for mark, formula in self._found.values() if mark is not formula]
        used = used_in(expressions, column([mark for mark, _ in pairs]))
        kept = [pair for pair, is_used in zip(pairs, used, strict=True) if is_used]
        return [mark for mark, _ in kept], [formula for _, formula in kept]


@dataclass(frozen=True, eq=False)
class _Sum:
    """An expression as  constant * factor * sum(g * h),  where each g is of the controls, and the rest is not."""

    stated: Symbolic  # the same as it was written, with each function of the controls marked
    terms: dict[int, tuple[Symbolic, Symbolic]]  # each g and h, by the identity of h
    constant: Symbolic = ONE
    factor: Symbolic = ONE
    degree: int = 0  # the most functions of the controls that one term has multiplied together

    @classmethod
    def of(cls, stated: Symbolic, g: Symbolic = ONE, degree: int = 0, **factors: Symbolic) -> "_Sum":
        return cls(stated, {ONE.element_hash(): (g, ONE)}, degree=degree, **factors)

    @property
    def is_one_term(self) -> bool:
        return list(self.terms) == [ONE.element_hash()]

    def spread(self, sign: float = 1.0) -> list[tuple[Symbolic, Symbolic]]:
        """The terms, with the common factors multiplied in."""
        return [(sign * self.constant * g, self.factor * h) for g, h in self.terms.values()]

    def written(self, marked: Callable[[Symbolic], Symbolic]) -> Symbolic:
        """The expression, multiplied out only if that is needed."""
        if self.degree < 2:
            return self.stated
        return self.constant * self.factor * sum(marked(g) * h for g, h in self.terms.values())


def _multiplied_out(rest: Symbolic, symbols: list[Symbolic], parts: list[Symbolic], functions: _Functions) -> Symbolic:
    """The expressions, where each product of functions of the controls has become one function."""
    known = {}
    for symbol, part in zip(symbols, parts, strict=True):
        is_control = ca.depends_on(part, functions.levels)
        own = _Sum.of(functions.marked(part), part, 1) if is_control else _Sum.of(part, constant=part)
        known[symbol.element_hash()] = own
    free = ca.symvar(rest)
    inputs = [known.get(symbol.element_hash()) or _Sum.of(symbol, factor=symbol) for symbol in free]

    def operate(op: int, *operands: _Sum) -> _Sum:
        found = _combined(op, apply_operation(op, *(one.stated for one in operands)), *operands)
        if found is None:
            whole = apply_operation(op, *(one.written(functions.marked) for one in operands))
            return _Sum.of(whole, factor=whole)
        return found

    def constant(number: float) -> _Sum:
        return _Sum.of(ca.SX(number), constant=ca.SX(number))

    results = replay(ca.Function("rest", [column(free)], [rest]), [inputs], constant, operate)
    return column([one.written(functions.marked) for one in results])


def _combined(op: int, stated: Symbolic, a: _Sum, b: _Sum | None = None) -> _Sum | None:
    """The result of an operation as such a sum. None if it is not one, or has no controls to keep apart."""
    if not (a.degree or (b and b.degree)):
        return None
    if op in (ca.OP_NEG, ca.OP_TWICE):
        return replace(a, stated=stated, constant=apply_operation(op, a.constant))
    if op == ca.OP_SQ:
        return _product(ca.OP_MUL, stated, a, a)
    if b is None:
        return None
    if op in (ca.OP_ADD, ca.OP_SUB):
        terms = _collect_terms(a.spread() + b.spread(1.0 if op == ca.OP_ADD else -1.0))
        return _Sum(stated, terms, degree=max(a.degree, b.degree))
    if op == ca.OP_MUL or (op == ca.OP_DIV and b.is_one_term):
        return _product(op, stated, a, b)
    return None


def _product(op: int, stated: Symbolic, a: _Sum, b: _Sum) -> _Sum | None:
    """A product, or a quotient by one term."""
    if not (a.is_one_term or b.is_one_term) and len(a.terms) * len(b.terms) > MAX_PRODUCT_TERMS:
        return None
    pairs = [(apply_operation(op, g, k), h * j) for g, h in a.terms.values() for k, j in b.terms.values()]
    degree = a.degree + b.degree * (2 if op == ca.OP_DIV else 1)  # one over a function is another function
    constant, factor = apply_operation(op, a.constant, b.constant), apply_operation(op, a.factor, b.factor)
    return _Sum(stated, _collect_terms(pairs), constant, factor, degree)


def _collect_terms(pairs: list[tuple[Symbolic, Symbolic]]) -> dict[int, tuple[Symbolic, Symbolic]]:
    terms: dict[int, tuple[Symbolic, Symbolic]] = {}
    for g, h in pairs:
        key = h.element_hash()
        terms[key] = (terms[key][0] + g if key in terms else g), h
    return terms
