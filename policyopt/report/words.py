"""A policy in words: when each measure starts and ends, how hard it is, and for whom."""

import math
import re
from collections.abc import Iterable, Sequence
from itertools import groupby

import numpy as np

from policyopt.problem.arrays import Array, Flags
from policyopt.problem.axes import AGE
from policyopt.problem.clock import Clock
from policyopt.problem.controls.channels import Channel, Controls
from policyopt.problem.controls.policy import Policy
from policyopt.report.phases import FLAT, Phase, Precision, Stretch, one_phase, phases_of, spells_of
from policyopt.wording import listed, number, rough

UNUSED = 1e-3
"""A control is not in use within this share of its range from normal, which is as near as IPOPT comes to a bound."""
MOST_PHASES, MOST_TIERS = 8, 16  # that one line lists
MOST_LINES = 12  # for a control by group
MOST_SHOWN = 5  # of those lines, when there are more
MOST_NAMED = 12  # labels in one line


def policy_in_words(controls: Controls, policy: Policy, clock: Clock) -> list[str]:
    """A line for each control, or for each group of its bands that act alike, such as "70+: locked down on days...".

    Times are right to a unit, or to a hundredth of a short horizon, and levels to a twentieth of the control's
    greatest use. Whenever a line says nothing, the control is normal.
    """
    measures = controls.measures()
    stated = controls.as_stated(policy)
    banded = [name for name, channels in measures.items() if channels[0].band]
    lines = []
    for name, channels in measures.items():
        alike = _bands_by_words(channels, stated, clock)
        if len(alike) > MOST_LINES and _is_by_group(channels):
            lines += _many_labels(channels, stated, clock)
            continue
        for words, bands in alike.items():
            label = labels_in_words(bands, channels)
            speaks_for_itself = banded == [name] and channels[0].phrase and len(bands) < len(channels)
            lines.append(f"{label if speaks_for_itself else f'{channels[0].title} {label}'.strip()}: {words}")
    decided = controls.decided(policy)
    for name, channels in controls.by_control().items():
        if name not in measures:
            lines.append(f"{channels[0].title}: {_decided_in_words(channels, decided)}")
    return lines


def use_of(channels: Sequence[Channel], policy: Policy) -> Array:
    """How far each channel is from normal, on average over the run."""
    edges = np.unique(policy.times)
    means = policy.means(edges)[:, [policy.columns.index(channel.column) for channel in channels]]
    return np.asarray(np.diff(edges) @ np.abs(means - [channel.normal for channel in channels]) / np.ptp(edges))


def _is_by_group(channels: Sequence[Channel]) -> bool:
    return any(axis.name != AGE for axis in channels[0].axes)


def _many_labels(channels: Sequence[Channel], policy: Policy, clock: Clock) -> list[str]:
    """A control with too many labels to tell each: those that it is used most in, and a count of the rest."""
    name = channels[0].title
    uses = use_of(channels, policy)
    used = [one for one in channels if in_use(one, policy.path(one.column)[1]).any()]
    most = [channels[place] for place in np.argsort(-uses, kind="stable")[:MOST_SHOWN]]
    lines = [
        f"{name} {labels_in_words(bands, channels)}: {words}"
        for words, bands in _bands_by_words(most, policy, clock).items()
    ]
    rest = f"Those are the {len(most)} in which {name} is used most. It is used in {len(used)} of {len(channels)}"
    return [*lines, f"{rest}; policy.csv has them all."]


def _decided_in_words(channels: Sequence[Channel], decided: dict[str, float]) -> str:
    by_value: dict[str, list[str]] = {}
    for channel in sorted(channels, key=lambda one: -decided[one.column]):
        by_value.setdefault(number(decided[channel.column]), []).append(channel.band)
    if len(channels) == 1:
        return next(iter(by_value))
    told = [f"{value} for {labels_in_words(own, channels).removeprefix('for ')}" for value, own in by_value.items()]
    if len(told) > MOST_LINES:
        told = [*told[:MOST_SHOWN], f"and less for the others, down to {list(by_value)[-1]}"]
    return "; ".join(told)


def labels_in_words(bands: list[str], channels: Sequence[Channel]) -> str:
    """Some of the cells of a control, by their labels."""
    every = [channel.band for channel in channels]
    bands = [band for band in every if band in bands]
    if bands == every or not _is_by_group(channels):
        return _bands_in_words(bands, every)
    labels = [band.replace("][", " ") for band in bands]
    if len(channels[0].axes) == 2:  # the labels of the first axis are told together, for each of the second
        first, second = channels[0].axes
        alike: dict[str, list[str]] = {}
        for label in second.labels:
            if own := [one for one in first.labels if f"{one}][{label}" in bands]:
                told = _bands_in_words(own, list(first.labels)) if first.name == AGE else listed(own)
                alike.setdefault("" if len(own) == len(first.labels) else f"{told} in ", []).append(label)
        labels = [
            told + (f"every {second.name}" if len(own) == len(second.labels) else _some(own))
            for told, own in alike.items()
        ]
    return _some(labels)


