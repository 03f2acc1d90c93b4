"""Read a policy table: `time`, then a column for each control."""

from policyopt.errors import InputError
from policyopt.problem.clock import DATE
from policyopt.problem.controls.policy import Policy, PolicyTable
from policyopt.tables.body import TEXT
from policyopt.tables.numbers import is_number
from policyopt.tables.reader import Cells


def read_policy(cells: Cells) -> PolicyTable:
    """A column of dates, or of remarks with no number in it, is for people."""
    cells.refuse_repeats()
    if (at := cells.find("time")) is None:
        raise cells.refuse(f'lacks the column "time"; its header is {", ".join(cells.header)[:200] or "missing"}')
    remarks = [
        k
        for k, kind in enumerate(cells.kinds)
        if len(cells.rows) > 1 and kind == TEXT and not any(map(is_number, cells.rows[:, k]))
    ]
    kept = [at, *(k for k in range(len(cells.kinds)) if k not in (at, cells.find(DATE), *remarks))]
    numbers = cells.numbers(kept)
    times = numbers[:, 0]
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
    return PolicyTable(
        Policy(times, numbers[:, 1:], tuple(cells.header[k] for k in kept[1:])), cells.source, cells.places
    )
