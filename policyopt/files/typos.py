"""Warn of likely typos that leave an expression valid."""

import re
from collections.abc import Iterator
from contextlib import suppress

from policyopt.errors import InputError
from policyopt.notices import Notice
from policyopt.problem.expressions.syntax import Node, parse
from policyopt.problem.section import Document, Section

_EXPRESSION_TABLES = ("parameters", "model", "controls", "costs", "outcomes", "constraints", "minimize", "maximize")
# Two plain numbers side by side in min or max: one of them can have no effect.
_SPLIT_NUMBER = re.compile(r"(?<=[(,]) *(-?\d{1,3}(?:,\d+)+(?:\.\d+)?) *(?=[,)])")


def likely_typos(document: Document) -> list[Notice]:
    """The warnings for a document that has been checked."""
    return [*_split_numbers(document), *_totals_as_rates(Section(document))]


def _texts(value: object, key: str) -> Iterator[tuple[str, str]]:
    if isinstance(value, str):
        yield key, value
    elif isinstance(value, dict):
        for name, item in value.items():
            yield from _texts(item, f"{key}.{name}")
    elif isinstance(value, list):
        for index, item in enumerate(value):
            yield from _texts(item, f"{key}[{index}]")


def _split_numbers(document: Document) -> Iterator[Notice]:
    for table in _EXPRESSION_TABLES:
        for key, text in _texts(document.get(table), table):
            for number in _SPLIT_NUMBER.finditer(text):
                if (function := _enclosing(text, number.start())) in ("min", "max"):
                    thousands = re.fullmatch(r"-?[1-9]\d*(?:,\d{3})+(?:\.\d+)?", number[1])
                    meant = number[1].replace(",", "" if thousands else ".")
                    message = f'{key}: in "{text}", the comma splits {number[1]} into arguments of {function}(). '
                    yield Notice("comma-in-number", f"{message}For one number, write {meant}.")


def _enclosing(text: str, at: int) -> str:
    """The name of the function whose brackets are the innermost around this place."""
    opened = [""]
    for match in re.finditer(r"(\w*) *\(|\[|[)\]]", text[:at]):
        if match[0] in ")]":
            opened = opened[:-1] or [""]
        else:
            opened.append(match[1] or "")
    return opened[-1]


def _totals_as_rates(top: Section) -> Iterator[Notice]:
    """A `rate` is for each member of its source, so one that has the source as a factor counts it twice."""
    model = top.section("model")
    named = {**top.section("parameters").data, **model.section("observables").data}
    for index, flow in enumerate(model.items("flows")):
        source = flow.get("from")
        rate = flow.get("rate")
        if not (isinstance(source, str) and isinstance(rate, str)):
            continue
        with suppress(InputError, RecursionError):
            node = parse(rate, "")
            is_crowding = "to" not in flow and node.op == "/"  # deaths that rise with density, as in mu * S / K
            if _has_factor(node, source, named, {}) and not is_crowding:
                message = (
                    f'model.flows[{index}]: rate = "{rate}" has {source} as a factor, and a rate is multiplied by '
                    f"{source} again. If it is the whole flow, write `total` in place of `rate`. If you mean to "
                    f'multiply by {source} twice, write total = "{source} * ({rate})".'
                )
                yield Notice("total-as-rate", message)


def _has_factor(node: Node, name: str, named: Document, known: dict[str, bool]) -> bool:
    """Whether an expression is a multiple of `name`. It follows the `named` expressions, each once."""
    if node.op == "name":
        if node.name not in known and isinstance(stated := named.get(node.name), str):
            known[node.name] = False  # in case it is defined through itself
            known[node.name] = _has_factor(parse(stated, ""), name, named, known)
        return node.name == name or known.get(node.name, False)
    if node.op == "*":
        return any(_has_factor(arg, name, named, known) for arg in node.args)
    if node.op == "/":  # but a share such as I / (I + K) only saturates
        return _has_factor(node.args[0], name, named, known) and name not in node.args[1].names()
    return node.op in ("+", "-") and all(_has_factor(arg, name, named, known) for arg in node.args)
