"""A user's right-hand side for SciPy, with its start values and parameters, checked."""

import inspect
import traceback
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from policyopt.errors import InputError, cause_of
from policyopt.problem.arrays import Array

LIBRARY_FOLDERS = (str(Path(__file__).parent), str(Path(np.__file__).parent))


@dataclass(frozen=True)
class Equations:
    """A user's function, with what it is to be called with."""

    function: Callable[..., Any]
    start: dict[str, Array]
    parameters: dict[str, Array]
    labels: tuple[str, ...]  # of the axis, if there is one
    is_time_first: bool

    def call(self, function: Callable[..., Any], time: Any, state: Any, parameters: list[Any]) -> Any:
        """Call the function, or a copy of it, with its arguments in their order."""
        return function(time, state, *parameters) if self.is_time_first else function(state, time, *parameters)

    @property
    def first_state(self) -> Array:
        return np.concatenate([own.ravel() for own in self.start.values()])

    def changes(self, time: float, state: Array, parameters: Mapping[str, Array]) -> Array:
        """The rates of change that the function returns for plain numbers."""
        values = [own.copy() if own.ndim else float(own) for own in parameters.values()]
        try:
            with np.errstate(all="ignore"):
                changes = np.array(flattened(self.call(self.function, time, state.copy(), values)), dtype=float)
        except Exception as error:
            place, line = line_of(error)
            where = f"`{line}` fails" if line else "the function fails"
            raise InputError(f"{where} on plain numbers, with {cause_of(error)}", source=place) from error
        if changes.size != state.size:
            raise InputError(
                f"the function must return {state.size} numbers, one for each start value; got {changes.size}",
                source="from_ode",
            )
        return changes


def checked_equations(
    function: Any, start: Any, parameters: Any, labels: Sequence[str] | None, is_time_first: bool
) -> Equations:
    if not callable(function):
        raise InputError(f"must be a function; got a {type(function).__name__}", "f", "from_ode")
    starts, values = _numbers(start, "start", 1), _numbers(parameters, "parameters", 2)
    lengths = {own.size for own in starts.values() if own.ndim}
    if not starts or len(lengths) > 1:
        raise InputError("needs a number for each variable, or lists that are all of one length", "start", "from_ode")
    for name in starts.keys() & values.keys():
        raise InputError("is the name of a variable too", f"parameters.{name}", "from_ode")
    count = max(lengths, default=0)
    names = tuple(map(str, range(count) if labels is None else labels))
    if len(names) != count or len(set(names)) < count:
        raise InputError(f"must be {count} different labels, one for each item of a start value", "labels", "from_ode")
    _check_arguments(function, list(values), is_time_first)
    return Equations(function, starts, values, names, is_time_first)


def _numbers(given: Any, key: str, most_dimensions: int) -> dict[str, Array]:
    if not isinstance(given, Mapping):
        raise InputError(
            'must be values by name, in the order in which the function takes them, as in {"a": 1}', key, "from_ode"
        )
    found = {}
    for name, value in given.items():
        try:
            found[name] = array = np.array(value, dtype=float)
        except (TypeError, ValueError):
            array = np.array(np.nan)
        if not (isinstance(name, str) and name.isidentifier()):
            raise InputError(
                "a name may have only letters, digits and _, and must not start with a digit",
                f"{key}.{name}",
                "from_ode",
            )
        if not (array.size and np.isfinite(array).all() and array.ndim <= most_dimensions):
            raise InputError(f"must be a number or a list of them; got {value!r:.60}", f"{key}.{name}", "from_ode")
    return found


def _check_arguments(function: Callable[..., Any], parameters: list[str], is_time_first: bool) -> None:
    """Refuse arguments in the wrong order, which would run silently and give wrong numbers."""
    try:
        arguments = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return
    names = [one.name for one in arguments if one.kind <= one.POSITIONAL_OR_KEYWORD]
    if len(names) > 1 and names[1 if is_time_first else 0] in ("t", "time"):
        order = "(y, t, ...), as odeint does" if is_time_first else "(t, y, ...), as solve_ivp does"
        raise InputError(f"the function seems to take {order}; pass tfirst={not is_time_first}", source="from_ode")
    own = names[2 : 2 + len(parameters)]
    if any(name in names[2:] and name != other for name, other in zip(parameters, own, strict=False)):
        raise InputError(f"must be in the function's order, which is {', '.join(names[2:])}", "parameters", "from_ode")


def flattened(result: Any) -> list[Any]:
    """The items of what a function returned."""
    if isinstance(result, np.ndarray):
        return list(result.ravel())
    return [one for part in result for one in flattened(part)] if isinstance(result, list | tuple) else [result]


def line_of(error: BaseException) -> tuple[str, str]:
    """The place and the text of the last line of the user's code that an error passed through."""
    frames = [one for one in traceback.extract_tb(error.__traceback__) if not one.filename.startswith(LIBRARY_FOLDERS)]
    own = [one for one in frames if "site-packages" not in one.filename] or frames
    return (f"{own[-1].filename}, line {own[-1].lineno}", own[-1].line or "") if own else ("from_ode", "")
