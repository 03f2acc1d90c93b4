"""Write a model as a problem file for a person to edit. It ends with a suggested control and costs, as comments."""

import datetime
import re
from collections.abc import Mapping, Sequence
from textwrap import wrap
from typing import Any

from policyopt.errors import InputError
from policyopt.files.starter import WARNING
from policyopt.files.toml_text import FORMAT
from policyopt.problem.definition import Definition
from policyopt.problem.importing.draft import unique
from policyopt.problem.importing.infection import likely_infected
from policyopt.problem.section import Document
from policyopt.tables.text import folded

WIDTH = 118
MAX_FLOWS_NAMED = 6
_ESCAPES = {'"': '\\"', "\\": "\\\\"}


def problem_text(document: Document, problem: Definition, words: Mapping[str, str], warnings: Sequence[str]) -> str:
    """The text of the problem file. `words` describes some of the names, and is written beside them as comments."""
    lines = [f"{WARNING}{_one_line(text)}" for text in warnings] + [f"format = {FORMAT}"]
    tables = {key: value for key, value in document.items() if isinstance(value, dict) and key != "horizon"}
    lines += [_entry(key, value) for key, value in document.items() if key not in tables]
    carriers = list(problem.graph.states.infected) or likely_infected(problem)
    for name, table in tables.items():
        inner = {key: own for key, own in table.items() if name == "model" and isinstance(own, dict)}
        if table:
            lines += ["", f"[{_key(name)}]"]
        if name == "model" and "infected" not in table:
            lines += _suggestion(carriers)
        lines += _entries({key: own for key, own in table.items() if key not in inner}, words)
        for key, own in inner.items():
            lines += ["", f"[model.{key}]", *_entries(own, words)]
    ending = [] if problem.controls.channels or problem.graph.costs else _first_steps(problem, carriers)
    return "\n".join([*lines, *ending, ""])


def infecting_flows(problem: Definition, infected: Sequence[str]) -> list[int]:
    """The places of the flows that take people into the infected compartments from the others."""
    flows = enumerate(problem.document["model"].get("flows", []))
    return [
        place
        for place, flow in flows
        if flow.get("to") in infected and flow.get("from") not in (None, *infected) and "at" not in flow
    ]


def _suggestion(carriers: list[str]) -> list[str]:
    if not carriers:
        return ["# List the infected compartments as `infected`, for the reproduction number and the warnings."]
    return [
        "# These look like the infected compartments. Check them, and remove the # to get the reproduction number.",
        f"# infected = {_value(carriers)}",
    ]


def _first_steps(problem: Definition, carriers: list[str]) -> list[str]:
    states = problem.graph.states
    flows = problem.document["model"].get("flows", [])
    taken = {*problem.document.get("parameters", {}), *states.names, *problem.graph.observables}
    control, effort, illness = (unique(name, taken) for name in ("u", "effort", "illness"))
    ends = list(dict.fromkeys(f"{flows[k]['from']} -> {flows[k]['to']}" for k in infecting_flows(problem, carriers)))
    more = ", ..." if len(ends) > MAX_FLOWS_NAMED else ""
    which = f" ({', '.join(ends[:MAX_FLOWS_NAMED])}{more})" if ends else ""
    ill = " + ".join(carriers or list(states.index)[:1])
    ill = f"sum({ill})" if states.axes else ill
    people = float(f"{problem.graph.start[states.population].sum():.3g}")
    share = "" if people == 1 else f" / {people:g}"
    prose = (
        f"To find a policy, multiply each rate of infection{which}, or the parameter that sets it, by (1-{control}). "
        "Then remove the # from the lines below, put in your own limit and prices, and run: policyopt solve FILE"
    )
    return [
        "",
        *wrap(prose, WIDTH, initial_indent="# ", subsequent_indent="# ", break_on_hyphens=False),
        "",
        *(f"# {line}" for line in (f"[controls.{control}]", "min = 0", "max = 0.8", "normal = 0")),
        "",
        "# [costs]",
        f'# {effort} = "integral({control}**2)"',
        f'# {illness} = "10 * integral({ill}){share}"',
    ]


def _entries(table: Document, words: Mapping[str, str]) -> list[str]:
    def remark(name: str) -> str:
        is_news = name in words and re.sub(r"[\W_]", "", folded(words[name])) != re.sub(r"[\W_]", "", folded(name))
        return f"  # {_one_line(words[name])}" if is_news else ""

    return [_entry(name, value) + remark(name) for name, value in table.items()]


def _entry(key: str, value: Any) -> str:
    """A key with its value. A long list has a line for each item."""
    line = f"{_key(key)} = {_value(value)}"
    first = value[0] if isinstance(value, list) and value else None
    if isinstance(first, dict) or (isinstance(first, str | list) and len(line) > WIDTH):
        return "\n".join([f"{_key(key)} = [", *(f"  {_value(item)}," for item in value), "]"])
    return line


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _value(name)


def _value(value: Any) -> str:
    """A value on one line. tomli_w would spread each flow over four, and writes no comments."""
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(key)} = {_value(item)}' for key, item in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_value, value))}]"
    if isinstance(value, str):
        letters = (_ESCAPES.get(one, one) if one.isprintable() else f"\\U{ord(one):08x}" for one in value)
        return f'"{"".join(letters)}"'
    if isinstance(value, int | float | datetime.date):
        return str(value).lower()
    raise InputError(f"a {type(value).__name__} cannot be written in a problem file; save it, and name its file")


def _one_line(text: str) -> str:
    return " ".join("".join(letter if letter.isprintable() else " " for letter in text).split())
