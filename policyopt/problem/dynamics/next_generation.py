"""The flows as one infected person sees them: who carries the infection, and the reproduction number."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from policyopt.problem.arrays import Array, Indices, Symbolic
from policyopt.problem.dynamics.compartments import Transition
from policyopt.problem.expressions.replay import as_usual, entries, replay
from policyopt.problem.graph import Graph, column, evaluate_rows


class NextGeneration:
    """Here a state is the members of a compartment's stage, and a delay counts as a rate with the same mean stay."""

    def __init__(self, graph: Graph) -> None:
        self.graph, states = graph, graph.states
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
        states, moves = self.graph.states, self._moves
        depends = sparse.csr_array(ca.DM(self._slopes.sparsity(), 1).sparse() @ states.readout).tolil().rows
        named, people = states.infected_states(), set(states.population.tolist())
        drivers = []
        for move, used in zip(moves, depends, strict=True):
            others = set(used) - people - _same_compartment(self.graph, move.source)
            drivers.append(others if not named else set() if move.source in named else others & named)
        links = [(move.source, move.target) for move, by in zip(moves, drivers, strict=True) if not by]
        onward = sparse.lil_array((states.size, states.size))
        for source, target in links:
            if source is not None and target is not None:
                onward[source, target] = 1
        onward, found = onward.tocsr(), set(named)
        for move, by in zip(moves, drivers, strict=True):
            if by and move.target is not None and move.target not in found:
                ahead = _reachable(onward, [move.target], move.source)
                found |= ahead & _reachable(onward.T.tocsr(), sorted(by & ahead), move.source)
        return np.array(sorted(found), dtype=int)

    def reproduction_number(self, members: Array, inputs: Array, times: Array) -> Array:
        """For each row, the spectral radius of the next-generation matrix. It is infinite where nobody recovers."""
        new, onward, readout, entry = self._matrices
        arguments = (members @ self.graph.states.readout.T, inputs, times, np.zeros_like(times))
        births, changes = (
            evaluate_rows(self.graph.at_moment([_nonzeros(matrix)]), *arguments) for matrix in (new, onward)
        )
        fill_new, fill_onward = _filler(new), _filler(onward)
        numbers, stay, last = np.full(len(times), np.nan), None, None
        for row in np.flatnonzero(np.isfinite(births.sum(axis=1) + changes.sum(axis=1))):
            if last is None or not np.array_equal(changes[row], last):
                last = changes[row]
                # A vanishing rate of exit lets a state that nobody leaves, and that infects nobody, do no harm.
                leaving = -fill_onward(last) @ readout + 1e-30 * np.eye(len(self.carriers))
                try:
                    stay = readout @ np.linalg.solve(leaving, np.eye(len(leaving))[:, entry])
                except np.linalg.LinAlgError:
                    stay = None
            generation = None if stay is None else fill_new(births[row]) @ stay
            numbers[row] = np.inf if generation is None else np.abs(np.linalg.eigvals(generation)).max(initial=0)
        return np.where(numbers > 1e20, np.inf, numbers)

    def settled_mix(self, members: Array, inputs: Array) -> Array:
        """How the infected come to be spread over the `carriers` while the rates stay as they are."""
        new, onward, readout, entry = self._matrices
        at = (self.graph.states.readout @ members, inputs, 0, 0)
        births, growth = (_filler(m)(self.graph.at_moment([_nonzeros(m)])(*at).full().ravel()) for m in (new, onward))
        growth[entry] += births
        # Power iteration from every state, so that groups which never meet each keep their share.
        step = np.eye(len(growth)) + growth @ readout / (2 * np.abs(growth).max() or 1.0)
        for _ in range(14):
            step = np.maximum(step @ step, 0)
            step /= step.max()
        mix = step[:, entry].sum(axis=1)
        return np.asarray(mix / mix.sum())

    @cached_property
    def _matrices(self) -> tuple[Symbolic, Symbolic, Array, Indices]:
        """New infections in the states of entry, and every other change, for each unit of each infected signal."""
        states, carriers = self.graph.states, self.carriers
        is_carrier = np.isin(np.arange(states.size), carriers)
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
        effect = states.stoichiometry(self._moves)[carriers]
        is_new = np.array([move.source is None or not is_carrier[move.source] for move in self._moves], dtype=bool)
        entry = np.flatnonzero(effect[:, is_new].any(axis=1))
        new, onward = (ca.mtimes(ca.sparsify(ca.DM(m)), slopes) for m in ((effect * is_new)[entry], effect * ~is_new))
        return new, onward, states.readout[infected][:, carriers], entry


@lru_cache(maxsize=4)
def next_generation_of(graph: Graph) -> NextGeneration:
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


def _same_compartment(graph: Graph, state: int | None) -> set[int]:
    stages = (
        index[:, state % graph.states.width].tolist() for index in graph.states.index.values() if state is not None
    )
    return next((set(found) for found in stages if state in found), set())


def _reachable(links: Any, starts: list[int], barred: int | None) -> set[int]:
    if barred is not None:
        links = links.multiply(np.arange(links.shape[0]) != barred).tocsr()
        links.eliminate_zeros()
    return {int(state) for start in starts for state in breadth_first_order(links, start, return_predecessors=False)}


def _nonzeros(matrix: Symbolic) -> Symbolic:
    return ca.vec(matrix.nz[:])


def _filler(matrix: Symbolic) -> Callable[[Array], Array]:
    """Turns the values of the matrix's nonzeros into a dense array."""
    places, shape = tuple(np.array(matrix.sparsity().get_triplet(), dtype=int)), matrix.shape

    def fill(nonzeros: Array) -> Array:
        dense = np.zeros(shape)
        dense[places] = nonzeros
        return dense

    return fill
