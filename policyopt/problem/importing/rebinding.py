"""A copy of a user's function that sees stand-ins, both for its own constants and for NumPy's new arrays.

The function and its module are left as they are.
"""

from collections.abc import Callable
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from policyopt.problem.importing.symbols import traced

_LIBRARIES = ("numpy", "scipy", "pandas", "policyopt")


def _filled(make: Callable[..., Any]) -> Callable[..., Any]:
    """A maker of arrays whose floats can be overwritten by stand-ins."""

    def made(*args: Any, **keys: Any) -> Any:
        array = make(*args, **keys)
        return traced(array.astype(object)) if array.dtype.kind == "f" else traced(array)

    return made


def _converted(make: Callable[..., Any]) -> Callable[..., Any]:
    """A converter to arrays which lets stand-ins through, where floats are asked for."""

    def made(values: Any, *args: Any, **keys: Any) -> Any:
        if make(values).dtype == object:
            return traced(make(values))
        array = make(values, *args, **keys)
        return traced(array.astype(object)) if array.dtype.kind == "f" else array

    return made


_MAKERS = {name: _filled(getattr(np, name)) for name in ("zeros", "ones", "full", "zeros_like", "ones_like")}
_MAKERS |= {"empty": _MAKERS["zeros"], "empty_like": _MAKERS["zeros_like"]}
_MAKERS |= {name: _converted(getattr(np, name)) for name in ("array", "asarray", "asanyarray")}


class _NumPy:
    """NumPy, with the functions that make arrays replaced."""

    def __getattr__(self, name: str) -> Any:
        return _MAKERS.get(name) or getattr(np, name)


def rebound(function: Any, stand_in: Callable[[str, Any], Any]) -> Any:
    """Copy a function, replacing each global, closure variable and default by `stand_in(name, value)`."""
    copies: dict[FunctionType, FunctionType] = {}

    def replaced(name: str, value: Any) -> Any:
        if value is np:
            return _NumPy()
        if makers := [made for own, made in _MAKERS.items() if value is getattr(np, own)]:
            return makers[0]
        if isinstance(value, partial):
            keywords = {key: replaced(key, own) for key, own in value.keywords.items()}
            return partial(replaced(name, value.func), *value.args, **keywords)
        if isinstance(value, MethodType):
            return MethodType(replaced(name, value.__func__), value.__self__)
        if isinstance(value, FunctionType):
            return value if str(value.__module__).partition(".")[0] in _LIBRARIES else copied(value)
        return stand_in(name, value)

    def copied(own: FunctionType) -> FunctionType:
        if own not in copies:
            code = own.__code__
            names = dict(own.__globals__)
            cells = tuple(CellType() for _ in code.co_freevars)
            copy = copies[own] = FunctionType(code, names, own.__name__, None, cells)
            names |= {name: replaced(name, names[name]) for name in _names_in(code) if name in names}
            for name, cell, old in zip(code.co_freevars, cells, own.__closure__ or (), strict=True):
                if old != CellType():
                    cell.cell_contents = replaced(name, old.cell_contents)
            defaults = own.__defaults__ or ()
            copy.__defaults__ = tuple(map(replaced, code.co_varnames[code.co_argcount - len(defaults) :], defaults))
            copy.__kwdefaults__ = {name: replaced(name, value) for name, value in (own.__kwdefaults__ or {}).items()}
        return copies[own]

    if not isinstance(function, partial | MethodType | FunctionType) and isinstance(function.__call__, MethodType):
        function = function.__call__  # of a callable object
    return replaced("", function)


def _names_in(code: CodeType) -> list[str]:
    inner = [name for part in code.co_consts if isinstance(part, CodeType) for name in _names_in(part)]
    return list(dict.fromkeys([*code.co_names, *inner]))
