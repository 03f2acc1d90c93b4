"""Rows of affine expressions, in the variables of a program and the outputs of its blocks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from policyopt.problem.arrays import Array


class Linear:
    """A vector of affine expressions. Column 0 holds the constants, and columns that are added later count as zero."""

    __array_ufunc__ = None  # makes NumPy hand `array * linear` over to the methods below

    def __init__(self, matrix: Any) -> None:
        self.matrix = sparse.csr_array(matrix)

    @classmethod
    def of(cls, values: "Linear | ArrayLike") -> "Linear":
        return values if isinstance(values, Linear) else cls(np.asarray(values, dtype=float).reshape(-1, 1))

    @classmethod
    def stacked(cls, parts: Sequence["Linear | ArrayLike"]) -> "Linear":
        rows = [cls.of(part) for part in (np.empty(0), *parts)]
        width = max(part.matrix.shape[1] for part in rows)
        return cls(sparse.vstack([part.widened(width) for part in rows], format="csr"))

    @classmethod
    def side_by_side(cls, parts: Sequence["Linear | ArrayLike"], count: int) -> "Linear":
        """Read each part as a table of `count` lines, and join the tables line by line."""
        rows = [cls.of(part) for part in parts]
        ends = np.cumsum([len(part) for part in rows], dtype=int)
        places = [
            np.arange(end - len(part), end).reshape(count, len(part) // max(count, 1))
            for end, part in zip(ends, rows, strict=True)
        ]
        return cls.stacked(rows)[np.hstack([np.empty((count, 0), dtype=int), *places])]

    def __len__(self) -> int:
        return int(self.matrix.shape[0])

    def __getitem__(self, rows: Any) -> "Linear":
        return Linear(self.matrix[np.arange(len(self))[rows].ravel()])

    def __add__(self, other: "Linear | ArrayLike") -> "Linear":
        other = other if isinstance(other, Linear) else Linear.of(np.broadcast_to(other, len(self)))
        other = other[np.zeros(len(self), dtype=int)] if len(other) != len(self) else other
        width = max(self.matrix.shape[1], other.matrix.shape[1])
        return Linear(self.widened(width) + other.widened(width))

    def __sub__(self, other: "Linear | ArrayLike") -> "Linear":
        return self + (other * -1.0 if isinstance(other, Linear) else -np.asarray(other))

    def __mul__(self, factors: ArrayLike) -> "Linear":
        matrix = self.matrix.copy()
        matrix.data *= np.repeat(np.broadcast_to(np.ravel(factors), len(self)), np.diff(matrix.indptr))
        matrix.eliminate_zeros()
        return Linear(matrix)

    def mixed(self, rows: Any, weights: ArrayLike) -> "Linear":
        """For each line of the table `rows`, the sum of those rows at those weights."""
        rows, weights = np.broadcast_arrays(rows, weights)
        starts = np.arange(len(rows) + 1) * rows.shape[1]
        return Linear(
            sparse.csr_array((weights.ravel(), rows.ravel(), starts), shape=(len(rows), len(self))) @ self.matrix
        )

    def summed(self, groups: Any, count: int) -> "Linear":
        """The sum of the rows in each of so many groups."""
        rows = np.arange(len(self))
        return Linear(
            sparse.csr_array((np.ones(len(self)), (np.broadcast_to(groups, len(self)), rows)), shape=(count, len(self)))
            @ self.matrix
        )

    def between(self, low: Any, high: Any, share: Array) -> "Linear":
        return self.mixed(np.column_stack([low, high]), np.column_stack([1 - share, share]))

    def widened(self, width: int) -> Any:
        return sparse.csr_array((self.matrix.data, self.matrix.indices, self.matrix.indptr), shape=(len(self), width))

    def varies(self) -> Any:
        return np.asarray(abs(self.matrix[:, 1:]).sum(axis=1) > 0)

    def at(self, columns: Array) -> Array:
        return np.asarray(self.matrix @ columns[: self.matrix.shape[1]])
