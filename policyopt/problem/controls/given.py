"""A schedule that the user gives as a table."""

from dataclasses import dataclass

import numpy as np

from policyopt.errors import InputError
from policyopt.problem.controls.keys import ChannelKeys, Range
from policyopt.problem.controls.policy import Knots, PolicyTable
from policyopt.problem.controls.shape import Decisions, Shape, SymbolicKnots


@dataclass(frozen=True, eq=False)
class Given(Shape):
    """A schedule with nothing to choose."""

    NAME = "table"
    KEYS = ("file",)

    schedule: Knots

    @classmethod
    def read(cls, keys: ChannelKeys) -> Shape:
        return cls(column_for(keys.control["file"], keys.name, keys.band, keys.bounds, keys.normal))

    def knots(self, z: Decisions) -> SymbolicKnots:
        return self.schedule[0].tolist(), self.schedule[1].tolist()

    def describe(self, unit: str) -> str:
        return "a given table"


def column_for(table: PolicyTable, control: str, band: str, bounds: Range, normal: float) -> Knots:
    """A channel's path in a user's table, checked against its bounds. A column without a band serves every band."""
    column = f"{control}[{band}]" if band else control
    table = table.spelled({column, control})
    found = [name for name in dict.fromkeys((column, control)) if name in table.policy.columns]
    if not found:
        raise InputError(f'lacks the column "{column}"', source=table.source)
    if len(found) > 1:
        raise InputError(f'has both "{found[0]}" and "{found[1]}"; keep one of them', source=table.source)
    times, values = table.policy.path(found[0])
    rounding = 1e-9 * max(abs(bounds.low), abs(bounds.high))
    outside = (values < bounds.low - rounding) | (values > bounds.high + rounding)
    # Doing nothing is always a policy that can be simulated, even where the bounds rule it out for the optimiser.
    if outside.any() and (values != normal).any():
        row = int(np.argmax(outside))
        raise InputError(
            f"{column} must stay between {bounds.low:g} and {bounds.high:g}; got {values[row]:.10g}",
            table.places[row],
            table.source,
        )
    return times, values
