"""Monte Carlo errors of draws that may repeat the rows of a table, by the cluster-robust ("sandwich") variance.

A posterior of 200 rows is worth 200 draws, however often they are reused. Otherwise the draws are assumed to be
independent, which overstates the errors of quasi-random ones.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from policyopt.problem.arrays import Array, Indices


class Clusters:
    """The groups of draws that took the same row of a table."""

    def __init__(self, draws: int, rows: Sequence[Indices] = ()) -> None:
        """`rows` has, for each table of samples, the row that each draw took."""
        self._rows = rows
        labels = [np.unique(own, return_inverse=True)[1] for own in rows] or [np.arange(draws)]
        self._members = [sparse.csr_array((np.ones(draws), (own, np.arange(draws)))) for own in labels]

    @property
    def count(self) -> int:
        """How many independent draws they are worth."""
        return int(min(members.shape[0] for members in self._members))

    def first(self, draws: int) -> "Clusters":
        """The clusters of the first draws."""
        return Clusters(draws, [own[:draws] for own in self._rows])

    def sums(self, values: Array) -> list[Array]:
        """For each table, the sum of the values' rows in each of its clusters."""
        return [members @ values for members in self._members]

    def standard_error(self, values: Array) -> Array:
        """The standard error of the mean of each column.

        >>> values = np.array([1.0, 3.0, 1.0, 3.0])
        >>> float(Clusters(4, [np.array([0, 1, 0, 1])]).standard_error(values))
        1.0
        """
        sums = self.sums(values - values.mean(axis=0))
        variances = [(own**2).sum(axis=0) * len(own) / max(len(own) - 1, 1) for own in sums]
        return np.asarray(np.sqrt(np.max(variances, axis=0)) / len(values))
