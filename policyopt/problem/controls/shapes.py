"""The list of shapes, and the reading of `[controls]` into channels that have them."""

from collections.abc import Callable
from typing import Any

from policyopt.errors import InputError, unknown
from policyopt.problem.arrays import Array
from policyopt.problem.axes import Axes, cell_labels
from policyopt.problem.controls.channels import Channel, Controls
from policyopt.problem.controls.constants import CLOCK, Constant, Ending
from policyopt.problem.controls.feedback import Trigger
from policyopt.problem.controls.free import Free
from policyopt.problem.controls.given import Given
from policyopt.problem.controls.keys import COMMON_KEYS, MAX_DECISIONS, ChannelKeys, Range, axes_of_control
from policyopt.problem.controls.ramp import Ramp
from policyopt.problem.controls.shape import Shape
from policyopt.problem.controls.stages import Stages
from policyopt.problem.controls.switching_times import SwitchingTimes
from policyopt.problem.controls.tiers import Tiers
from policyopt.problem.controls.windows import Windows
from policyopt.problem.section import Section

SHAPES: dict[str, type[Shape]] = {
    shape.NAME: shape for shape in (SwitchingTimes, Windows, Ramp, Stages, Tiers, Trigger, Given)
}


def read_controls(document: Section, axes: Axes, span: Range, numbers: Callable[[Any, str, Axes], Array]) -> Controls:
    """Every channel of a problem: those of its `[controls]`, its `[decisions]`, and then any free horizon.

    `numbers` works out what is stated at a key, for each cell of some axes.
    """
    channels: list[Channel] = []
    section = document.section("controls")
    for name in section:
        control = section.section(name)
        if len(section.data) > 1 and not any(key in control for key in ("min", "max", "normal")):
            others = unknown("control", name, set(section) - {name})
            raise InputError(f"a new control needs min, max and normal: {others}", control.key)
        shape = _shape_of(control)
        by = axes_of_control(control, axes)
        phrase = control.text("phrase", "")
        for keys in _each_cell(control, name, by, span.high, numbers):
            channels.append(Channel(name, keys.band, keys.bounds, keys.normal, phrase, shape.read(keys), by))
        _check_size(channels, section.key)  # before the next control adds yet more
    for name in document.section("decisions"):
        decision = document.section("decisions").section(name).allow("min", "max", "normal", "by")
        by = axes_of_control(decision, axes)
        for keys in _each_cell(decision, name, by, span.high, numbers):
            level = Constant.read(keys)
            channels.append(Channel(name, keys.band, keys.bounds, level.normal, "", level, by))
    if span.chosen:
        channels.append(Channel(CLOCK, "", Range(0.0, 1.0), 1.0, "", Ending(span)))
    _check_size(channels, section.key)
    return Controls(tuple(channels), span.high)


def _check_size(channels: list[Channel], key: str) -> None:
    if (size := sum(channel.shape.size for channel in channels)) > MAX_DECISIONS:
        raise InputError(f"there may be at most {MAX_DECISIONS:,} decisions; got {size:,} or more", key)


def _each_cell(
    control: Section, name: str, by: Axes, horizon: float, numbers: Callable[[Any, str, Axes], Array]
) -> list[ChannelKeys]:
    known: dict[tuple[str, int], tuple[Any, Array]] = {}

    def once(stated: Any, key: str) -> Array:
        if (key, id(stated)) not in known:
            known[key, id(stated)] = stated, numbers(stated, key, by)
        return known[key, id(stated)][1]

    return [ChannelKeys(control, name, cell, band, horizon, once) for cell, band in enumerate(cell_labels(by))]


def _shape_of(control: Section) -> type[Shape]:
    name = control.choice("shape", tuple(SHAPES), Free.NAME)
    for key in control:
        owners = [other for other, shape in SHAPES.items() if key in shape.KEYS]
        if owners and name not in owners:
            choices = " or ".join(f'"{owner}"' for owner in owners)
            raise InputError(f'belongs to the shape {choices}, but the shape is "{name}"', control.at(key))
    control.allow(*COMMON_KEYS, *SHAPES[name].KEYS)
    return SHAPES[name]
