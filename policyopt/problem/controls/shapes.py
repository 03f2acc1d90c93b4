"""The list of shapes, and the reading of `[controls]` into channels that have them."""

from policyopt.errors import InputError, unknown
from policyopt.problem.axes import Axes, cell_labels
from policyopt.problem.controls.channels import Channel, Controls
from policyopt.problem.controls.feedback import Trigger
from policyopt.problem.controls.free import Free
from policyopt.problem.controls.given import Given
from policyopt.problem.controls.keys import COMMON_KEYS, MAX_DECISIONS, ChannelKeys, Constant, axes_of_control
from policyopt.problem.controls.ramp import Ramp
from policyopt.problem.controls.shape import Shape
from policyopt.problem.controls.stages import Stages
from policyopt.problem.controls.tiers import Tiers
from policyopt.problem.controls.windows import Windows
from policyopt.problem.section import Section

SHAPES: dict[str, type[Shape]] = {shape.NAME: shape for shape in (Free, Windows, Ramp, Stages, Tiers, Trigger, Given)}


def read_controls(section: Section, axes: Axes, horizon: float, constant: Constant) -> Controls:
    """Every channel of a problem, from its `[controls]`."""
    channels = []
    for name in section:
        control = section.section(name)
        if len(section.data) > 1 and not any(key in control for key in ("min", "max", "normal")):
            others = unknown("control", name, set(section) - {name})
            raise InputError(f"a new control needs min, max and normal: {others}", control.key)
        shape = _shape_of(control)
        for cell, band in enumerate(cell_labels(axes_of_control(control, axes))):
            keys = ChannelKeys(control, name, cell, band, horizon, constant)
            channels.append(Channel(name, band, keys.bounds, keys.normal, control.text("phrase", ""), shape.read(keys)))
    controls = Controls(tuple(channels), horizon)
    if controls.size > MAX_DECISIONS:
        raise InputError(f"there may be at most {MAX_DECISIONS:,} decisions; got {controls.size:,}", section.key)
    return controls


def _shape_of(control: Section) -> type[Shape]:
    name = control.choice("shape", tuple(SHAPES), Free.NAME)
    for key in control:
        owners = [other for other, shape in SHAPES.items() if key in shape.KEYS]
        if owners and name not in owners:
            choices = " or ".join(f'"{owner}"' for owner in owners)
            raise InputError(f'belongs to the shape {choices}, but the shape is "{name}"', control.at(key))
    control.allow(*COMMON_KEYS, *SHAPES[name].KEYS)
    return SHAPES[name]
