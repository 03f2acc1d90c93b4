"""Turn SBML's MathML into expressions of the language. Function definitions are written out where they are used."""

import math
from collections.abc import Callable, Mapping
from itertools import pairwise

from policyopt.errors import InputError
from policyopt.files.sbml.reading import Sbml, libsbml, unsupported
from policyopt.problem.expressions.syntax import Node
from policyopt.problem.importing.algebra import (
    FALSE,
    ONE,
    TIME,
    TRUE,
    ZERO,
    as_condition,
    as_value,
    binary,
    call,
    compared,
    multiplied,
    negated,
    number,
    tidied,
)
from policyopt.problem.importing.functions import WRITTEN_OUT

MAX_PARTS = 20_000  # of one formula, with its functions written out
RATE_OF = "rateOf"
"""The node for a rate of change, which stands until all the reactions and rules are known."""
_SIGNS = {"lt": "<", "leq": "<=", "gt": ">", "geq": ">=", "eq": "==", "neq": "!="}
_OTHER_NAMES = {"ln": "log", "ceiling": "ceil"}
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}
Meaning = Callable[[str], Node]


class Formulas:
    """Reads the formulas of one model."""

    def __init__(self, model: Sbml) -> None:
        library = libsbml()
        self._kinds = {value: name[4:].lower() for name, value in vars(library).items() if name.startswith("AST_")}
        self._functions = {one.getId(): one for one in model.getListOfFunctionDefinitions()}
        self._sizes: dict[int, tuple[Node, int]] = {}  # by identity, since comparing large trees is slow
        self._steps = 0

    def value(self, element: Sbml, meaning: Meaning, place: str) -> Node:
        """The formula of an element, as a number. `meaning` says what each id stands for."""
        return tidied(as_value(self._whole(element, meaning, place)))

    def condition(self, element: Sbml, meaning: Meaning, place: str) -> Node:
        return tidied(as_condition(self._whole(element, meaning, place)))

    def check_size(self, node: Node, place: str = "") -> None:
        if max(self._steps, self._size(node)) > MAX_PARTS:
            raise InputError(f"a formula may have at most {MAX_PARTS:,} parts, once it is written out", place)

    def _whole(self, element: Sbml, meaning: Meaning, place: str) -> Node:
        if element is None or not element.isSetMath():
            raise unsupported("an element with no formula", place)
        self._steps = 0
        try:
            return self._read(element.getMath(), meaning, ())
        except InputError as error:
            raise InputError(error.message, error.key or place) from None

    def _read(self, tree: Sbml, meaning: Meaning, calling: tuple[str, ...]) -> Node:
        kind = self._kinds.get(tree.getType(), "unknown")
        if kind == "name":
            return meaning(tree.getName())
        args = [self._read(child, meaning, calling) for child in self._operands(tree, kind in ("plus", "times"))]
        if kind == "function":
            node = self._called(tree.getName(), args, calling)
        else:
            node = _applied(kind.removeprefix("function_"), tree, args)
        self._steps += 1
        self.check_size(node)
        return node

    def _operands(self, tree: Sbml, may_be_many: bool) -> list[Sbml]:
        """libSBML holds a long sum as a deep tree of short ones."""
        later: list[Sbml] = []
        while True:
            children = list(map(tree.getChild, range(tree.getNumChildren())))
            if not (may_be_many and children and children[0].getType() == tree.getType()):
                return [*children, *later]
            tree = children[0]
            later = [*children[1:], *later]

    def _size(self, node: Node) -> int:
        if id(node) not in self._sizes:
            self._sizes[id(node)] = node, 1 + sum(map(self._size, node.args))
        return self._sizes[id(node)][1]

    def _called(self, name: str, args: list[Node], calling: tuple[str, ...]) -> Node:
        function = self._functions.get(name)
        if function is None or function.getBody() is None:
            raise InputError(f'the function "{name}" is not defined')
        if name == "rateOf" and function.getBody().isNaN() and len(args) == 1:  # as COPASI writes it
            return Node(RATE_OF, (args[0],))
        if name in calling:
            raise InputError(f'the function "{name}" is defined in terms of itself')
        if function.getNumArguments() != len(args):
            raise InputError(f'the function "{name}" takes {function.getNumArguments()} arguments; got {len(args)}')
        given = {function.getArgument(place).getName(): arg for place, arg in enumerate(args)}
        return self._read(function.getBody(), _argument_lookup(given, name), (*calling, name))


def finite_number(value: float, place: str = "") -> Node:
    """A number's node. Infinity and NaN are refused."""
    if not abs(value) <= 1e300:
        raise unsupported(f"the number {value}", place)
    return number(value)


def _argument_lookup(given: Mapping[str, Node], function: str) -> Meaning:
    def meaning(name: str) -> Node:
        if name not in given:
            raise InputError(f'the function "{function}" uses "{name}", which is not one of its arguments')
        return given[name]

    return meaning


