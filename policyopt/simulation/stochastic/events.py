"""Events in stochastic runs. A share moves each person with that probability, and an amount is rounded at random."""

import numpy as np

from policyopt.problem.arrays import Array
from policyopt.problem.dynamics.events import Event
from policyopt.simulation.stochastic.chain import Chain


class ChanceEvent:
    """One event of a chain."""

    def __init__(self, chain: Chain, event: Event) -> None:
        self.times = event.times
        self._is_share = event.is_share
        ends = [[-1 if end is None else end for end in (move.source, move.target)] for move in event.moves]
        self._sources, targets = np.array(ends, dtype=int).T
        self._scale = chain.scale[np.where(self._sources >= 0, self._sources, targets)]
        self._amounts = chain.at_moment([event.amounts])
        self._effect = chain.graph.states.stoichiometry(event.moves).T
        self._infects = np.isin(targets, chain.carriers) & ~np.isin(self._sources, [-1, *chain.carriers])

    def happen(self, counts: Array, known: Array, random: np.random.Generator) -> Array:
        """Move the people of every run, and return how many that infects in each. Nobody is taken twice."""
        wanted = np.maximum(self._amounts(counts, known)[0] * self._scale, 0)
        moved = np.floor(wanted + random.random(wanted.shape))
        left, unclaimed = counts.copy(), counts.copy()
        for place, source in enumerate(self._sources.tolist()):
            if source >= 0 and self._is_share:
                chance = np.clip(wanted[:, place] / np.maximum(unclaimed[:, source], 1e-300), 0, 1)
                moved[:, place] = random.binomial(left[:, source].astype(np.int64), chance)
                unclaimed[:, source] -= wanted[:, place]
            if source >= 0:
                moved[:, place] = np.minimum(moved[:, place], left[:, source])
                left[:, source] -= moved[:, place]
        counts += moved @ self._effect
        return np.asarray(moved @ self._infects)
