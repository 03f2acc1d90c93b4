"""Axes: the labelled dimensions along which a value may vary, such as age and region."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product

import numpy as np

from policyopt.errors import InputError, unknown
from policyopt.problem.arrays import Array, Indices
from policyopt.problem.section import shown
from policyopt.wording import listed

AGE = "age"


@dataclass(frozen=True)
class Axis:
    """One dimension, with a label for each of its places. Age has rank 0, and the groups follow as they are stated."""

    name: str
    labels: tuple[str, ...]
    rank: int = 0

    @property
    def noun(self) -> str:
        """What one of its places is called."""
        return "band" if self.name == AGE else self.name


Axes = tuple[Axis, ...]
"""A value by several axes has one cell for each combination of labels, the last axis changing fastest."""


def cell_count(axes: Axes) -> int:
    """How many numbers a value by these axes holds."""
    return math.prod(len(axis.labels) for axis in axes)


def cell_labels(axes: Axes) -> list[str]:
    """Each cell's label, as it stands between the outer brackets of a column's name."""
    return ["][".join(labels) for labels in product(*(axis.labels for axis in axes))]


def label_in_words(label: str) -> str:
    """A cell's label as it is written in a sentence.

    >>> label_in_words("65+][North")
    '65+, North'
    """
    return label.replace("][", ", ")


def is_matrix(axes: Axes) -> bool:
    """Whether these are the axes of a matrix, in which one axis appears twice."""
    return len(set(axes)) < len(axes)


def column_names(name: str, axes: Axes) -> list[str]:
    """The names of a value's columns in a table.

    >>> column_names("I", (Axis("age", ("0-64", "65+")),)), column_names("u", ())
    (['I[0-64]', 'I[65+]'], ['u'])
    """
    return [f"{name}[{label}]" for label in cell_labels(axes)] if axes else [name]


def joint_axes(all_axes: Iterable[Axes]) -> Axes:
    """The union of several values' axes, in the problem's order."""
    distinct = dict.fromkeys(axis for axes in all_axes for axis in axes)
    return tuple(sorted(distinct, key=lambda axis: axis.rank))


def varying(axes: Axes) -> Axes:
    """The axes that have more than one label. A `Value` keeps only these."""
    return tuple(axis for axis in axes if len(axis.labels) > 1)


def cells_in(own: Axes, wider: Axes) -> Indices:
    """The broadcast from a value's `own` axes to `wider` ones: for each of their cells, the value's own cell."""
    cells = np.arange(cell_count(own)).reshape([len(axis.labels) for axis in own])
    cells = cells.transpose([own.index(axis) for axis in wider if axis in own])
    shape = [len(axis.labels) for axis in wider]
    kept = [length if axis in own else 1 for axis, length in zip(wider, shape, strict=True)]
    return np.broadcast_to(cells.reshape(kept), shape).ravel()


def relabelled(axes: Axes, axis: Axis, cells: Indices, places: Indices | int) -> Indices:
    """The cells that differ from these only in having the labels at these `places` on one axis."""
    stride = cell_count(axes[axes.index(axis) + 1 :])
    return np.asarray(cells + (places - cells // stride % len(axis.labels)) * stride)


def totals_by(axis: Axis, axes: Axes, numbers: Array) -> Array:
    """The totals for each label of one axis. The last dimension of `numbers` runs over the cells of `axes`."""
    cells = numbers.reshape(*numbers.shape[:-1], *(len(one.labels) for one in axes))
    return np.asarray(cells.sum(axis=tuple(place - len(axes) for place, one in enumerate(axes) if one != axis)))


def for_each(axes: Axes) -> str:
    """Some axes in words.

    >>> for_each((Axis("region", ("North",), rank=1), Axis("age", ("0+",))))
    'for each band and region'
    """
    return f"for each {listed(axis.noun for axis in joint_axes([axes]))}"


def axes_named(stated: object, axes: Axes, key: str) -> Axes:
    """The axes that a `by` names, in its own order."""
    names = [stated] if isinstance(stated, str) else stated
    if not (isinstance(names, list) and all(isinstance(name, str) for name in names)):
        raise InputError(f'must be an axis or a list of axes, such as ["age", "region"]; got {shown(stated)}', key)
    known = {axis.name: axis for axis in axes}
    for name in names:
        if name == AGE and name not in known:
            raise InputError('by = "age" needs age bands; give them in [population]', key)
        if name not in known:
            way_out = "" if any(other != AGE for other in known) else ". State its labels under [groups]"
            raise InputError(unknown("axis", name, known) + way_out, key)
    return tuple(known[name] for name in names)


def distinct_axes(stated: object, axes: Axes, key: str) -> Axes:
    """The axes that a `by` names, which must differ, in the problem's order."""
    named = axes_named(stated, axes, key)
    if len(set(named)) < len(named):
        raise InputError(f"names an axis twice; got {shown(stated)}", key)
    return joint_axes([named])
