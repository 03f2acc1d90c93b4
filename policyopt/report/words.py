"""Say a policy in words."""

from dataclasses import dataclass
from itertools import groupby

import numpy as np

from policyopt.problem.arrays import Array
from policyopt.problem.clock import Clock
from policyopt.problem.controls.channels import Channel, Controls
from policyopt.problem.controls.feedback import Feedback
from policyopt.problem.controls.policy import Policy, Rule
from policyopt.problem.controls.tiers import Tiers
from policyopt.problem.section import Document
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
    """A line for each channel, such as "70-79: locked down on days 50 to 110"."""
    by_age = {channel.control for channel in controls.channels if channel.band}
    lines = []
    for channel in controls.channels:
        label = channel.band if channel.band and len(by_age) == 1 else f"{channel.control} {channel.band}".strip()
        words, rule = _describe(clock, channel, *policy.path(channel.column)), policy.rules.get(channel.column)
        if isinstance(channel.shape, Feedback) and rule and rule.level != rule.normal:
            words = f"{_rule(channel.shape.stated, rule)}. So, {words}"
        lines.append(f"{label}: {words}")
    return lines


def _rule(stated: Document, rule: Rule) -> str:
    if rule.off is None:
        return f"{number(rule.level)} once {stated['start']}"
    return (
        f"{number(rule.level)} when {stated['watch']} rises to {number(rule.on)}, until it falls to {number(rule.off)}"
    )


def in_use(channel: Channel, values: Array) -> Array:
    return np.asarray(np.abs(values - channel.normal) > _tolerance(channel))


def _tolerance(channel: Channel) -> float:
    return SAME_LEVEL * channel.span


def _describe(clock: Clock, channel: Channel, times: Array, values: Array) -> str:
    if isinstance(shape := channel.shape, Tiers) and np.isin(values, shape.values).all() and np.ptp(values):
        names, holds = {level: name for name, level in shape.tiers.items()}, _holds(channel, times, values)
        return ", ".join(f"{names[hold.level]} {clock.span(hold.begin, hold.end)}" for hold in holds)
    used = in_use(channel, values)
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
        return f"{channel.phrase or 'in use'} in {len(spells)} spells {span} ({_reach(channel, values)})"
    return "; ".join(_spell(clock, channel, times[spell], values[spell]) for spell in spells)


def _spell(clock: Clock, channel: Channel, times: Array, values: Array) -> str:
    begin, end = times[0], times[-1]
    holds = [hold for hold in _holds(channel, times, values) if hold.end - hold.begin > 0.01 * (end - begin)]
    if len(holds) > MOST_LEVELS or sum(hold.end - hold.begin for hold in holds) < 0.6 * (end - begin):
        holds = [hold for hold in holds if _in_full(channel, hold.level)]
    if not holds or len(holds) > MOST_LEVELS:
        use = f"partly {channel.phrase}" if channel.phrase else "in use"
        return f"{use} {clock.span(begin, end)} ({_reach(channel, values)})"
    parts = [
        f"{channel.phrase if channel.phrase and _in_full(channel, hold.level) else f'at {number(hold.level)}'} "
        + clock.span(hold.begin, hold.end)
        for hold in holds
    ]
    edges = [f"from {clock.moment(begin)}"] * (day(begin) != day(holds[0].begin))
    edges += [f"until {clock.moment(end)}"] * (day(end) != day(holds[-1].end))
    return ", ".join(parts) + (f" (partly {' and '.join(edges)})" if edges else "")


def _holds(channel: Channel, times: Array, values: Array) -> list[_Hold]:
    holds, first = [], 0
    for row in range(1, len(times) + 1):
        if row == len(times) or abs(values[row] - values[first]) > _tolerance(channel):
            if times[row - 1] > times[first] and in_use(channel, values[first]):
                holds.append(_Hold(times[first], times[row - 1], float(np.median(values[first:row]))))
            first = row
    return holds


def _in_full(channel: Channel, level: float) -> bool:
    furthest = max(channel.bounds.low, channel.bounds.high, key=lambda bound: abs(bound - channel.normal))
    return abs(level - furthest) <= _tolerance(channel)


def _reach(channel: Channel, values: Array) -> str:
    furthest = values[np.argmax(np.abs(values - channel.normal))]
    name = f"{channel.control} " if channel.band else ""
    if values[0] == furthest and in_use(channel, values[-1]):  # it only ever eases
        return f"{name}from {number(float(f'{furthest:.2g}'))} to {number(float(f'{values[-1]:.2g}'))}"
    return f"{name}{'down' if furthest < channel.normal else 'up'} to {number(float(f'{furthest:.2g}'))}"
