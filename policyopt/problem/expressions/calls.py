"""The built-in functions that need more than their arguments' values, and the checking of every call."""

from collections.abc import Mapping
from dataclasses import dataclass

from policyopt.errors import InputError, unknown
from policyopt.problem.arrays import Symbolic
from policyopt.problem.expressions.syntax import Node
from policyopt.problem.expressions.values import FUNCTIONS, Quantity
from policyopt.problem.section import Section

REDUCTIONS = ("integral", "final", "peak", "variation")
_OF_ONE = (*FUNCTIONS, *REDUCTIONS, "initial", "inflow", "outflow", "spectral_radius", "today", "slope", "floor")
_ARGUMENTS: dict[str, tuple[int, ...]] = dict.fromkeys(_OF_ONE, (1,))
_ARGUMENTS |= {"past": (2,), "last": (2,), "overflow": (2,), "where": (3,), "mod": (2,)}
_ARGUMENTS |= {"integral": (1, 3), "peak": (1, 3), "sum": (1, 2)}
_WRITTEN_AS = {
    "ceil ceiling": "-floor(-x)",
    "round rint": "floor(x + 0.5)",
    "int trunc": "floor(x), for x of 0 or more",
    "fmod rem remainder modulo": "mod(x, y)",
    "ln": "log(x)",
    "log10": "log(x) / log(10)",
    "log2": "log(x) / log(2)",
    "log1p": "log(1 + x)",
    "expm1": "exp(x) - 1",
    "exp2": "2 ** x",
    "pow power": "x ** y",
    "tan": "sin(x) / cos(x)",
    "sinh": "(exp(x) - exp(-x)) / 2",
    "cosh": "(exp(x) + exp(-x)) / 2",
    "logit": "log(x / (1 - x))",
    "expit logistic sigmoid plogis": "1 / (1 + exp(-x))",
    "mean average": "integral(x) / horizon, for a mean over time",
    "clip clamp": "min(max(x, low), high)",
    "minimum fmin pmin": "min(x, y)",
    "maximum fmax pmax": "max(x, y)",
    "if ifelse if_else piecewise step heaviside pulse": "where(t < 30, a, b)",
    "first": "initial(x)",
    "sign sinc asin acos atan asinh acosh atanh arcsin arccos arctan arctanh cot erf argmin argmax cummin cummax "
    "cumprod cummean prod sort lag lead delay flow netflow underflow variance var": "",
}
"""Functions of other languages, with how to write each one here, if it can be. They are not treated as typos."""


@dataclass(frozen=True, eq=False)
class Deferred:
    """A symbol for something that only a run can supply: a reduction, `today()` or `past()` of the body."""

    how: str
    symbol: Symbolic
    body: Quantity
    key: str
    label: str  # the body's text, which names a memory in a stored start
    call: str  # the text of a call that gives rise to it
    cell: int = 0  # of the value that this text stands for
    days: int = 0  # that past() looks back


@dataclass(frozen=True, eq=False)
class Extreme:
    """A call of min, max, abs or overflow, which has a corner. All but abs can hide a NaN in an argument."""

    call: Node
    values: Symbolic
    distances: Quantity  # each changes sign at a corner, and is not a number where an argument is not
    key: str


def check_call(node: Node, homes: Mapping[str, Section], key: str) -> None:
    """Refuse an unknown function, or the wrong number of arguments. `homes` has the table of each stated name."""
    if node.name in homes:
        raise InputError(f'"{node.name}" is {homes[node.name].at(node.name)}, not a function', key)
    for names, written in _WRITTEN_AS.items():
        if node.name.lower() in names.split():
            way_out = f"write {written}" if written else f"choose from {', '.join(sorted(_ARGUMENTS))}"
            raise InputError(f'unknown function "{node.name}"; {way_out}', key)
    if node.name not in _ARGUMENTS:
        raise InputError(unknown("function", node.name, _ARGUMENTS), key)
    wanted = _ARGUMENTS[node.name]
    if len(node.args) not in wanted and not (node.name in ("min", "max") and node.args):
        noun = "argument" if wanted == (1,) else "arguments"
        raise InputError(f"{node.name}() takes {' or '.join(map(str, wanted))} {noun}; got {len(node.args)}", key)
