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
_COMPARISONS: dict[type, str] = {
    ast.LtE: "<=",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
    ast.Lt: "<",
    ast.Gt: ">",
}
_OTHER_OPERATORS: dict[type, str] = {
    ast.BitXor: "write a power as **, not ^",
    ast.Mod: "write a remainder as mod(x, y), and 70% as 0.7",
    ast.FloorDiv: "write x // y as floor(x / y)",
}
CONDITIONS = ("condition", "and", "or", "not")
"""The steps that are true or false. A `condition` is a chain of comparisons."""
_KEYWORD = re.compile(rf"\b({'|'.join(keyword.kwlist)})\b")
_ESCAPE = "__keyword_"
_QUOTED = r"""'[^']*'|"[^"]*"|\u2018[^\u2019]*\u2019|\u201c[^\u201d]*\u201d"""
_LABELS = re.compile(rf"(?<=\[)\s*(?:{_QUOTED})(?:\s*,\s*(?:{_QUOTED}))*\s*(?=\])")
_SIGNS = re.compile(r"<=|>=|==|[<>()]")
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
_COMMON_MISTAKES = {
    r"\w\[ ?\d+(\+|-\d+) ?\]": "a label must be in quotes, as in I['65+']",
    r"\d ?%": "a number cannot have a % sign; write 70% as 0.7",
    r"[£$€]": "a number cannot have a currency sign",
    r"\d,\d": "a number cannot have a comma; write 15000 or 2.5",
    r"=<|=>": "write <= or >=",
    r"&&|\|\||![^=]|\b(AND|OR|NOT)\b": "join conditions with and, or and not",
    r"[^<>=!]=[^=]": "an expression cannot contain a single =",
    r"(?<![\w.])\d+\.?\d*(?![eE][-+]?\d) ?[^\W\d]|[\w)] +\w|\)\w": "an operator is missing; write a product with *",
    r"[{}]": "group with round brackets",
}


@dataclass(frozen=True)
class Node:
    """One step of an expression. Equal sub-expressions are equal nodes, and are worked out once."""

    op: str  # number, name, list, call, label, neg, an operator, or one of the CONDITIONS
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
        if self.op == "label":
            quote = '"' if "'" in self.name else "'"
            return f"{args[0]}[{quote}{self.name}{quote}]"
        if self.op == "condition":
            return args[0] + "".join(f" {sign} {arg}" for sign, arg in zip(self.name.split(), args[1:], strict=True))
        if self.op == "neg":
            return f"(-{args[0]})"
        if self.op == "not":
            return f"(not ({args[0]}))"
        return f"({f' {self.op} '.join(args)})" if args else self.name or repr(self.number)

    def names(self) -> set[str]:
        return {self.name} if self.op == "name" else {name for arg in self.args for name in arg.names()}


def parse(text: str, key: str) -> Node:
    """Parse an expression that has a value."""
    return _convert(_tree(text, key), key, 0)


def parse_comparison(text: str, key: str, allowed: tuple[str, ...]) -> Node:
    """Parse `left OP right`, for one of the allowed operators."""
    signs, sides = parse_chain(text, key)
    if len(signs) == 1 and signs[0] in allowed:
        return Node(signs[0], sides)
    raise InputError(f'must compare two expressions with one {" or ".join(allowed)}; got "{text}"', key)


def parse_chain(text: str, key: str) -> tuple[list[str], tuple[Node, ...]]:
    """Parse expressions with signs of comparison between them. Any other text gives two empty results."""
    tree = _tree(text, key)
    if not isinstance(tree, ast.Compare) or any(type(op) not in _COMPARISONS for op in tree.ops):
        return [], ()
    condition = _comparison(tree, key, 0)
    return condition.name.split(), condition.args


def sides_of(text: str) -> list[str]:
    """The texts between a comparison's own signs.

    >>> sides_of("0 <= where(t < 9, u['<5'], 1) <= 2")
    ['0', "where(t < 9, u['<5'], 1)", '2']
    """
    text = plain_signs(text)
    masked = _LABELS.sub(lambda labels: "_" * len(labels[0]), text)
    depth = 0
    cuts = [0]
    for sign in _SIGNS.finditer(masked):
        if sign[0] == "(":
            depth += 1
        elif sign[0] == ")":
            depth -= 1
        elif depth == 0:
            cuts += sign.span()
    return [text[begin:end].strip() for begin, end in zip(cuts[::2], [*cuts[1::2], len(text)], strict=True)]


def terms_of(node: Node) -> list[Node]:
    """The terms that an expression is the sum of.

    >>> [str(term) for term in terms_of(parse("a - (b - c * d)", ""))]
    ['a', '(-b)', '(-(-(c * d)))']
    """
    if node.op not in ("+", "-"):
        return [node]
    left, right = map(terms_of, node.args)
    return left + (right if node.op == "+" else [Node("neg", (term,)) for term in right])


def plain_signs(text: str) -> str:
    """An expression with its typeset signs, such as a true minus sign, replaced by ASCII ones."""
    return text.translate(_TYPESET)


def _as_typed(tree: ast.expr, code: str) -> ast.expr:
    """The tree with its names as they were typed. Python turns a letter such as the micro sign into another."""
    if not code.isascii():
        encoded = code.encode()
        for node in ast.walk(tree):
            if isinstance(node, ast.Name) and not node.id.isascii():
                node.id = encoded[node.col_offset : node.end_col_offset].decode()
    return tree


def _with_labels(tree: ast.expr, labels: list[str]) -> ast.expr:
    """The tree with its labels put back in place of the numbers that stood for them."""
    for node in ast.walk(tree) if labels else ():
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and node.value.isdecimal():
            node.value = labels[min(int(node.value), len(labels) - 1)]
    return tree


