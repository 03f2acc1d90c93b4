"""An imported model on its way to a problem's document: which variables are compartments, and how each flow reads."""

import math
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from policyopt.problem.expressions.syntax import Node
from policyopt.problem.importing.algebra import (
    TIME,
    added,
    binary,
    divided,
    named,
    number,
    parts_of,
    rewritten,
    text_of,
    tidied,
)
from policyopt.problem.importing.context import Context
from policyopt.problem.importing.matching import Move
from policyopt.problem.section import Document

PLACEHOLDER = "placeholder"
"""The name of an extra compartment for a model whose own all start empty, since one must start above 0."""
_RESERVED_NAMES = {"time", "date", "integral", "final", "peak"}


def name_of(variable: Node) -> str:
    """The name of a variable, or of the one that a cell belongs to."""
    return name_of(variable.args[0]) if variable.op == "label" else variable.name


def compartments_among(eligible: Sequence[str], moves: Sequence[Move], certain: Collection[str] = ()) -> list[str]:
    """The variables that people move between, or that are `certain` to be compartments.

    If there are none, take the variables that cannot turn negative: all their losses are proportional to their size.
    """
    joined = {name_of(end) for move in moves if move.source and move.target for end in (move.source, move.target)}
    signed = {name_of(move.source) for move in moves if move.source and not divided(move.amount, move.source)}
    return [name for name in eligible if name in joined or name in certain] or [
        name for name in eligible if name not in signed
    ]


def within(moves: Iterable[Move], compartments: Collection[str]) -> list[Move]:
    """The moves as the compartments see them: any other variable is part of the outside."""

    def inside(end: Node | None) -> Node | None:
        return end if end and name_of(end) in compartments else None

    seen = [Move(inside(move.source), inside(move.target), move.amount) for move in moves]
    return [move for move in seen if move.source or move.target]


def change_of(variable: Node, moves: Sequence[Move]) -> Node:
    """A variable's rate of change, with its gains first."""
    gains = [(1, move.amount) for move in moves if move.target == variable]
    return added([*gains, *((-1, move.amount) for move in moves if move.source == variable)])


def per_capita_rate(move: Move, context: Context) -> Node | None:
    """A move's amount for each member of its source. None unless it is proportional to them and not negative."""
    rate = divided(move.amount, move.source) if move.source else None
    if rate is None or (not context.dependencies(rate) and context.constant(rate) < 0):
        return None
    return tidied(rate)


@dataclass
class Draft:
    """The tables of a problem, with trees in place of its expressions and its names."""

    parameters: dict[str, Any] = field(default_factory=dict)
    compartments: dict[str, Any] = field(default_factory=dict)
    flows: list[dict[str, Any]] = field(default_factory=list)
    states: dict[str, Any] = field(default_factory=dict)
    observables: dict[str, Any] = field(default_factory=dict)

    def add_flow(self, move: Move, keys: dict[str, Any]) -> None:
        """Add a flow between the compartments of a move."""
        ends = {key: named(name_of(end)) for key, end in (("from", move.source), ("to", move.target)) if end}
        self.flows.append(ends | keys)

    def add_placeholder(self) -> None:
        self.compartments[unique(PLACEHOLDER, self.names())] = 1

    def name_parts(self, names: dict[Node, str]) -> None:
        """Make an observable of each of these trees that is part of a flow or a state, and use its name there."""
        found: dict[Node, Node] = {}

        def name(tree: Any) -> Any:
            if not isinstance(tree, Node):
                return tree
            inside = Node(tree.op, tuple(map(name, tree.args)), tree.name, tree.number)
            if tree in names and tree not in found:
                found[tree] = named(unique(names[tree], self.names()))
                self.observables[found[tree].name] = inside
            return found.get(tree, inside)

        self.flows, self.states = (_mapped(own, name) for own in (self.flows, self.states))

    def renamed(self) -> dict[str, str]:
        """A new name for each name of the model that clashes with a built-in name which the problem needs."""
        parts = list(parts_of(*_trees(list(vars(self).values()))))
        needed = (
            _RESERVED_NAMES | {part.name for part in parts if part.op == "call"} | ({"t"} if TIME in parts else set())
        )
        names = self.names()
        return {name: unique(name, names) for name in names if name in needed}

    def document(self) -> Document:
        """The problem's `parameters` and `model`, with each tree written as text."""
        renamed = self.renamed()
        has_pi = "pi" not in self.names()

        def rule(node: Node) -> Node:
            if node.op == "label":
                return Node("label", (rule(node.args[0]),), node.name)
            if node.op == "number" and has_pi and (turns := node.number / math.pi) in (1, 2, 4):
                return tidied(binary("*", number(turns), named("pi")))
            return named(renamed.get(node.name, node.name)) if node.op == "name" else node

        def stated(value: Any) -> Any:
            if isinstance(value, Node):
                if value.op == "neg" and value.args[0].op == "number":
                    return stated(-value.args[0].number)
                return stated(value.number) if value.op == "number" else text_of(rewritten(value, rule))
            return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 1e15 else value

        def table(entries: dict[str, Any]) -> Document:
            return {renamed.get(name, name): _mapped(value, stated) for name, value in entries.items()}

        model = {"compartments": table(self.compartments), "flows": _mapped(self.flows, stated)}
        model |= {key: table(own) for key, own in (("states", self.states), ("observables", self.observables)) if own}
        return {"parameters": table(self.parameters), "model": model}

    def names(self) -> list[str]:
        return [*self.parameters, *self.compartments, *self.states, *self.observables]


def unique(name: str, taken: Collection[str]) -> str:
    """A name, with as many _ after it as make it differ from those taken."""
    while name in taken:
        name += "_"
    return name


def _mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    """Nested tables and lists, with a change to each thing in them."""
    if isinstance(value, dict):
        return {key: _mapped(item, change) for key, item in value.items()}
    return [_mapped(item, change) for item in value] if isinstance(value, list) else change(value)


def _trees(value: Any) -> list[Node]:
    if isinstance(value, dict | list):
        return [tree for item in (value.values() if isinstance(value, dict) else value) for tree in _trees(item)]
    return [value] if isinstance(value, Node) else []