def _applied(kind: str, tree: Sbml, args: list[Node]) -> Node:
    if kind in ("integer", "real", "real_e", "rational", "name_avogadro", "constant_pi", "constant_e"):
        value = {"constant_pi": math.pi, "constant_e": math.e}.get(kind, tree.getValue())
        if kind == "real_e":  # libSBML multiplies, and so misses the nearest number
            value = float(f"{tree.getMantissa():.17f}e{tree.getExponent()}")
        return finite_number(value)
    if kind in (constants := {"name_time": TIME, "constant_true": TRUE, "constant_false": FALSE}):
        return constants[kind]
    if kind == "piecewise":
        return _piecewise(args)
    if kind.startswith("logical_"):
        return _logical(kind.removeprefix("logical_"), list(map(as_condition, args)))
    values = list(map(as_value, args))
    if kind.startswith("relational_"):
        return _logical("and", [compared(a, _SIGNS[kind.removeprefix("relational_")], b) for a, b in pairwise(values)])
    if (node := _arithmetic(kind, values)) is None:
        raise unsupported("a delay()" if kind == "delay" else f"the function {kind}, as it is used here,")
    return node


def _arithmetic(kind: str, values: list[Node]) -> Node | None:
    match kind, values:
        case "plus", _:
            return Node("+", tuple(values)) if values else ZERO
        case "times", _:
            return multiplied([(value, 1) for value in values])
        case "minus", [x]:
            return negated(x)
        case "minus" | "divide" | "power", [a, b]:
            return binary({"minus": "-", "divide": "/", "power": "**"}[kind], a, b)
        case "root", [degree, x]:
            return call("sqrt", x) if degree == number(2) else binary("**", x, binary("/", ONE, degree))
        case "log", [base, x]:
            return binary("/", call("log", x), call("log", base))
        case "rate_of", [x]:
            return Node(RATE_OF, (x,))
        case "min" | "max", [_, *_]:
            return call(kind, *values)
        case _, [x] if kind in _RECIPROCALS:
            return binary("/", ONE, WRITTEN_OUT[_RECIPROCALS[kind]](x))
        case _, [x] if _OTHER_NAMES.get(kind, kind) in WRITTEN_OUT:
            return WRITTEN_OUT[_OTHER_NAMES.get(kind, kind)](x)
        case _, [x]:
            return _of_a_number(kind, x)
    return None


def _of_a_number(kind: str, x: Node) -> Node | None:
    """A function that the language lacks, worked out where its argument is a plain number."""
    if x.op == "neg" and x.args[0].op == "number":
        x = number(-x.args[0].number)
    own = kind.removeprefix("arc")
    function = getattr(math, f"a{_RECIPROCALS.get(own, own)}", None) if own != kind else None
    try:
        if x.op == "number" and function:
            return number(function(1 / x.number if own in _RECIPROCALS else x.number))
        return number(math.gamma(x.number + 1)) if x.op == "number" and kind == "factorial" else None
    except (ArithmeticError, ValueError):
        return None


def _logical(kind: str, conditions: list[Node]) -> Node:
    match kind, conditions:
        case "not", [one]:
            return Node("not", (one,))
        case "implies", [one, other]:
            return Node("or", (Node("not", (one,)), other))
        case "and" | "or" | "xor", []:
            return TRUE if kind == "and" else FALSE
        case "and" | "or" | "xor", [one]:
            return one
        case "and" | "or", _:
            return Node(kind, tuple(conditions))
        case "xor", _:
            return compared(call("mod", Node("+", tuple(map(as_value, conditions))), number(2)), "==", ONE)
    raise InputError(f"<{kind}> cannot have {len(conditions)} arguments")


def _piecewise(args: list[Node]) -> Node:
    pieces = [
        (as_condition(condition), as_value(value)) for value, condition in zip(args[::2], args[1::2], strict=False)
    ]
    if len(args) % 2:
        node = as_value(args[-1])
    elif pieces:  # SBML gives it no value where no condition holds, and a run that gets there must fail
        any_holds = as_value(_logical("or", [condition for condition, _ in pieces]))
        _, last = pieces.pop()
        node = binary("/", last, any_holds)
    else:
        raise unsupported("a piecewise with no pieces")
    for condition, value in reversed(pieces):
        node = _piece(condition, value, node)
    return node


def _piece(condition: Node, yes: Node, no: Node) -> Node:
    """One piece. A choice between the two values compared becomes `min` or `max`, which may depend on the state."""
    if condition.op == "condition" and condition.name[0] in "<>" and condition.args in ((yes, no), (no, yes)):
        is_least = (condition.name[0] == "<") == (condition.args[0] == yes)
        return call("min" if is_least else "max", yes, no)
    return call("where", condition, yes, no)
