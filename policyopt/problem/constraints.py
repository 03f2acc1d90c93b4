"""Constraints, as rows between a lower and an upper bound, and the margin by which a run meets one."""

from dataclasses import dataclass, field

import numpy as np

from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.axes import Axes, label_in_words
from policyopt.problem.expressions.values import Kind
from policyopt.problem.symbolic import column

CONSTRAINT_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Constraint:
    """`lower <= quantity <= upper`, row by row. Either bound may be absent."""

    name: str
    text: str
    quantity_text: str
    quantity: Symbolic
    lower: Symbolic | None
    upper: Symbolic | None
    kind: Kind
    axes: Axes = ()  # of its rows
    is_equality: bool = False  # its two bounds are equal

    @property
    def sides(self) -> list[tuple[float, Symbolic]]:
        """A pair (sign, bound) for each bound that it has. The sign is 1 for the upper and -1 for the lower."""
        return [(sign, bound) for sign, bound in ((1.0, self.upper), (-1.0, self.lower)) if bound is not None]

    @property
    def excess(self) -> Symbolic:
        """The rows of each side in turn, positive where the constraint is violated."""
        return column([sign * (self.quantity - bound) for sign, bound in self.sides])


@dataclass(frozen=True)
class Margin:
    """The margin by which a constraint is met, at the time and row where it is smallest."""

    margin: float  # negative where it is violated
    time: float | None  # None for a constraint on a total
    value: float
    bound: float
    scale: float  # what the tolerance is a share of: that bound's size or, where it is zero, the quantity's range
    sign: float  # 1 if that is an upper bound, and -1 if it is a lower one
    size: float  # the greatest size of the bound at any time or, where that is zero, the `scale`
    label: str = ""  # of the row, in a constraint that has several
    row_sizes: Array = field(default_factory=lambda: np.ones(1), compare=False)  # of each row's bound, over `size`

    @property
    def where(self) -> str:
        """Its label, to follow a number in a sentence."""
        return f" for {label_in_words(self.label)}" if self.label else ""

    @property
    def met(self) -> bool:
        return self.margin >= -CONSTRAINT_TOLERANCE * self.scale
