"""The record of how a table was read, which travels with the table."""

from dataclasses import dataclass, field, replace
from typing import Any

from policyopt.notices import Notice


@dataclass
class Notes:
    """What the reader of a table was told, and what it decided."""

    lines: list[str] = field(default_factory=list)  # plain decisions, which only `check` shows
    warnings: list[Notice] = field(default_factory=list)  # decisions that change a number, or were ambiguous
    stated: dict[str, Any] = field(default_factory=dict)  # the source's `file` and options, for when one is changed
    rates: str = ""  # the title, label or note that shows its numbers to be rates, which cannot be added
    first_gap: str = ""  # the place of its earliest row, if that was skipped because it has no value
    is_copy: bool = False  # whether it is a result's own copy of a table, which holds only what was read before

    @property
    def original(self) -> dict[str, Any]:
        """The options of the user's own file, even where this is a result's copy of it."""
        return dict(self.stated.get("original", self.stated))

    def say(self, line: str) -> None:
        if line not in self.lines:
            self.lines.append(line)

    def warn(self, code: str, message: str) -> None:
        if (notice := Notice(code, message)) not in self.warnings:
            self.warnings.append(notice)

    def copy(self) -> "Notes":
        return replace(self, lines=list(self.lines), warnings=list(self.warnings), stated=dict(self.stated))
