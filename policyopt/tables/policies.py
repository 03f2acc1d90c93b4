"""Read a policy table: `time`, then a column for each control."""

import numpy as np

from policyopt.errors import InputError
from policyopt.problem.clock import DATE
from policyopt.problem.policy import Policy, PolicyTable
from policyopt.tables.reader import Cells


def read_policy(cells: Cells) -> PolicyTable:
    cells = cells.without(DATE)
    header = ["time" if name.lower() == "time" else name for name in cells.header]
    if "time" not in header:
        raise InputError(f'lacks the column "time"; its header is {", ".join(header)[:200]}', source=cells.source)
    cells.refuse_repeats(header)
    numbers, at = cells.numbers(), header.index("time")
    times = numbers[:, at]
    if times[0] != 0:
        raise InputError(f"the table must start at time 0; got {times[0]:g}", cells.places[0], cells.source)
    for row in range(1, len(times)):
        if times[row] < times[row - 1]:
            raise InputError(
                f"times must not go back; got {times[row]:g} after {times[row - 1]:g}", cells.places[row], cells.source
            )
        if row > 1 and times[row] == times[row - 2]:
            raise InputError(
                f"a time may stand twice, for a jump, but not three times; got {times[row]:g}",
                cells.places[row],
                cells.source,
            )
    policy = Policy(times, np.delete(numbers, at, axis=1), tuple(name for name in header if name != "time"))
    return PolicyTable(policy, cells.source, tuple(cells.places))
