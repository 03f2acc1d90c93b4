"""The linear part of an exponential integrator (Hochbruck and Ostermann 2010).

The equations are split as  x' = A x + b + B f,  where f holds each distinct flow that is not linear with a constant
rate. The rest is solved exactly, by matrices that are data to the compiled step.
"""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, shortest_path

from policyopt.integrators.base import Integrator, Split
from policyopt.integrators.mesh import Mesh
from policyopt.integrators.step_data import StepData
from policyopt.problem.arrays import Array, Flags, Indices, Symbolic
from policyopt.problem.dynamics.compartments import Transition
from policyopt.problem.expressions.replay import entries
from policyopt.problem.graph import Graph
from policyopt.problem.symbolic import coefficients_of, column, dependence, used_in

BLOCK_STATES = 64  # independent parts are merged up to this size, since many tiny matrices are slow
MAX_COUPLED_CELLS = 32  # with more, the exponential of moves between labels would be a large and dense matrix


@dataclass(frozen=True, eq=False)
class SplitEquations:
    """All the equations as  x' = A x + b + B f."""

    A: sparse.csr_array
    b: Array
    B: sparse.csr_array
    f: Symbolic
    sources: list[int | None]  # for each of f, a state that it takes from
    targets: list[int | None]


def split_flows(graph: Graph, fixed: Symbolic) -> SplitEquations:
    """Split a graph's equations into linear and non-linear parts. The `fixed` parameters count as constants.

    Flows that differ by a constant factor, such as the two shares of new infections, count as one.
    """
    states = graph.states
    moves = graph.transitions if states.width <= MAX_COUPLED_CELLS else _with_net_moves(graph)
    flows, coefficients, formulas = coefficients_of(column([move.total for move in moves]), fixed)
    values = graph.parameters.evaluate(column(formulas)).full().ravel()
    constants = {symbol.element_hash(): value for symbol, value in zip(coefficients, values.tolist(), strict=True)}
    signal_of = {signal.element_hash(): place for place, signal in enumerate(states.signals.nonzeros())}
    steady = np.zeros(len(moves))
    linear, others = sparse.dok_array((len(moves), len(signal_of))), sparse.dok_array((len(moves), len(moves)))
    nonlinear: dict[tuple[int, ...], tuple[int, Transition, float]] = {}
    sources: dict[int, int] = {}
    for place, (move, flow) in enumerate(zip(moves, entries(flows), strict=True)):
        scale, factors = _factorise(flow, constants)
        key = tuple(sorted(factors))
        if scale == 0 or not key:
            steady[place] = scale
        elif len(key) == 1 and key[0] in signal_of:
            linear[place, signal_of[key[0]]] = scale
        else:
            own, _, first_scale = nonlinear.setdefault(key, (len(nonlinear), move, scale))
            others[place, own] = scale / first_scale
            if move.source is not None:
                sources.setdefault(own, move.source)
    changes = states.stoichiometry(moves)
    A = changes @ linear.tocsr() @ states.readout
    B = changes @ others.tocsr()[:, : len(nonlinear)]
    firsts = [move for _, move, _ in nonlinear.values()]
    f = column([move.total for move in firsts])
    drained = [sources.get(place) for place in range(len(firsts))]
    return SplitEquations(A, changes @ steady, B, f, drained, [move.target for move in firsts])


def _with_net_moves(graph: Graph) -> list[Transition]:
    """The transitions, with one net arrival for each state in place of those between labels."""
    cell = graph.states.cell
    kept = []
    arrivals: dict[int, Symbolic] = {}
    for move in graph.transitions:
        if move.source is None or move.target is None or cell[move.source] == cell[move.target]:
            kept.append(move)
        else:
            arrivals[move.source] = arrivals.get(move.source, 0) - move.total
            arrivals[move.target] = arrivals.get(move.target, 0) + move.total
    return kept + [Transition(None, state, total, "") for state, total in arrivals.items()]


