"""The syntax trees of a problem's expressions, and what each depends on."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache

from policyopt.errors import InputError
from policyopt.problem.expressions.syntax import Node, parse, sides_of
from policyopt.problem.section import Document, is_number, stated_at

_NAMING_TABLES = ("parameters", "model.observables", "outcomes", "costs")


@dataclass(frozen=True)
class Formula:
    """One expression, and the key that states it. Each side of a comparison is one, and so is each item of a list."""

    key: str
    tree: Node


class Formulas:
    """Every expression of a checked document, apart from those of parameters that have no effect."""

    def __init__(self, document: Document, unused: frozenset[str]) -> None:
        self.document = document
        self.compartments = self.table("model.compartments")
        self.controls = self.table("controls")
        self._definitions = {
            name: list(_formulas(stated, f"{table}.{name}"))
            for table in _NAMING_TABLES
            for name, stated in self.table(table).items()
        }
        self.all = [formula for name, found in self._definitions.items() if name not in unused for formula in found]
        for key, stated in self._unnamed():
            self.all += _formulas(stated, key)

    def table(self, key: str) -> Document:
        """The table at a dotted key, which is empty if it is not stated."""
        found = stated_at(self.document, key)
        return found if isinstance(found, dict) else {}

    def defines(self, name: str) -> bool:
        """Whether a name is the problem's own, and so hides any built-in one."""
        others = map(self.table, ("decisions", "model.states"))

        return any(name in names for names in (self._definitions, self.compartments, self.controls, *others))

    def calls(self, function: str) -> Iterator[tuple[Formula, Node]]:
        """Each different call of a function, with the expression that holds it."""
        for formula in self.all:
            for node in dict.fromkeys(node for node in nodes(formula.tree) if is_call(node, function)):
                yield formula, node

    def reached(self, tree: Node, not_into: tuple[str, ...] = ()) -> Iterator[Node]:
        """The nodes of an expression and of every name that it goes through, but not the arguments of some calls."""
        waiting = [tree]
        followed: set[str] = set()
        while waiting:
            for node in nodes(waiting.pop(), not_into):
                yield node
                if node.op == "name" and node.name not in followed:
                    followed.add(node.name)
                    waiting += [formula.tree for formula in self._definitions.get(node.name, [])]

    def names(self, tree: Node, not_into: tuple[str, ...] = ()) -> set[str]:
        """The names that an expression depends on, directly or through others."""
        return {node.name for node in self.reached(tree, not_into) if node.op == "name"}

    def _unnamed(self) -> Iterator[tuple[str, object]]:
        """The expressions that no other can refer to."""
        yield from ((key, self.document.get(key)) for key in ("minimize", "maximize"))
        yield from (
            (f"model.states.{name}.change", keys.get("change")) for name, keys in self.table("model.states").items()
        )

        for table in ("constraints", "model.compartments"):
            yield from ((f"{table}.{name}", stated) for name, stated in self.table(table).items())
        for index, flow in enumerate(self.table("model").get("flows", [])):
            yield from (
                (f"model.flows[{index}].{kind}", flow.get(kind)) for kind in ("rate", "total", "amount", "share")
            )
        for name, control in self.controls.items():
            yield from ((f"controls.{name}.{key}", control.get(key)) for key in ("watch", "start"))
        observed = self.table("fit").get("observed")
        series = {f"fit.observed.{name}": one for name, one in self.table("fit.observed").items()}
        if isinstance(observed, list):
            series = {f"fit.observed[{index}]": one for index, one in enumerate(observed)}
        series |= {f"observed.{name}": one for name, one in self.table("observed").items()}
        for key, one in series.items():
            if isinstance(one, dict):
                yield f"{key}.expression", one.get("expression")


def nodes(tree: Node, not_into: tuple[str, ...] = ()) -> Iterator[Node]:
    """A tree's nodes from the top down, leaving out the arguments of the functions named."""
    waiting = [tree]
    while waiting:
        node = waiting.pop()
        yield node
        if not is_call(node, *not_into):
            waiting += reversed(node.args)


def is_call(node: Node, *functions: str) -> bool:
    """Whether a node calls one of these functions."""
    return node.op == "call" and node.name in functions


def written(tree: Node) -> str:
    """An expression as a user would type it.

    >>> written(parse("2 * (a + 0.5)", ""))
    '2 * (a + 0.5)'
    """
    text = re.sub(r"(?<=\d)\.0(?!\d)", "", str(tree))
    return text[1:-1] if text.startswith("(") else text


def tree_of(stated: object) -> Node | None:
    """The tree of a number or an expression. None for anything else."""
    if is_number(stated) or isinstance(stated, str):
        return _parsed(str(stated))
    return None


def _formulas(stated: object, key: str) -> Iterator[Formula]:
    if isinstance(stated, list):
        for item in stated:
            yield from _formulas(item, key)
    elif isinstance(stated, dict):
        yield from _formulas(stated.get("solves"), f"{key}.solves")
        yield from _formulas(stated.get("value"), f"{key}.value")
    elif isinstance(stated, str):
        yield from (Formula(key, tree) for side in sides_of(stated) if (tree := _parsed(side)))


@lru_cache(maxsize=1024)  # a sweep loads the same expressions for each of its cells
def _parsed(text: str) -> Node | None:
    try:
        return parse(text, "")
    except InputError:  # in a table that only another command reads, and which it will refuse
        return None
