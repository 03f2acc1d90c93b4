"""Read the tables of a problem document, so that every complaint names its key."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import Any

from policyopt.errors import InputError, unknown

Document = dict[str, Any]
"""A problem as nested tables, with the keys of a problem file."""


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def as_number(value: Any, key: str) -> float:
    if not is_number(value) or abs(value) > 1e300 or math.isnan(value):
        raise InputError(f"must be a finite number; got {shown(value)}", key)
    return float(value)


def shown(value: object) -> str:
    """A value as the user would have typed it, cut short."""
    text = f'"{value}"' if isinstance(value, str) else str(value).lower() if isinstance(value, bool) else str(value)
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
            raise InputError("this key is needed, and missing", self.at(name))
        return self.data[name]

    def at(self, name: str) -> str:
        return f"{self.key}.{name}" if self.key else name

    def allow(self, *names: str) -> "Section":
        for name in self.data:
            if name not in names:
                raise InputError(unknown("key", name, names), self.at(name))
        return self

    def section(self, name: str) -> "Section":
        return Section(self.data.get(name, {}), self.at(name))

    def items(self, name: str) -> list[Any]:
        value = self.data.get(name, [])
        if not isinstance(value, list):
            raise InputError(f"must be a list; got {shown(value)}", self.at(name))
        return value

    def text(self, name: str, default: str | None = None) -> str:
        value = self[name] if default is None else self.data.get(name, default)
        if not isinstance(value, str):
            raise InputError(f"must be text; got {shown(value)}", self.at(name))
        return value

    def choice(self, name: str, choices: tuple[str, ...], default: str) -> str:
        value = self.text(name, default)
        if name in self and value not in choices:
            raise InputError(unknown("value", value, choices), self.at(name))
        return value

    def flag(self, name: str, default: bool) -> bool:
        value = self.data.get(name, default)
        if not isinstance(value, bool):
            raise InputError(f"must be true or false; got {shown(value)}", self.at(name))
        return value

    def number(self, name: str) -> float:
        return as_number(self[name], self.at(name))

    def positive(self, name: str, most: float = math.inf) -> float:
        value = self.number(name)
        if not 0 < value <= most:
            limit = f" and at most {most:,.0f}" if math.isfinite(most) else ""
            raise InputError(f"must be above 0{limit}; got {value:g}", self.at(name))
        return value

    def count(self, name: str, most: int, least: int = 1) -> int:
        value = self.number(name)
        if not (value.is_integer() and least <= value <= most):
            raise InputError(f"must be a whole number from {least} to {most:,}; got {value:g}", self.at(name))
        return int(value)