def _factorise(product: Symbolic, constants: dict[int, float]) -> tuple[float, list[int]]:
    """A product's constant factor, and the hashes of its other factors."""
    if product.is_constant():
        return float(product), []
    if product.element_hash() in constants:
        return constants[product.element_hash()], []
    if product.is_op(ca.OP_TWICE) or product.is_op(ca.OP_NEG):
        scale, factors = _factorise(product.dep(0), constants)
        return (2 if product.is_op(ca.OP_TWICE) else -1) * scale, factors
    if product.is_op(ca.OP_MUL) or product.is_op(ca.OP_DIV):
        (left, left_factors), (right, right_factors) = (_factorise(product.dep(k), constants) for k in (0, 1))
        if product.is_op(ca.OP_MUL):
            return left * right, left_factors + right_factors
        if right and not right_factors:
            return left / right, left_factors
    return 1.0, [product.element_hash()]


class LinearPart:
    """The signals at each of a step's points, from the carried states and from f at the integrator's nodes.

    States that no linear flow joins, such as those of different regions, are solved apart.
    """

    def __init__(
        self,
        graph: Graph,
        equations: SplitEquations,
        integrator: Integrator,
        mesh: Mesh,
        data: StepData,
        needed: Symbolic,
        opened: Symbolic,
    ) -> None:
        states = graph.states
        # An event, and a start that the `opened` parameters can move, act on the states as a flow does.
        moved = np.flatnonzero(dependence(graph.start_formula, opened).sum(axis=1))
        sudden = states.stoichiometry([move for event in graph.events for move in event.moves])
        pushes = sparse.hstack([sparse.eye_array(states.size, format="csc")[:, moved], sudden], format="csr")
        used = used_in(needed, states.signals)
        self._signals = len(used)
        self._blocks = []
        for own in _blocks([equations.A + sparse.eye_array(states.size), equations.B, states.readout.T]):
            signals, flows, forced = (
                np.unique(part[own].indices) for part in (states.readout.T.tocsr(), equations.B, pushes)
            )
            A = equations.A[own][:, own].toarray()
            feeds = np.isfinite(shortest_path(A != 0, unweighted=True))
            split = Split(A, equations.b[own], equations.B[own][:, flows].toarray(), feeds)
            readout = states.readout[signals][:, own].toarray()
            part = _Part(split, pushes[own][:, forced].toarray(), readout, used[signals], graph.start[own])
            self._blocks.append((own, signals, flows, _Block(part, integrator, mesh, data)))
        self._carried = np.concatenate([own[block.carried] for own, _, _, block in self._blocks])
        self.state = column([block.state for *_, block in self._blocks])
        self.start = _rows(graph.start_formula, self._carried)

    def signals(self, point: int, f: list[Symbolic]) -> Symbolic:
        """The signals at one of the integrator's points, which is given by its place."""
        signals = ca.SX.zeros(self._signals)
        for _, places, flows, block in self._blocks:
            if len(block.rows):
                signals[places[block.rows].tolist()] = block.signals(point, [_rows(node, flows) for node in f])
        return signals

    def carried_of(self, signals: Symbolic) -> Symbolic:
        """The carried states among the signals."""
        return _rows(signals, self._carried)


def _blocks(links: list[sparse.sparray]) -> list[Indices]:
    """Independent blocks of states: no column of these matrices has entries in two of them."""
    touches = abs(sparse.hstack(links, format="csr"))
    _, labels = connected_components(sparse.block_array([[None, touches], [touches.T, None]]))
    labels = labels[: touches.shape[0]]
    gathered = np.cumsum(np.bincount(labels)) // BLOCK_STATES
    order = np.argsort(gathered[labels], kind="stable")
    return np.split(order, np.flatnonzero(np.diff(gathered[labels][order])) + 1)


@dataclass(frozen=True, eq=False)
class _Part:
    """The data of one block of states."""

    split: Split
    pushes: Array  # the directions in which events and the start can move the states
    readout: Array  # from the states to their signals
    used: Flags  # the signals that something needs
    start: Array