def same_name(name: str, known: Iterable[str]) -> str:
    """The known name that differs from this one only in its Unicode form; otherwise the name itself."""
    twins = [other for other in known if normalize("NFKC", other) == normalize("NFKC", name)]
    return twins[0] if twins and name not in twins else name


def _likely_mistake(text: str) -> str:
    if text.count("(") != text.count(")"):
        return f": it opens {text.count('(')} round brackets, and closes {text.count(')')}"
    return next((f": {cause}" for pattern, cause in _COMMON_MISTAKES.items() if re.search(pattern, text)), "")


def _keywords_escaped(code: str) -> str:
    """The code with Python's keywords hidden from it, since `lambda` and `or` are ordinary names in a model.

    `and`, `or` and `not` stay where no name could stand: the first two after an operand, and `not` before one.

    >>> _keywords_escaped("not t < or or t > 2").replace(_ESCAPE, "_")
    'not t < _or or t > 2'
    """
    operator_end = -1

    def escape(word: re.Match[str]) -> str:
        nonlocal operator_end
        before = code[: word.start()].rstrip()
        after = code[word.end() :].lstrip()
        follows_operand = len(before) != operator_end and re.fullmatch(r"[\w.)\]]", before[-1:])
        precedes_operand = re.match(r"(?!(and|or)\b)[\w.(]", after)
        if (word[0] in ("and", "or") and follows_operand) or (word[0] == "not" and precedes_operand):
            operator_end = word.end()
            return word[0]
        return _ESCAPE + word[0]

    return _KEYWORD.sub(escape, code)


def _tree(text: str, key: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise InputError(f"an expression may have at most {MAX_LENGTH:,} characters; got {len(text):,}", key)
    labels: list[str] = []

    def numbered(quoted: re.Match[str]) -> str:
        labels.append(quoted[0][1:-1])
        return f"'{len(labels) - 1}'"

    # A label may hold anything, so it is set aside while the rest is read.
    bare = _LABELS.sub(lambda found: re.sub(_QUOTED, numbered, found[0]), text)
    if "#" in bare:  # Python would drop the rest of the line
        raise InputError(f'an expression cannot hold a # comment; got "{text}"', key)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            code = _keywords_escaped(" ".join(plain_signs(bare).split()))
            return _with_labels(_as_typed(ast.parse(code, mode="eval").body, code), labels)
    except (SyntaxError, ValueError):
        raise InputError(f'cannot read "{text}" as a number or an expression{_likely_mistake(text)}', key) from None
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
            return Node("name", name=name.removeprefix(_ESCAPE))
        case ast.List(elts=[_, *_] as items):
            return Node("list", parts(*items))
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return Node("neg", parts(operand))
        case ast.UnaryOp(op=ast.UAdd(), operand=operand):
            return parts(operand)[0]
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return Node(_OPERATORS[type(op)], parts(left, right))
        case ast.BinOp(op=op) if type(op) in _OTHER_OPERATORS:
            raise InputError(_OTHER_OPERATORS[type(op)], key)
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr()) | ast.UnaryOp(op=ast.Invert()):
            raise InputError("join conditions with and, or and not, as in where(t > 7 and t < 30, a, b)", key)
        case ast.Call(func=ast.Name(id="where"), args=[condition, *args], keywords=[]) if _is_condition(condition):
            return Node("call", (_condition(condition, key, depth + 1), *parts(*args)), name="where")
        case ast.Subscript(value=value, slice=labels):
            (node,) = parts(value)
            for label in labels.elts if isinstance(labels, ast.Tuple) else [labels]:
                node = Node("label", (node,), name=_label(label, key))
            return node
        case ast.Call(func=ast.Name(id=name), args=args, keywords=[]):
            return Node("call", parts(*args), name=name.removeprefix(_ESCAPE))
        case ast.Tuple():
            raise InputError("a comma is not allowed here; write numbers as 15000 or 2.5, and lists as [1, 2]", key)
    raise InputError(
        "an expression may contain only numbers, names, functions and + - * / ** @; comparisons belong in "
        "[constraints], or in where(t < 30, a, b)",
        key,
    )


def _is_condition(tree: ast.expr) -> bool:
    return isinstance(tree, ast.Compare | ast.BoolOp) or isinstance(getattr(tree, "op", None), ast.Not)


def _condition(tree: ast.expr, key: str, depth: int) -> Node:
    if depth > MAX_DEPTH:
        raise InputError(f"the condition is nested more than {MAX_DEPTH} deep", key)
    match tree:
        case ast.Compare():
            return _comparison(tree, key, depth)
        case ast.BoolOp(op=op, values=parts):
            word = "and" if isinstance(op, ast.And) else "or"
            return Node(word, tuple(_condition(part, key, depth + 1) for part in parts))
        case ast.UnaryOp(op=ast.Not(), operand=operand):
            return Node("not", (_condition(operand, key, depth + 1),))
    raise InputError(f"and, or and not need comparisons, as in t > 7 and t < 30; got {_convert(tree, key, depth)}", key)


def _comparison(tree: ast.Compare, key: str, depth: int) -> Node:
    if any(type(op) not in _COMPARISONS for op in tree.ops):
        raise InputError("a condition compares with <, <=, >, >=, == or !=", key)
    sides = tuple(_convert(side, key, depth) for side in (tree.left, *tree.comparators))
    return Node("condition", sides, name=" ".join(_COMPARISONS[type(op)] for op in tree.ops))


def _label(tree: ast.expr, key: str) -> str:
    match tree:
        case ast.Constant(value=str() as label):
            return label
        case ast.Name(id=name):
            return name.removeprefix(_ESCAPE)
    raise InputError("square brackets after a name must hold a label in quotes, as in I['65+'] or I['North']", key)
