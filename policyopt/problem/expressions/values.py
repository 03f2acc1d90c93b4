"""The values of expressions, and arithmetic on them.

A value is one number, a number for each band (a column) or a matrix over bands.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from functools import reduce

import casadi as ca
import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Array, Symbolic


class Kind(IntEnum):
    """When a value is known."""

    CONSTANT = 0
    PATH = 1  # at every moment
    DAILY = 2  # at the end of each whole day
    TOTAL = 3  # once, for the whole run


@dataclass(frozen=True, eq=False)
class Value:
    sx: Symbolic
    kind: Kind

    @property
    def is_matrix(self) -> bool:
        return bool(self.sx.size2() > 1)

    def numbers(self) -> Array:
        """The value of a constant. Any symbols in one are nudges to its parameters, and count as zero."""
        nudges = ca.symvar(self.sx)
        sx = ca.substitute([self.sx], nudges, [ca.SX(0)] * len(nudges))[0] if nudges else self.sx
        return np.asarray(ca.evalf(sx).full())


def constant(numbers: float | Array) -> Value:
    return Value(ca.SX(ca.DM(numbers)), Kind.CONSTANT)


def joint_kind(values: list[Value], key: str) -> Kind:
    kinds = {value.kind for value in values}
    if Kind.TOTAL in kinds and kinds & {Kind.PATH, Kind.DAILY}:
        raise InputError(
            "mixes a total for the whole run with something that changes over time; "
            "put the latter in integral(), final() or peak()",
            key,
        )
    return max(kinds)


def _elementwise(op: Callable[[Symbolic, Symbolic], Symbolic]) -> Callable[..., Symbolic]:
    """A list by band acts on a matrix's rows from the left, and on its columns from the right.

    So `a * M @ x` is `a * (M @ x)` and `M * a @ x` is `M @ (a * x)`: it cannot matter which way they are read.
    """

    def apply(left: Symbolic, right: Symbolic) -> Symbolic:
        if right.size2() > 1 and left.size2() == 1 and left.size1() > 1:
            left = ca.repmat(left, 1, right.size2())
        elif left.size2() > 1 and right.size2() == 1 and right.size1() > 1:
            right = ca.repmat(right.T, left.size1(), 1)
        return op(left, right)

    return lambda *values: reduce(apply, values)


def _matmul(left: Symbolic, right: Symbolic) -> Symbolic:
    if left.size1() != right.size1():
        raise InputError("@ needs a matrix or a value for each band on both sides; for a single number use *")
    return ca.mtimes(left, right) if left.size2() > 1 else ca.mtimes(right.T, left)


def _extreme(pairwise: Symbolic, overall: Symbolic) -> Callable[..., Symbolic]:
    return lambda *values: overall(values[0]) if len(values) == 1 else _elementwise(pairwise)(*values)


def overflow(demand: Symbolic, capacity: Symbolic, softness: Symbolic) -> Symbolic:
    """How far demand exceeds capacity, with the corner rounded over a width of `softness` times the capacity.

    The rounding lies wholly above capacity. So a policy that keeps within capacity is priced exactly, and the
    multiplier of a constraint on the demand is the whole worth of a unit of capacity.
    """
    # The floor is 0 in all but name. Its use of `softness` shows that this corner needs no other rounding.
    over = ca.fmax(demand - capacity, 1e-200 * softness)
    width = softness * ca.fabs(capacity)
    rounded = ca.fmin(over, width)
    return over - rounded + rounded * rounded * (0.5 / (width + 1e-100))


OPERATIONS: dict[str, Callable[..., Symbolic]] = {
    "+": _elementwise(operator.add),
    "-": _elementwise(operator.sub),
    "*": _elementwise(operator.mul),
    "/": _elementwise(operator.truediv),
    "**": _elementwise(operator.pow),
    "@": _matmul,
    "neg": operator.neg,
}

FUNCTIONS: dict[str, Callable[..., Symbolic]] = {
    "exp": ca.exp,
    "log": ca.log,
    "sqrt": ca.sqrt,
    "sin": ca.sin,
    "cos": ca.cos,
    "tanh": ca.tanh,
    "abs": ca.fabs,
    "sum": lambda value: ca.sum1(ca.sum2(value)),
    "cumsum": lambda value: ca.cumsum(value, 0),
    "min": _extreme(ca.fmin, ca.mmin),
    "max": _extreme(ca.fmax, ca.mmax),
}
"""Functions of their arguments alone. All but min and max take exactly one."""
