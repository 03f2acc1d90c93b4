"""Write strict JSON (RFC 8259), which has no NaN and no Infinity."""

import json
import math
from collections.abc import Callable
from typing import Any


def json_text(value: object, indent: int | None = None) -> str:
    """The value as JSON, with null for any number that is not finite. Without an indent it is one compact line.

    >>> json_text({"a": [1.5, math.nan], "b": -math.inf})
    '{"a":[1.5,null],"b":null}'
    """
    separators = (",", ": ") if indent else (",", ":")
    try:
        return json.dumps(value, allow_nan=False, indent=indent, separators=separators)
    except ValueError:
        return json.dumps(finite(value), allow_nan=False, indent=indent, separators=separators)


def finite(value: object, instead: Callable[[float], object] = lambda _: None) -> Any:
    """A copy of nested lists and dicts, with None, or else what `instead` gives, for each number that is not finite."""
    if isinstance(value, dict):
        return {key: finite(item, instead) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [finite(item, instead) for item in value]
    return instead(value) if isinstance(value, float) and not math.isfinite(value) else value


def with_nans(value: Any) -> Any:
    """The inverse of `finite`: a copy with NaN for each None."""
    if isinstance(value, dict):
        return {name: with_nans(item) for name, item in value.items()}
    if isinstance(value, list):
        return [with_nans(item) for item in value]
    return math.nan if value is None else value
