"""The pieces of an answer in words, which both the console and the page show."""

from collections.abc import Sequence
from dataclasses import dataclass

SECTIONS = {
    "answer": "The answer",
    "policy": "The policy",
    "epidemic": "The epidemic",
    "costs": "The costs",
    "prices": "The limits, and their prices",
    "more": "Further findings",
    "assumptions": "The assumptions",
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

    def __str__(self) -> str:
        widths = [max(map(len, column)) for column in zip(*self.rows, strict=True)]
        table = [
            "   ".join(cell.ljust(widths[k]) if k in self.left else cell.rjust(widths[k]) for k, cell in enumerate(row))
            for row in self.rows
        ]
        indent = "  " if self.heading or table else ""
        heading = [self.heading] if self.heading else []
        return "\n".join([*heading, *map(str.rstrip, table), *(indent + line for line in self.lines)])
