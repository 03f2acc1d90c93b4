"""Starting policies for a multistart, which differ in kind. They come from the controls and the seed alone."""

from collections.abc import Callable

import numpy as np

from policyopt.optimize.candidate import Candidate
from policyopt.problem.arrays import Array
from policyopt.problem.controls.channels import Channel, Controls
from policyopt.problem.controls.pieces import Piece, measures, pieces_of
from policyopt.problem.controls.policy import Knots

Spells = list[tuple[float, float]]
"""When measures begin and end, as shares of the run."""


def _length(random: np.random.Generator, longest: float = 0.6) -> float:
    return float(np.exp(random.uniform(np.log(0.03), np.log(longest))))


def _early(random: np.random.Generator) -> Spells:
    return [(0.0, _length(random))]


def _soon(random: np.random.Generator) -> Spells:
    length = _length(random)
    begin = length * random.random()
    return [(begin, begin + length)]


def _late(random: np.random.Generator) -> Spells:
    begin = random.uniform(0.15, 0.9)
    return [(begin, begin + _length(random))]


def _long(random: np.random.Generator) -> Spells:
    return [(0.2 * random.random() ** 3, random.uniform(0.5, 1.2))]


def _pulsed(random: np.random.Generator) -> Spells:
    span = _length(random, 1.5)
    ends = np.sort(random.uniform(0, min(span, 1.0), 2 * random.integers(2, 7)))
    return [(float(begin), float(end)) for begin, end in ends.reshape(-1, 2)]


KINDS: tuple[Callable[[np.random.Generator], Spells], ...] = (_soon, _long, _pulsed, _early, _soon, _late)


def plain_starts(controls: Controls) -> list[Array]:
    """No intervention, and every channel at each of its bounds throughout."""
    found = [controls.at_rest()]
    for share in (0.0, 1.0):
        paths = {one.column: (np.zeros(1), np.array([one.bounds.at(share)])) for one in controls.channels}
        found.append(controls.nearest_to(paths, np.full(controls.size, share)))
    return found


def simplifications(free: Candidate, controls: Controls) -> list[Array]:
    """Starts for shapes with few changes, from a policy with more: the nearest, and some that keep fewer measures.

    A channel that has too many keeps only its first, or bridges the gaps. The weakest channels give up theirs first.
    """
    found = [free.point_in(controls)]
    nearest = Candidate.at(controls, found[0]).paths

    def measures_of(channel: Channel, path: Knots) -> list[Piece]:
        return measures(pieces_of(path, controls.begin, controls.horizon), channel.rest)

    wanted = {one: measures_of(one, free.paths[one.column]) for one in controls.channels if one.shape.relaxed()}
    crowded = [one for one, own in wanted.items() if len(own) > len(measures_of(one, nearest[one.column]))]
    crowded.sort(key=lambda one: sum(_area(one, measure) for measure in wanted[one]))
    for count in np.unique(np.linspace(0, len(crowded), 4).round().astype(int)) if crowded else ():
        paths = dict(free.paths)
        for place, channel in enumerate(crowded):
            greatest = max(wanted[channel], key=lambda measure: _area(channel, measure))
            kept = [one for one in wanted[channel] if _area(channel, one) > 0.15 * _area(channel, greatest)]
            begin, end = kept[0].begin, kept[0 if place < count else -1].end
            levels = [channel.normal, greatest.level, greatest.level, channel.normal]
            paths[channel.column] = np.array([begin, begin, end, end]), np.array(levels)
        found.append(controls.nearest_to(paths))
    return found


def _area(channel: Channel, measure: Piece) -> float:
    return abs(measure.level - channel.normal) / channel.span * measure.length


def random_start(controls: Controls, random: np.random.Generator, kind: int | None = None) -> Array:
    """Some of the channels are used together, in spells of one of the `KINDS`."""
    spells = KINDS[random.integers(len(KINDS)) if kind is None else kind % len(KINDS)](random)
    strength = random.uniform(0.2, 1.5)
    by_keys = random.random() < 0.25
    chosen = [channel for channel in controls.channels if channel.shape.size]
    used = _some_channels(controls, random)
    parts = [np.empty(0)]
    for channel in chosen:
        own = None
        if channel.free or (channel.shape.timed and not by_keys):
            height = min(strength * random.uniform(0.5, 1.5), 1.0) if channel.column in used else 0.0
            own = channel.shape.nearest_to(_in_spells(controls, channel, spells, height, random))
        parts.append(channel.shape.random(min(spells[-1][1], 1.0), random) if own is None else own)
    return np.concatenate(parts)


def _some_channels(controls: Controls, random: np.random.Generator) -> set[str]:
    """A random choice of one or more channels. Neighbouring bands are alike, so they are often chosen together."""
    share = random.uniform(0.1, 1.2)
    by_neighbours = random.random() < 0.7
    used: list[Channel] = []
    for channels in controls.by_control().values():
        if by_neighbours and len(channels) > 2:
            cut = int(random.integers(1, len(channels)))
            used += channels[cut:] if random.random() < 0.5 else channels[:cut]
        else:
            used += [channel for channel in channels if random.random() < (max(share, 0.8) if by_neighbours else share)]
    chosen = [channel.column for channel in controls.channels if channel.shape.size]
    return {channel.column for channel in used} & set(chosen) or set(random.permutation(chosen)[:1].tolist())


def _far_bound(channel: Channel, random: np.random.Generator) -> float:
    """The bound towards which a measure takes a channel: either, where normal lies between them."""
    share = channel.bounds.share_of(channel.normal)
    return float(channel.bounds.at(1 - share if share in (0, 1) else float(random.random() < 0.5)))


def _in_spells(
    controls: Controls, channel: Channel, spells: Spells, height: float, random: np.random.Generator
) -> Knots:
    normal = channel.rest
    times = controls.begin + (controls.horizon - controls.begin) * np.repeat(np.ravel(spells), 2)
    levels = [normal + height * (_far_bound(channel, random) - normal) for _ in spells]
    return times, np.ravel([(normal, level, level, normal) for level in levels])
