"""Say a policy in words."""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from policyopt.problem.arrays import Array
from policyopt.problem.clock import Clock
from policyopt.problem.controls import Controls, Lever
from policyopt.problem.feedback import Feedback
from policyopt.problem.policy import Policy, Rule
from policyopt.problem.section import Document
from policyopt.problem.tiers import Tiers
from policyopt.wording import day, number

SAME_LEVEL = 2e-3  # as a share of the control's range
MOST_SPELLS = 4
MOST_LEVELS = 6


@dataclass(frozen=True)
class _Hold:
    """A stretch of time at one level."""

    begin: float
    end: float
    level: float


def policy_in_words(controls: Controls, policy: Policy, clock: Clock) -> list[str]:
    """A line for each lever, such as "70-79: locked down on days 50 to 110"."""
    by_age = {lever.control for lever in controls.levers if lever.band}
    lines = []
    for lever in controls.levers:
        label = lever.band if lever.band and len(by_age) == 1 else f"{lever.control} {lever.band}".strip()
        words, rule = _describe(clock, lever, *policy.path(lever.column)), policy.rules.get(lever.column)
        if isinstance(lever.shape, Feedback) and rule and rule.level != rule.normal:
            words = f"{_rule(lever.shape.stated, rule)}. So, {words}"
        lines.append(f"{label}: {words}")
    return lines


def _rule(stated: Document, rule: Rule) -> str:
    if rule.off is None:
        return f"{number(rule.level)} once {stated['start']}"
    return (
        f"{number(rule.level)} when {stated['watch']} rises to {number(rule.on)}, until it falls to {number(rule.off)}"
    )


def in_use(lever: Lever, values: Array) -> Array:
    return np.asarray(np.abs(values - lever.normal) > _tolerance(lever))


def _tolerance(lever: Lever) -> float:
    return SAME_LEVEL * lever.span


def _describe(clock: Clock, lever: Lever, times: Array, values: Array) -> str:
    if isinstance(shape := lever.shape, Tiers) and np.isin(values, shape.values).all() and np.ptp(values):
        names, holds = {level: name for name, level in shape.tiers.items()}, _holds(lever, times, values)
        return ", ".join(f"{names[hold.level]} {clock.span(hold.begin, hold.end)}" for hold in holds)
    used = in_use(lever, values)
    spells: list[slice] = []  # each as the rows from the last normal one before it to the first after it
    for is_used, rows in groupby(range(len(times)), key=lambda row: used[row]):
        first, *_, last = [*rows] * 2
        spell = slice(max(first - 1, 0), last + 2)
        if is_used and np.ptp(times[spell]) > 0:
            touches = bool(spells) and spells[-1].stop > spell.start  # normal for no more than an instant
            spells.append(slice(spells.pop().start, spell.stop) if touches else spell)
    if not spells:
        return "normal throughout"
    if len(spells) > MOST_SPELLS:
        span = clock.span(times[spells[0]][0], times[spells[-1]][-1])
        return f"{lever.phrase or 'in use'} in {len(spells)} spells {span} ({_reach(lever, values)})"
    return "; ".join(_spell(clock, lever, times[spell], values[spell]) for spell in spells)


def _spell(clock: Clock, lever: Lever, times: Array, values: Array) -> str:
    begin, end = times[0], times[-1]
    holds = [hold for hold in _holds(lever, times, values) if hold.end - hold.begin > 0.01 * (end - begin)]
    if len(holds) > MOST_LEVELS or sum(hold.end - hold.begin for hold in holds) < 0.6 * (end - begin):
        holds = [hold for hold in holds if _in_full(lever, hold.level)]
    if not holds or len(holds) > MOST_LEVELS:
        use = f"partly {lever.phrase}" if lever.phrase else "in use"
        return f"{use} {clock.span(begin, end)} ({_reach(lever, values)})"
    parts = [
        f"{lever.phrase if lever.phrase and _in_full(lever, hold.level) else f'at {number(hold.level)}'} "
        + clock.span(hold.begin, hold.end)
        for hold in holds
    ]
    edges = [f"from {clock.moment(begin)}"] * (day(begin) != day(holds[0].begin))
    edges += [f"until {clock.moment(end)}"] * (day(end) != day(holds[-1].end))
    return ", ".join(parts) + (f" (partly {' and '.join(edges)})" if edges else "")


def _holds(lever: Lever, times: Array, values: Array) -> list[_Hold]:
    holds, first = [], 0
    for row in range(1, len(times) + 1):
        if row == len(times) or abs(values[row] - values[first]) > _tolerance(lever):
            if times[row - 1] > times[first] and in_use(lever, values[first]):
                holds.append(_Hold(times[first], times[row - 1], float(np.median(values[first:row]))))
            first = row
    return holds


def _in_full(lever: Lever, level: float) -> bool:
    furthest = max(lever.bounds.low, lever.bounds.high, key=lambda bound: abs(bound - lever.normal))
    return abs(level - furthest) <= _tolerance(lever)


def _reach(lever: Lever, values: Array) -> str:
    furthest = values[np.argmax(np.abs(values - lever.normal))]
    name = f"{lever.control} " if lever.band else ""
    if values[0] == furthest and in_use(lever, values[-1]):  # it only ever eases
        return f"{name}from {number(float(f'{furthest:.2g}'))} to {number(float(f'{values[-1]:.2g}'))}"
    return f"{name}{'down' if furthest < lever.normal else 'up'} to {number(float(f'{furthest:.2g}'))}"
