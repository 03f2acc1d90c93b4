"""Build, tidy and print the trees of imported expressions.

They use the nodes of the expression language, with three additions. A `+` may have many terms, the time has a node
of its own, and a `table` node holds the times and then the values of a table that has no name yet.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence

from policyopt.problem.expressions.syntax import CONDITIONS, Node

TIME = Node("time")
ZERO, ONE = Node("number", number=0.0), Node("number", number=1.0)
TRUE, FALSE = (Node("condition", (ZERO, ONE), name=sign) for sign in "<>")
MOST_TERMS_IN_A_ROW = 40  # since the parser counts each one as a level of nesting
Factor = tuple[Node, int]
"""A part of a product, with 1 if it multiplies and -1 if it divides."""
_OR, _AND, _NOT, _COMPARISON, _SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(9)


def number(value: float) -> Node:
    return Node("number", number=float(value))


def named(name: str) -> Node:
    return Node("name", name=name)


def call(function: str, *args: Node) -> Node:
    return Node("call", args, name=function)


def binary(op: str, left: Node, right: Node) -> Node:
    return Node(op, (left, right))


def compared(left: Node, sign: str, right: Node) -> Node:
    return Node("condition", (left, right), name=sign)


def negated(node: Node) -> Node:
    return Node("neg", (node,))


def as_value(node: Node) -> Node:
    """A node as a number: a condition is 1 while it holds, and otherwise 0."""
    return call("where", node, ONE, ZERO) if node.op in CONDITIONS else node


def as_condition(node: Node) -> Node:
    """A node as a condition: a number holds unless it is 0."""
    return node if node.op in CONDITIONS else compared(node, "!=", ZERO)


def signed_terms(node: Node) -> list[tuple[int, Node]]:
    """The operands of a sum or a difference, each with its sign. Any other node is its own one term."""
    if node.op == "+":
        return [(1, term) for term in node.args]
    return list(zip((1, -1), node.args, strict=True)) if node.op == "-" else [(1, node)]


def added(terms: Iterable[tuple[int, Node]]) -> Node:
    """The sum of signed terms, without any that is 0."""
    total: list[Node] = []
    for sign, term in terms:
        if term.op == "neg":
            sign = -sign
            term = term.args[0]
        if term == ZERO:
            continue
        if sign > 0:
            total.append(term)
        else:
            total = [binary("-", _sum(total), term) if total else negated(term)]
    return _sum(total)


def _sum(terms: list[Node]) -> Node:
    if len(terms) > 1:
        return Node("+", tuple(terms))
    return terms[0] if terms else ZERO


def factors_of(node: Node) -> tuple[int, list[Factor]]:
    """A product's sign, and its factors in their order. Ones are dropped, and so is whatever cancels."""
    sign = 1
    factors: list[Factor] = []
    waiting = [(node, 1)]
    while waiting:
        part, power = waiting.pop()
        if part.op in ("*", "/"):
            waiting += [(part.args[1], power if part.op == "*" else -power), (part.args[0], power)]
        elif part.op == "neg" or (part.op == "number" and part.number < 0):
            sign = -sign
            waiting.append((part.args[0] if part.args else number(-part.number), power))
        elif (part, -power) in factors and part != ZERO:
            factors.remove((part, -power))
        elif part != ONE:
            factors.append((part, power))
    return sign, factors


def multiplied(factors: Sequence[Factor], sign: int = 1) -> Node:
    """The product of some factors."""
    if (ZERO, 1) in factors and (ZERO, -1) not in factors:
        return ZERO
    first = next((place for place, (_, power) in enumerate(factors) if power > 0), None)
    product = ONE if first is None else factors[first][0]
    for place, (part, power) in enumerate(factors):
        if place != first:
            product = binary("*" if power > 0 else "/", product, part)
    return negated(product) if sign < 0 else product


def divided(node: Node, divisor: Node) -> Node | None:
    """A node divided by a factor of it, or of each of its terms. None if `divisor` is no such factor."""
    sign, factors = factors_of(node)
    if (divisor, 1) in factors:
        factors.remove((divisor, 1))
        return multiplied(factors, sign)
    for place, (part, power) in enumerate(factors):
        if power > 0 and part.op in ("+", "-"):
            terms = [(own, divided(term, divisor)) for own, term in signed_terms(part)]
            if len(kept := [(own, term) for own, term in terms if term is not None]) == len(terms):
                return multiplied([*factors[:place], (added(kept), 1), *factors[place + 1 :]], sign)
    return None


