"""Product integration of the functions of one control, such as its square, over a step in which it jumps.

A step sees a control as a straight line, and the square of that line is not the line of the square. The cost would
ripple as a jump moved from one edge of the mesh to the next, and every ripple would hold a false optimum. So each
such function is given to the step as a line of its own.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from policyopt.problem.arrays import Symbolic
from policyopt.problem.controls.channels import Controls
from policyopt.problem.expressions.replay import as_usual, entries, replay
from policyopt.problem.graph import Graph
from policyopt.problem.symbolic import column

NONE, SEVERAL = -1, -2  # in place of the channel that something depends on


@dataclass(frozen=True, eq=False)
class FunctionOfControl:
    """A function of one channel's level and of the softness, which is not a straight line."""

    column: str
    function: ca.Function
    slope: ca.Function  # in the level


@dataclass(frozen=True, eq=False)
class Separated:
    """Expressions in which each function is multiplied by 1 - `given`, and has a `value` added to it."""

    expressions: Symbolic
    functions: list[FunctionOfControl]
    given: Symbolic
    values: Symbolic


def separated(expressions: Symbolic, graph: Graph, controls: Controls, fixed: Symbolic) -> Separated:
    """The expressions with their functions of any channel whose jumps may move. `fixed` are the constant parameters."""
    places = [
        place
        for place, channel in enumerate(controls.channels)
        if channel.shape.size and (channel.shape.fixed_times is None or (channel.free and channel.free.refines))
    ]
    levels = column([graph.inputs[place] for place in places])
    if not ca.depends_on(expressions, levels):
        return Separated(expressions, [], column([]), column([]))
    known = column([levels, fixed, graph.softness])
    rest, symbols, parts = ca.extract_parametric(expressions, known)
    curved = np.flatnonzero(ca.which_depends(column(parts), levels, 2, True)).tolist() if parts else []
    found: dict[int, tuple[int, Symbolic, Symbolic, Symbolic]] = {}  # a function's channel, formula and two symbols

    def wrapped(value: tuple[Symbolic, int]) -> Symbolic:
        formula, own = value
        if own < 0 or ca.is_linear(formula, levels[own]):
            return formula
        _, _, given, line = found.setdefault(formula.element_hash(), (own, formula, ca.SX.sym("given"), ca.SX.sym("g")))
        return formula * (1 - given) + line

    def operate(op: int, *operands: tuple[Symbolic, int]) -> tuple[Symbolic, int]:
        channels = {own for _, own in operands} - {NONE}
        if len(channels) > 1 or SEVERAL in channels:
            return as_usual(op, *map(wrapped, operands)), SEVERAL
        return as_usual(op, *(formula for formula, _ in operands)), channels.pop() if channels else NONE

    if curved:
        inputs = [(symbol, k if k < len(places) else NONE) for k, symbol in enumerate(entries(known))]
        function = ca.Function("parts", [known], [column([parts[k] for k in curved])])
        for k, value in zip(
            curved, replay(function, [inputs], lambda number: (ca.SX(number), NONE), operate), strict=True
        ):
            parts[k] = wrapped(value)
    if not found:
        return Separated(expressions, [], column([]), column([]))
    owns, formulas, given, lines = zip(*found.values(), strict=True)
    functions = []
    for own, formula in zip(owns, graph.parameters.bind(list(formulas)), strict=True):
        both = (
            ca.Function("g", [levels[own], graph.softness], [one])
            for one in (formula, ca.gradient(formula, levels[own]))
        )
        functions.append(FunctionOfControl(controls.columns[places[own]], *both))
    return Separated(ca.substitute(rest, column(symbols), column(parts)), functions, column(given), column(lines))
