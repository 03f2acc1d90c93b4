"""Warnings, as every result carries them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Notice:
    """A warning. The manual lists each `code`, and the `message` says what is doubtful and the way out."""

    code: str
    message: str