def _some(labels: list[str]) -> str:
    return listed(labels if len(labels) <= MOST_NAMED else [*labels[:MOST_SHOWN], f"{len(labels) - MOST_SHOWN} others"])


def in_use(channel: Channel, values: Array) -> Flags:
    """Whether each of a channel's values differs from normal."""
    return np.asarray(np.abs(values - channel.normal) > UNUSED * channel.span)


def last_use(channels: Iterable[Channel], policy: Policy) -> float:
    """The time from which these channels all stay normal, or the policy's end if they never do."""
    ends = [0.0]
    for channel in channels:
        used = np.flatnonzero(in_use(channel, policy.path(channel.column)[1]))
        ends += policy.times[np.minimum(used[-1:] + 1, len(policy.times) - 1)].tolist()
    return max(ends)


def _bands_by_words(channels: Sequence[Channel], policy: Policy, clock: Clock) -> dict[str, list[str]]:
    """One control's bands, under the words that are true of them."""
    paths = [policy.path(channel.column)[1] for channel in channels]
    scale = max(np.abs(path - channel.normal).max() for channel, path in zip(channels, paths, strict=True))
    precision = Precision(float(scale), time=min(1.0, float(policy.times[-1]) / 100))
    told: list[tuple[Channel, Array, str]] = []
    found: dict[str, list[str]] = {}
    for channel, path in zip(channels, paths, strict=True):
        alike = (
            words
            for other, theirs, words in told
            if other.normal == channel.normal and np.abs(path - theirs).max() <= precision.level / 2
        )
        if (words := next(alike, None)) is None:
            words = _Narrator(channel, clock, precision).line(policy.times, path)
            told.append((channel, path, words))
        found.setdefault(_rule_in_words(channel, policy) + words, []).append(channel.band)
    return found


def _bands_in_words(bands: list[str], every: list[str]) -> str:
    """Some of a control's bands, with neighbouring ages joined.

    >>> _bands_in_words(["0-9", "10-19", "40-59", "60+"], ["0-9", "10-19", "20-39", "40-59", "60+"])
    '0-19 and 40+'
    """
    if bands == every and len(every) > 1:
        return "for all"
    labels = []
    for chosen, neighbours in groupby(every, key=bands.__contains__):
        run = list(neighbours) if chosen else []
        ages = [re.fullmatch(r"([\d.]+)(-[\d.]+|\+)", band) for band in run]
        if len(run) > 1 and ages[0] and ages[-1]:
            labels.append(ages[0][1] + ages[-1][2])
        else:
            labels += run
    return listed(labels)


def _rule_in_words(channel: Channel, policy: Policy) -> str:
    """The sentence that goes before what a feedback rule did, or nothing if there is no rule."""
    rule = policy.rules.get(channel.column)
    if rule is None or rule.level == rule.normal:
        return ""
    return f"{channel.shape.rule_in_words(rule)}. So, "


