"""Warn when `N` counts a compartment that holds no people: bacteria, a stock, or a running total of cases."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from policyopt.files.lint.formulas import Formulas, nodes, tree_of
from policyopt.notices import Notice
from policyopt.problem.expressions.syntax import Node


@dataclass(frozen=True)
class _Flow:
    """A flow's ends, and its rate or total if that is one expression."""

    source: str | None
    target: str | None
    is_total: bool
    amount: Node | None

    @property
    def factors(self) -> Counter[Node]:
        """The factors of the whole flow in a unit of time."""
        found = Counter(_factors(self.amount)) if self.amount else Counter[Node]()
        if not self.is_total:
            found[Node("name", name=self.source or "")] += 1
        return found


def non_people_in_population(formulas: Formulas) -> Iterator[Notice]:
    """Warn of compartments that nobody can enter, but which people or controls fill or drain, if `N` is used."""
    if formulas.defines("N"):
        return
    others = _non_people(formulas)
    people = [name for name in formulas.compartments if name not in others]
    if not (others and people):
        return
    start_empty = all(formulas.compartments[name] == 0 for name in others)
    not_into = ("initial",) if start_empty else ()
    population = Node("name", name="N")
    keys = [
        formula.key
        for formula in formulas.all
        if not formula.key.startswith("model.compartments.") and population in nodes(formula.tree, not_into)
    ]
    if keys:
        yield Notice(
            "non-people-in-population",
            f"N is the sum of every compartment, so it counts {' and '.join(others)} as people, though nobody moves "
            f"there from the others. Write ({' + '.join(people)}) in place of N in {', '.join(dict.fromkeys(keys))}, "
            "or state the others under model.states.",
        )


def _non_people(formulas: Formulas) -> list[str]:
    """The compartments of every connected part of the flow diagram that is only a by-product of the rest."""
    flows = [
        _Flow(flow.get("from"), flow.get("to"), "total" in flow, tree_of(flow.get("total", flow.get("rate"))))
        for flow in formulas.table("model").get("flows", [])
    ]
    part_of = {name: frozenset([name]) for name in formulas.compartments}
    for flow in flows:
        if flow.source in part_of and flow.target in part_of:
            joined = part_of[flow.source] | part_of[flow.target]
            part_of |= dict.fromkeys(joined, joined)
    by_products = {part for part in set(part_of.values()) if _is_by_product(part, flows, formulas)}
    return [name for name, part in part_of.items() if part in by_products]


def _is_by_product(part: frozenset[str], flows: list[_Flow], formulas: Formulas) -> bool:
    """Whether a part has no epidemic of its own, and is filled or drained by other compartments or by a control."""
    outside = (formulas.compartments.keys() - part) | formulas.controls.keys()
    is_driven = False
    for flow in flows:
        if flow.amount is None or not (flow.source in part or flow.target in part):
            continue
        names = formulas.names(flow.amount, not_into=("initial",))
        if flow.source and flow.target:
            if names & (formulas.compartments.keys() - {flow.source}):
                return False
        elif any(_are_halves(flow, other) for other in flows):
            return False
        elif flow.is_total and names & outside:
            is_driven = True
    return is_driven


def _are_halves(one: _Flow, other: _Flow) -> bool:
    """Whether an arrival is all or a share of a departure, as when differential equations are copied term by term."""
    arrival, departure = (one, other) if one.source is None else (other, one)
    if arrival.source is not None or departure.target is not None or arrival.target == departure.source:
        return False
    return departure.amount is not None and departure.factors <= arrival.factors


def _factors(tree: Node) -> Iterator[Node]:
    """The factors of a product, with each divisor as 1 / divisor."""
    one = Node("number", number=1.0)
    if tree.op == "*":
        for part in tree.args:
            yield from _factors(part)
    elif tree.op == "/":
        yield from _factors(tree.args[0])
        yield Node("/", (one, tree.args[1]))
    elif tree != one:
        yield tree
