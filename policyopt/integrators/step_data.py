"""The numbers that a compiled step reads, so that one step serves every mesh and every value of the parameters."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from policyopt.problem.arrays import Array, Indices, Symbolic
from policyopt.problem.parameters import Parameters
from policyopt.problem.symbolic import coefficients_of, column, used_in

MAX_CSE_NODES = 100_000  # with more, eliminating common subexpressions takes longer than it saves


@dataclass(frozen=True, eq=False)
class Gathered:
    """Expressions with symbols in place of the problem's numbers, and the values of those symbols."""

    expressions: Symbolic
    by_step: Symbolic
    table: Array  # the values of `by_step`, with a row for each step
    throughout: Symbolic
    values: Array  # of `throughout`


class StepData:
    """Hands out symbols for numbers that are known in advance, and remembers the numbers."""

    def __init__(self, steps: int) -> None:
        self._steps = steps
        self._varying: list[tuple[Symbolic, Array]] = []
        self._steady: list[tuple[Symbolic, Array]] = []

    def add(self, by_step: Array) -> Symbolic:
        """The symbol for one number of each step."""
        return self.vector(np.broadcast_to(by_step, self._steps)[:, None])

    def vector(self, by_step: Array) -> Symbolic:
        """The symbols for a row of numbers of each step. An entry that is always zero stays the constant 0."""
        # Numbers this small mean nothing, and on some processors arithmetic on subnormal ones is very slow.
        by_step = np.where(np.abs(by_step) < 1e-150, 0.0, by_step)
        with np.errstate(invalid="ignore"):  # a rule may last for ever
            varies = np.ptp(by_step, axis=0) > 1e-13 * np.abs(by_step[0])
        symbols = ca.SX.zeros(by_step.shape[1])
        steady = ~varies & (by_step[0] != 0)
        for kept, store, numbers in ((varies, self._varying, by_step), (steady, self._steady, by_step[0])):
            if kept.any():
                own = ca.SX.sym("d", int(kept.sum()))
                symbols[np.flatnonzero(kept).tolist()] = own
                store.append((own, np.broadcast_to(numbers[..., kept], (self._steps, own.numel()))))
        return symbols

    def matrix(self, stack: Array, which: Indices) -> Symbolic:
        """The symbols for a sparse matrix that is `stack[which[step]]`. An entry that is always 1 stays constant."""
        ones = np.asarray((np.abs(stack - 1) < 1e-14).all(axis=0))
        columns, rows = np.nonzero(stack.any(axis=0).T)
        cells = (stack * ~ones)[:, rows, columns]
        entries = self.vector(cells[which] if len(stack) > 1 else cells) + ca.DM(ones[rows, columns].astype(float))
        pattern = ca.Sparsity.triplet(*stack.shape[1:], rows.tolist(), columns.tolist())
        return ca.SX(pattern, entries) if len(rows) else ca.SX(*stack.shape[1:])

    def gathered(self, expressions: Symbolic, parameters: Parameters, fixed: Symbolic) -> Gathered:
        """Fold the constants: what depends only on steady numbers and `fixed` parameters is computed once, here."""
        steady = column([symbols for symbols, _ in self._steady])
        if ca.n_nodes(expressions) <= MAX_CSE_NODES:
            expressions = ca.cse(expressions)
        expressions, coefficients, formulas = coefficients_of(expressions, column([fixed, steady]))
        numbers = np.concatenate([np.empty(0), *(rows[0] for _, rows in self._steady)])
        work_out = ca.Function("coefficients", [parameters.symbols, steady], [column(formulas)])
        varying = column([symbols for symbols, _ in self._varying])
        used = np.flatnonzero(used_in(expressions, varying))
        table = np.hstack([np.empty((self._steps, 0)), *(rows for _, rows in self._varying)])
        return Gathered(
            expressions,
            by_step=varying[used.tolist()] if len(used) else column([]),
            table=np.ascontiguousarray(table[:, used]),
            throughout=column(coefficients),
            values=work_out(parameters.values, numbers).full().ravel(),
        )
