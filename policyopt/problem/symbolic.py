"""Small tools for CasADi's symbols and functions."""

from collections.abc import Sequence

import casadi as ca
import numpy as np
from scipy import sparse

from policyopt.problem.arrays import Array, Flags, Symbolic

MAX_MAPPED = 64  # the most rows for which a mapped function is cached


def column(parts: Sequence[Symbolic]) -> Symbolic:
    """The parts, one above another, as a dense column of symbols."""
    return ca.densify(ca.vertcat(ca.SX(0, 1), *parts))


def used_in(expression: Symbolic, symbols: Symbolic) -> Flags:
    """For each of the symbols, whether the expression holds it."""
    held = {symbol.element_hash() for symbol in ca.symvar(expression)}
    return np.array([symbol.element_hash() in held for symbol in symbols.nonzeros()], dtype=bool)


def sparse_constant(matrix: Array | sparse.sparray) -> ca.DM:
    """A matrix of numbers without its zeros, so that a product with it has no needless terms."""
    cells = sparse.csc_array(matrix, dtype=float, copy=True)
    cells.sum_duplicates()
    cells.eliminate_zeros()
    if not cells.nnz:
        return ca.DM(*matrix.shape)
    return ca.DM(ca.Sparsity(*matrix.shape, cells.indptr.tolist(), cells.indices.tolist()), cells.data.tolist())


def dependence(expressions: Symbolic, symbols: Symbolic) -> sparse.csr_array:
    """A row for each expression, with a one for each of the symbols that it depends on."""
    if not (expressions.numel() and symbols.numel()):
        return sparse.csr_array((expressions.numel(), symbols.numel()))
    return sparse.csr_array(ca.DM(ca.jacobian_sparsity(expressions, symbols), 1).sparse())


def evaluate_rows(function: ca.Function, *arguments: Array) -> Array:
    """A function's value for each row of its arguments."""
    rows = len(arguments[0])
    result = np.zeros((rows, function.nnz_out(0)))
    if result.size:
        count = min(rows, 1 + 8_000 // (function.nnz_in() + function.nnz_out()))  # a longer map is slow to make
        buffer, run = function.map(count).buffer()
        inputs = [np.ascontiguousarray(argument, dtype=float) for argument in arguments]
        for first in [*range(0, rows - count, count), rows - count]:
            for index, array in enumerate(inputs):
                buffer.set_arg(index, array[first : first + count].reshape(-1).data)
            buffer.set_res(0, result[first : first + count].reshape(-1).data)
            run()
    return result


class Buffered:
    """A function of one result that is called on the arrays in `arguments`.

    That avoids converting the arguments, which would take longer than the evaluation itself.
    """

    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self._buffer, self._run = function.buffer()
        self.arguments = [np.zeros(function.nnz_in(index)) for index in range(function.n_in())]
        self._result = np.zeros(function.nnz_out(0))
        for index, array in enumerate(self.arguments):
            self._buffer.set_arg(index, array.data)
        self._buffer.set_res(0, self._result.data)

    def __reduce__(self) -> tuple[type["Buffered"], tuple[ca.Function]]:
        return Buffered, (self.function,)

    def __call__(self) -> Array:
        self._run()
        return self._result.copy()

    def at(self, *arguments: Array | float) -> Array:
        """The result for these arguments."""
        for place, argument in zip(self.arguments, arguments, strict=True):
            place[:] = argument
        return self()


class InRows:
    """A function of one result, for arguments that each have a row for every call."""

    def __init__(self, function: ca.Function) -> None:
        self._function = function
        self._mapped: dict[int, Buffered] = {}

    def __call__(self, *arguments: Array) -> Array:
        count = len(arguments[0])
        if count > MAX_MAPPED:
            return evaluate_rows(self._function, *arguments)
        if count not in self._mapped:
            self._mapped[count] = Buffered(self._function.map(count))
        return self._mapped[count].at(*map(np.ravel, arguments)).reshape(count, -1)


def coefficients_of(expressions: Symbolic, parameters: Symbolic) -> tuple[Symbolic, list[Symbolic], list[Symbolic]]:
    """The expressions with a new symbol for each part that is made of parameters alone; those symbols; those parts."""
    rest, symbols, parts = ca.extract_parametric(expressions, parameters, {"extract_trivial": True})
    return rest, symbols, parts
