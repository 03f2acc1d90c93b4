"""Axes: the labelled dimensions along which a value may vary. Age is the first."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np

from policyopt.problem.arrays import Indices
from policyopt.problem.population import Population


@dataclass(frozen=True)
class Axis:
    """One dimension, such as age, with a label for each of its places."""

    name: str
    labels: tuple[str, ...]


Axes = tuple[Axis, ...]
"""A value by several axes has one cell for each combination of labels, the last axis changing fastest."""


def _age(population: Population) -> Axes:
    return (Axis("age", population.bands),) if population.bands else ()


AXIS_READERS: tuple[Callable[[Population], Axes], ...] = (_age,)


def axes_of(population: Population) -> Axes:
    """The axes that every compartment of this population has."""
    return tuple(axis for read in AXIS_READERS for axis in read(population))


def cell_count(axes: Axes) -> int:
    """How many numbers a value by these axes holds."""
    return math.prod(len(axis.labels) for axis in axes)


def cell_labels(axes: Axes) -> list[str]:
    """Each cell's label, as it stands between the outer brackets of a column's name."""
    return ["][".join(labels) for labels in product(*(axis.labels for axis in axes))]


def column_names(name: str, axes: Axes) -> list[str]:
    """The names of a value's columns in a table.

    >>> column_names("I", (Axis("age", ("0-64", "65+")),)), column_names("u", ())
    (['I[0-64]', 'I[65+]'], ['u'])
    """
    return [f"{name}[{label}]" for label in cell_labels(axes)] if axes else [name]


def cells_in(own: Axes, wider: Axes) -> Indices:
    """The broadcast from a value's `own` axes to `wider` ones: for each of their cells, the value's own cell."""
    cells = np.arange(cell_count(own)).reshape([len(axis.labels) for axis in own])
    cells = cells.transpose([own.index(axis) for axis in wider if axis in own])
    shape = [len(axis.labels) for axis in wider]
    kept = [length if axis in own else 1 for axis, length in zip(wider, shape, strict=True)]
    return np.broadcast_to(cells.reshape(kept), shape).ravel()
