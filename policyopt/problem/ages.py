"""Age bands, and moving people and contacts from one set of bands to another."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from policyopt.problem.arrays import Array
from policyopt.problem.notes import Notes

MAX_AGE = 130
OLDEST = 100
"""The age at which an open-ended last band is assumed to end, if it has to be split."""


def band_labels(ages: Sequence[int]) -> tuple[str, ...]:
    """Label bands by their lower ages: (0, 10, 80) gives 0-9, 10-79 and 80+."""
    closed = (str(low) if high == low + 1 else f"{low}-{high - 1}" for low, high in pairwise(ages))
    return (*closed, f"{ages[-1]}+")


@dataclass(frozen=True, eq=False)
class Pyramid:
    """People by age band."""

    ages: tuple[int, ...]
    sizes: Array
    source: str = ""
    notes: Notes = field(default_factory=Notes)
    warnings: tuple[str, ...] = ()  # to give when a problem's country is changed to this one

    def rebanded(self, ages: Sequence[int]) -> "Pyramid":
        """The same people in other bands. Where a band is cut, its people are spread evenly over its years."""
        end = max(OLDEST, self.ages[-1] + 5, ages[-1] + 5)
        younger = np.interp([*ages, end], [*self.ages, end], np.concatenate([[0.0], np.cumsum(self.sizes)]))
        return Pyramid(tuple(ages), np.diff(younger))


@dataclass(frozen=True, eq=False)
class ContactTable:
    """Mean contacts a day that a person of the row's band has with people of the column's band."""

    ages: tuple[int, ...]
    matrix: Array
    source: str = ""
    notes: Notes = field(default_factory=Notes)

    def rebanded(self, ages: Sequence[int], people: Pyramid) -> Array:
        """The matrix in other bands, with the same total of contacts.

        A band that is cut has its row copied and its column shared out by population.
        """
        cuts = sorted({*self.ages, *ages})
        sizes = people.rebanded(cuts).sizes
        old = _membership(cuts, self.ages)
        new = _membership(cuts, ages)
        in_old_band = old @ (sizes @ old)
        share = np.divide(sizes, in_old_band, out=np.zeros_like(sizes), where=in_old_band > 0)
        contacts = sizes[:, None] * (old @ self.matrix @ old.T) * share
        return np.asarray(new.T @ contacts @ new / (sizes @ new)[:, None])


@dataclass(frozen=True, eq=False)
class Rates:
    """A value for each person of an age band, such as a chance of dying."""

    ages: tuple[int, ...]
    values: Array
    source: str = ""
    notes: Notes = field(default_factory=Notes)

    def rebanded(self, ages: Sequence[int], people: Pyramid) -> Array:
        """The values in other bands: the mean over each band's people."""
        cuts = sorted({*self.ages, *ages})
        sizes = people.rebanded(cuts).sizes
        new = _membership(cuts, ages)
        return np.asarray((sizes * (_membership(cuts, self.ages) @ self.values)) @ new / (sizes @ new))


def imbalance(matrix: Array, sizes: Array) -> float:
    """How far a matrix is from reciprocal, as a share of all contacts.

    In a reciprocal matrix, band i has as many contacts in total with band j as j has with i.
    """
    contacts = sizes[:, None] * matrix
    return float(np.abs(contacts - contacts.T).sum() / 2 / (contacts.sum() or 1.0))


def reciprocal(matrix: Array, sizes: Array) -> Array:
    """Make band i's contacts with band j as many as j's with i, by taking the mean of the two counts."""
    contacts = sizes[:, None] * matrix
    return (contacts + contacts.T) / 2 / sizes[:, None]


def _membership(cuts: Sequence[int], ages: Sequence[int]) -> Array:
    """A row for each fine band, with a one in the column of the coarse band that holds it."""
    return np.asarray(np.eye(len(ages))[np.searchsorted(ages, cuts, side="right") - 1])
