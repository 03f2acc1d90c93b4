"""Variations on a good policy, for iterated local search (Lourenço, Martin and Stützle 2003).

No gradient leads from one basin to the next, so a policy is moved far enough to fall into a neighbouring one.
"""

import numpy as np

from policyopt.optimize.candidate import Candidate
from policyopt.problem.arrays import Array, Flags
from policyopt.problem.controls.channels import Controls
from policyopt.problem.controls.free import Free

PERTURBATIONS = ("blur", "shift", "blend", "redraw", "redraw", "fade")
SLIGHT_USE = 0.02  # of the busiest channel's


def omissions(controls: Controls, z: Array, most: int) -> list[Flags]:
    """Sets of decisions to do without: ever more of a control's least used channels, in up to so many steps.

    Measures that can stand in for one another make many optima. Where one is held at rest, the others take over.
    """
    use = np.abs(Candidate.at(controls, z).outline()).sum(axis=1)
    chosen = [place for place, one in enumerate(controls.channels) if one.shape.size]
    used = sorted((place for place in chosen if use[place] > SLIGHT_USE * use.max()), key=lambda place: use[place])
    sets = []
    for control in dict.fromkeys(controls.channels[place].control for place in used):
        own = [place for place in used if controls.channels[place].control == control]
        sets += [own[:count] for count in np.unique(np.ceil(np.arange(1, most + 1) * len(own) / most).astype(int))]
    owners = np.repeat(np.arange(len(use)), [one.shape.size for one in controls.channels])
    return [np.isin(owners, one) for one in sets] if len(chosen) > 1 else []


def variation(controls: Controls, z: Array, other: Array, kind: str, random: np.random.Generator) -> Array:
    """The decisions after one of the `PERTURBATIONS`, around a time at which measures are in use.

    `other` is another good policy, to blend with.
    """
    parts = [(channel, part) for channel, part in controls.parts() if channel.shape.size]
    busy = [
        free.times[np.abs(_levels(free, z[part]) - channel.rest) > 0.02 * channel.span]
        for channel, part in parts
        if (free := channel.free)
    ]
    times = np.concatenate([np.empty(0), *busy])
    times = times if len(times) else np.array([controls.begin, controls.horizon])
    when = random.choice(times)
    width = np.ptp(times) * random.uniform(0.05, 0.4)
    way = random.choice([-1, 1]) * random.uniform(0.5, 1.5)
    share = random.random()
    always = random.integers(len(parts))
    z = z.copy()
    for index, (channel, part) in enumerate(parts):
        shape, free = channel.shape, channel.free
        picked = index == always or random.random() < 0.25
        blend = 0.5 if share < 0.5 else float(picked)
        if free is None:
            if kind == "blend":
                z[part] += (other[part] - z[part]) * blend
            elif kind in ("blur", "shift"):
                noise = z[part] * np.expm1(random.normal(0, 0.4, shape.size)) + random.normal(0, 0.02, shape.size)
                z[part] += noise * np.sqrt(shape.step_sizes)
            elif picked:
                again = (random.random(shape.size) < 0.5) | (shape.size == 1)
                z[part] = np.where(again, shape.random(np.exp(random.uniform(-3, 0)), random), z[part])
            continue
        levels = _levels(free, z[part])
        shift = way * max(free.every, width / 4)
        near = np.abs(free.times - when) <= width + free.every
        if kind == "blend":
            levels += (_levels(free, other[part]) - levels) * blend
        elif kind == "blur":
            levels = np.mean(
                [np.interp(free.times + by, free.times, levels) for by in np.linspace(-shift, shift, 5)], axis=0
            )
        elif kind == "shift":
            levels = np.where(
                (free.times >= when) | (share < 0.5), np.interp(free.times - shift, free.times, levels), levels
            )
        elif kind == "fade":
            levels[near] = channel.rest + (levels[near] - channel.rest) * share * 0.7
        elif picked:
            levels[near] = free.bounds.at(float(free.bounds.share_of(levels[near].mean()) < 0.5))
        z[part] = free.nearest_to((free.times, levels)) if free.tethered else free.nearest(levels)
    return np.clip(z, 0, 1)


def _levels(free: Free, z: Array) -> Array:
    return np.array(free.levels(z, free.gaps))
