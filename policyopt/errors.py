"""The exceptions that policyopt raises on purpose, and help with wording them."""

import difflib
import re
from collections.abc import Iterable
from importlib import import_module
from itertools import product
from typing import Any

_NEGATIONS = ("un", "non", "non_", "non-", "not_", "no_", "a", "pre", "post", "re", "in", "ex")
_DIFFERENT = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau phi chi psi omega",
    "min max",
    "minimize maximize",
    "minimise maximize",
    "maximise minimize",
    "in out",
    "inflow outflow",
    "inside outside",
    "import export",
    "on off",
    "low high",
    "lower upper",
    "above below",
    "start end",
    "first last",
    "before after",
    "birth death",
    "births deaths",
    "male female",
    "males females",
    "men women",
    "young old",
    "north south east west",
    "northern southern eastern western",
    "northeast northwest southeast southwest",
    "mean median",
    "normal lognormal",
)
"""Words that look alike, or stand in names that do, and mean different things."""
MAX_CAUSE = 300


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
    """Something that the user gave is wrong. The error says where, what, and the way out.

    Attributes:
        message: What is wrong, and the way out.
        key: The dotted key or the line that it concerns, if any.
        source: The file or setting that stated it, if any.
    """


class SimulationError(_Placed):
    """The equations could not be integrated to the horizon. It has the attributes of an `InputError`."""


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """Import an optional package. If it is missing, say how to install it, and if it is broken, say why."""
    try:
        return import_module(module)
    except Exception as error:  # a clash between compiled packages can be any error
        install = f'pip install "policyopt[{extra}]" (or, in a clone, pip install ".[{extra}]")'
        if isinstance(error, ModuleNotFoundError) and f"{module}.".startswith(f"{error.name}."):
            raise InputError(f'{purpose} needs the extra "{extra}". Install it with: {install}') from None
        raise InputError(
            f"{purpose} needs {module}, which is installed but cannot be imported ({cause_of(error)}). "
            f"Upgrade it and what it clashes with, or start from a new environment with: {install}"
        ) from error


def cause_of(error: BaseException) -> str:
    """A library's error in one short line.

    >>> cause_of(ImportError("no wrapper\\n  was found"))
    'ImportError: no wrapper was found'
    """
    words = " ".join(str(error).split())
    if len(words) > MAX_CAUSE:
        words = f"{words[:MAX_CAUSE]}..."
    return f"{type(error).__name__}: {words}" if words else type(error).__name__


def _means_another(name: str, choice: str) -> bool:
    """Whether two names differ on purpose (in a number, a suffix or an opposite word), and not by a typing error.

    >>> _means_another("max_stay", "min_stay"), _means_another("I3", "I2"), _means_another("gama", "gamma")
    (True, True, False)
    """
    name, choice = name.lower(), choice.lower()
    numbers = [re.findall(r"\d+", text) for text in (name, choice)]
    if all(numbers) and numbers[0] != numbers[1]:
        return True
    if any(one == prefix + other for one, other in ((name, choice), (choice, name)) for prefix in _NEGATIONS):
        return True
    ours, theirs = (set(re.findall(r"[^\W\d_]+", text)) for text in (name, choice))
    for word, other in product(ours - theirs, theirs - ours):
        if len(word) == len(other) == 1 or any({word, other} <= set(kind.split()) for kind in _DIFFERENT):
            return True
    return False


def unknown(what: str, name: str, known: Iterable[str]) -> str:
    """Say that a name is unknown, with the nearest known one or else the choices."""
    by_lower = {choice.lower(): choice for choice in known}
    message = f'unknown {what} "{name}"'
    alike = [choice for choice, spelled in by_lower.items() if not _means_another(name, spelled)]
    if nearest := difflib.get_close_matches(name.lower(), alike, n=1):
        return f'{message}; did you mean "{by_lower[nearest[0]]}"?'
    if not by_lower:
        return message
    choices = sorted(by_lower.values())
    return f"{message}; choose from {', '.join(choices[:40])}{', ...' if len(choices) > 40 else ''}"
