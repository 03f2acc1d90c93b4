"""Read the tables of a problem document, so that every error names its key."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

from policyopt.errors import InputError, unknown

Document = dict[str, Any]
"""A problem as nested tables, with the keys of a problem file."""


def is_number(value: object) -> bool:
    """Whether a value is a number, and not true or false."""
    return isinstance(value, int | float) and not isinstance(value, bool)


def as_number(value: Any, key: str) -> float:
    """A stated value as a float, which must be finite."""
    if not is_number(value) or abs(value) > 1e300 or math.isnan(value):
        raise InputError(f"must be a finite number; got {shown(value)}", key)
    return float(value)


def shown(value: object) -> str:
    """A value as the user would have typed it, cut short."""
    text = str(value)
    if isinstance(value, str):
        text = f'"{text}"'
    elif isinstance(value, bool):
        text = text.lower()
    return text if len(text) <= 80 else text[:77] + "..."


def stated_at(document: Document, key: str) -> Any:
    """What stands at a key such as `model.flows[1].rate`, or None."""
    value: Any = document
    try:
        for part in re.findall(r"[^.\[\]]+", key):
            value = value[int(part) if isinstance(value, list) else part]
    except (LookupError, TypeError, ValueError):
        return None
    return value if key else None


class Section:
    """One table of a document, which knows its own dotted key."""

    def __init__(self, data: object, key: str = "") -> None:
        if not isinstance(data, Mapping):
            raise InputError(f"must be a table of keys and values; got {shown(data)}", key)
        self.data: Mapping[str, Any] = data
        self.key = key

    def __contains__(self, name: str) -> bool:
        return name in self.data

    def __iter__(self) -> Iterator[str]:
        return iter(self.data)

    def __getitem__(self, name: str) -> Any:
        if name not in self.data:
            raise InputError("this required key is missing", self.at(name))
        return self.data[name]

    def at(self, name: str) -> str:
        """The dotted key of one of its entries."""
        return f"{self.key}.{name}" if self.key else name

    def allow(self, *names: str) -> "Section":
        """This table, once any key but these has been refused."""
        for name in self.data:
            if name not in names:
                raise InputError(unknown("key", name, names), self.at(name))
        return self

    def section(self, name: str) -> "Section":
        """The table under a name, which is empty if it is not stated."""
        return Section(self.data.get(name, {}), self.at(name))

    def items(self, name: str) -> list[Any]:
        """The list under a name, which is empty if it is not stated."""
        value = self.data.get(name, [])
        if not isinstance(value, list):
            raise InputError(f"must be a list; got {shown(value)}", self.at(name))
        return value

    def text(self, name: str, default: str | None = None) -> str:
        """The text under a name. Without a default, it must be stated."""
        value = self[name] if default is None else self.data.get(name, default)
        if not isinstance(value, str):
            raise InputError(f"must be text; got {shown(value)}", self.at(name))
        return value

    def choice(self, name: str, choices: tuple[str, ...], default: str) -> str:
        """The text under a name, which must be one of the choices."""
        value = self.text(name, default)
        if name in self and value not in choices:
            raise InputError(unknown("value", value, choices), self.at(name))
        return value

    def flag(self, name: str, default: bool) -> bool:
        """The true or false under a name."""
        value = self.data.get(name, default)
        if not isinstance(value, bool):
            raise InputError(f"must be true or false; got {shown(value)}", self.at(name))
        return value

    def number(self, name: str) -> float:
        """The finite number under a name."""
        return as_number(self[name], self.at(name))

    def positive(self, name: str, most: float = math.inf) -> float:
        """The number under a name, which must be above 0."""
        value = self.number(name)
        if not 0 < value <= most:
            limit = f" and at most {most:,.0f}" if math.isfinite(most) else ""
            raise InputError(f"must be above 0{limit}; got {value:g}", self.at(name))
        return value

    def count(self, name: str, most: int, least: int = 1) -> int:
        """The whole number under a name, within these limits."""
        value = self.number(name)
        if not (value.is_integer() and least <= value <= most):
            raise InputError(f"must be a whole number from {least} to {most:,}; got {value:g}", self.at(name))
        return int(value)
