"""Variations on a good policy, for iterated local search (Lourenço, Martin and Stützle 2003).

No slope leads from one basin to the next. So whole measures are added, removed, moved, split and joined, and the
switching function says where that would pay.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from policyopt.integrators.switching_function import SwitchingFunction
from policyopt.optimize.candidate import Candidate
from policyopt.optimize.search.starts import far_bound
from policyopt.problem.arrays import Array, Flags
from policyopt.problem.controls.channels import Channel, Controls
from policyopt.problem.controls.free import Free
from policyopt.problem.controls.pieces import Piece, measures, overlaid, pieces_of
from policyopt.problem.controls.policy import Knots, sample

MOVES = {"add": 1, "remove": 1, "relocate": 2, "exchange": 3, "align": 4, "move": 1, "split": 1, "join": 1}  # odds
PERTURBATIONS = ("blur", "shift", "blend", "redraw", "redraw", "fade")
SLIGHT_USE = 0.02  # of the busiest channel's


@dataclass(frozen=True, eq=False)
class Parent:
    """A local optimum, with its switching function."""

    z: Array
    switching: SwitchingFunction


def variation(controls: Controls, parent: Parent, other: Array, random: np.random.Generator) -> tuple[str, Array]:
    """A move's name, and a policy that it takes far enough from the parent to fall into a neighbouring optimum.

    `other` is another good one.
    """
    paths = Candidate.at(controls, parent.z).paths
    chosen = [channel for channel in controls.channels if channel.shape.size]
    movable = [one for one in chosen if one.shape.timed and one.shape.nearest_to(paths[one.column]) is not None]
    on_grid = all(channel.free for channel in chosen)  # where levels can also be blurred, blended and shifted
    if random.random() < (0.5 if on_grid else 0.75) * len(movable) / len(chosen):
        move = str(random.choice(np.repeat(list(MOVES), list(MOVES.values()))))
        changed = _Measures(controls, movable, paths, parent.switching, random).varied(move)
        return move, controls.nearest_to(changed, parent.z)
    kind = str(random.choice(PERTURBATIONS))
    return kind, _perturbed(controls, parent.z, other, kind, random)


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


class _Measures:
    """Changes to one whole measure. Channels that act at the same time may go along with it."""

    def __init__(
        self,
        controls: Controls,
        channels: list[Channel],
        paths: Mapping[str, Knots],
        switching: SwitchingFunction,
        random: np.random.Generator,
    ) -> None:
        self._channels = channels
        self._paths = {channel.column: paths[channel.column] for channel in channels}
        self._switching = switching
        self._random = random
        self._span = controls.horizon - controls.begin
        self._measures = [
            (one, measure)
            for one in channels
            for measure in measures(pieces_of(paths[one.column], controls.begin, controls.horizon), one.rest)
        ]

    def varied(self, move: str) -> dict[str, Knots]:
        """The paths that a move changes, in a measure that is chosen at random."""
        random = self._random
        if not self._measures:
            return self._added(self._channels[random.integers(len(self._channels))], self._span * 0.1 * random.random())
        weights = np.sqrt([abs(m.level - one.rest) / one.span * m.length for one, m in self._measures])
        channel, measure = self._measures[random.choice(len(weights), p=weights / weights.sum())]
        along = self._channels if random.random() < 0.5 else [channel]
        length = measure.length * (1.0 if move == "relocate" else random.uniform(0.2, 1))
        if move == "add":
            return self._added(
                channel if random.random() < 0.5 else self._channels[random.integers(len(self._channels))], length
            )
        if move == "exchange":
            return self._exchanged()
        if move == "align":
            return self._aligned(channel, measure)
        if move == "move":
            return {one.column: _shifted(self._paths[one.column], measure, random.normal() * length) for one in along}
        if move == "join":
            later = [m for one, m in self._measures if one is channel and m.begin > measure.end]
            end = later[0].begin if later else measure.end + length
            return self._overlaid([channel], Piece(measure.end, end, measure.level))
        if move == "split":
            begin = measure.begin + (measure.length - length / 2) * random.random()
            return self._overlaid(along, Piece(begin, begin + length / 2, np.nan))
        changed = self._overlaid([channel] if move == "relocate" else along, Piece(measure.begin, measure.end, np.nan))
        self._paths |= changed
        return changed | self._added(channel, length) if move == "relocate" else changed

    def _aligned(self, channel: Channel, measure: Piece) -> dict[str, Knots]:
        """One end of a measure goes to a nearby time at which something else changes. Optima have such hand-overs."""
        times = np.unique([time for _, other in self._measures for time in (other.begin, other.end)])
        options = [Piece(time, measure.begin, measure.level) for time in times[times < measure.begin][-2:]]
        options += [Piece(measure.end, time, measure.level) for time in times[times > measure.end][:2]]
        inside = times[(times > measure.begin) & (times < measure.end)]
        options += [Piece(measure.begin, time, np.nan) for time in inside[:2]]
        options += [Piece(time, measure.end, np.nan) for time in inside[-4:]]
        options = [one for one in options if one.length > 0.1 * measure.length]
        return self._overlaid([channel], options[self._random.integers(len(options))]) if options else {}

    def _exchanged(self) -> dict[str, Knots]:
        """A measure that hardly pays gives way to another control, a milder one perhaps, for as long or longer."""
        random = self._random
        ranked = sorted(self._measures, key=lambda pair: self._net_cost(*pair), reverse=True)
        channel, measure = ranked[(random.geometric(0.5) - 1) % len(ranked)]
        controls = sorted({one.control for one in self._channels})
        control = controls[random.integers(len(controls))]
        others = [one for one in self._channels if one.control == control]
        other = others[random.integers(len(others))]
        level = other.rest + (far_bound(other, random) - other.rest) * random.uniform(0.15, 1)
        end = measure.end + measure.length * random.uniform(0, 0.5)
        taken = self._overlaid([channel], Piece(measure.begin, measure.end, np.nan))
        return taken | self._overlaid([other], Piece(measure.begin, end, level))

    def _net_cost(self, channel: Channel, measure: Piece) -> float:
        """What a measure adds to the Lagrangian, to first order, for each unit of time. Brief ones come last."""
        edges = self._switching.edges
        running = np.append(0, np.cumsum(self._switching.slopes[channel.column] * np.diff(edges)))
        cost = np.diff(np.interp([measure.begin, measure.end], edges, running))[0] * (measure.level - channel.rest)
        longest = max(other.length for _, other in self._measures)
        return float(cost / measure.length) if measure.length > 0.2 * longest else -np.inf

    def _added(self, channel: Channel, length: float) -> dict[str, Knots]:
        """A measure at one of the times at which it would pay most, or cost least."""
        edges = self._switching.edges
        level = far_bound(channel, self._random)
        middles = (edges[:-1] + edges[1:]) / 2
        change = level - sample(self._paths[channel.column], middles)
        running = np.append(0, np.cumsum(self._switching.slopes[channel.column] * change * np.diff(edges)))
        gains = np.interp(middles - length / 2, edges, running) - np.interp(middles + length / 2, edges, running)
        gains = np.nan_to_num(np.where(np.abs(change) > 0.1 * channel.span, gains, -np.inf), nan=-np.inf)
        padded = np.pad(gains, 1, constant_values=-np.inf)
        summits = np.flatnonzero((gains > padded[:-2]) & (gains >= padded[2:]))
        if not len(summits):
            return {}
        ranked = summits[np.argsort(-gains[summits], kind="stable")]
        middle = middles[ranked[(self._random.geometric(0.3) - 1) % len(ranked)]]
        return self._overlaid([channel], Piece(middle - length / 2, middle + length / 2, level))

    def _overlaid(self, channels: list[Channel], piece: Piece) -> dict[str, Knots]:
        """The channels' paths with this piece in. A level that is not a number stands for each one's normal."""
        levels = {one.column: one.rest if np.isnan(piece.level) else piece.level for one in channels}
        return {name: overlaid(self._paths[name], replace(piece, level=level)) for name, level in levels.items()}


def _shifted(path: Knots, measure: Piece, by: float) -> Knots:
    """The path with the knots of a measure's time moved, over any that are in their way."""
    times, values = path
    inside = (times >= measure.begin) & (times <= measure.end)
    times = np.where(inside, times + by, times)
    return (np.maximum.accumulate(times) if by > 0 else np.minimum.accumulate(times[::-1])[::-1]), values


def _perturbed(controls: Controls, z: Array, other: Array, kind: str, random: np.random.Generator) -> Array:
    """Blur, shift, blend, redraw or fade the decisions, around one of the times at which measures are in use."""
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
