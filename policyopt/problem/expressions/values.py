"""The values of expressions, and arithmetic on them.

A value knows its axes. With none it is one number, and with different ones it is a column of their cells. With the
same axis twice it is a matrix along that axis.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from functools import reduce
from itertools import combinations

import casadi as ca
import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.axes import Axes, cell_count, cells_in


class Kind(IntEnum):
    """When a value is known."""

    CONSTANT = 0
    PATH = 1  # at every moment
    DAILY = 2  # at the end of each whole day
    TOTAL = 3  # once, for the whole run


@dataclass(frozen=True, eq=False)
class Quantity:
    """A column of expressions, and when they are known."""

    sx: Symbolic
    kind: Kind


@dataclass(frozen=True, eq=False)
class Value(Quantity):
    """A quantity with its axes. An axis of one label changes nothing, and is left out."""

    axes: Axes = ()
    known: ca.DM | None = None  # a constant's numbers

    @property
    def is_matrix(self) -> bool:
        return _is_matrix(self.axes)

    def numbers(self) -> Array:
        """The numbers of a constant."""
        assert self.known is not None
        return np.asarray(self.known.full())

    def across(self, axes: Axes) -> Symbolic:
        """The column of the value's expressions for every cell of wider axes."""
        return _broadcast((self.sx, self.axes), axes)


Labelled = tuple[Symbolic, Axes]
"""Symbols or numbers, with their axes."""
Operation = Callable[..., Labelled]


def literal(numbers: float | Array, axes: Axes = ()) -> Value:
    """A constant that is written into the graph as it is."""
    return Value(ca.SX(ca.DM(numbers)), Kind.CONSTANT, axes, ca.DM(numbers))


def joint_kind(values: Sequence[Value], key: str) -> Kind:
    """When something made of these values is known."""
    kinds = {value.kind for value in values}
    if Kind.TOTAL in kinds and kinds & {Kind.PATH, Kind.DAILY}:
        raise InputError(
            "mixes a total for the whole run with something that changes over time; "
            "put the latter in integral(), final() or peak()",
            key,
        )
    return max(kinds)


def joint_axes(all_axes: Sequence[Axes]) -> Axes:
    """The axes of something that is made, cell by cell, of values by these."""
    return tuple(dict.fromkeys(axis for axes in all_axes for axis in axes))


def applied(operation: Operation, arguments: Sequence[Value], key: str) -> Value:
    """The result of an operation. That of constants is worked out in numbers too."""
    kind = joint_kind(arguments, key)
    try:
        sx, axes = operation(*((value.sx, value.axes) for value in arguments))
    except InputError as error:
        raise InputError(error.message, key) from None
    if kind != Kind.CONSTANT:
        return Value(sx, kind, axes)
    return Value(sx, kind, axes, ca.DM(operation(*((value.known, value.axes) for value in arguments))[0]))


def _is_matrix(axes: Axes) -> bool:
    return len(set(axes)) < len(axes)


def _broadcast(value: Labelled, axes: Axes) -> Symbolic:
    cells, own = value
    return cells if own == axes else ca.vec(cells[cells_in(own, axes).tolist()])


def elementwise(op: Callable[[Symbolic, Symbolic], Symbolic]) -> Operation:
    """Cell by cell. A list by band acts on a matrix's rows from the left, and on its columns from the right.

    So `a * M @ x` is `a * (M @ x)` and `M * a @ x` is `M @ (a * x)`: it cannot matter which way they are read.
    """

    def apply(first: Labelled, second: Labelled) -> Labelled:
        (left, left_axes), (right, right_axes) = first, second
        if left_axes == right_axes or not (left_axes and right_axes):
            return op(left, right), left_axes or right_axes
        if _is_matrix(right_axes) and left_axes == right_axes[:1]:
            return op(ca.repmat(left, 1, right.size2()), right), right_axes
        if _is_matrix(left_axes) and right_axes == left_axes[:1]:
            return op(left, ca.repmat(right.T, left.size1(), 1)), left_axes
        if _is_matrix(left_axes) or _is_matrix(right_axes):
            raise InputError("a matrix can be combined cell by cell only with values along its own axis")
        axes = joint_axes([left_axes, right_axes])
        return op(_broadcast(first, axes), _broadcast(second, axes)), axes

    return lambda *values: reduce(apply, values)


