"""The built-in functions that need more than their arguments' values, and the checking of every call."""

from collections.abc import Mapping
from dataclasses import dataclass

from policyopt.errors import InputError, unknown
from policyopt.problem.arrays import Symbolic
from policyopt.problem.expressions.syntax import Node
from policyopt.problem.expressions.values import FUNCTIONS, Value
from policyopt.problem.section import Section

REDUCTIONS = ("integral", "final", "peak")
_ARGUMENTS = dict.fromkeys((*FUNCTIONS, *REDUCTIONS, "initial", "outflow", "spectral_radius", "today"), 1)
_ARGUMENTS |= {"past": 2, "overflow": 2}


@dataclass(frozen=True, eq=False)
class Deferred:
    """A symbol for something that only a run can supply: a reduction, `today()` or `past()` of the body."""

    how: str
    symbol: Symbolic
    body: Value
    key: str
    days: int = 0
    label: str = ""  # names a memory in a stored start


def check_call(node: Node, homes: Mapping[str, Section], key: str) -> None:
    """`homes` has the table in which each of the user's names is stated."""
    if node.name in homes:
        raise InputError(f'"{node.name}" is {homes[node.name].at(node.name)}, not a function', key)
    if node.name not in _ARGUMENTS:
        raise InputError(unknown("function", node.name, _ARGUMENTS), key)
    wanted = _ARGUMENTS[node.name]
    if len(node.args) != wanted and not (node.name in ("min", "max") and node.args):
        raise InputError(f"{node.name}() takes {wanted} argument{'s' * (wanted > 1)}; got {len(node.args)}", key)
