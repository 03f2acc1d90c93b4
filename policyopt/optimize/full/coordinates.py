"""The coordinates in which the full form follows the states, and their sizes.

Infections span many orders of magnitude. So the infected states are written as a level times shares, and the
logarithm of the level is followed. Exponential growth and decay are then straight lines, exact on any mesh, and the
optimiser cannot wipe out an epidemic within its own tolerance.
"""

import casadi as ca
import numpy as np

from policyopt.problem.arrays import Array, Flags, Indices, Symbolic
from policyopt.problem.dynamics.compartments import Transition
from policyopt.problem.dynamics.next_generation import NextGeneration
from policyopt.problem.graph import Graph
from policyopt.problem.symbolic import column, dependence, sparse_constant
from policyopt.simulation.run import Run

LEAST_LEVEL = 1e-45
"""As a share of the population. Below it the simulator's states are noise."""
LEAST_SHARE_OF_USUAL = 1e-4


def live_states(graph: Graph, needed: Symbolic) -> Indices:
    """The states that change, and that the needed expressions depend on by any route."""
    states = graph.states
    moves = [*graph.transitions, *(move for event in graph.events for move in event.moves)]
    touches = dependence(column([needed, *(move.total for move in moves)]), states.signals) @ states.readout
    changes = abs(states.stoichiometry(moves))
    live = touches[: needed.numel()].sum(axis=0) > 0
    live[states.lags.states] = True
    while (more := (live @ changes @ touches[needed.numel() :] > 0) & ~live).any():
        live |= more
    live &= changes.sum(axis=1) > 0
    return np.flatnonzero(live if graph.steep is None else live & ~_always_empty(graph, moves))


def _always_empty(graph: Graph, moves: list[Transition]) -> Flags:
    """The states that nobody can reach. Under a power below 1, rounding would seed an epidemic there."""
    states = graph.states
    empty = (graph.start == 0) & ~np.asarray(abs(states.moved).sum(axis=1) > 0)
    changes = abs(states.stoichiometry(moves))
    while True:
        kept = sparse_constant(np.asarray(abs(states.readout) @ ~empty > 0, dtype=float)[:, None])
        totals = ca.substitute(
            column([move.total for move in moves]), states.signals, ca.densify(states.signals * kept)
        )
        reached = changes @ np.array([not total.is_zero() for total in totals.nonzeros()]) > 0
        if not (empty & reached).any():
            return np.asarray(empty)
        empty &= ~reached


def greatest(run: Run) -> Array:
    """The greatest size of each state and running integral."""
    return np.asarray(np.abs(run.watch.path.at(run.watch.moments[:: 1 + len(run.watch.moments) // 300])).max(axis=0))


class Coordinates:
    """The coordinates of a point: the level's logarithm and the shares of any `polar` states, then the `plain`."""

    def __init__(self, generations: NextGeneration, live: Indices, run: Run, usual: Array) -> None:
        """`usual` is the `greatest` of several runs, for a state that this one leaves all but empty."""
        graph = self._graph = generations.graph
        states = graph.states
        self._path = run.watch.path
        self._people = people = float(graph.start[states.population].sum())
        self._times = run.watch.moments[:: 1 + len(run.watch.moments) // 400]
        samples = self._path.state(self._times)
        self.sizes = np.maximum(greatest(run), LEAST_SHARE_OF_USUAL * np.where(usual > 0, usual, people))

        self._infected = infected = np.intersect1d(generations.carriers, live)
        self._total = total = np.abs(samples[:, infected]).sum(axis=1)
        delayed = states.moved[infected].nnz
        negative = (samples[:, infected].min(axis=1, initial=0) < -1e-3 * total - LEAST_LEVEL * people).any()
        self.polar = infected if total.any() and not (delayed or negative) else np.empty(0, dtype=int)
        self.plain = np.setdiff1d(live, self.polar)
        self.first_plain = 1 + len(self.polar) if len(self.polar) else 0
        self.size = self.first_plain + len(self.plain)
        noticeable = (1e-12 if total[0] else 1e-6) * total.max()
        self._seed = float(total[np.argmax(total > noticeable)])
        self._floor = 0.0 if total[0] else self._seed  # keeps the level positive where nobody is infected at first
        self._share_sizes = np.maximum(np.abs(self.encoded(samples)[:, 1 : self.first_plain]).max(axis=0), 1e-4)

    def encoded(self, states: Array) -> Array:
        """Rows of states, in time order, as rows of coordinates."""
        if not len(self.polar):
            return states[:, self.plain]
        level = states[:, self.polar].sum(axis=1) + self._floor
        known = np.maximum.accumulate(np.where(level > LEAST_LEVEL * self._people, np.arange(len(level)), 0))
        level = np.maximum(level[known], 1e-300)[:, None]
        return np.hstack([np.log(level), states[known][:, self.polar] / level, states[:, self.plain]])

    def scales(self, times: Array) -> Array:
        """The size of each coordinate at each time. A plain infected state is measured against its size so far."""
        so_far = np.interp(times, self._times, np.maximum.accumulate(self._total))[:, None] + self._seed
        growing = np.isin(self.plain, self._infected) & (self._seed > 0)
        plain = np.where(growing, np.minimum(so_far, self.sizes[self.plain]), self.sizes[self.plain])
        return np.hstack(
            [np.ones((len(times), min(len(self.polar), 1))), np.tile(self._share_sizes, (len(times), 1)), plain]
        )

    def importance(self, times: Array) -> Array:
        """What a unit error in each coordinate counts for. Once infections have fallen for good, theirs matter less."""
        later = np.maximum.accumulate(self._total[::-1])[::-1]
        weights = 1 / self.scales(times)
        weights[:, : self.first_plain] *= np.sqrt(np.interp(times, self._times, later) / (later[0] or 1.0))[:, None]
        return weights

    def lower_bounds(self) -> Array:
        """Shares a little below zero are harmless. Far below, the equations have a second, meaningless solution."""
        lower = np.full(self.size, -np.inf)
        lower[1 : self.first_plain] = -0.2
        return lower

    def state(self, coordinates: Symbolic) -> Symbolic:
        state = ca.SX(ca.DM(self._graph.start))
        if len(self.polar):
            state[self.polar.tolist()] = self._level(coordinates) * coordinates[1 : self.first_plain]
        if len(self.plain):
            state[self.plain.tolist()] = coordinates[self.first_plain :]
        return state

    def change(self, coordinates: Symbolic, state_change: Symbolic, log_change: Symbolic) -> Symbolic:
        """How the coordinates change as the state does. For the level, this is instead how far the shares miss 1."""
        plain = [state_change[state] for state in self.plain.tolist()]
        if not len(self.polar):
            return column(plain)
        shares = coordinates[1 : self.first_plain]
        level = self._level(coordinates)
        miss = ca.sum1(shares) + self._floor / level - 1
        return column([miss, state_change[self.polar.tolist()] / level - shares * log_change, *plain])

    def mismatch(self, coordinates: Symbolic, state: Symbolic) -> Symbolic:
        """What is zero where the coordinates are those of a state."""
        return self.change(coordinates, state - self.state(coordinates), 0)

    def _level(self, coordinates: Symbolic) -> Symbolic:
        # Flows this small are proportional to the level, so a floor changes no growth rate, and avoids 0 / 0.
        return ca.exp(coordinates[0]) + 1e-15 * LEAST_LEVEL * self._people
