"""Small functions of lanes of numbers, which CasADi's own interpreter runs. They are not worth compiling."""

from collections.abc import Sequence

import casadi as ca

from policyopt.codegen.jit import LANES
from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.symbolic import Buffered, column


class InLanes:
    """A function whose arguments and result each have a column for each lane."""

    def __init__(self, arguments: Sequence[Symbolic], result: Symbolic) -> None:
        self._mapped = Buffered(ca.Function("in_lanes", list(arguments), [column([result])]).map(LANES))

    def __call__(self, *arguments: Array) -> Array:
        for place, argument in zip(self._mapped.arguments, arguments, strict=True):
            place.reshape(LANES, -1)[:] = argument.T
        return self._mapped().reshape(LANES, -1).T
