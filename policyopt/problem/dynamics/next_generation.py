"""The next-generation matrix in numbers, and its spectral radius: the reproduction number."""

from collections.abc import Callable
from functools import cached_property, lru_cache

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from policyopt.problem.arrays import Array, Indices
from policyopt.problem.dynamics.transmission import Transmission
from policyopt.problem.graph import Graph
from policyopt.problem.symbolic import column, evaluate_rows

MAX_FORMED_KINDS = 40  # kinds of new case. With more, the matrix is never formed: Arnoldi iteration uses products
KRYLOV_SIZES = (8, 6, *[24] * 40)  # of each restart. A well separated eigenvalue needs only the short ones
KRYLOV_TOLERANCE = 1e-8
MAX_STORED_STAYS = 10_000_000  # the most residence times that are held in memory at once
MAX_DENSE_STATES = 150  # the most states for which a dense solver is used


class NextGeneration(Transmission):
    """The next-generation matrix of a graph that has numbers in place of its parameters."""

    def __init__(self, graph: Graph) -> None:
        super().__init__(graph.states, graph.transitions)
        self.graph = graph

    def reproduction_number(self, members: Array, inputs: Array, times: Array) -> Array:
        """For each row, the spectral radius of the next-generation matrix. It is infinite where nobody recovers."""
        arguments = [members @ self.graph.states.readout.T, inputs, times, np.zeros_like(times)]
        size = 1 + MAX_STORED_STAYS // (self.linearised.direction.numel() * len(self.linearised.entry) or 1)
        with np.errstate(invalid="ignore", over="ignore"):  # a power below 1 has no derivative at zero infected
            parts = [
                self._radii([rows[first : first + size] for rows in arguments]) for first in range(0, len(times), size)
            ]
        numbers = np.concatenate([np.empty(0), *parts])
        return np.where(numbers > 1e20, np.inf, numbers)

    def stable_distribution(self, members: Array, inputs: Array) -> Array:
        """The stable distribution of the infected over the `carriers`, if the rates stay as they are."""
        *_, readout, entry, involved = self.linearised
        arguments = [(self.graph.states.readout @ members)[None], inputs[None], np.zeros(1), np.zeros(1)]
        growth = self._onward_matrix(evaluate_rows(self._onward, *arguments)[0]).toarray()
        growth[entry] += self._births(arguments)[0]
        # Power iteration from every state, so that groups which never meet each keep their share.
        step = np.eye(len(growth)) + growth @ readout / (2 * np.abs(growth).max() or 1.0)
        for _ in range(14):
            step = np.maximum(step @ step, 0)
            step /= step.max()
        mix = step[:, entry].sum(axis=1)[np.isin(involved, self.carriers)]
        return np.asarray(mix / mix.sum())

    def _radii(self, arguments: list[Array]) -> Array:
        *_, readout, entry, _ = self.linearised
        changes = evaluate_rows(self._onward, *arguments)
        numbers = np.full(len(changes), np.nan)
        stays: list[Array] = []  # one serves every row in which the onward rates are the same
        which = np.full(len(changes), -1)
        stay = last = None
        for row in np.flatnonzero(np.isfinite(changes).all(axis=1)):
            if last is None or not np.array_equal(changes[row], last):
                last = changes[row]
                stay = _stays(-self._onward_matrix(last) @ readout, entry)
                if stay is not None:
                    stays.append(readout @ stay)
            if stay is None:
                numbers[row] = np.inf
            else:
                which[row] = len(stays) - 1
        sound = np.flatnonzero(which >= 0)
        arguments = [rows[sound] for rows in arguments]
        which = which[sound]
        if len(entry) > MAX_FORMED_KINDS:

            def product(rows: Indices, cases: Array) -> Array:
                own = which[rows]
                directions = np.vstack([cases[own == place] @ stays[place].T for place in np.unique(own)])
                return evaluate_rows(self._new, *(part[rows] for part in arguments), directions)

            numbers[sound] = _by_arnoldi(product, len(sound), len(entry))
        elif len(sound):
            matrices = self._births(arguments) @ np.array(stays)[which]
            known = np.isfinite(matrices).all(axis=(1, 2))
            numbers[sound[known]] = np.abs(np.linalg.eigvals(matrices[known])).max(axis=1, initial=0)
        return numbers

    def _births(self, arguments: list[Array]) -> Array:
        """For each row, the new cases of each kind for each unit of each infected signal."""
        function, pattern = self._new_matrix
        matrices = np.zeros((len(arguments[0]), *pattern.shape))
        matrices[:, *np.array(pattern.get_triplet(), dtype=int)] = evaluate_rows(function, *arguments)
        return matrices

    def _onward_matrix(self, nonzeros: Array) -> sparse.csc_array:
        pattern = self.linearised.onward.sparsity()
        return sparse.csc_array((nonzeros, pattern.row(), pattern.colind()), shape=pattern.shape)

    @cached_property
    def _onward(self) -> ca.Function:
        return self.graph.at_moment([ca.vec(self.linearised.onward.nz[:])])

    @cached_property
    def _new(self) -> ca.Function:
        return ca.Function("new", [*self.graph.moment, self.linearised.direction], [column([self.linearised.new])])

    @cached_property
    def _new_matrix(self) -> tuple[ca.Function, ca.Sparsity]:
        matrix = ca.jacobian(self.linearised.new, self.linearised.direction)
        return self.graph.at_moment([ca.vec(matrix.nz[:])]), matrix.sparsity()


