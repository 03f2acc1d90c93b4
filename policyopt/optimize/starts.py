"""Invent starting policies from the controls' shapes alone, and variations on policies that did well."""

import numpy as np

from policyopt.problem.arrays import Array
from policyopt.problem.controls.channels import Channel, Controls
from policyopt.problem.controls.shapes import Free, Shape, Stages


def at_rest(controls: Controls) -> Array:
    """The decisions nearest to no intervention."""
    return _decisions(controls, np.concatenate([_at_rest(channel) for channel in controls.channels]))


def random_start(controls: Controls, random: np.random.Generator) -> Array:
    """Some of the channels are used together, over one stretch of time that may be brief or the whole run."""
    span = controls.horizon * min(np.exp(random.uniform(np.log(0.04), 0.4)), 1.0)
    begin = 0.0 if random.random() < 0.3 else span * random.random() ** 2
    share_used, strength = random.uniform(0.1, 1.2), random.uniform(0.2, 1.5)
    parts = []
    for channel in controls.channels:
        shape, z = channel.shape, _at_rest(channel)
        if not isinstance(shape, Free):
            z = _random_keys(shape, span / controls.horizon, random)
        elif shape.size and random.random() < share_used:
            far = float(z[0] < 0.5) if z[0] in (0, 1) else float(random.random() < 0.5)
            during = (shape.times >= begin - shape.every / 2) & (shape.times <= begin + span + shape.every / 2)
            z[during] += (far - z[during]) * min(strength * random.uniform(0.5, 1.5), 1.0)
        parts.append(z)
    return _decisions(controls, np.concatenate(parts))


def variation(controls: Controls, z: Array, other: Array, random: np.random.Generator) -> Array:
    """A policy near z, but far enough to fall into a neighbouring optimum. `other` is another good policy."""
    keyed = [
        k
        for channel, part in controls.parts()
        if not isinstance(channel.shape, Free)
        for k in range(part.start, part.stop)
    ]
    if keyed and random.random() < 0.6 * len(keyed) / len(z) + 0.1:
        return _flipped(z, keyed, random)
    z, other = _levels(controls, z), _levels(controls, other)
    rest = np.concatenate([_at_rest(channel) for channel in controls.channels])
    parts = [(channel, part) for channel, part in controls.parts() if channel.shape.size]
    in_use = [
        channel.shape.times[np.abs(z - rest)[part] > 0.02] for channel, part in parts if isinstance(channel.shape, Free)
    ]
    busy = np.concatenate([[], *in_use])
    busy = busy if len(busy) else np.array([0.0, controls.horizon])
    when, width = random.choice(busy), np.ptp(busy) * random.uniform(0.05, 0.4)
    kind = random.choice(["blur", "shift", "blend", "redraw", "redraw", "fade"])
    steps, share, always = (
        random.choice([-1, 1]) * random.uniform(0.5, 1.5),
        random.random(),
        random.integers(len(parts)),
    )
    for index, (channel, part) in enumerate(parts):
        shape, picked = channel.shape, index == always or random.random() < 0.25
        if kind == "blend":
            z[part] += (other[part] - z[part]) * (0.5 if share < 0.5 else picked)
        elif not isinstance(shape, Free):
            if kind in ("blur", "shift"):
                z[part] = z[part] * np.exp(random.normal(0, 0.4, shape.size)) + random.normal(0, 0.02, shape.size)
            elif picked:
                again = (random.random(shape.size) < 0.5) | (shape.size == 1)
                z[part] = np.where(again, _random_keys(shape, np.exp(random.uniform(-3, 0)), random), z[part])
        elif kind == "blur":
            z[part] = np.mean([_shifted(shape, z[part], by * steps) for by in (-1, 0, 1)], axis=0)
        elif kind == "shift":
            z[part] = np.where((shape.times >= when) | (share < 0.5), _shifted(shape, z[part], steps), z[part])
        else:
            near = np.abs(shape.times - when) <= width + shape.every
            if kind == "fade":
                z[part] = np.where(near, rest[part] + (z[part] - rest[part]) * share * 0.7, z[part])
            elif picked:
                z[part] = np.where(near, float(z[part][near].mean() < 0.5), z[part])
    return _decisions(controls, np.clip(z, 0, 1))


def _flipped(z: Array, keyed: list[int], random: np.random.Generator) -> Array:
    """Do without a measure or two that are used, or try some that are not. No slope leads from one to the other."""
    z, places = z.copy(), random.permutation(keyed)[: random.geometric(0.6)]
    z[places] = np.where(z[places] > 0.1, 0.03, 0.8) * random.random(len(places))
    return np.where(np.isin(np.arange(len(z)), keyed) & (random.random(len(z)) < 0.2), 0.7 * random.random(len(z)), z)


def _at_rest(channel: Channel) -> Array:
    if isinstance(channel.shape, Free):
        return np.full(channel.shape.size, _share(channel, channel.normal))
    return np.zeros(channel.shape.size)


def _share(channel: Channel, values: Array | float) -> Array:
    bounds = channel.shape.bounds if isinstance(channel.shape, Free) else channel.bounds
    return np.asarray(np.clip((values - bounds.low) / (bounds.high - bounds.low or 1.0), 0, 1))


def _levels(controls: Controls, z: Array) -> Array:
    """Turn a tethered control's shares of each move into shares of its range, which are easier to vary."""
    z = z.copy()
    for channel, part in controls.parts():
        if isinstance(channel.shape, Free) and channel.shape.tethered:
            z[part] = _share(channel, np.array(channel.shape.levels(z[part], channel.shape.gaps)))
    return z


def _decisions(controls: Controls, z: Array) -> Array:
    """The way back from `_levels`. A control that can only relax is held until the last time that it is wanted."""
    for channel, part in controls.parts():
        shape = channel.shape
        if isinstance(shape, Free) and shape.tethered and shape.size:
            values = channel.bounds.low + z[part] * channel.span
            if shape.relax_to is not None:
                away = values - shape.relax_to
                side = np.sign(away[np.argmax(np.abs(away))])
                values = shape.relax_to + side * np.maximum.accumulate((side * away)[::-1])[::-1]
            z[part] = shape.nearest(values)
    return z


def _shifted(shape: Free, z: Array, steps: float) -> Array:
    return np.interp(shape.times - steps * shape.every, shape.times, z)


def _random_keys(shape: Shape, reach: float, random: np.random.Generator) -> Array:
    """Decisions that mostly lie within the first `reach` of their ranges."""
    if isinstance(shape, Stages):
        times = np.sort(random.random(shape.gaps)) * reach
        shares = np.diff(times, prepend=0) / (1 - np.append(0, times[:-1]))
        return np.append(shares, random.random(shape.size - shape.gaps))
    return random.random(shape.size) * np.where(random.random(shape.size) < 0.7, reach, 1.0)
