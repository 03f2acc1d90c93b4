"""Trace a right-hand side that was written for SciPy, or say which of its lines cannot be traced."""

import re
import sys
from dataclasses import dataclass, field
from types import FrameType
from typing import Any

import numpy as np

from policyopt.errors import InputError, cause_of
from policyopt.problem.arrays import Array
from policyopt.problem.expressions.syntax import Node
from policyopt.problem.importing.algebra import TIME, as_value, named, number, parts_of
from policyopt.problem.importing.draft import name_of, unique
from policyopt.problem.importing.equations import LIBRARY_FOLDERS, Equations, flattened, line_of
from policyopt.problem.importing.functions import WRITTEN_OUT
from policyopt.problem.importing.rebinding import rebound
from policyopt.problem.importing.symbols import Symbol, UntraceableError, node_of, traced

_NUMPY_NAMES = {"pow": "power", "atan": "arctan", "asin": "arcsin", "acos": "arccos", "fmod": "mod"}


@dataclass
class Trace:
    """The record of one call of a function with stand-ins for its numbers."""

    labels: tuple[str, ...]
    taken: set[str]  # the names in use
    changes: dict[Node, Node] = field(default_factory=dict)  # by variable
    values: dict[Node, Node] = field(default_factory=dict)  # of each parameter, or each cell of one
    parameters: dict[str, Array] = field(default_factory=dict)
    locals: dict[str, Any] = field(default_factory=dict)  # of the user's functions, as they returned

    def symbols(self, name: str, value: Array, uses_state: bool = False) -> Any:
        """The stand-in for a named number or array. An array not along the axis gets a name for each item."""
        found = np.empty(value.shape, dtype=object)
        by_axis = len(self.labels) > 1 and value.shape in ((len(self.labels),), (len(self.labels),) * 2)
        for index in np.ndindex(value.shape):
            node = named(name)
            if by_axis:
                for place in index:
                    node = Node("label", (node,), self.labels[place])
            elif value.size > 1:
                node = named(unique("_".join([name, *map(str, index)]), self.taken))
                self.taken.add(node.name)
            found[index] = Symbol(node, uses_state)
        return traced(found)

    def parameter(self, name: str, value: Array) -> Any:
        symbols = self.symbols(name, value)
        nodes = [one.node for one in np.ravel(symbols)]
        self.values.update(zip(nodes, map(number, value.ravel()), strict=True))
        if nodes[0].op == "label":
            self.parameters[name] = value
        else:
            self.parameters.update(zip((node.name for node in nodes), value.ravel(), strict=True))
        return symbols


def trace(equations: Equations) -> Trace:
    """Trace a function. Its module's constants keep their names, except any that it needs as a plain number."""
    plain: set[str] | None = set()
    while True:
        found = Trace(equations.labels, {*equations.start, *equations.parameters})
        constants: dict[str, str] = {}
        try:
            _run(equations, found, constants, plain)
        except InputError:
            raise
        except Exception as error:
            cause = _untraceable_in(error)
            needed = {name_of(part) for part in parts_of(cause.node)} if cause else set()
            if plain is None or not constants:
                raise _refusal(error, cause) from error
            blocking = {constants[name] for name in needed & constants.keys()}
            plain = plain | blocking if blocking else None
        else:
            return found


def _run(equations: Equations, found: Trace, constants: dict[str, str], plain: set[str] | None) -> None:
    """Fill in a trace, and note in `constants` the function's own name for each constant that becomes a parameter.

    The constants named in `plain` stay plain numbers. If it is None, they all do.
    """
    stand_ins: dict[tuple[str, int], Any] = {}

    def stand_in(name: str, value: Any) -> Any:
        if plain is None or name in plain or not _is_constant(value):
            return value
        if (name, id(value)) not in stand_ins:
            own = unique(name, found.taken)
            before = set(found.parameters)
            found.taken.add(own)
            stand_ins[name, id(value)] = found.parameter(own, np.asarray(value, dtype=float))
            constants.update(dict.fromkeys(found.parameters.keys() - before, name))
        return stand_ins[name, id(value)]

    variables = [one for name, start in equations.start.items() for one in np.ravel(found.symbols(name, start, True))]
    parameters = [found.parameter(name, value) for name, value in equations.parameters.items()]
    function = rebound(equations.function, stand_in)

    def note_locals(frame: FrameType, event: str, _: object) -> None:
        if event == "return" and not frame.f_code.co_filename.startswith(LIBRARY_FOLDERS):
            found.locals.update(frame.f_locals)

    is_free = sys.getprofile() is None  # do not displace a profiler; local names are then lost
    if is_free:
        sys.setprofile(note_locals)
    try:
        result = equations.call(function, Symbol(TIME), traced(np.array(variables, dtype=object)), parameters)
    finally:
        if is_free:
            sys.setprofile(None)
    changes = [as_value(node_of(one)) for one in flattened(result)]
    found.changes = dict(zip((one.node for one in variables), changes, strict=True))


def _is_constant(value: Any) -> bool:
    if type(value) is np.ndarray:
        return value.dtype.kind in "fi" and value.size > 0 and bool(np.isfinite(value).all())
    return type(value) in (int, float, np.float64) and bool(np.isfinite(value)) and value not in (np.pi, np.e)


def _untraceable_in(error: BaseException | None) -> UntraceableError | None:
    """NumPy may raise an error of its own in place of a stand-in's."""
    while error is not None and not isinstance(error, UntraceableError):
        error = error.__cause__ or error.__context__
    return error


def _refusal(error: Exception, cause: UntraceableError | None) -> InputError:
    place, line = line_of(error)
    way_out = _way_out(cause, line) if cause else f"it fails with {cause_of(error)}. Use NumPy's arithmetic"
    return InputError(f"cannot trace {f'`{line}`' if line else 'this line'}: {way_out}", source=place)


def _way_out(cause: UntraceableError, line: str) -> str:
    if cause.use in ("truth", "state") and (builtin := re.search(r"(?<![\w.])(min|max)\(", line)):
        return f"Python's {builtin[1]}() needs plain numbers; write np.{builtin[1]}imum(a, b)"
    if cause.use == "state":
        return (
            "a condition or rounding may depend on the time and parameters, but not the state. For a lower or upper "
            "bound, write np.maximum(a, b) or np.minimum(a, b). For a measure that starts when the epidemic reaches a "
            'threshold, leave it out here and give a control the shape "trigger"'
        )
    if cause.use == "truth":
        return (
            "an `if`, an `and` or an `or` needs a plain number. Write np.where(t < 30, a, b), and join conditions with "
            "& and |. A condition may use the time and parameters; for the state, write np.maximum or np.minimum"
        )
    if function := re.search(r"\bmath\.(\w+)\(", line) or re.search(rf"(?<![\w.])({'|'.join(WRITTEN_OUT)})\(", line):
        return f"math.{function[1]} needs a plain number; write np.{_NUMPY_NAMES.get(function[1], function[1])}"
    if cause.use == "index" or re.search(r"\b(int|round)\(", line):
        return (
            "a count or an index must be a plain number. For values over time, write np.interp(t, times, values) or "
            "np.where(t < 30, a, b)"
        )
    if cause.use == "number":
        return (
            "it needs a plain number. Write np.exp for math.exp and so on, leave out any float(), and make an array "
            "that is to be filled with np.zeros_like(y)"
        )
    return (
        f"np.{cause.use} cannot be traced as it is used here; use arithmetic, np.exp, np.log, np.minimum and the like"
    )
