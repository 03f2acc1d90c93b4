"""The flows, linearised in the infected (Diekmann, Heesterbeek and Metz 1990; van den Driessche and Watmough 2002).

From the flows alone, this finds who carries the infection and which flows are new infections.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from policyopt.errors import InputError
from policyopt.problem.arrays import Flags, Indices, Symbolic
from policyopt.problem.dynamics.compartments import States, Transition
from policyopt.problem.expressions.replay import apply_operation, entries, replay
from policyopt.problem.symbolic import column, dependence, sparse_constant

REPRODUCTION = "reproduction_number"
MAX_KINDS = 40  # of new case, in a formula for the reproduction number
MAX_SQUARINGS = 20  # of the matrix, in the power method
SQUARING_WORK = 40_000  # the most operations that the squarings may take
PRODUCTS = 24  # with a vector, if that limit allowed fewer squarings


class Linearised(NamedTuple):
    """New infections in the states of `entry`, and every other change, for each unit of each infected signal."""

    direction: Symbolic  # a small increase in each of those signals
    new: Symbolic  # in terms of the `direction`
    onward: Symbolic  # a matrix
    readout: sparse.csr_array  # from the `involved` states to those signals
    entry: Indices  # among the `involved` states
    involved: Indices


class Transmission:
    """Finds the states that carry infection, and linearises the flows in them.

    Here a state is the members of a compartment's stage, and a delay counts as a rate with the same mean stay.
    """

    def __init__(self, states: States, transitions: list[Transition]) -> None:
        self._states = states
        delays = [
            Transition(delay.source, delay.target, states.signals[delay.source] / delay.length, delay.key)
            for delay in states.lags.delays
        ]
        self._moves = [*transitions, *delays]
        self._flows = states.without_lags(column([move.total for move in self._moves]))
        self._held = ca.SX.sym("held", states.signals.numel())
        self._numerators = _with_denominators_held(self._flows, states.signals, self._held)

    @cached_property
    def carriers(self) -> Indices:
        """The states that the model calls infected, and any latent ones that lead to them.

        Where it names none, they are the states that drive a flow which leads back to them.
        """
        named = self._states.infected_states()
        drivers = []
        for move, others in zip(self._moves, self._drivers(self._numerators), strict=True):
            if not named:
                drivers.append(others)
            else:
                drivers.append(set() if move.source in named else others & named)
        onward = self._links(
            (move.source, move.target) for move, by in zip(self._moves, drivers, strict=True) if not by
        )
        back = onward.T.tocsr()
        found = set(named)
        for move, by in zip(self._moves, drivers, strict=True):
            if by and move.target is not None and move.target not in found and self._states.cell[move.target] >= 0:
                ahead = _reachable(onward, [move.target], move.source)
                found |= ahead & _reachable(back, sorted(by & ahead), move.source)
        return np.array(sorted(found), dtype=int)

    @cached_property
    def intermediaries(self) -> Indices:
        """The other states that infection passes through on its way from carriers to new cases.

        Such are water, a vector, an infectious ward that is not called infected, and the recovered where they relapse.
        """
        carriers = set(self.carriers.tolist())
        places = self._signals_of(self.carriers)
        signals = column([self._states.signals[places], self._held[places]]) if places else column([])
        without_carriers = ca.substitute(self._numerators, signals, ca.SX.zeros(signals.numel()))
        drivers, other_drivers = self._drivers(self._numerators), self._drivers(without_carriers)
        # A state that is infected at a rate which others set is susceptible, and infection ends there.
        susceptible = {move.source for move, by in zip(self._moves, drivers, strict=True) if by} - carriers
        links = []
        for move, by, without in zip(self._moves, drivers, other_drivers, strict=True):
            causes: set[int | None] = {*(by & carriers), *without}
            if not by or move.source in carriers:
                causes.add(move.source)
            if move.target not in susceptible:
                links += [(cause, move.target) for cause in causes]
        onward = self._links(links)
        between = _reachable(onward, sorted(carriers), None) & _reachable(onward.T.tocsr(), sorted(carriers), None)
        return np.array(sorted(between - carriers), dtype=int)

    @property
    def transmits(self) -> bool:
        """Whether any flow of new infections depends on who carries the infection."""
        return bool(ca.depends_on(self.linearised.new, self.linearised.direction))

    @cached_property
    def linearised(self) -> Linearised:
        """The two parts of the next-generation matrix."""
        states = self._states
        involved = np.union1d(self.carriers, self.intermediaries).astype(int)
        infected = self._signals_of(involved)
        signals = states.signals[infected] if infected else column([])
        direction = ca.SX.sym("direction", len(infected))
        changes = ca.jtimes(self._numerators, signals, direction) if infected else ca.SX.zeros(len(self._moves))
        changes = ca.densify(ca.substitute(changes, self._held, states.signals))
        # Where a flow is not proportional to the infected, its derivative is scaled to the mean per person.
        caused = self._flows - ca.substitute(self._flows, signals, ca.SX.zeros(len(infected)))
        linear = ca.substitute(changes, direction, signals)
        counts = ca.fabs(caused) * ca.fabs(ca.sign(linear)) > 1e-8 * ca.fabs(self._flows)
        curved = sparse_constant(np.minimum(dependence(changes, signals).sum(axis=1), 1)[:, None])
        changes = changes * (1 + curved * ca.if_else(counts, caused / ca.if_else(counts, linear, 1) - 1, 0))
        effect = states.stoichiometry(self._moves)[involved]
        is_new = self._new_infections(involved)
        entry = np.flatnonzero(abs(effect) @ is_new)
        new = ca.densify(ca.mtimes(sparse_constant((effect * is_new).tocsr()[entry]), changes))
        onward = ca.jacobian(ca.mtimes(sparse_constant(effect * ~is_new), changes), direction)
        return Linearised(direction, new, onward, states.readout[infected][:, involved], entry, involved)

    def _signals_of(self, states: Indices) -> list[int]:
        """The signals that count any of these states."""
        counting = self._states.readout @ np.isin(np.arange(self._states.size), states)
        return [int(place) for place in np.flatnonzero(counting)]

    def _drivers(self, flows: Symbolic) -> list[set[int]]:
        """For each move, the states that it depends on, other than the population and its own compartment."""
        states = self._states
        depends = (dependence(flows, states.signals) @ states.readout).tolil().rows
        stages = {state: set(cell) for index in states.index.values() for cell in index.T.tolist() for state in cell}
        people = set(states.population.tolist())
        return [
            set(used) - people - stages.get(move.source, set()) for move, used in zip(self._moves, depends, strict=True)
        ]

    def _links(self, pairs: Iterable[tuple[int | None, int | None]]) -> sparse.csr_array:
        inside = np.array([pair for pair in pairs if None not in pair], dtype=int).reshape(-1, 2)
        return sparse.csr_array((np.ones(len(inside)), tuple(inside.T)), shape=(self._states.size,) * 2)

    def _new_infections(self, involved: Indices) -> Flags:
        """Which moves make a new case. Shedding does not, so a generation runs from person to person."""
        inside, carriers = set(involved.tolist()), set(self.carriers.tolist())
        entering = [move for move in self._moves if move.source not in inside and move.target in carriers]
        infected = [move.target for move in entering if move.source is not None and move.target is not None]
        if infected:  # arrivals are then cases only where infected people can be
            onward = self._links((move.source, move.target) for move in self._moves if move.target in inside)
            people = _reachable(onward, infected, None)
            entering = [move for move in entering if move.target in people]
        chosen = set(entering)
        return np.array([move in chosen for move in self._moves], dtype=bool)


def reproduction_formula(states: States, transitions: list[Transition], key: str) -> Symbolic:
    """The reproduction number as an expression, by a fixed number of steps of the power method from both sides."""
    transmission = Transmission(states, transitions)
    if not (states.infected and transmission.transmits):
        raise InputError(
            "there is no reproduction number, since no flow of new infections depends on the compartments under "
            "model.infected",
            key,
        )
    direction, new, onward, readout, entry, involved = transmission.linearised
    if (kinds := len(entry)) > MAX_KINDS:
        raise InputError(
            f"an expression can use reproduction_number only in a model with up to {MAX_KINDS} kinds of new case; "
            f"this model has {kinds}. The trajectory still reports it",
            key,
        )
    # A tiny rate of exit keeps the matrix invertible if nobody leaves a state, which is harmless if it infects nobody.
    leaving = 1e-30 * ca.SX.eye(len(involved)) - ca.mtimes(onward, sparse_constant(readout))
    stays = ca.solve(leaving, ca.SX(sparse_constant(sparse.eye_array(len(involved), format="csc")[:, entry])))
    matrix = ca.mtimes(ca.jacobian(new, direction), ca.mtimes(sparse_constant(readout), stays))
    if kinds == 1:
        return ca.densify(matrix)
    # The shift stops the powers from oscillating, as they would between two groups that infect only each other.
    power = matrix / (ca.sum1(ca.sum2(matrix)) / kinds + 1e-100) + 0.25 * ca.SX.eye(kinds)
    for _ in range(min(SQUARING_WORK // (2 * kinds**3), MAX_SQUARINGS)):
        power = ca.mtimes(power, power)
        power = power / ca.sum1(ca.sum2(power))
    right = left = ca.SX.ones(kinds)
    for _ in range(PRODUCTS if 2 * kinds**3 * MAX_SQUARINGS > SQUARING_WORK else 1):
        right, left = ca.mtimes(power, right), ca.mtimes(power.T, left)
    return ca.dot(left, ca.mtimes(matrix, right)) / ca.dot(left, right)


def _with_denominators_held(flows: Symbolic, signals: Symbolic, held: Symbolic) -> Symbolic:
    """The flows with other symbols in every denominator, so that S + I + R does what N does."""
    others = dict(zip((signal.element_hash() for signal in entries(signals)), entries(held), strict=True))
    known = ca.symvar(flows)
    inputs = [[(symbol, others.get(symbol.element_hash(), symbol)) for symbol in known]]

    def operate(op: int, *pairs: tuple[Symbolic, Symbolic]) -> tuple[Symbolic, Symbolic]:
        live, fixed = zip(*pairs, strict=True)
        mixed = (*live[:-1], fixed[-1]) if op in (ca.OP_DIV, ca.OP_INV) else live
        return apply_operation(op, *mixed), apply_operation(op, *fixed)

    function = ca.Function("flows", [column(known)], [flows])
    return column([live for live, _ in replay(function, inputs, lambda value: (ca.SX(value),) * 2, operate)])


def _reachable(links: sparse.csr_array, starts: list[int], barred: int | None) -> set[int]:
    if not starts:
        return set()
    if barred is not None:
        links = links.multiply(np.arange(links.shape[0]) != barred).tocsr()
        links.eliminate_zeros()
    return set(np.flatnonzero(np.isfinite(dijkstra(links, indices=starts, unweighted=True, min_only=True))).tolist())
