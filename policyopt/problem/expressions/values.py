"""The values of expressions, and arithmetic on them.

A value knows its axes. With none it is one number, and with different ones it is a column of their cells. If its last
axis is there twice, it is a matrix along that axis: a row for each cell of the others, and a column for each label.
"""

import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum
from functools import reduce
from itertools import combinations

import casadi as ca
import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Array, Flags, Indices, Symbolic
from policyopt.problem.axes import Axes, Axis, cell_count, cells_in, for_each, is_matrix, joint_axes, relabelled


class Kind(IntEnum):
    """When a value is known."""

    CONSTANT = 0
    DECIDED = 1  # once the decisions that are constants have been taken
    PATH = 2  # at every moment
    DAILY = 3  # at the end of each whole day
    TOTAL = 4  # once, for the whole run


WHOLE_RUN = (-np.inf, np.inf)


@dataclass(frozen=True, eq=False)
class Quantity:
    """A column of expressions, and when they are known."""

    sx: Symbolic
    kind: Kind
    window: tuple[float, float] = field(default=WHOLE_RUN, kw_only=True)  # the part of the run in which it counts

    def counts_in(self, ends: Array) -> Flags:
        """Which of the steps or days that end at these times count for its peak, its final value or a limit on it.

        If the horizon is not a whole number, the last day is a part-day. It counts only if no whole day does.
        """
        begin, end = self.window
        tolerance = 1e-11 * ends.max(initial=0)
        inside = (ends > begin + tolerance) & (ends <= end + tolerance)
        whole = inside & (np.abs(ends - np.rint(ends)) <= 1e-9)
        return np.asarray(whole if self.kind == Kind.DAILY and whole.any() else inside)


@dataclass(frozen=True, eq=False)
class Value(Quantity):
    """A quantity with its axes. An axis of one label changes nothing, and is left out."""

    axes: Axes = ()
    known: ca.DM | None = None  # a constant's numbers

    @property
    def is_matrix(self) -> bool:
        return is_matrix(self.axes)

    def numbers(self) -> Array:
        """The numbers of a constant."""
        assert self.known is not None
        return np.asarray(self.known.full())

    def across(self, axes: Axes) -> Symbolic:
        """The column of the value's expressions for every cell of wider axes."""
        return _broadcast((self.sx, self.axes), axes)

    def entries(self, axes: Axes) -> tuple[Indices, Indices, Symbolic]:
        """A matrix's entries that are not zero, among the cells of wider axes: from where, to where, and how large."""
        return _entries((self.sx, self.axes), axes)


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
            "put the part that changes in integral(), final() or peak()",
            key,
        )
    return max(kinds)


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


def _broadcast(value: Labelled, axes: Axes) -> Symbolic:
    cells, own = value
    return cells if own == axes else ca.vec(cells[cells_in(own, axes).tolist()])


def _stacked(matrix: Labelled, rows: Axes) -> Symbolic:
    """A matrix with a row for each cell of wider axes."""
    cells, own = matrix
    return cells if own[:-1] == rows else cells[cells_in(own[:-1], rows).tolist(), :]


def _entries(matrix: Labelled, axes: Axes) -> tuple[Indices, Indices, Symbolic]:
    cells = _stacked(matrix, axes)
    rows, columns = np.array(cells.sparsity().get_triplet(), dtype=int)
    return rows, relabelled(axes, matrix[1][-1], rows, columns), ca.vec(cells.nz[:])


def _picked(cells: Symbolic, places: Indices) -> Symbolic:
    return ca.vec(ca.densify(cells)[places.tolist()]) if len(places) else type(cells)(0, 1)


def elementwise(op: Callable[[Symbolic, Symbolic], Symbolic]) -> Operation:
    """Cell by cell. A value along a matrix's axis acts on its rows from the left, and on its columns from the right.

    So `a * M @ x` is `a * (M @ x)` and `M * a @ x` is `M @ (a * x)`: it cannot matter which way they are read.
    """

    def apply(first: Labelled, second: Labelled) -> Labelled:
        (left, left_axes), (right, right_axes) = first, second
        if is_matrix(left_axes) and is_matrix(right_axes):
            if left_axes[-1] != right_axes[-1]:
                names = f"{left_axes[-1].name} and {right_axes[-1].name}"
                raise InputError(f"matrices along {names} cannot be combined cell by cell; apply each in turn with @")
            rows = joint_axes([left_axes, right_axes])
            return op(_stacked(first, rows), _stacked(second, rows)), (*rows, left_axes[-1])
        if is_matrix(left_axes):
            return _beside_matrix(op, first, second, True, op in (operator.mul, operator.truediv))
        if is_matrix(right_axes):
            return _beside_matrix(lambda a, b: op(b, a), second, first, False, op is operator.mul)
        if left_axes == right_axes or not (left_axes and right_axes):
            return op(left, right), left_axes or right_axes
        axes = joint_axes([left_axes, right_axes])
        return op(_broadcast(first, axes), _broadcast(second, axes)), axes

    return lambda *values: reduce(apply, values)


def _beside_matrix(
    op: Callable[[Symbolic, Symbolic], Symbolic], matrix: Labelled, other: Labelled, by_column: bool, keeps_zeros: bool
) -> Labelled:
    rows = joint_axes([matrix[1], other[1]])
    axes = (*rows, matrix[1][-1])
    cells = _stacked(matrix, rows) if keeps_zeros else ca.densify(_stacked(matrix, rows))
    sources, targets, own = _entries((cells, axes), rows)
    beside = _picked(_broadcast(other, rows), targets if by_column else sources) if other[1] else other[0]
    found = ca.densify(op(own, beside))
    return (type(found)(cells.sparsity(), found) if len(sources) else cells), axes


