"""Solve the flows that have constant rates exactly, once, so that a step is left with the other flows alone.

The equations are split as  x' = A x + b + B f,  where f holds each distinct non-linear flow. Within a step, f is the
straight line through its values at the two Gauss points, and x follows from matrix exponentials.
"""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np
from scipy.linalg import expm
from scipy.sparse.csgraph import shortest_path

from policyopt.integrators.mesh import GAUSS, POINTS, Mesh, StepData
from policyopt.problem.arrays import Array, Indices, Symbolic
from policyopt.problem.graph import Graph, column


@dataclass(frozen=True, eq=False)
class Split:
    A: Array
    b: Array
    B: Array
    f: Symbolic


def split_flows(graph: Graph) -> Split:
    """Flows that differ by a constant factor, such as the two shares of new infections, count as one."""
    states = graph.states
    signal_of = {states.signals[i].element_hash(): i for i in range(states.signals.numel())}
    A, b = np.zeros((states.size, states.size)), np.zeros(states.size)
    nonlinear: dict[tuple[int, ...], tuple[Symbolic, float, Array]] = {}
    for move, change in zip(graph.transitions, states.stoichiometry(graph.transitions).T, strict=True):
        scale, factors = _factorise(move.total)
        key, touched = tuple(sorted(factor.element_hash() for factor in factors)), np.flatnonzero(change)
        if scale == 0 or not key:
            b += scale * change
        elif len(key) == 1 and key[0] in signal_of:
            A[touched] += scale * np.outer(change[touched], states.readout[signal_of[key[0]]])
        else:
            _, first_scale, effect = nonlinear.setdefault(key, (move.total, scale, np.zeros(states.size)))
            effect += scale / first_scale * change
    B = np.array([effect for *_, effect in nonlinear.values()]).reshape(-1, states.size).T
    return Split(A, b, B, column([total for total, *_ in nonlinear.values()]))


def _factorise(product: Symbolic) -> tuple[float, list[Symbolic]]:
    if product.is_constant():
        return float(product), []
    if product.is_op(ca.OP_MUL):
        (left, left_factors), (right, right_factors) = _factorise(product.dep(0)), _factorise(product.dep(1))
        return left * right, left_factors + right_factors
    if product.is_op(ca.OP_TWICE) or (product.is_op(ca.OP_DIV) and product.dep(1).is_constant()):
        scale, factors = _factorise(product.dep(0))
        return scale * (2 if product.is_op(ca.OP_TWICE) else 1 / float(product.dep(1))), factors
    return 1.0, [product]


class LinearPart:
    """The signals at each of a step's `POINTS`, from the carried states and from f at the Gauss points.

    Two economies, both exact. A state that nothing in `needed` depends on is dropped. And where f moves two signals in
    a fixed proportion, as in twin chains of stages, one is carried and the other is a multiple of it plus an offset
    that is known in advance.
    """

    def __init__(self, graph: Graph, split: Split, mesh: Mesh, data: StepData, needed: Symbolic) -> None:
        readout, size = graph.states.readout, graph.states.size
        self._data, self._signals = data, len(readout)
        feeds = np.isfinite(shortest_path(split.A != 0, unweighted=True))  # [i, j]: state j can affect state i
        # A start that open parameters can move acts on the states as a flow does.
        movable = np.eye(size)[:, np.array(ca.which_depends(graph.open_start, graph.open, 1, True), dtype=bool)]
        leader, ratio = _leaders(readout @ _response(replace(split, B=np.hstack([split.B, movable])), feeds, mesh))
        used = np.array(ca.which_depends(needed, graph.states.signals, 1, False), dtype=bool)
        live = np.flatnonzero((readout[used] @ feeds).any(axis=0) & (ratio[:size] != 0))
        live = np.flatnonzero(feeds[np.union1d(live, leader[live])].any(axis=0) & (ratio[:size] != 0))
        carried = np.unique(leader[live])
        spread = (leader[:size, None] == carried) * ratio[:size, None]  # x = spread @ carried + offset
        self.state, self.start = (
            ca.SX.sym("x", len(carried)),
            column([graph.open_start[int(state)] for state in carried]),
        )

        used[carried] = True
        self._rows = np.flatnonzero(used)
        leaders = np.unique(leader[self._rows][ratio[self._rows] != 0])
        follow = (leader[self._rows, None] == leaders) * ratio[self._rows, None]
        self._follow, self._carried = ca.sparsify(ca.DM(follow)) if follow.size else ca.DM(*follow.shape), carried

        lengths, self._which = np.unique(np.round(mesh.lengths, 11), return_inverse=True)
        propagate = _hold if graph.daily_scheme else _propagate_level if mesh.draft else _propagate
        by_point = {point: [propagate(split, feeds, length, point) for length in lengths] for point in {*mesh.points}}
        flows = [by_point[point] for point in mesh.points]
        free = np.empty((mesh.steps, size))  # the states at the start of each step, were f zero
        state = graph.start
        for step, which in enumerate(self._which):
            free[step] = state
            state = flows[-1][which][0] @ state + flows[-1][which][1]
        offset = free - free[:, carried] @ spread.T

        self._base, self._forcing, self._offsets = [], [], []
        for by_length in flows:
            drift, rest = np.empty((mesh.steps, len(leaders))), np.empty((mesh.steps, len(self._rows)))
            for which, (E, w, _) in enumerate(by_length):
                steps = self._which == which
                drift[steps] = (offset[steps] @ E.T + w) @ readout[leaders].T
                rest[steps] = (free[steps] @ E.T + w) @ (readout[self._rows] - follow @ readout[leaders]).T
            own = self._matrix([readout[leaders] @ E @ spread for E, _, _ in by_length])
            self._base.append(ca.mtimes(own, self.state) + data.vector(drift))
            self._forcing.append(self._matrix([readout[leaders] @ W for _, _, W in by_length]))
            self._offsets.append(data.vector(rest))

    def signals(self, point: int, f: list[Symbolic]) -> Symbolic:
        leaders = self._base[point] + ca.mtimes(self._forcing[point], column(f))
        signals = ca.SX.zeros(self._signals)
        signals[self._rows.tolist()] = ca.mtimes(self._follow, leaders) + self._offsets[point]
        return signals

    def next_state(self, f: list[Symbolic]) -> Symbolic:
        at_end = self.signals(len(POINTS) - 1, f)
        return column([at_end[int(index)] for index in self._carried])

    def _matrix(self, by_length: list[Array]) -> Symbolic:
        stack = np.array(by_length)
        matrix = ca.SX(*stack.shape[1:])
        for row, col in np.argwhere(stack.any(axis=0)).tolist():
            matrix[row, col] = self._data.add(stack[self._which, row, col])
        return matrix