def _each(op: Callable[[Symbolic], Symbolic]) -> Operation:
    return lambda value: (op(value[0]), value[1])


def _along(matrix: Symbolic, own: Axes, value: Labelled) -> Labelled:
    """A matrix's product with a value along the matrix's own axis, for each cell of the value's others."""
    axes = value[1]
    order = (*(axis for axis in axes if axis != own[0]), own[0])
    product = ca.mtimes(matrix, ca.reshape(_broadcast(value, order), cell_count(own[:1]), -1))
    return _broadcast((ca.vec(product), order), axes), axes


def _matmul(first: Labelled, second: Labelled) -> Labelled:
    (left, left_axes), (right, right_axes) = first, second
    if left_axes == right_axes:
        return (ca.mtimes(left, right), left_axes) if _is_matrix(left_axes) else (ca.mtimes(right.T, left), ())
    if _is_matrix(left_axes) and not _is_matrix(right_axes) and left_axes[0] in right_axes:
        return _along(left, left_axes, second)
    if _is_matrix(right_axes) and not _is_matrix(left_axes) and right_axes[0] in left_axes:
        return _along(right.T, right_axes, first)
    raise InputError("@ needs a matrix or a value for each band on both sides; for a single number use *")


def _extreme(pairwise: Symbolic, overall: Symbolic) -> Operation:
    return lambda *values: (overall(values[0][0]), ()) if len(values) == 1 else elementwise(pairwise)(*values)


def _cumsum(value: Labelled) -> Labelled:
    """Along the first axis."""
    cells, axes = value
    if len(axes) < 2 or _is_matrix(axes):
        return ca.cumsum(cells, 0), axes
    return ca.vec(ca.cumsum(ca.reshape(cells, -1, cell_count(axes[:1])), 1)), axes


def corner_distances(function: str, arguments: Sequence[Value]) -> Symbolic:
    """A column of what changes sign at the corners of min, max, abs or overflow."""
    if function == "abs":
        return ca.vec(arguments[0].sx)
    if len(arguments) == 1:
        return ca.diff(ca.vertcat(ca.vec(arguments[0].sx), arguments[0].sx[0]))
    pairs = combinations([(value.sx, value.axes) for value in arguments], 2)
    return ca.vertcat(*(ca.vec(OPERATIONS["-"](*pair)[0]) for pair in pairs))


def overflow(demand: Symbolic, capacity: Symbolic, softness: Symbolic) -> Symbolic:
    """How far demand exceeds capacity, with the corner rounded over a width of `softness` times the capacity.

    The rounding lies wholly above capacity. So a policy that keeps within capacity is costed exactly, and the
    multiplier of a constraint on the demand is the whole worth of a unit of capacity.
    """
    # The floor is 0 in all but name. Its use of `softness` shows that this corner needs no other rounding.
    over = ca.fmax(demand - capacity, 1e-200 * softness)
    width = softness * ca.fabs(capacity)
    rounded = ca.fmin(over, width)
    return over - rounded + rounded * rounded * (0.5 / (width + 1e-100))


OPERATIONS: dict[str, Operation] = {
    "+": elementwise(operator.add),
    "-": elementwise(operator.sub),
    "*": elementwise(operator.mul),
    "/": elementwise(operator.truediv),
    "**": elementwise(operator.pow),
    "@": _matmul,
    "neg": _each(operator.neg),
}

FUNCTIONS: dict[str, Operation] = {
    "exp": _each(ca.exp),
    "log": _each(ca.log),
    "sqrt": _each(ca.sqrt),
    "sin": _each(ca.sin),
    "cos": _each(ca.cos),
    "tanh": _each(ca.tanh),
    "abs": _each(ca.fabs),
    "sum": lambda value: (ca.sum1(ca.sum2(value[0])), ()),
    "cumsum": _cumsum,
    "min": _extreme(ca.fmin, ca.mmin),
    "max": _extreme(ca.fmax, ca.mmax),
}
"""Functions of their arguments alone. All but min and max take exactly one."""