def _each(op: Callable[[Symbolic], Symbolic]) -> Operation:
    return lambda value: (op(value[0]), value[1])


def _along(matrix: Labelled, value: Labelled, transposed: bool) -> Labelled:
    """A matrix's product with a value along the matrix's own axis, for each cell of their others."""
    own = matrix[1][-1]
    if own not in value[1]:
        has = f"a value {for_each(value[1])}" if value[1] else "one number; for that, use *"
        raise InputError(f"the matrix is along {own.name}, so @ needs a value for each {own.noun}; this has {has}")
    axes = joint_axes([matrix[1], value[1]])
    rows, columns, cells = _entries(matrix, axes)
    if transposed:
        rows, columns = columns, rows
    order = np.lexsort((rows, columns))
    count = cell_count(axes)
    pattern = ca.Sparsity.triplet(count, count, rows[order].tolist(), columns[order].tolist())
    square = type(cells)(pattern, _picked(cells, order)) if len(order) else type(cells)(count, count)
    return ca.densify(ca.mtimes(square, _broadcast(value, axes))), axes


def _matmul(first: Labelled, second: Labelled) -> Labelled:
    (left, left_axes), (right, right_axes) = first, second
    if is_matrix(left_axes) and is_matrix(right_axes):
        if left_axes != right_axes or len(left_axes) > 2:
            raise InputError("these matrices have different axes; apply each to a value in turn, as in A @ (B @ x)")
        return ca.mtimes(left, right), left_axes
    if is_matrix(left_axes):
        return _along(first, second, transposed=False)
    if is_matrix(right_axes):
        return _along(second, first, transposed=True)
    if left_axes == right_axes:
        return ca.mtimes(right.T, left), ()
    if left_axes and right_axes:
        raise InputError(
            f"the axes do not match: the left side of @ has a value {for_each(left_axes)}, and the right side has one "
            f"{for_each(right_axes)}"
        )
    raise InputError("@ needs a matrix or a value for each band on both sides; for a single number use *")


def _extreme(pairwise: Symbolic, overall: Symbolic) -> Operation:
    return lambda *values: (overall(values[0][0]), ()) if len(values) == 1 else elementwise(pairwise)(*values)


def _cumsum(value: Labelled) -> Labelled:
    """Along the first axis."""
    cells, axes = value
    if len(axes) < 2 or (is_matrix(axes) and len(axes) == 2):
        return ca.cumsum(ca.densify(cells), 0), axes
    if is_matrix(axes):
        raise InputError("cumsum() needs a value by label, or a matrix with no other axis")
    return ca.vec(ca.cumsum(ca.reshape(cells, -1, cell_count(axes[:1])), 1)), axes


def at_label(axis: Axis, place: int) -> Operation:
    """The part of a value that has one label. Of a matrix along that axis, it is the label's row."""

    def pick(value: Labelled) -> Labelled:
        cells, axes = value
        rows = axes[:-1] if is_matrix(axes) else axes
        kept = np.flatnonzero(cells_in((axis,), rows) == place).tolist()
        others = tuple(one for one in rows if one != axis)
        if not is_matrix(axes):
            return ca.vec(cells[kept]), others
        if axes[-1] != axis:
            return cells[kept, :], (*others, axes[-1])
        return _broadcast((ca.vec(ca.densify(cells[kept, :]).T), (*others, axis)), rows), rows

    return pick


def sum_over(axis: Axis) -> Operation:
    """The sum over one axis. Of a matrix along that axis, it is the sum of each row."""

    def add(value: Labelled) -> Labelled:
        cells, axes = value
        if is_matrix(axes) and axes[-1] == axis:
            return ca.densify(ca.sum2(cells)), axes[:-1]
        rows = axes[:-1] if is_matrix(axes) else axes
        others = tuple(one for one in rows if one != axis)
        count = cell_count(rows)
        pattern = ca.Sparsity.triplet(cell_count(others), count, cells_in(others, rows).tolist(), list(range(count)))
        return ca.mtimes(ca.DM(pattern, 1), cells), (*others, *axes[len(rows) :])

    return add


def corner_distances(function: str, arguments: Sequence[Value]) -> Symbolic:
    """A column of what changes sign at the corners of min, max, abs or overflow."""
    if function == "abs":
        return ca.densify(ca.vec(arguments[0].sx))
    if len(arguments) == 1:
        return ca.diff(ca.densify(ca.vertcat(ca.vec(arguments[0].sx), arguments[0].sx[0])))
    pairs = combinations([(value.sx, value.axes) for value in arguments], 2)
    return ca.densify(ca.vertcat(*(ca.vec(OPERATIONS["-"](*pair)[0]) for pair in pairs)))


def overflow(demand: Symbolic, capacity: Symbolic, smoothing: Symbolic) -> Symbolic:
    """How far demand exceeds capacity, with the corner smoothed over a width of `smoothing` times the capacity.

    The smoothing lies wholly above capacity. So a policy that keeps within capacity is costed exactly, and the
    multiplier of a constraint on the demand is the whole worth of a unit of capacity.
    """
    # The floor is in effect 0. It uses `smoothing` to mark this corner as one that is already smoothed.
    over = ca.fmax(demand - capacity, 1e-200 * smoothing)
    width = smoothing * ca.fabs(capacity)
    smoothed = ca.fmin(over, width)
    return over - smoothed + smoothed * smoothed * (0.5 / (width + 1e-100))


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
    "sum": lambda value: (ca.densify(ca.sum1(ca.sum2(value[0]))), ()),
    "cumsum": _cumsum,
    "min": _extreme(ca.fmin, ca.mmin),
    "max": _extreme(ca.fmax, ca.mmax),
}
"""Functions of their arguments alone. All but min and max take exactly one."""