class _Narrator:
    """Describes one channel's path in words."""

    def __init__(self, channel: Channel, clock: Clock, precision: Precision) -> None:
        self._channel = channel
        self._clock = clock
        self._precision = precision
        self._full = max(channel.bounds.low - channel.normal, channel.bounds.high - channel.normal, key=abs)
        self._in_part = f"partly {channel.phrase}" if channel.phrase else "in use"
        self._shortest: dict[float, float] = {}  # by time, the length of the shortest phase that it bounds

    def line(self, times: Array, values: Array) -> str:
        channel, precision = self._channel, self._precision
        if not in_use(channel, values).any():
            return "normal throughout"
        spells, rest = spells_of((times, values), channel.normal, precision)
        within = f"within {_rounded(rest, precision.rounding)} of normal"
        if not spells:
            return f"{within} throughout" if rest > precision.level else "almost normal throughout"
        words = self._tiers(spells, values) or self._phases(spells) or self._overview(spells)
        return f"{words}; otherwise {within}" if rest > precision.level else words

    def _tiers(self, spells: list[Stretch], values: Array) -> str:
        """Each tier by its name, or nothing if the path is not a schedule of a few tiers."""
        shape = self._channel.tiered
        if shape is None or not np.isin(values, shape.values).all():
            return ""
        phases = [phase for spell in spells for phase in phases_of(spell, self._precision, self._full, every_hold=True)]
        if len(phases) > MOST_TIERS or any(
            phase.kind != "hold" or phase.phased_in or phase.phased_out for phase in phases
        ):
            return ""
        spans: dict[str, list[str]] = {}
        for phase in phases:
            tier = np.argmin(np.abs(shape.values - self._channel.normal - phase.levels[0]))
            spans.setdefault(list(shape.tiers)[tier], []).append(self._span(phase.begin, phase.end))
        return "; ".join(f"{name} {self._during(own)}" for name, own in spans.items())

    def _phases(self, spells: list[Stretch]) -> str:
        """The phases in order, with neighbours of one kind said together. Nothing if they are too many."""
        if len(spells) > MOST_PHASES:
            return ""
        phases = [phase for spell in spells for phase in phases_of(spell, self._precision, self._full)]
        if len(phases) > MOST_PHASES:
            phases = [one_phase(spell, self._precision) for spell in spells]
        for phase in phases:  # a time that two phases share is given alike in both
            for time in (phase.begin, phase.end):
                self._shortest[time] = min(self._shortest.get(time, math.inf), phase.end - phase.begin)
        clauses = []
        for (opening, closing), alike in groupby(phases, key=self._frame):
            spans = [self._span(phase.begin, phase.end) + self._detail(phase) for phase in alike]
            clauses.append(f"{opening} {self._during(spans)}{closing}")
        return "; ".join(clauses)

    def _overview(self, spells: list[Stretch]) -> str:
        """Spells that are too many to list."""
        values = np.concatenate([spell.values.ravel() for spell in spells])
        use = "in use"
        reach = f"between {self._level(values.min())} and {self._level(values.max())}"
        if np.ptp(values) <= self._precision.level:
            reach = f"at {self._level(values[0])}"
            use = self._channel.phrase if self._is_named(values[0]) else use
        length = rough(sum(spell.length for spell in spells))
        during = self._during([self._span(spells[0].begin, spells[-1].end)])
        return f"{use} in {len(spells)} spells {during}, for {length} {self._clock.unit}s in all, {reach}"

    def _frame(self, phase: Phase) -> tuple[str, str]:
        """The words before a phase's times, and those after them."""
        first, last = map(self._level, phase.levels)
        if phase.kind == "pulse" or (phase.kind == "ramp" and self._channel.phrase):
            return self._in_part, ""
        if phase.kind == "ramp":
            return f"{'rising' if phase.levels[1] > phase.levels[0] else 'falling'} from {first} to {last}", ""
        if self._is_named(phase.levels[0]):
            return self._channel.phrase, f", with {self._channel.title} at {first}"
        return f"at {first}", ""

    def _detail(self, phase: Phase) -> str:
        """What stands in brackets after a phase's times."""
        if phase.kind == "ramp":
            return f" (from {' to '.join(map(self._level, phase.levels))})" if self._channel.phrase else ""
        weakest, strongest = phase.levels
        if phase.kind == "pulse" and abs(weakest) > abs(strongest) / 2:
            return f" (between {' and '.join(map(self._level, sorted(phase.levels)))})"
        if phase.kind == "pulse":
            when = f"{self._on} {self._moment(phase.peak, phase.end - phase.begin)}"
            return f" ({'up' if strongest > 0 else 'down'} to {self._level(strongest)} {when})"
        edges = []
        if phase.phased_in is not None:
            edges.append(f"in from {self._moment(phase.phased_in, 5 * (phase.begin - phase.phased_in))}")
        if phase.phased_out is not None:
            edges.append(f"out by {self._moment(phase.phased_out, 5 * (phase.phased_out - phase.end))}")
        return f" (phased {' and '.join(edges)})" if edges else ""

    def _is_named(self, departure: float) -> bool:
        """Whether the control's phrase stands for this level, which it does at full strength."""
        return bool(self._channel.phrase) and abs(departure - self._full) <= FLAT * abs(self._full)

    def _level(self, departure: float) -> str:
        return _rounded(self._channel.normal + departure, self._precision.rounding)

    def _time(self, time: float, length: float) -> str:
        """A time, closely enough to give the length of what it bounds to a tenth. An exact half is kept."""
        step = min(self._precision.time, min(length, self._shortest.get(time, length)) / 10)
        return _rounded(time, min(step, 0.5) if time % 1 == 0.5 else step)

    def _date(self, time: str) -> str:
        date = self._clock.date(float(time.replace(",", "")))
        return f"{date.day} {date:%b %Y}"

    def _moment(self, time: float, length: float) -> str:
        text = self._time(time, length)
        return f"{self._clock.unit} {text}" + (f", {self._date(text)}" if self._clock.start else "")

    def _span(self, begin: float, end: float) -> str:
        first, last = self._time(begin, end - begin), self._time(end, end - begin)
        dates = f" ({self._date(first)} to {self._date(last)})" if self._clock.start else ""
        return f"{first} to {last}{dates}"

    def _during(self, spans: list[str]) -> str:
        return f"{self._on} {self._clock.unit}s {listed(spans)}"

    @property
    def _on(self) -> str:
        return "on" if self._clock.unit == "day" else "in"


def _rounded(value: float, step: float) -> str:
    """A number to the coarsest power of ten that is within the step, and to a whole number at the least.

    >>> _rounded(0.3983, 0.014), _rounded(1250.4, 30), _rounded(58.0, 0.5), _rounded(-1e-9, 0.01)
    ('0.4', '1,250', '58', '0')
    """
    decimals = max(math.ceil(-math.log10(step) - 1e-9), 0)
    text = f"{round(value, decimals) + 0.0:,.{decimals}f}"
    return text.rstrip("0").rstrip(".") if decimals else text
