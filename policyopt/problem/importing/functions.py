"""Functions of one argument, by NumPy's names, as the language writes them."""

from collections.abc import Callable
from functools import partial

from policyopt.problem.expressions.syntax import Node
from policyopt.problem.importing.algebra import ONE, binary, call, negated, number, parts_of
from policyopt.problem.importing.context import Context

TWO = number(2)


def _exponentials(sign: str, x: Node) -> Node:
    return binary("/", binary(sign, call("exp", x), call("exp", negated(x))), TWO)


def _log_with_root(sign: str, x: Node) -> Node:
    return call("log", binary("+", x, call("sqrt", binary(sign, binary("**", x, TWO), ONE))))


WRITTEN_OUT: dict[str, Callable[[Node], Node]] = {
    **{name: partial(call, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "floor")},
    "ceil": lambda x: negated(call("floor", negated(x))),
    "tan": lambda x: binary("/", call("sin", x), call("cos", x)),
    "sinh": partial(_exponentials, "-"),
    "cosh": partial(_exponentials, "+"),
    "arcsinh": partial(_log_with_root, "+"),
    "arccosh": partial(_log_with_root, "-"),
    "arctanh": lambda x: binary("/", call("log", binary("/", binary("+", ONE, x), binary("-", ONE, x))), TWO),
    "log10": lambda x: binary("/", call("log", x), call("log", number(10))),
    "log2": lambda x: binary("/", call("log", x), call("log", TWO)),
    "log1p": lambda x: call("log", binary("+", ONE, x)),
    "expm1": lambda x: binary("-", call("exp", x), ONE),
    "exp2": lambda x: binary("**", TWO, x),
    "square": lambda x: binary("**", x, TWO),
    "reciprocal": lambda x: binary("/", ONE, x),
    "expit": lambda x: binary("/", ONE, binary("+", ONE, call("exp", negated(x)))),
}


def jumps_with_state(node: Node, context: Context) -> Node | None:
    """The first condition, `floor` or `mod` in a tree that depends on a variable. The language forbids those."""
    jumping = (
        part
        for part in parts_of(node)
        if part.op == "condition" or (part.op == "call" and part.name in ("floor", "mod"))
    )
    return next((part for part in jumping if context.uses_state(part)), None)
