"""Type names shared by the numerical code."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
Flags: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.intp]
Symbolic: TypeAlias = Any
"""A CasADi SX matrix, or a plain number that stands where one may."""
