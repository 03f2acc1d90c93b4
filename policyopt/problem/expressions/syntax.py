"""Parse expressions into trees. Python's parser reads the text; nothing is ever executed."""

import ast
import keyword
import math
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from unicodedata import normalize

from policyopt.errors import InputError

MAX_LENGTH = 50_000
MAX_DEPTH = 120

_OPERATORS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "**",
    ast.MatMult: "@",
}
_COMPARISONS: dict[type, str] = {ast.LtE: "<=", ast.GtE: ">=", ast.Eq: "==", ast.Lt: "<", ast.Gt: ">"}
# `lambda` and `in` are ordinary names in an epidemic model, so Python must not see its keywords.
_KEYWORD = re.compile(rf"\b({'|'.join(keyword.kwlist)})\b")
_DISGUISE = "__keyword_"
# Signs as word processors and papers print them.
_TYPESET = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2013\u2014", "-")
    | dict.fromkeys("\u00d7\u00b7\u22c5\u2217", "*")
    | dict.fromkeys("\u00f7\u2215", "/")
    | dict.fromkeys("\u2264\u2a7d\u2266", "<=")
    | dict.fromkeys("\u2265\u2a7e\u2267", ">=")
    | dict.fromkeys("\u200b\u2060\ufeff", "")
    | {"\u00b2": "**2", "\u00b3": "**3"}
)
_SLIPS = {
    r"\d ?%": "a number has no % sign; write 70% as 0.7",
    r"[£$€]": "a number has no currency sign",
    r"\d,\d": "a number has no comma; write 15000 or 2.5",
    r"=<|=>": "write <= or >=",
    r"[^<>=!]=[^=]": "a single = cannot stand in an expression",
    r"(?<![\w.])\d+\.?\d*(?![eE][-+]?\d) ?[^\W\d]|[\w)] +\w|\)\w": "an operator is missing; write a product with *",
    r"[{}]": "group with round brackets",
}


@dataclass(frozen=True)
class Node:
    """One step of an expression. Equal sub-expressions are equal nodes, and are worked out once."""

    op: str  # number, name, list, call, neg, or an operator
    args: tuple["Node", ...] = ()
    name: str = ""
    number: float = 0.0

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.op, self.args, self.name, self.number))

    def __reduce__(self) -> tuple[object, ...]:
        return Node, (self.op, self.args, self.name, self.number)  # the hash of a text differs between processes

    def __str__(self) -> str:
        """The same text for the same expression, however it was spaced."""
        args = [str(arg) for arg in self.args]
        if self.op in ("call", "list"):
            return f"{self.name}({', '.join(args)})" if self.name else f"[{', '.join(args)}]"
        if self.op == "neg":
            return f"(-{args[0]})"
        return f"({f' {self.op} '.join(args)})" if args else self.name or repr(self.number)

    def names(self) -> set[str]:
        return {self.name} if self.op == "name" else {name for arg in self.args for name in arg.names()}


def parse(text: str, key: str) -> Node:
    """Parse an expression that has a value."""
    return _convert(_tree(text, key), key, 0)


def parse_comparison(text: str, key: str, allowed: tuple[str, ...]) -> Node:
    """Parse `left OP right`, for one of the allowed operators."""
    tree = _tree(text, key)
    if isinstance(tree, ast.Compare) and len(tree.ops) == 1:
        op = _COMPARISONS.get(type(tree.ops[0]))
        if op is not None and op in allowed:
            return Node(op, (_convert(tree.left, key, 0), _convert(tree.comparators[0], key, 0)))
    raise InputError(f'must compare two expressions with one {" or ".join(allowed)}; got "{text}"', key)


def plain_signs(text: str) -> str:
    """An expression with its typeset signs as they are typed."""
    return text.translate(_TYPESET)


def _as_typed(tree: ast.expr, code: str) -> ast.expr:
    """The tree with its names as they were typed. Python turns a letter such as the micro sign into another."""
    if not code.isascii():
        encoded = code.encode()
        for node in ast.walk(tree):
            if isinstance(node, ast.Name) and not node.id.isascii():
                node.id = encoded[node.col_offset : node.end_col_offset].decode()
    return tree


def same_name(name: str, known: Iterable[str]) -> str:
    """The known name that differs from this one only in its Unicode form; otherwise the name itself."""
    twins = [other for other in known if normalize("NFKC", other) == normalize("NFKC", name)]
    return twins[0] if twins and name not in twins else name


def _likely_slip(text: str) -> str:
    if text.count("(") != text.count(")"):
        return f": it opens {text.count('(')} round brackets, and closes {text.count(')')}"
    return next((f": {cause}" for slip, cause in _SLIPS.items() if re.search(slip, text)), "")


def _tree(text: str, key: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise InputError(f"an expression may have at most {MAX_LENGTH:,} characters; got {len(text):,}", key)
    if "#" in text:  # Python would drop the rest of the line
        raise InputError(f'an expression cannot hold a # comment; got "{text}"', key)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            code = _KEYWORD.sub(_DISGUISE + r"\1", " ".join(plain_signs(text).split()))
            return _as_typed(ast.parse(code, mode="eval").body, code)
    except (SyntaxError, ValueError):
        raise InputError(f'cannot read "{text}" as a number or an expression{_likely_slip(text)}', key) from None
    except (RecursionError, MemoryError):
        raise InputError("the expression is nested too deeply", key) from None


def _convert(tree: ast.expr, key: str, depth: int) -> Node:
    if depth > MAX_DEPTH:
        raise InputError(f"the expression is nested more than {MAX_DEPTH} deep; name some of its parts", key)

    def parts(*trees: ast.expr) -> tuple[Node, ...]:
        return tuple(_convert(part, key, depth + 1) for part in trees)

    match tree:
        case ast.Constant(value=int() | float() as number):
            if abs(number) > 1e300 or not math.isfinite(number):
                raise InputError("a number in the expression is too large", key)
            return Node("number", number=float(number))
        case ast.Name(id=name):
            return Node("name", name=name.removeprefix(_DISGUISE))
        case ast.List(elts=[_, *_] as items):
            return Node("list", parts(*items))
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return Node("neg", parts(operand))
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return parts(operand)[0]
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return Node(_OPERATORS[type(op)], parts(left, right))
        case ast.BinOp(op=ast.BitXor()):
            raise InputError("write a power as **, not ^", key)
        case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
            return Node("call", parts(*args), name=name.removeprefix(_DISGUISE))
        case ast.Tuple():
            raise InputError("a comma cannot stand here; write numbers as 15000 or 2.5, and lists as [1, 2]", key)
    raise InputError(
        "an expression holds only numbers, names, functions and + - * / ** @; comparisons belong in [constraints]", key
    )
