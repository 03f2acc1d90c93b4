"""The search space, from the controls' shapes. Every point of its unit box is a valid schedule."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from policyopt.problem.arrays import Array
from policyopt.problem.controls.channels import Controls
from policyopt.problem.controls.shapes import Free, Shape, Stages
from policyopt.problem.controls.tiers import Tiers

MOST_LEVELS = 40
"""Free controls with more decisions than this between them are drawn through a few knots, which move."""
FEWEST_KNOTS, MOST_KNOTS = 4, 8


@dataclass(frozen=True, eq=False)
class _Part:
    names: list[str]
    decode: Callable[[Array], Array]  # from points to a channel's decisions, a row for each


class Space:
    def __init__(self, controls: Controls) -> None:
        free = [
            channel.shape.size
            for channel in controls.channels
            if isinstance(channel.shape, Free) and channel.shape.size
        ]
        knots = min(max(MOST_LEVELS // max(len(free), 1), FEWEST_KNOTS), MOST_KNOTS)
        self._parts = [_part(channel.shape, knots, sum(free) <= MOST_LEVELS) for channel in controls.channels]
        pairs = zip(controls.channels, self._parts, strict=True)
        self.names = [f"{channel.column}.{name}" for channel, part in pairs for name in part.names]

    def decisions(self, points: Array) -> Array:
        shares = np.split(points, np.cumsum([len(part.names) for part in self._parts])[:-1], axis=1)
        return np.hstack([part.decode(own) for part, own in zip(self._parts, shares, strict=True)])


def _part(shape: Shape, knots: int, whole: bool) -> _Part:
    keys = [name for name, key in shape.keys.items() if key.chosen]
    if isinstance(shape, Stages):
        gaps = [f"{rise + 1}.{what}" for rise in range(shape.count) for what in ("wait", "length")]
        return _Part(gaps + keys, partial(_stages, shape.gaps))
    if not (isinstance(shape, Free) and shape.size):
        return _Part(keys, np.asarray)
    if isinstance(shape, Tiers):
        changes = min(knots, (shape.size - 1) // shape.stay)
        return _Part(_numbered("wait", changes) + _numbered("tier", changes + 1), partial(_tiers, shape))
    if (whole and not shape.refines) or shape.size <= 2 * knots:
        return _Part([f"at_{time:g}" for time in shape.times], np.asarray)
    return _Part(_numbered("wait", knots) + _numbered("level", knots), partial(_through_knots, shape))


def _numbered(name: str, count: int) -> list[str]:
    return [f"{index + 1}.{name}" for index in range(count)]


def _shares(waits: Array) -> Array:
    """Each wait takes a share of the time that is left. Short ones get more of the range, as they matter more."""
    return np.asarray(waits**2)


def _times(waits: Array) -> Array:
    """In order, as shares of the whole."""
    return np.asarray(1 - np.cumprod(1 - _shares(waits), axis=1))


def _stages(gaps: int, points: Array) -> Array:
    return np.hstack([_shares(points[:, :gaps]), points[:, gaps:]])


def _through_knots(shape: Free, points: Array) -> Array:
    waits, levels = np.split(points, 2, axis=1)
    values = shape.bounds.low + (shape.bounds.high - shape.bounds.low) * levels
    rows = zip(shape.horizon * _times(waits), values, strict=True)
    return np.array([shape.nearest(np.interp(shape.times, times, row)) for times, row in rows])


def _tiers(shape: Tiers, points: Array) -> Array:
    changes, count = points.shape[1] // 2, len(shape.tiers)
    spare = shape.size - changes * shape.stay
    reviews = np.floor(_times(points[:, :changes]) * (spare + 1)) + shape.stay * np.arange(1, changes + 1)
    spells = (np.arange(shape.size)[:, None] >= reviews[:, None, :]).sum(axis=2)
    tiers = np.minimum(points[:, changes:] * count, count - 1).astype(int)
    return shape.decisions(np.take_along_axis(tiers, spells, axis=1))
