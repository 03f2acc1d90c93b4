"""The exceptions that policyopt raises on purpose, and help with wording them."""

import difflib
from collections.abc import Iterable
from importlib import import_module
from typing import Any


class PolicyoptError(Exception):
    """The root of every error that policyopt raises on purpose."""


class _Placed(PolicyoptError):
    """An error that can name the key, and the file, that it concerns."""

    def __init__(self, message: str, key: str = "", source: str = "") -> None:
        super().__init__(message, key, source)
        self.message = message
        self.key = key
        self.source = source

    def __str__(self) -> str:
        return ": ".join(part for part in (self.source, self.key, self.message) if part)


class InputError(_Placed, ValueError):
    """Something the user gave is wrong. The message says where, what, and the way out."""


class SimulationError(_Placed):
    """The equations could not be followed to the horizon."""


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """Import an optional package, or say how to install it."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(
            f'{purpose} needs the extra "{extra}". Install it with: pip install "policyopt[{extra}]" '
            f'(or, in a clone, pip install ".[{extra}]")'
        ) from None


def unknown(what: str, name: str, known: Iterable[str]) -> str:
    """Say that a name is unknown, with the nearest known one or else the choices."""
    by_lower = {choice.lower(): choice for choice in known}
    message = f'unknown {what} "{name}"'
    if nearest := difflib.get_close_matches(name.lower(), by_lower, n=1):
        return f'{message}; did you mean "{by_lower[nearest[0]]}"?'
    if not by_lower:
        return message
    choices = sorted(by_lower.values())
    return f"{message}; choose from {', '.join(choices[:40])}{', ...' if len(choices) > 40 else ''}"
