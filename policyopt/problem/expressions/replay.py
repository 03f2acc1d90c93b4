"""Run through a CasADi function's operations one at a time, to build a variant of it."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import casadi as ca

from policyopt.problem.arrays import Symbolic

T = TypeVar("T")


def instructions(function: ca.Function) -> Iterator[tuple[int, Any, Any]]:
    """Each operation, with the slots that it reads (for a constant, its value) and those that it writes."""
    for k in range(function.n_instructions()):
        op = function.instruction_id(k)
        reads = function.instruction_constant(k) if op == ca.OP_CONST else function.instruction_input(k)
        yield op, reads, function.instruction_output(k)


def replay(
    function: ca.Function, inputs: Sequence[Sequence[T]], constant: Callable[[float], T], operate: Callable[..., T]
) -> list[T]:
    """The entries of the function's one output, with `operate(op, *operands)` in place of each operation."""
    slots: dict[int, T] = {}
    results: dict[int, T] = {}
    for op, reads, writes in instructions(function):
        if op == ca.OP_CONST:
            slots[writes[0]] = constant(reads)
        elif op == ca.OP_INPUT:
            slots[writes[0]] = inputs[reads[0]][reads[1]]
        elif op == ca.OP_OUTPUT:
            results[writes[1]] = slots[reads[0]]
        else:
            slots[writes[0]] = operate(op, *(slots[slot] for slot in reads))
    return [results[index] for index in range(len(results))]


def apply_operation(op: int, *operands: Symbolic) -> Symbolic:
    """Apply a CasADi operation, given by its code, to symbols."""
    return ca.SX.unary(op, *operands) if len(operands) == 1 else ca.SX.binary(op, *operands)


def entries(symbols: Symbolic) -> list[Symbolic]:
    """A column of symbols as a list of scalars."""
    return list(ca.vertsplit(symbols)) if symbols.numel() else []
