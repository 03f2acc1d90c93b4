"""The limits on a parameter, and parameters that are fixed by an equation."""

import operator
from collections.abc import Callable

import numpy as np

from policyopt.errors import InputError, unknown
from policyopt.problem.arrays import Array, Flags
from policyopt.problem.expressions.values import Kind, Value
from policyopt.problem.section import Section

Limits = dict[str, float | str]
"""By rule, a number or the text of an expression."""
_RULES: dict[str, tuple[str, Callable[[Array, float], Flags]]] = {
    "min": ("at least", operator.ge),
    "above": ("above", operator.gt),
    "max": ("at most", operator.le),
    "below": ("below", operator.lt),
}


def read_limits(section: Section, parameters: Section) -> dict[str, Limits]:
    """The `[limits]` table, by parameter."""
    limits = {}
    for name in section:
        if name not in parameters:
            raise InputError(unknown("parameter", name, parameters), section.at(name))
        rules = section.section(name).allow(*_RULES, "whole")
        limits[name] = {
            rule: rules[rule] if isinstance(rules[rule], str) else rules.number(rule)
            for rule in _RULES
            if rule in rules
        }
        if rules.flag("whole", False):
            limits[name]["whole"] = 1.0
    return limits


def check_limits(numbers: Array, limits: Limits, key: str, value_of: Callable[[float | str, str], Value]) -> None:
    """Refuse numbers that break a parameter's limits."""
    words = ["a whole number"] if "whole" in limits else []
    allowed = numbers == np.round(numbers) if "whole" in limits else np.ones(numbers.shape, dtype=bool)
    for rule in (rule for rule in _RULES if rule in limits):
        where = f"limits.{key.removeprefix('parameters.')}.{rule}"
        value = value_of(limits[rule], where)
        if value.kind != Kind.CONSTANT or value.axes:
            raise InputError("must be one number that does not change over time", where)
        limit = value.numbers().item()
        stated = f"{limits[rule]}, " if isinstance(limits[rule], str) else ""
        phrase, holds = _RULES[rule]
        allowed &= holds(numbers, limit)
        words.append(f"{phrase} {stated}{limit:g}")
    if not allowed.all():
        raise InputError(f"must be {' and '.join(words)}; got {numbers[~allowed][0]:g}", key)


def within_limits(numbers: Array, limits: Limits) -> bool:
    """Whether numbers are within a parameter's limits. Limits that are expressions are ignored."""
    rules = [(holds, limits[rule]) for rule, (_, holds) in _RULES.items() if rule in limits]
    is_whole = not limits.get("whole") or np.array_equal(numbers, np.round(numbers))
    return is_whole and all(holds(numbers, limit).all() for holds, limit in rules if not isinstance(limit, str))


def solve_for(residual: Callable[[float], float], key: str) -> float:
    """A positive root, found by looking outwards from 1 for a change of sign."""
    from scipy.optimize import brentq

    at_one = residual(1.0)
    for power in range(1, 16):
        for direction in (-1, 1):
            near, far = 10.0 ** (direction * (power - 1)), 10.0 ** (direction * power)
            if residual(far) * at_one <= 0:
                return float(brentq(residual, near, far, xtol=1e-300, rtol=1e-14))
    raise InputError("no value between 1e-15 and 1e15 solves this equation", key)
