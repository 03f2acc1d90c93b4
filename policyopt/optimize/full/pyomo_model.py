"""Build a native Pyomo model from the program that policyopt describes in a `model.json`.

This file needs only Pyomo. `policyopt export` copies it beside that description, as `model.py`:

    from model import build
    model = build()

`model.objective` is the problem's own. `model.time[k]`, `model.state[name, k]` and `model.control[name, k]` give the
solution at each collocation point, and `model.cost[name]` and `model.outcome[name]` its totals.
"""

import json
import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

FORMAT = 1
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow")},
    **{name: getattr(pyo, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")},
    "div": operator.truediv,
    "constpow": operator.pow,
    "fabs": abs,
    "assign": lambda a: a,
    "sq": lambda a: a**2,
    "twice": lambda a: 2 * a,
    "inv": lambda a: 1 / a,
    "fmin": lambda a, b: (a + b - abs(a - b)) / 2,
    "fmax": lambda a, b: (a + b + abs(a - b)) / 2,
}


def build(program: dict[str, Any] | None = None) -> Any:
    program = program or json.loads(Path(__file__).with_name("model.json").read_text(encoding="utf-8"))
    if program["format"] != FORMAT:
        raise ValueError(f"this file builds format {FORMAT}; got {program['format']}")
    model = pyo.ConcreteModel(name=program["title"])
    columns: dict[int, Any] = {0: 1.0}

    def linear(terms: list[tuple[int, float]]) -> Any:
        return sum(columns[column] if weight == 1 else weight * columns[column] for column, weight in terms)

    model.variables = pyo.Block()
    for group in program["variables"]:
        variables = _add(model.variables, group["name"], pyo.Var(range(len(group["columns"]))))
        for k, column in enumerate(group["columns"]):
            variables[k].bounds = group["lower"][k], group["upper"][k]
            variables[k].set_value(group["start"][k], skip_validation=True)
            columns[column] = variables[k]

    for block in program["blocks"]:
        for varying, known, outputs in block["applications"]:
            found = _evaluate(block["instructions"], [[linear(terms) for terms in varying], known])
            columns |= dict(zip(outputs, found, strict=True))

    model.constraints = pyo.Block()
    for group in program["rows"]:
        rows = _add(model.constraints, group["name"], pyo.ConstraintList())
        for terms, lower, upper in zip(group["forms"], group["lower"], group["upper"], strict=True):
            if not isinstance(body := linear(terms), int | float):
                rows.add(body == lower if lower == upper else (lower, body, upper))
    model.objective = pyo.Objective(expr=linear(program["objective"]))

    model.time = pyo.Expression(range(len(program["time"])), initialize=dict(enumerate(map(linear, program["time"]))))
    for name in ("state", "control"):
        values = {(key, k): linear(terms) for key, forms in program[name].items() for k, terms in enumerate(forms)}
        model.add_component(name, pyo.Expression(list(values), initialize=values))
    for name in ("cost", "outcome"):
        totals = {key: linear(terms) for key, terms in program[name].items()}
        model.add_component(name, pyo.Expression(list(totals), initialize=totals))
    return model


def _add(block: Any, name: str, component: Any) -> Any:
    name = "".join(letter if letter.isalnum() else "_" for letter in name)
    while hasattr(block, name):
        name += "_"
    block.add_component(name, component)
    return component


def _evaluate(instructions: list[tuple[str, Any, list[int]]], inputs: list[list[Any]]) -> list[Any]:
    slots: dict[int, Any] = {}
    outputs: dict[int, Any] = {}
    for name, reads, writes in instructions:
        if name == "const":
            slots[writes[0]] = reads
        elif name == "input":
            slots[writes[0]] = inputs[reads[0]][reads[1]]
        elif name == "output":
            outputs[writes[1]] = slots[reads[0]]
        else:
            slots[writes[0]] = OPERATIONS[name](*(slots[slot] for slot in reads))
    return [outputs[index] for index in range(len(outputs))]
