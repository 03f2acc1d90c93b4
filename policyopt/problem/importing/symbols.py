"""Stand-ins for numbers and arrays, which record what NumPy does with them (operator overloading)."""

from collections.abc import Callable
from functools import lru_cache, partial
from numbers import Real
from typing import Any

import numpy as np

from policyopt.problem.expressions.syntax import Node
from policyopt.problem.importing.algebra import (
    ONE,
    TIME,
    ZERO,
    as_condition,
    as_value,
    binary,
    call,
    compared,
    negated,
    number,
    text_of,
)
from policyopt.problem.importing.functions import WRITTEN_OUT


class UntraceableError(Exception):
    """Something was done with a stand-in that only a number allows. `node` is what it stood for."""

    def __init__(self, use: str, node: Node) -> None:
        super().__init__(use)
        self.use = use  # "truth", "number", "index", "state" (a jump that depends on it), or the name of a function
        self.node = node


def node_of(value: Any) -> Node:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, Symbol):
        return value.node
    if isinstance(value, Real | np.bool_):
        return number(float(value))
    raise TypeError(f"a {type(value).__name__} is not a number")


@lru_cache(maxsize=100_000)
def shape_of(node: Node) -> Node:
    """A tree without its numbers and the labels of its cells, so that it is the same for every cell."""
    name = "" if node.op == "label" else node.name
    return Node(node.op, tuple(map(shape_of, node.args)), name)


def _add(left: Node, right: Node) -> Node:
    """A sum. One over an axis stays in one piece, as does one of plain names."""
    if left == ZERO:  # as `sum` begins
        return right
    if left.op == "+" and (shape_of(left.args[-1]) == shape_of(right) or left.args[-1].op == right.op == "name"):
        return Node("+", (*left.args, right))
    return binary("+", left, right)


def _heaviside(x: Node, at_zero: Node) -> Node:
    return call("where", compared(x, ">=", ZERO), ONE, ZERO)  # an instant changes nothing


_SIGNS = {"less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">=", "equal": "==", "not_equal": "!="}
_OF_VALUES: dict[str, Callable[..., Node]] = {
    **WRITTEN_OUT,
    **{name: lambda a, b, sign=sign: compared(a, sign, b) for name, sign in _SIGNS.items()},
    **{name: partial(binary, op) for name, op in (("subtract", "-"), ("multiply", "*"), ("divide", "/"))},
    **dict.fromkeys(("power", "float_power"), partial(binary, "**")),
    **dict.fromkeys(("minimum", "fmin"), partial(call, "min")),
    **dict.fromkeys(("maximum", "fmax"), partial(call, "max")),
    **dict.fromkeys(("absolute", "fabs"), partial(call, "abs")),
    **dict.fromkeys(("positive", "conjugate"), lambda x: x),
    "add": _add,
    "negative": negated,
    "remainder": partial(call, "mod"),
    "floor_divide": lambda a, b: call("floor", binary("/", a, b)),
    "heaviside": _heaviside,
}
_JUMPING = {*_SIGNS, "floor", "ceil", "remainder", "floor_divide", "heaviside"}
_OF_CONDITIONS = {f"{kind}_{op}": op for kind in ("logical", "bitwise") for op in ("and", "or")}
_OF_CONDITIONS |= {"logical_not": "not", "invert": "not"}


def applied(name: str, *values: Any) -> "Symbol":
    """One of NumPy's universal functions, on single values."""
    nodes = list(map(node_of, values))
    uses_state = _any_uses_state(*values)
    if name in _OF_CONDITIONS:
        return Symbol(Node(_OF_CONDITIONS[name], tuple(map(as_condition, nodes))), uses_state)
    if name not in _OF_VALUES:
        raise UntraceableError(name, Node("+", tuple(nodes)))
    if uses_state and name in _JUMPING:
        raise UntraceableError("state", Node("+", tuple(nodes)))
    return Symbol(_OF_VALUES[name](*map(as_value, nodes)), uses_state)


def _any_uses_state(*values: Any) -> bool:
    return any(isinstance(one, Symbol) and one.uses_state for one in values)


def _operator(name: str, reflected: bool = False) -> Callable[..., Any]:
    def method(self: "Symbol", *others: Any) -> Any:
        values = (*others, self) if reflected else (self, *others)
        if all(isinstance(one, Symbol | Real) for one in others):
            return applied(name, *values)
        return getattr(np, name)(*values)

    return method


def traced(value: Any) -> Any:
    """A result of NumPy's, with any array of objects in it made a `Traced` one."""
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(Traced) if value.ndim else value.item()
    return type(value)(map(traced, value)) if type(value) in (list, tuple) else value


def _plain(value: Any) -> Any:
    """An argument that NumPy will not hand back to the stand-ins."""
    if isinstance(value, Symbol):
        return np.array(value, dtype=object)
    if isinstance(value, Traced):
        return value.view(np.ndarray)
    return type(value)(map(_plain, value)) if type(value) in (list, tuple) else value


def _array_ufunc(_: Any, ufunc: np.ufunc, method: str, *inputs: Any, **keys: Any) -> Any:
    (out,) = keys.pop("out", (None,))
    if out is not None and out.dtype != object:
        raise UntraceableError(
            "number", Node("+", tuple(node_of(one) for own in inputs for one in np.ravel(_plain(own))))
        )
    if ufunc is np.matmul:
        found = np.matmul(*(np.asarray(_plain(one), dtype=object) for one in inputs))
    else:
        keys.pop("dtype", None)
        function = np.frompyfunc(partial(applied, ufunc.__name__), ufunc.nin, 1)
        if method == "reduce" and np.ndim(inputs[0]) > 1 and keys.get("axis", 0) is None:
            inputs = (np.ravel(inputs[0]),)
            keys = {}
        found = getattr(function, method)(*map(_plain, inputs), **keys)
    if out is not None:
        out[...] = found
    return traced(found) if out is None else out


def _where(condition: Any, yes: Any, no: Any) -> Any:
    if not isinstance(condition, Symbol):
        return yes if condition else no
    if condition.uses_state:
        raise UntraceableError("state", condition.node)
    branches = (as_value(node_of(one)) for one in (yes, no))
    return Symbol(call("where", as_condition(condition.node), *branches), _any_uses_state(yes, no))


def _interpolated(x: Any, times: Any, values: Any) -> "Symbol":
    if node_of(x) != TIME:
        raise UntraceableError("interp", node_of(x))
    return Symbol(Node("table", tuple(number(one) for one in (*np.ravel(_plain(times)), *np.ravel(_plain(values))))))


def _clipped(x: Any, low: Any = None, high: Any = None) -> Any:
    x = x if low is None else np.maximum(x, low)
    return x if high is None else np.minimum(x, high)


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: lambda *args: np.frompyfunc(_where, 3, 1)(*map(_plain, args)),
    np.clip: _clipped,
    np.interp: _interpolated,
}


