"""Number the distinct labels of a column, and find those that repeat."""

from collections.abc import Collection

import numpy as np

from policyopt.problem.arrays import Indices


def label_codes(labels: Collection[object]) -> Indices:
    """Each label's number, in the order in which the labels first appear."""
    numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
    return np.fromiter(map(numbers.__getitem__, labels), int, len(labels))


def first_rows(codes: Indices) -> Indices:
    """The first row that has each code, where the codes run from 0 with none missing."""
    return np.unique(codes, return_index=True)[1]


def first_duplicate(codes: Indices) -> tuple[int, int] | None:
    """The first two rows that have the same code, the earlier one first. None if no code repeats."""
    if codes.max(initial=-1) + 1 == len(codes):
        return None
    firsts = first_rows(codes)[codes]
    repeat = int(np.argmax(firsts != np.arange(len(codes))))
    return int(firsts[repeat]), repeat
