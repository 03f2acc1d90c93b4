"""The next-generation matrix (Diekmann, Heesterbeek and Metz 1990; van den Driessche and Watmough 2002).

It is derived from the flows: who carries the infection, which flows are new infections, and the reproduction number.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from policyopt.problem.arrays import Array, Flags, Indices, Symbolic
from policyopt.problem.dynamics.compartments import Transition
from policyopt.problem.expressions.replay import as_usual, entries, replay
from policyopt.problem.graph import Graph
from policyopt.problem.symbolic import column, evaluate_rows, sparse_constant


class NextGeneration:
    """The flows, linearised in the infected.

    Here a state is the members of a compartment's stage, and a delay counts as a rate with the same mean stay.
    """

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        states = graph.states
        delays = [
            Transition(delay.source, delay.target, states.signals[delay.source] / delay.length, delay.key)
            for delay in states.lags.delays
        ]
        self._moves = [*graph.transitions, *delays]
        self._flows = states.without_lags(column([move.total for move in self._moves]))
        self._slopes = _numerator_slopes(graph.at_moment([self._flows]), graph)

    @cached_property
    def carriers(self) -> Indices:
        """The states that the model calls infected, and any latent ones that lead to them.

        Where it names none, they are the states that drive a flow which leads back to them.
        """
        named = self.graph.states.infected_states()
        drivers = []
        for move, others in zip(self._moves, self._drivers(self._slopes), strict=True):
            drivers.append(others if not named else set() if move.source in named else others & named)
        onward = self._links(
            [(move.source, move.target) for move, by in zip(self._moves, drivers, strict=True) if not by]
        )
        found = set(named)
        for move, by in zip(self._moves, drivers, strict=True):
            if by and move.target is not None and move.target not in found:
                ahead = _reachable(onward, [move.target], move.source)
                found |= ahead & _reachable(onward.T.tocsr(), sorted(by & ahead), move.source)
        return np.array(sorted(found), dtype=int)

    @cached_property
    def intermediaries(self) -> Indices:
        """The other states that infection passes through on its way from carriers to new cases.

        Such are water, a vector, an infectious ward that is not called infected, and the recovered where they relapse.
        """
        states = self.graph.states
        carriers = set(self.carriers.tolist())
        signals = states.signals[np.flatnonzero(states.readout[:, self.carriers].any(axis=1)).tolist()]
        without_carriers = ca.sparsify(ca.substitute(self._slopes, signals, ca.SX.zeros(signals.numel())))
        drivers, other_drivers = self._drivers(self._slopes), self._drivers(without_carriers)
        # A state that is infected at a rate which others set is susceptible, and infection ends there.
        driven = {move.source for move, by in zip(self._moves, drivers, strict=True) if by}
        links = []
        for move, by, without in zip(self._moves, drivers, other_drivers, strict=True):
            causes: set[int | None] = {*(by & carriers), *without}
            if not by or move.source in carriers:
                causes.add(move.source)
            if move.target not in driven - carriers:
                links += [(cause, move.target) for cause in causes]
        onward = self._links(links)
        between = _reachable(onward, sorted(carriers), None) & _reachable(onward.T.tocsr(), sorted(carriers), None)
        return np.array(sorted(between - carriers), dtype=int)

    @property
    def transmits(self) -> bool:
        """Whether any flow of new infections depends on who carries the infection."""
        return bool(self._matrices.new.nnz())

    def _drivers(self, slopes: Symbolic) -> list[set[int]]:
        """For each move, the states that it depends on, other than the population and its own compartment."""
        states = self.graph.states
        depends = sparse.csr_array(ca.DM(slopes.sparsity(), 1).sparse() @ states.readout).tolil().rows
        stages = {state: set(cell) for index in states.index.values() for cell in index.T.tolist() for state in cell}
        people = set(states.population.tolist())
        return [
            set(used) - people - stages.get(move.source, set()) for move, used in zip(self._moves, depends, strict=True)
        ]

    def _links(self, pairs: list[tuple[int | None, int | None]]) -> sparse.csr_array:
        inside = np.array([pair for pair in pairs if None not in pair], dtype=int).reshape(-1, 2)
        return sparse.csr_array((np.ones(len(inside)), tuple(inside.T)), shape=(self.graph.states.size,) * 2)

    def reproduction_number(self, members: Array, inputs: Array, times: Array) -> Array:
        """For each row, the spectral radius of the next-generation matrix. It is infinite where nobody recovers."""
        new, onward, readout, entry, _ = self._matrices
        arguments = (members @ self.graph.states.readout.T, inputs, times, np.zeros_like(times))
        births, changes = (
            evaluate_rows(self.graph.at_moment([_nonzeros(matrix)]), *arguments) for matrix in (new, onward)
        )
        fill_new, fill_onward = _filler(new), _filler(onward)
        generations = np.full((len(times), len(entry), len(entry)), np.nan)
        stay = last = None
        for row in np.flatnonzero(np.isfinite(births.sum(axis=1) + changes.sum(axis=1))):
            if last is None or not np.array_equal(changes[row], last):
                last = changes[row]
                stay = _stays(-fill_onward(last) @ readout, entry)
                stay = None if stay is None else readout @ stay
            generations[row] = 1e100 if stay is None else fill_new(births[row]) @ stay
        numbers = np.full(len(times), np.nan)
        known = np.isfinite(generations).all(axis=(1, 2))
        numbers[known] = np.abs(np.linalg.eigvals(generations[known])).max(axis=1, initial=0)
        return np.where(numbers > 1e20, np.inf, numbers)

    def settled_mix(self, members: Array, inputs: Array) -> Array:
        """How the infected come to be spread over the `carriers` while the rates stay as they are."""
        new, onward, readout, entry, involved = self._matrices
        at = (self.graph.states.readout @ members, inputs, 0, 0)
        births, growth = (_filler(m)(self.graph.at_moment([_nonzeros(m)])(*at).full().ravel()) for m in (new, onward))
        growth[entry] += births
        # Power iteration from every state, so that groups which never meet each keep their share.
        step = np.eye(len(growth)) + growth @ readout / (2 * np.abs(growth).max() or 1.0)
        for _ in range(14):
            step = np.maximum(step @ step, 0)
            step /= step.max()
        mix = step[:, entry].sum(axis=1)[np.isin(involved, self.carriers)]
        return np.asarray(mix / mix.sum())

    @cached_property
    def _matrices(self) -> "_Matrices":
        states = self.graph.states
        involved = np.union1d(self.carriers, self.intermediaries).astype(int)
        is_carrier = np.isin(np.arange(states.size), involved)
        infected = np.flatnonzero(states.readout @ is_carrier).tolist()
        signals, slopes = states.signals[infected], self._slopes[:, infected]
        # Where a flow is not proportional to the infected, its slope is scaled to give the mean for each of them.
        caused = self._flows - ca.substitute(self._flows, signals, ca.SX.zeros(len(infected)))
        linear = ca.mtimes(slopes, signals)
        ratios = [
            ca.if_else(
                ca.fabs(caused[k]) * ca.fabs(ca.sign(linear[k])) > 1e-8 * self._flows[k], caused[k] / linear[k], 1
            )
            if ca.depends_on(slopes[k, :], signals)
            else 1
            for k in range(len(self._moves))
        ]
        slopes = ca.mtimes(ca.diag(column(ratios)), slopes)
        effect = states.stoichiometry(self._moves)[involved]
        is_new = self._new_infections(involved)
        entry = np.flatnonzero(effect[:, is_new].any(axis=1))
        new, onward = (ca.mtimes(sparse_constant(m), slopes) for m in ((effect * is_new)[entry], effect * ~is_new))
        return _Matrices(new, onward, states.readout[infected][:, involved], entry, involved)

    def _new_infections(self, involved: Indices) -> Flags:
        """Which moves make a new case. Shedding does not, so a generation runs from person to person."""
        inside, carriers = set(involved.tolist()), set(self.carriers.tolist())
        entering = [move for move in self._moves if move.source not in inside and move.target in carriers]
        infected = [move.target for move in entering if move.source is not None and move.target is not None]
        if infected:  # arrivals are then cases only where infected people can be
            onward = self._links([(move.source, move.target) for move in self._moves if move.target in inside])
            people = _reachable(onward, infected, None)
            entering = [move for move in entering if move.target in people]
        chosen = set(entering)
        return np.array([move in chosen for move in self._moves], dtype=bool)


class _Matrices(NamedTuple):
    """New infections in the states of `entry`, and every other change, for each unit of each infected signal."""

    new: Symbolic
    onward: Symbolic
    readout: Array  # from the `involved` states to those signals
    entry: Indices  # among the `involved` states
    involved: Indices


def _stays(leaving: Array, entry: Indices) -> Array | None:
    """The time that a new case of each kind spends in each state. None where that has no end."""
    # A vanishing rate of exit lets a state that nobody leaves, and that infects nobody, do no harm.
    identity = np.eye(len(leaving))
    try:
        stays = np.linalg.solve(leaving + 1e-30 * identity, identity[:, entry])
    except np.linalg.LinAlgError:
        return None
    # A reservoir that grows by itself shows as a negative stay.
    return None if stays.min(initial=0) < -1e-9 * np.abs(stays).max(initial=0) else np.asarray(stays)


@lru_cache(maxsize=4)
def next_generation_of(graph: Graph) -> NextGeneration:
    """A graph's linearised flows, which are slow to derive and so are kept for the last few."""
    return NextGeneration(graph)