def rewritten(node: Node, rule: Callable[[Node], Node]) -> Node:
    """A tree with a rule applied to each node, from the leaves up."""
    done: dict[Node, Node] = {}

    def visit(part: Node) -> Node:
        if part not in done:
            args = part.args if part.op == "label" else tuple(map(visit, part.args))
            done[part] = rule(Node(part.op, args, part.name, part.number))
        return done[part]

    return visit(node)


def tidied(node: Node) -> Node:
    """A tree without its factors of 1, its terms of 0, and whatever cancels in a product."""

    def rule(part: Node) -> Node:
        if part.op in ("*", "/", "neg"):
            sign, factors = factors_of(part)
            return multiplied(factors, sign)
        if part.op == "call" and part.name == "where" and part.args[0] in (TRUE, FALSE):
            return part.args[1 if part.args[0] == TRUE else 2]
        return added(signed_terms(part)) if part.op in ("+", "-") else part

    return rewritten(node, rule)


def parts_of(*nodes: Node) -> Iterator[Node]:
    """Each different node of some trees. A cell, such as `I['0']`, is not looked into."""
    seen: set[Node] = set()
    waiting = list(reversed(nodes))
    while waiting:
        if (part := waiting.pop()) not in seen:
            seen.add(part)
            waiting += () if part.op == "label" else reversed(part.args)
            yield part


def text_of(node: Node) -> str:
    """An expression as a person would type it.

    >>> a, b = named("a"), named("b")
    >>> text_of(binary("/", negated(binary("*", a, number(2))), binary("-", a, binary("+", b, TIME))))
    '-a * 2 / (a - (b + t))'
    """
    return _printed(node)[0]


def _bracketed(node: Node, precedence: int) -> str:
    text, own = _printed(node)
    return text if own >= precedence else f"({text})"


def _printed(node: Node) -> tuple[str, int]:
    """A node's text, and the precedence of its outermost operator."""
    args = node.args
    match node.op:
        case "number":
            return repr(node.number).removesuffix(".0"), _SIGN if node.number < 0 else _ATOM
        case "name" | "time" | "table":
            return node.name or {"time": "t"}.get(node.op, node.op), _ATOM
        case "label":
            return str(Node("label", (named(_bracketed(args[0], _ATOM)),), node.name)), _ATOM
        case "call" | "list":
            inside = ", ".join(map(text_of, args))
            return f"{node.name}({inside})" if node.name else f"[{inside}]", _ATOM
        case "neg":
            return f"-{_bracketed(args[0], _PRODUCT)}", _PRODUCT
        case "+" if len(args) > MOST_TERMS_IN_A_ROW:
            half = len(args) // 2
            return " + ".join(f"({text_of(_sum(list(own)))})" for own in (args[:half], args[half:])), _SUM
        case "+":
            return " + ".join(_bracketed(arg, _SUM) for arg in args), _SUM
        case "-":
            return f"{_bracketed(args[0], _SUM)} - {_bracketed(args[1], _PRODUCT)}", _SUM
        case "*" | "/" | "@":  # a matrix product stays in its own brackets, which also read better
            left = _bracketed(args[0], _SIGN if "@" in (node.op, args[0].op) else _PRODUCT)
            return f"{left} {node.op} {_bracketed(args[1], _SIGN)}", _PRODUCT
        case "**":
            return f"{_bracketed(args[0], _ATOM)}**{_bracketed(args[1], _ATOM)}", _POWER
        case "condition":
            rest = zip(node.name.split(), args[1:], strict=True)
            tail = "".join(f" {sign} {_bracketed(arg, _SUM)}" for sign, arg in rest)
            return _bracketed(args[0], _SUM) + tail, _COMPARISON
        case "not":
            return f"not ({text_of(args[0])})", _NOT
    return f" {node.op} ".join(_bracketed(arg, _NOT) for arg in args), _AND if node.op == "and" else _OR
