"""Draw the moves of a leap. Each person leaves a state at most once, so no count can go negative."""

import numpy as np
from scipy import sparse

from policyopt.problem.arrays import Array, Indices


class Exits:
    """The transitions, grouped by the state that they leave. `states` are those that have an exit."""

    def __init__(self, sources: Indices) -> None:
        self.arrivals = np.flatnonzero(sources < 0)
        self._size = len(sources)
        self.states = np.unique(sources[sources >= 0])
        self._belongs = sparse.csc_array((self.states[:, None] == sources).astype(float))
        ranks = np.array([np.count_nonzero(sources[:index] == source) for index, source in enumerate(sources)])
        by_rank = [np.flatnonzero((ranks == rank) & (sources >= 0)) for rank in np.unique(ranks[sources >= 0])]
        self._ranks = [(moves, np.searchsorted(self.states, sources[moves])) for moves in by_rank]

    def totals(self, rates: Array) -> Array:
        """The total rate of leaving each of the `states`."""
        return np.asarray((self._belongs @ rates.T).T)

    def odds(self, rates: Array) -> list[Array]:
        """For each state's first exit, its second and so on: its probability, given that no earlier one is taken."""
        later = np.zeros((len(rates), len(self.states)))
        odds = []
        for moves, owners in reversed(self._ranks):
            later[:, owners] += rates[:, moves]
            odds.append(rates[:, moves] / np.maximum(later[:, owners], 1e-300))
        return odds[::-1]

    def draw(self, members: Array, chance: Array, odds: list[Array], random: np.random.Generator) -> Array:
        """Draw how many leave each state, and then divide them among its exits by conditional binomials."""
        leaving = random.binomial(members.astype(np.int64), chance)
        moved = np.zeros((len(members), self._size))
        for (moves, owners), share in zip(self._ranks, odds, strict=True):
            taken = leaving[:, owners]
            open_ = share < 1
            taken[open_] = random.binomial(taken[open_], share[open_])
            moved[:, moves] = taken
            leaving[:, owners] -= taken
        return moved
