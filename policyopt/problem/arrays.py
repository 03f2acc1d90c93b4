"""Type names shared by the numerical code."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Flags: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
Symbolic: TypeAlias = Any
"""A CasADi SX matrix, or a plain number that stands where one may."""


def with_others(marks: Array, others: Array, hair: float) -> Array:
    """The marks, and those of the other times that lie between them and are not the same but for rounding."""
    others = others[(others > marks[0]) & (others < marks[-1]) & (np.diff(others, prepend=-np.inf) > hair)]
    after = np.searchsorted(marks, others)
    return np.union1d(marks, others[np.minimum(marks[after] - others, others - marks[after - 1]) > hair])
