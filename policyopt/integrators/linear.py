"""The linear part of an exponential integrator (Hochbruck and Ostermann 2010).

The equations are split as  x' = A x + b + B f,  where f holds each distinct flow that is not linear with a constant
rate. The rest is solved exactly, by matrices that are data to the compiled step.
"""

from dataclasses import replace

import casadi as ca
import numpy as np
from scipy.sparse.csgraph import shortest_path

from policyopt.integrators.base import Integrator, Split
from policyopt.integrators.mesh import Mesh
from policyopt.integrators.step_data import StepData
from policyopt.problem.arrays import Array, Indices, Symbolic
from policyopt.problem.graph import Graph
from policyopt.problem.symbolic import coefficients_of, column, used_in


def split_flows(graph: Graph, fixed: Symbolic) -> Split:
    """The split, where the parameters that are `fixed` count as constants.

    Flows that differ by a constant factor, such as the two shares of new infections, count as one.
    """
    states = graph.states
    flows, coefficients, formulas = coefficients_of(graph.flows, fixed)
    values = graph.parameters.evaluate(column(formulas)).full().ravel()
    constants = {symbol.element_hash(): value for symbol, value in zip(coefficients, values.tolist(), strict=True)}
    signal_of = {signal.element_hash(): place for place, signal in enumerate(states.signals.nonzeros())}
    A = np.zeros((states.size, states.size))
    b = np.zeros(states.size)
    nonlinear: dict[tuple[int, ...], tuple[Symbolic, float, Array]] = {}
    changes = states.stoichiometry(graph.transitions).T
    for place, (move, change) in enumerate(zip(graph.transitions, changes, strict=True)):
        scale, factors = _factorise(flows[place], constants)
        key = tuple(sorted(factors))
        if scale == 0 or not key:
            b += scale * change
        elif len(key) == 1 and key[0] in signal_of:
            touched = np.flatnonzero(change)
            A[touched] += scale * np.outer(change[touched], states.readout[signal_of[key[0]]])
        else:
            _, first_scale, effect = nonlinear.setdefault(key, (move.total, scale, np.zeros(states.size)))
            effect += scale / first_scale * change
    B = np.array([effect for *_, effect in nonlinear.values()]).reshape(-1, states.size).T
    feeds = np.isfinite(shortest_path(A != 0, unweighted=True))
    return Split(A, b, B, column([total for total, *_ in nonlinear.values()]), feeds)


def _factorise(product: Symbolic, constants: dict[int, float]) -> tuple[float, list[int]]:
    """A product's constant factor, and the identities of its others."""
    if product.is_constant():
        return float(product), []
    if product.element_hash() in constants:
        return constants[product.element_hash()], []
    if product.is_op(ca.OP_TWICE):
        scale, factors = _factorise(product.dep(0), constants)
        return 2 * scale, factors
    if product.is_op(ca.OP_MUL) or product.is_op(ca.OP_DIV):
        (left, left_factors), (right, right_factors) = (_factorise(product.dep(k), constants) for k in (0, 1))
        if product.is_op(ca.OP_MUL):
            return left * right, left_factors + right_factors
        if right and not right_factors:
            return left / right, left_factors
    return 1.0, [product.element_hash()]


class LinearPart:
    """The signals at each of a step's points, from the carried states and from f at the integrator's nodes.

    Two economies, both exact. A state that nothing in `needed` depends on is dropped. And where f moves two signals in
    a fixed proportion, as in twin chains of stages, one is carried and the other is a multiple of it plus an offset
    that is known in advance.
    """

    def __init__(
        self,
        graph: Graph,
        split: Split,
        integrator: Integrator,
        mesh: Mesh,
        data: StepData,
        needed: Symbolic,
        opened: Symbolic,
    ) -> None:
        readout, size, feeds = graph.states.readout, graph.states.size, split.feeds
        self._signals = len(readout)
        # A start that the `opened` parameters can move acts on the states as a flow does.
        moved = ca.DM(ca.jacobian_sparsity(graph.start_formula, opened), 1).full().any(axis=1)
        leader, ratio = _leaders(
            readout @ _response(replace(split, B=np.hstack([split.B, np.eye(size)[:, moved]])), mesh)
        )
        used = used_in(needed, graph.states.signals)
        live = np.flatnonzero((readout[used] @ feeds).any(axis=0) & (ratio[:size] != 0))
        live = np.flatnonzero(feeds[np.union1d(live, leader[live])].any(axis=0) & (ratio[:size] != 0))
        carried = self._carried = np.unique(leader[live])
        spread = (leader[:size, None] == carried) * ratio[:size, None]  # x = spread @ carried + offset
        self.state = ca.SX.sym("x", len(carried))
        self.start = _rows(graph.start_formula, carried)

        used[carried] = True
        self._rows = np.flatnonzero(used)
        leaders = np.unique(leader[self._rows][ratio[self._rows] != 0])
        follow = (leader[self._rows, None] == leaders) * ratio[self._rows, None]
        self._follow = data.matrix(follow[None], np.zeros(mesh.steps, dtype=int))

        lengths, which = mesh.distinct_lengths()
        by_point = [[integrator.propagator(split, length, point) for length in lengths] for point in integrator.points]
        free = np.empty((mesh.steps, size))  # the states at the start of each step, were f zero
        state = graph.start
        for step, kind in enumerate(which):
            free[step] = state
            state = by_point[-1][kind].E @ state + by_point[-1][kind].w
        offset = free - free[:, carried] @ spread.T
        of_leaders = readout[leaders]
        of_the_rest = readout[self._rows] - follow @ of_leaders

        self._base = []
        self._forcing = []
        self._offsets = []
        for by_length in by_point:
            drift = np.empty((mesh.steps, len(leaders)))
            rest = np.empty((mesh.steps, len(self._rows)))
            for kind, one in enumerate(by_length):
                steps = which == kind
                drift[steps] = offset[steps] @ (of_leaders @ one.E).T + of_leaders @ one.w
                rest[steps] = free[steps] @ (of_the_rest @ one.E).T + of_the_rest @ one.w
            own = data.matrix(np.array([of_leaders @ one.E @ spread for one in by_length]), which)
            self._base.append(ca.mtimes(own, self.state) + data.vector(drift))
            self._forcing.append(data.matrix(np.array([of_leaders @ one.W for one in by_length]), which))
            self._offsets.append(data.vector(rest))

    def signals(self, point: int, f: list[Symbolic]) -> Symbolic:
        """The signals at one of the integrator's points, which is given by its place."""
        leaders = self._base[point] + ca.mtimes(self._forcing[point], column(f))
        signals = ca.SX.zeros(self._signals)
        signals[self._rows.tolist()] = ca.mtimes(self._follow, leaders) + self._offsets[point]
        return signals

    def next_state(self, at_end: Symbolic) -> Symbolic:
        """The carried states among the signals at a step's end."""
        return _rows(at_end, self._carried)


def _rows(expressions: Symbolic, places: Indices) -> Symbolic:
    return expressions[places.tolist()] if len(places) else column([])


def _response(split: Split, mesh: Mesh) -> Array:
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