def _response(split: Split, feeds: Array, mesh: Mesh) -> Array:
    """A fingerprint of how f moves each state: the transfer function, in arbitrary directions and frequencies."""
    random = np.random.default_rng(0)
    frequencies = np.geomspace(1 / mesh.edges[-1], 1 / mesh.lengths.max(), 6) * random.uniform(1, 2, 6)
    identity = np.eye(len(split.A))
    columns = [
        np.linalg.solve(s * identity - split.A, split.B @ random.uniform(1, 2, split.B.shape[1])) for s in frequencies
    ]
    return np.asarray(np.array(columns).T * (feeds @ np.abs(split.B)).any(axis=1, keepdims=True))


def _leaders(response: Array) -> tuple[Indices, Array]:
    """For each row, the first row that it is a multiple of, and that multiple: 0 for a row of zeros."""
    leader, ratio = np.arange(len(response)), response.any(axis=1).astype(float)
    for row in np.flatnonzero(ratio):
        if leader[row] == row:
            multiple = response @ response[row] / (response[row] @ response[row])
            alike = (np.abs(response - np.outer(multiple, response[row])) <= 1e-12 * np.abs(response)).all(axis=1)
            alike &= (np.arange(len(response)) > row) & (multiple != 0)
            leader[alike], ratio[alike] = row, multiple[alike]
    return leader, ratio


def _hold(split: Split, feeds: Array, length: float, point: float) -> tuple[Array, Array, Array]:
    """As `_propagate`, but by Euler's method."""
    time = point * length
    return np.eye(len(split.A)) + time * split.A, time * split.b, time / 2 * np.hstack([split.B, split.B])


def _propagate_level(split: Split, feeds: Array, length: float, point: float) -> tuple[Array, Array, Array]:
    """As `_propagate`, but with f at its first value throughout."""
    E, w, W = _propagate(split, feeds, length, point)
    first, second = np.hsplit(W, 2)
    return E, w, np.hstack([first + second, 0 * second])


def _propagate(split: Split, feeds: Array, length: float, point: float) -> tuple[Array, Array, Array]:
    """E, w and W such that  x(point) = E x(0) + w + W (f at the first Gauss point, f at the second)."""
    n, m = split.B.shape
    system = np.zeros((n + 1 + 2 * m, n + 1 + 2 * m))  # x, then 1, then f, then f's slope; time counts in steps
    scale = np.abs(split.b).max() or 1.0
    system[:n, : n + 1 + m] = length * np.column_stack([split.A, split.b / scale, split.B])
    system[n + 1 : n + 1 + m, n + 1 + m :] = np.eye(m)
    solved = expm(point * system)[:n]
    driven = feeds @ np.abs(split.B) > 0  # rounding must not fill in what is zero by structure
    level, slope = solved[:, n + 1 : n + 1 + m] * driven, solved[:, n + 1 + m :] * driven
    first, second = GAUSS
    W = np.hstack([second * level - slope, slope - first * level]) / (second - first)
    return solved[:, :n] * feeds, solved[:, n] * scale * (feeds @ np.abs(split.b) > 0), W
