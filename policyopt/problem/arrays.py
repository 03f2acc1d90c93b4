"""Type names shared by the numerical code."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Flags: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
Symbolic: TypeAlias = Any
"""A CasADi SX matrix, or a plain number in place of one."""


def merge_times(marks: Array, others: Array, tolerance: float) -> Array:
    """Merge sorted times into `marks`, leaving out those outside its range or within `tolerance` of another time."""
    others = others[(others > marks[0]) & (others < marks[-1]) & (np.diff(others, prepend=-np.inf) > tolerance)]
    after = np.searchsorted(marks, others)
    return np.union1d(marks, others[np.minimum(marks[after] - others, others - marks[after - 1]) > tolerance])
