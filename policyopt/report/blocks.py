"""The pieces of an answer in words, which both the console and the page show."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

SECTIONS = {
    "answer": "The answer",
    "policy": "The policy",
    "epidemic": "The epidemic",
    "costs": "The costs",
    "prices": "The limits, and their prices",
    "more": "Further findings",
    "assumptions": "The assumptions",
    "specialist": "For the specialist: why the policy is optimal",
}


@dataclass(frozen=True)
class Block:
    """A piece of an answer: sentences, or a list under a heading, or a table whose first row is its header."""

    section: str  # one of the `SECTIONS` of the page
    lines: Sequence[str] = ()
    heading: str = ""
    rows: Sequence[Sequence[str]] = ()
    left: Sequence[int] = (0,)  # the columns that hold words

    def __bool__(self) -> bool:
        return bool(self.lines or len(self.rows) > 1)

    def labelled(self, label: Callable[[str], str]) -> "Block":
        """The block with each name in a cell replaced by its label."""
        rows = [[cell.replace(name := cell.strip(), label(name), 1) for cell in row] for row in self.rows]
        return replace(self, rows=rows)

    def __str__(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.rows, strict=True)]
        table = [
            "   ".join(cell.ljust(widths[k]) if k in self.left else cell.rjust(widths[k]) for k, cell in enumerate(row))
            for row in self.rows
        ]
        indent = "  " if self.heading or table else ""
        heading = [self.heading] if self.heading else []
        return "\n".join([*heading, *map(str.rstrip, table), *(indent + line for line in self.lines)])


def thinned(rows: Sequence[int], most: int) -> Sequence[int]:
    """Evenly spaced rows for a table, no more than `most`, and ending with the last.

    >>> list(thinned(range(7), 3))
    [0, 3, 6]
    """
    step = max(math.ceil(len(rows) / most), 1)
    return rows[(len(rows) - 1) % step :: step]


@dataclass(frozen=True)
class Brief:
    """The one page that goes to a reader who has never seen the model. Its plot is the one named `brief`."""

    date: str
    alerts: Sequence[str]
    blocks: Sequence[Block] = ()
