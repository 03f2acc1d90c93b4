"""Read the `[controls]` tables into channels."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from policyopt.errors import InputError, unknown
from policyopt.problem.arrays import Array
from policyopt.problem.controls.channels import Channel, Controls, column_for
from policyopt.problem.controls.feedback import LEAST_GAP, Feedback, is_condition
from policyopt.problem.controls.shapes import Free, Given, Ramp, Range, Shape, Stages, Window, Windows
from policyopt.problem.controls.tiers import Tiers
from policyopt.problem.section import Section

COMMON_KEYS = ("min", "max", "normal", "by", "phrase", "shape")
SHAPE_KEYS = {
    "free": ("every", "between", "only", "max_change", "initial"),
    "window": ("start", "duration", "level", "count"),
    "ramp": ("level", "start", "duration"),
    "stages": ("level", "end_level", "count", "min_duration", "finish_by"),
    "tiers": ("levels", "every", "min_stay"),
    "trigger": ("watch", "on", "off", "level"),
    "table": ("file",),
}
MAX_DECISIONS, MAX_TIERS = 50_000, 20
FIRST_INTERVALS = 32
"""Where refinement starts, for a free control with no `every`."""

Constant = Callable[[Any, str], Array]
"""Works out a number, a list by band or an expression of parameters, given its key."""


def is_by_age(control: Section, bands: tuple[str, ...]) -> bool:
    by_age = control.choice("by", ("age",), "") == "age"
    if by_age and not bands:
        raise InputError("a control by age needs age bands; give them in [population]", control.at("by"))
    return by_age


def read_controls(section: Section, bands: tuple[str, ...], horizon: float, constant: Constant) -> Controls:
    channels = []
    for name in section:
        control = section.section(name)
        if len(section.data) > 1 and not any(key in control for key in ("min", "max", "normal")):
            others = unknown("control", name, set(section) - {name})
            raise InputError(f"a new control needs min, max and normal: {others}", control.key)
        for index, band in enumerate(bands if is_by_age(control, bands) else ("",)):
            channels.append(_ChannelKeys(control, index, band, horizon, constant).channel(name))
    controls = Controls(tuple(channels), horizon)
    if controls.size > MAX_DECISIONS:
        raise InputError(f"there may be at most {MAX_DECISIONS:,} decisions; got {controls.size:,}", section.key)
    return controls


class _ChannelKeys:
    """A control's keys, as they apply to one band."""

    def __init__(self, control: Section, index: int, band: str, horizon: float, constant: Constant) -> None:
        self.control, self.index, self.band, self.horizon, self.constant = control, index, band, horizon, constant
        self.where = f" for {band}" if band else ""

    def channel(self, name: str) -> Channel:
        control = self.control
        shape = control.choice("shape", tuple(SHAPE_KEYS), "free")
        for key in control:
            owners = [other for other, keys in SHAPE_KEYS.items() if key in keys]
            if owners and shape not in owners:
                choices = " or ".join(f'"{owner}"' for owner in owners)
                raise InputError(f'belongs to the shape {choices}, but the shape is "{shape}"', control.at(key))
        control.allow(*COMMON_KEYS, *SHAPE_KEYS[shape])
        bounds, normal = self._ends(control), self._value(control, "normal")
        phrase = control.text("phrase", "")
        channel = Channel(
            name, self.band, bounds, normal, phrase, Free(bounds, self.horizon, self.horizon, True, False)
        )
        readers = (self._free, self._windows, self._ramp, self._stages, self._tiers, self._trigger, self._table)
        return replace(channel, shape=dict(zip(SHAPE_KEYS, readers, strict=True))[shape](channel))

    def _free(self, channel: Channel) -> Shape:
        control, bounds = self.control, channel.bounds
        every = self._every(self.horizon / FIRST_INTERVALS)
        max_change = self._value(control, "max_change", math.inf)
        if max_change <= 0:
            raise InputError(f"must be above 0; got {max_change:g}", control.at("max_change"))
        initial = self._range("initial", bounds) if "initial" in control else None
        if initial is not None and initial.chosen:
            raise InputError("must be one level; leave it out for the optimiser to choose", control.at("initial"))
        return Free(
            bounds,
            self.horizon,
            every,
            linear=control.choice("between", ("linear", "constant"), "linear") == "linear",
            refines="every" not in control,
            relax_to=min(max(channel.normal, bounds.low), bounds.high)
            if control.choice("only", ("relax",), "")
            else None,
            max_change=max_change,
            initial=None if initial is None else initial.low,
        )

    def _every(self, default: float | None) -> float:
        every, least = self._value(self.control, "every", default), self.horizon / MAX_DECISIONS
        if every < least:
            raise InputError(
                f"must be at least {least:g}, which gives the limit of {MAX_DECISIONS:,} decisions; got {every:g}",
                self.control.at("every"),
            )
        return every

    def _tiers(self, channel: Channel) -> Shape:
        control, stated = self.control, self.control["levels"]
        if isinstance(stated, list):
            stated = {f"tier {number + 1}": level for number, level in enumerate(stated)}
        levels = _ChannelKeys(Section(stated, control.at("levels")), self.index, self.band, self.horizon, self.constant)
        if not 2 <= len(stated) <= MAX_TIERS:
            example = "as in { open = 1, shut = 0.2 }"
            raise InputError(f"needs 2 to {MAX_TIERS} levels, {example}; got {len(stated)}", control.at("levels"))
        names: dict[float, str] = {}
        for name in stated:
            if (level := levels._range(name, channel.bounds)).chosen:
                raise InputError("must be one level, and not a range", levels.control.at(name))
            names.setdefault(level.low, name)
        every = self._every(7.0)
        if (stay := self._value(control, "min_stay", 0.0)) < 0:
            raise InputError(f"must be at least 0; got {stay:g}", control.at("min_stay"))
        tiers, reviews = {names[level]: level for level in sorted(names)}, max(math.ceil(stay / every - 1e-9), 1)
        return Tiers(Range(min(names), max(names)), self.horizon, every, False, False, tiers=tiers, stay=reviews)

    def _trigger(self, channel: Channel) -> Shape:
        self._check_normal(channel, "trigger")
        on, off = (self._range(name, Range(-math.inf, math.inf)) for name in ("on", "off"))
        level, gap = self._range("level", channel.bounds), LEAST_GAP * (on.high - off.low)
        if gap <= 0:
            raise InputError(f"must be below `on`{self.where}; got {off.low:g} and {on.high:g}", self.control.at("off"))
        on = Range(max(on.low, off.low + gap), on.high)
        if level == Range(channel.normal, channel.normal):  # the thresholds make no difference, so they are no choice
            on, off = Range(on.high, on.high), Range(off.low, off.low)
        return Feedback(
            {"shape": "trigger", "watch": self.control["watch"]}, {"on": on, "off": off, "level": level}, channel.normal
        )

    def _windows(self, channel: Channel) -> Shape:
        self._check_normal(channel, "window")
        count = self.control.count("count", most=100) if "count" in self.control else 1
        if is_condition(self.control.data.get("start")):
            return self._conditional_window(channel, count)
        ahead, windows, latest_end = Range(0.0, math.inf), list[Window](), self.horizon
        for index in reversed(range(count)):
            keys = self._of_window(index, count)
            start, duration = keys._range("start", ahead), keys._range("duration", ahead)
            latest = min(start.high, latest_end - duration.low)
            if latest < start.low - 1e-9 * self.horizon:
                limit = "the horizon" if index == count - 1 else "the latest start of the next one"
                raise InputError(
                    f"a window that starts at {start.low:g} or later and lasts {duration.low:g} or more{self.where} "
                    f"runs past {limit}, {latest_end:g}",
                    self.control.at("start"),
                )
            start = Range(start.low, max(latest, start.low))
            windows.insert(0, Window(start, duration, keys._range("level", channel.bounds), latest_end))
            latest_end = start.high
        return Windows(tuple(windows), channel.normal)

    def _conditional_window(self, channel: Channel, count: int) -> Shape:
        if count > 1:
            raise InputError("must be 1, since a condition is met once", self.control.at("count"))
        ranges = {"duration": self._range("duration", Range(0.0, math.inf), self.horizon)}
        ranges["level"] = self._range("level", channel.bounds)
        return Feedback({"shape": "window", "start": self.control["start"]}, ranges, channel.normal)

    def _of_window(self, index: int, count: int) -> "_ChannelKeys":
        """Unless the control is by age, a list gives a key for each window."""
        keys = dict(self.control.data)
        for name in ("start", "duration", "level"):
            if isinstance(keys.get(name), list) and not self.band:
                if len(keys[name]) != count:
                    raise InputError(
                        f"a list needs an entry for each window, and count is {count}; got {len(keys[name])}",
                        self.control.at(name),
                    )
                keys[name] = keys[name][index]
        return _ChannelKeys(Section(keys, self.control.key), self.index, self.band, self.horizon, self.constant)

    def _check_normal(self, channel: Channel, shape: str) -> None:
        if not channel.bounds.low <= channel.normal <= channel.bounds.high:
            raise InputError(
                f"a {shape} ends at normal, {channel.normal:g}, so min and max must allow it{self.where}",
                self.control.key,
            )

    def _ramp(self, channel: Channel) -> Shape:
        self._check_normal(channel, "ramp")
        ahead = Range(0.0, math.inf)
        level = self._range("level", channel.bounds)
        return Ramp(level, self._range("start", ahead), self._range("duration", ahead), channel.normal)

    def _stages(self, channel: Channel) -> Shape:
        control = self.control
        level, end_level = (
            self._range("level", channel.bounds),
            self._range("end_level", channel.bounds, channel.normal),
        )
        count = control.count("count", most=100)
        least, finish = self._value(control, "min_duration", 0.0), self._value(control, "finish_by", self.horizon)
        if least < 0:
            raise InputError(f"must be at least 0; got {least:g}", control.at("min_duration"))
        if count * least > finish:
            raise InputError(
                f"{count} rises of at least {least:g} each cannot be over by {finish:g}{self.where}",
                control.at("finish_by"),
            )
        return Stages(level, end_level, count, least, finish)

    def _table(self, channel: Channel) -> Shape:
        return Given(column_for(channel, self.control["file"]))

    def _value(self, section: Section, name: str, default: float | None = None) -> float:
        if default is not None and name not in section:
            return default
        values = self.constant(section[name], section.at(name))
        if len(values) > 1 and not self.band:
            raise InputError('must be one number, unless the control has by = "age"', section.at(name))
        return float(values[self.index if len(values) > 1 else 0])

    def _ends(self, section: Section) -> Range:
        low, high = self._value(section, "min"), self._value(section, "max")
        if low > high:
            raise InputError(f"min must not exceed max; got {low:g} and {high:g}{self.where}", section.key)
        return Range(low, high)

    def _range(self, name: str, allowed: Range, default: float | None = None) -> Range:
        if isinstance(self.control.data.get(name), dict):
            ends = self._ends(self.control.section(name).allow("min", "max"))
        else:
            value = self._value(self.control, name, default)
            ends = Range(value, value)
        if ends.low < allowed.low or ends.high > allowed.high:
            rule = f"between {allowed.low:g} and {allowed.high:g}" if allowed.high < 1e300 else "at least 0"
            got = ends.low if ends.low < allowed.low else ends.high
            raise InputError(f"must be {rule}{self.where}; got {got:g}", self.control.at(name))
        return ends