def _numerator_slopes(flows: ca.Function, graph: Graph) -> Symbolic:
    """The flows' Jacobian with every denominator held fixed, so that S + I + R does what N does."""
    signals = graph.states.signals
    held = ca.SX.sym("held", signals.numel())
    inputs = [list(zip(entries(signals), entries(held), strict=True))]
    inputs += [[(entry, entry) for entry in entries(part)] for part in graph.moment[1:]]

    def operate(op: int, *pairs: tuple[Symbolic, Symbolic]) -> tuple[Symbolic, Symbolic]:
        live, fixed = zip(*pairs, strict=True)
        mixed = (*live[:-1], fixed[-1]) if op in (ca.OP_DIV, ca.OP_INV) else live
        return as_usual(op, *mixed), as_usual(op, *fixed)

    totals = column([live for live, _ in replay(flows, inputs, lambda value: (ca.SX(value),) * 2, operate)])
    return ca.substitute(ca.jacobian(totals, signals), held, signals)


def _reachable(links: sparse.csr_array, starts: list[int], barred: int | None) -> set[int]:
    if barred is not None:
        links = links.multiply(np.arange(links.shape[0]) != barred).tocsr()
        links.eliminate_zeros()
    return {int(state) for start in starts for state in breadth_first_order(links, start, return_predecessors=False)}


def _nonzeros(matrix: Symbolic) -> Symbolic:
    return ca.vec(matrix.nz[:])


def _filler(matrix: Symbolic) -> Callable[[Array], Array]:
    """Turns the values of the matrix's nonzeros into a dense array."""
    places = tuple(np.array(matrix.sparsity().get_triplet(), dtype=int))
    shape = matrix.shape

    def fill(nonzeros: Array) -> Array:
        dense = np.zeros(shape)
        dense[places] = nonzeros
        return dense

    return fill