def _array_function(_: Any, /, func: Callable[..., Any], types: Any, args: Any, kwargs: Any) -> Any:
    if func in _FUNCTIONS:
        return traced(_FUNCTIONS[func](*args, **kwargs))
    if func in (np.max, np.min, np.amax, np.amin):
        return getattr(np.asarray(_plain(args[0])).view(Traced), func.__name__[-3:])(*args[1:], **kwargs)
    kwargs = {key: _plain(value) for key, value in kwargs.items() if key != "dtype"}
    return traced(func(*_plain(args), **kwargs))


class Symbol:
    """A stand-in for one number."""

    __array_ufunc__ = _array_ufunc
    __array_function__ = _array_function

    def __init__(self, node: Node, uses_state: bool = False) -> None:
        self.node = node
        self.uses_state = uses_state

    def __repr__(self) -> str:
        return text_of(self.node)

    def __format__(self, _: str) -> str:
        return repr(self)

    def __bool__(self) -> bool:
        raise UntraceableError("truth", self.node)

    def __float__(self) -> float:
        raise UntraceableError("number", self.node)

    def __index__(self) -> int:
        raise UntraceableError("index", self.node)

    def __getattr__(self, name: str) -> Callable[[], "Symbol"]:
        """On a plain array of objects, NumPy calls the method that has its function's name."""
        if name not in _OF_VALUES:
            raise AttributeError(f"a number has no attribute {name!r}")
        return partial(applied, name, self)

    __add__, __radd__ = _operator("add"), _operator("add", True)
    __sub__, __rsub__ = _operator("subtract"), _operator("subtract", True)
    __mul__, __rmul__ = _operator("multiply"), _operator("multiply", True)
    __truediv__, __rtruediv__ = _operator("divide"), _operator("divide", True)
    __floordiv__, __rfloordiv__ = _operator("floor_divide"), _operator("floor_divide", True)
    __mod__, __rmod__ = _operator("remainder"), _operator("remainder", True)
    __pow__, __rpow__ = _operator("power"), _operator("power", True)
    __and__, __rand__ = _operator("logical_and"), _operator("logical_and", True)
    __or__, __ror__ = _operator("logical_or"), _operator("logical_or", True)
    __neg__, __pos__, __abs__, __invert__ = map(_operator, ("negative", "positive", "absolute", "invert"))
    __lt__, __le__, __gt__, __ge__ = map(_operator, ("less", "less_equal", "greater", "greater_equal"))
    __eq__, __ne__ = _operator("equal"), _operator("not_equal")
    __hash__ = object.__hash__


class Traced(np.ndarray[Any, Any]):
    """A stand-in for an array, each of whose items is a number or a `Symbol`."""

    __array_ufunc__ = _array_ufunc
    __array_function__ = _array_function

    def astype(self, *_: Any, **__: Any) -> Any:
        return self.copy()

    def clip(self, min: Any = None, max: Any = None, *_: Any, **__: Any) -> Any:
        return _clipped(self, min, max)