def _stays(leaving: sparse.sparray, entry: Indices) -> Array | None:
    """The time that a new case of each kind spends in each state. None where that has no end."""
    size = leaving.shape[0]
    cases = np.zeros((size, len(entry)))
    cases[entry, np.arange(len(entry))] = 1
    # A tiny rate of exit keeps the matrix invertible if nobody leaves a state, which is harmless if it infects nobody.
    try:
        if size <= MAX_DENSE_STATES:
            stays = np.linalg.solve(leaving.toarray() + 1e-30 * np.eye(size), cases)
        else:
            stays = splu(sparse.csc_array(leaving + 1e-30 * sparse.eye_array(size))).solve(cases)
    except (np.linalg.LinAlgError, RuntimeError):
        return None
    # A reservoir that grows by itself shows as a negative stay.
    return None if stays.min(initial=0) < -1e-9 * np.abs(stays).max(initial=0) else np.asarray(stays)


def _by_arnoldi(product: Callable[[Indices, Array], Array], count: int, size: int) -> Array:
    """The Perron root of `count` matrices by restarted Arnoldi iteration (1951). NaN where that does not converge."""
    roots = np.full(count, np.nan)
    rows = np.arange(count)
    vectors = np.ones((count, size))
    for depth in KRYLOV_SIZES:
        if not len(rows):
            break
        basis = np.zeros((len(rows), depth + 1, size))
        hessenberg = np.zeros((len(rows), depth + 1, depth))
        basis[:, 0] = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
        for k in range(depth):
            fresh = product(rows, basis[:, k])
            before = np.linalg.norm(fresh, axis=1)
            for _ in range(2):
                overlaps = np.einsum("rks,rs->rk", basis[:, : k + 1], fresh)
                fresh = fresh - np.einsum("rk,rks->rs", overlaps, basis[:, : k + 1])
                hessenberg[:, : k + 1, k] += overlaps
            length = np.linalg.norm(fresh, axis=1)
            hessenberg[:, k + 1, k] = length = np.where(length > 1e-12 * before, length, 0.0)
            basis[:, k + 1] = fresh / np.where(length > 0, length, np.inf)[:, None]
        sound = np.isfinite(hessenberg).all(axis=(1, 2))
        rows, basis, hessenberg = rows[sound], basis[sound], hessenberg[sound]
        values, ritz = np.linalg.eig(hessenberg[:, :-1])
        each = np.arange(len(rows))
        top = values.real.argmax(axis=1)
        weights = ritz[each, :, top]
        done = np.abs(hessenberg[:, -1, -1] * weights[:, -1]) <= KRYLOV_TOLERANCE * np.abs(values[each, top])
        roots[rows[done]] = values[each, top].real[done]
        vectors = np.einsum("rk,rks->rs", weights.real, basis[:, :-1])[~done]
        rows = rows[~done]
    return roots


@lru_cache(maxsize=4)
def next_generation_of(graph: Graph) -> NextGeneration:
    """A graph's linearised flows, which are slow to derive and so are kept for the last few."""
    return NextGeneration(graph)