class _Block:
    """The signals of one block of states, with two exact reductions in size.

    A state is dropped if no signal that is used depends on it. And where f moves two signals in a fixed proportion, as
    in twin chains of stages, one is carried and the other is a multiple of it plus an offset that is known in advance.
    """

    def __init__(self, part: _Part, integrator: Integrator, mesh: Mesh, data: StepData) -> None:
        split = part.split
        readout = part.readout
        used = part.used.copy()
        size = len(split.A)
        feeds = split.feeds
        leader, ratio = _leaders(readout @ _fingerprint(replace(split, B=np.hstack([split.B, part.pushes])), mesh))
        live = np.flatnonzero((readout[used] @ feeds).any(axis=0) & (ratio[:size] != 0))
        live = np.flatnonzero(feeds[np.union1d(live, leader[live])].any(axis=0) & (ratio[:size] != 0))
        carried = self.carried = np.unique(leader[live])
        spread = (leader[:size, None] == carried) * ratio[:size, None]  # x = spread @ carried + offset
        self.state = ca.SX.sym("x", len(carried))
        used[carried] = True
        self.rows = np.flatnonzero(used)
        leaders = np.unique(leader[self.rows][ratio[self.rows] != 0])
        follow = (leader[self.rows, None] == leaders) * ratio[self.rows, None]
        self._follow = data.matrix(follow[None], np.zeros(mesh.steps, dtype=int))

        lengths, which = mesh.distinct_lengths()
        by_point = [[integrator.propagator(split, length, point) for length in lengths] for point in integrator.points]
        free = np.empty((mesh.steps, size))  # the states at the start of each step, were f zero
        state = part.start
        whole_step = by_point[-1]
        for step, kind in enumerate(which):
            free[step] = state
            state = whole_step[kind].E @ state + whole_step[kind].w
        offset = free - free[:, carried] @ spread.T
        of_leaders = readout[leaders]
        of_the_rest = readout[self.rows] - follow @ of_leaders

        self._base = []
        self._forcing = []
        self._offsets = []
        for by_length in by_point:
            drift = np.empty((mesh.steps, len(leaders)))
            rest = np.empty((mesh.steps, len(self.rows)))
            for kind, one in enumerate(by_length):
                steps = which == kind
                drift[steps] = offset[steps] @ (of_leaders @ one.E).T + of_leaders @ one.w
                rest[steps] = free[steps] @ (of_the_rest @ one.E).T + of_the_rest @ one.w
            own = data.matrix(np.array([of_leaders @ one.E @ spread for one in by_length]), which)
            self._base.append(ca.mtimes(own, self.state) + data.vector(drift))
            self._forcing.append(data.matrix(np.array([of_leaders @ one.W for one in by_length]), which))
            self._offsets.append(data.vector(rest))

    def signals(self, point: int, f: list[Symbolic]) -> Symbolic:
        """Those of its signals that are in `rows`, at one of the integrator's points."""
        leaders = self._base[point] + ca.mtimes(self._forcing[point], column(f))
        return ca.mtimes(self._follow, leaders) + self._offsets[point]


def _rows(expressions: Symbolic, places: Indices) -> Symbolic:
    return expressions[places.tolist()] if len(places) else column([])


def _fingerprint(split: Split, mesh: Mesh) -> Array:
    """A fingerprint of how f moves each state: the transfer function, in arbitrary directions and frequencies."""
    random = np.random.default_rng(0)
    frequencies = np.geomspace(1 / mesh.lengths.sum(), 1 / mesh.lengths.max(), 6) * random.uniform(1, 2, 6)
    identity = np.eye(len(split.A))
    columns = [
        np.linalg.solve(s * identity - split.A, split.B @ random.uniform(1, 2, split.B.shape[1])) for s in frequencies
    ]
    return np.asarray(np.array(columns).T * (split.feeds @ np.abs(split.B)).any(axis=1, keepdims=True))


def _leaders(response: Array) -> tuple[Indices, Array]:
    """For each row, the first row that it is a multiple of, and that multiple: 0 for a row of zeros."""
    leader = np.arange(len(response))
    ratio = response.any(axis=1).astype(float)
    for row in np.flatnonzero(ratio):
        if leader[row] == row:
            multiple = response @ response[row] / (response[row] @ response[row])
            alike = (np.abs(response - np.outer(multiple, response[row])) <= 1e-12 * np.abs(response)).all(axis=1)
            alike &= (np.arange(len(response)) > row) & (multiple != 0)
            leader[alike], ratio[alike] = row, multiple[alike]
    return leader, ratio
