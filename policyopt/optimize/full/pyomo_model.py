"""Build a native Pyomo model from the program that policyopt describes in a `model.json`.

This file needs only Pyomo. `policyopt export` copies it beside that description, as `model.py`:

    from model import build
    model = build()

`model.objective` is the problem's own. `model.time[k]`, `model.state[name, k]` and `model.control[name, k]` give the
solution at each collocation point, and `model.cost[name]` and `model.outcome[name]` its totals.
"""

import json
import math
import operator
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pyomo.environ as pyo

FORMAT = 1


class InexpressibleError(ValueError):
    """The program holds something that a Pyomo model cannot."""


def _flag(condition: Any) -> Any:
    return float(condition) if isinstance(condition, bool) else pyo.Expr_if(condition, 1.0, 0.0)


def _if_else_zero(condition: Any, value: Any) -> Any:
    if _is_number(condition):
        return value if condition else 0.0
    return pyo.Expr_if(condition == 0, 0.0, value)


def _sign(a: Any) -> Any:
    return a if _is_number(a) and math.isnan(a) else _flag(a > 0) - _flag(a < 0)


def _least(a: Any, b: Any) -> Any:
    if _is_number(a) and _is_number(b):
        return b if math.isnan(a) or b < a else a
    return (a + b - abs(a - b)) / 2


_FUNCTIONS = "exp log sqrt sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh"
# By CasADi's names. Each takes numbers or Pyomo expressions.
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "pow")},
    **{name: getattr(pyo, name) for name in _FUNCTIONS.split()},
    "div": operator.truediv,
    "constpow": operator.pow,
    "fabs": abs,
    "assign": lambda a: a,
    "sq": lambda a: a**2,
    "twice": lambda a: 2 * a,
    "inv": lambda a: 1 / a,
    "expm1": lambda a: math.expm1(a) if _is_number(a) else pyo.exp(a) - 1,
    "log1p": lambda a: math.log1p(a) if _is_number(a) else pyo.log(1 + a),
    "fmin": _least,
    "fmax": lambda a, b: -_least(-a, -b),
    "lt": lambda a, b: _flag(a < b),
    "le": lambda a, b: _flag(a <= b),
    "eq": lambda a, b: _flag(a == b),
    "ne": lambda a, b: 1 - _flag(a == b),
    "not": lambda a: _flag(a == 0),
    "and": lambda a, b: (1 - _flag(a == 0)) * (1 - _flag(b == 0)),
    "or": lambda a, b: 1 - _flag(a == 0) * _flag(b == 0),
    "if_else_zero": _if_else_zero,
    "sign": _sign,
}


def build(program: dict[str, Any] | None = None) -> Any:
    """The Pyomo model of a program: by default, of the `model.json` beside this file."""
    program = program or json.loads(Path(__file__).with_name("model.json").read_text(encoding="utf-8"))
    if program["format"] != FORMAT:
        raise ValueError(f"this file builds format {FORMAT}; got {program['format']}")
    model = pyo.ConcreteModel(name=program["title"])
    columns: dict[int, Any] = {0: 1.0}

    def linear(terms: list[tuple[int, float]]) -> Any:
        parts = [columns[column] if weight == 1 else float(weight) * columns[column] for column, weight in terms]
        if any(_is_number(part) and not math.isfinite(part) for part in parts):
            raise InexpressibleError(
                "at some time an expression is not a finite number; look for an exponential that overflows, "
                "a division by zero, or a negative root or log"
            )
        return sum(parts)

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
            if not _is_number(body := linear(terms)):
                rows.add(body == lower if lower == upper else (lower, body, upper))
    sense = pyo.maximize if program.get("maximize") else pyo.minimize
    model.objective = pyo.Objective(expr=linear(program["objective"]), sense=sense)

    model.time = pyo.Expression(range(len(program["time"])), initialize=dict(enumerate(map(linear, program["time"]))))
    for name in ("state", "control"):
        values = {(key, k): linear(terms) for key, forms in program[name].items() for k, terms in enumerate(forms)}
        model.add_component(name, pyo.Expression(list(values), initialize=values))
    for name in ("cost", "outcome"):
        totals = {key: linear(terms) for key, terms in program[name].items()}
        model.add_component(name, pyo.Expression(list(totals), initialize=totals))
    return model


def _add(block: Any, name: str, component: Any) -> Any:
    """Add a component to a block, under a name that is free and that Pyomo allows."""
    name = "".join(letter if letter.isalnum() else "_" for letter in name)
    while hasattr(block, name):
        name += "_"
    block.add_component(name, component)
    return component


def _evaluate(instructions: list[tuple[str, Any, list[int]]], inputs: list[list[Any]]) -> list[Any]:
    """The outputs of a CasADi function's instructions, for inputs that are numbers or Pyomo expressions."""
    slots: dict[int, Any] = {}
    outputs: dict[int, Any] = {}
    for name, reads, writes in instructions:
        if name == "const":
            slots[writes[0]] = float(reads)
        elif name == "input":
            given = inputs[reads[0]][reads[1]]
            slots[writes[0]] = float(given) if isinstance(given, str) else given  # JSON holds infinity as text
        elif name == "output":
            outputs[writes[1]] = slots[reads[0]]
        else:
            slots[writes[0]] = apply(name, *(slots[slot] for slot in reads))
    return [outputs[index] for index in range(len(outputs))]


def apply(name: str, *args: Any) -> Any:
    """One operation. Numbers follow IEEE 754, as in CasADi, so that 1 / (1 + exp(800)) is 0 and no error."""
    if name not in OPERATIONS:
        raise InexpressibleError(f'Pyomo has nothing for the operation "{name}"')
    if all(map(_is_number, args)):
        return _among_numbers(name, *map(float, args))
    if name == "div" and _is_number(args[1]) and args[1] == 0:
        return math.nan
    if name != "if_else_zero" or not _is_number(args[0]):
        for place, arg in enumerate(args):
            if _is_number(arg) and not math.isfinite(arg):
                return _beside_a_variable(name, arg, place, args[1 - place])
    return OPERATIONS[name](*args)


def _is_number(value: object) -> bool:
    return isinstance(value, int | float)


def _among_numbers(name: str, *args: float) -> float:
    """An operation on numbers, with infinity or NaN where Python would raise an error."""
    first, last = args[0], args[-1]
    is_power = name in ("pow", "constpow")
    try:
        return math.pow(*args) if is_power else float(OPERATIONS[name](*args))
    except ZeroDivisionError:
        return (1.0 if name == "inv" else first) * math.copysign(math.inf, last)
    except (OverflowError, ValueError) as error:
        is_pole = (name, first) in (("log", 0), ("log1p", -1), ("atanh", 1), ("atanh", -1)) or (is_power and first == 0)
        if isinstance(error, ValueError) and not is_pole:
            return math.nan
    if name in ("log", "log1p"):
        return -math.inf
    if is_power and first < 0 and not last.is_integer():
        return math.nan
    is_odd = name in ("sinh", "atanh") or (is_power and last % 2 == 1)
    return math.copysign(math.inf, first) if is_odd else math.inf


def _beside_a_variable(name: str, number: float, place: int, variable: Any) -> Any:
    """An operation on a number that is not finite, and on an expression that is. NaN where it depends on its sign."""
    if name in ("fmin", "fmax"):
        wins = number == (-math.inf if name == "fmin" else math.inf)
        return number if wins else variable
    if name in ("add", "sub", "lt", "le", "eq", "ne") or (name == "div" and place == 1):
        return _among_numbers(name, *((number, 1.0) if place == 0 else (1.0, number)))
    return math.nan
