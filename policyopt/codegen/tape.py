"""A CasADi function as a tape: loops over like operations, with its matrices as sparse rows of data.

A model with many labels does the same few things to each of them. So its operations are sorted by depth and by
kind, and each run of equal ones is one loop. Sums of products with shared numbers, which is what matrices
become, are gathered into the rows of a sparse matrix. The machine code that runs a tape is the same for every one.
"""

import io
from collections.abc import Collection
from dataclasses import dataclass, fields
from itertools import pairwise

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike, NDArray

from policyopt.codegen.derivatives import Derivative
from policyopt.problem.arrays import Array, Flags, Indices

READ, POOL, WRITE, SUM, LONG_SUM, CLEAR, SEED, WRITE_BAR = range(100, 108)
BACKWARDS = 128
"""The kinds of loop, besides CasADi's own operation numbers. `BACKWARDS` is added to a kind for its adjoint."""
UNROLLED = 4  # terms of a long sum
ONE, NOTHING = 0, 1  # nodes: the number 1, and one whose adjoint stays 0

Table = NDArray[np.int32]


@dataclass(frozen=True, eq=False)
class Tape:
    """The tables that the virtual machine runs. Node k's value is kept in slot k."""

    loops: Table  # rows of: the kind, the range of nodes, and an argument's place or the terms in each sum
    operands: Table  # two for each node. A sum has the place of its first term, and a read that in its argument
    terms: Table  # a node, and the place in the `pool` of its factor
    pool: Array  # each shared number, and then its negative
    pooled: Table  # for each argument: where its shared numbers begin and end there
    nodes_of: Table  # of each argument's and each result's cells, in turn
    ends: Table  # where each argument and each result ends in `nodes_of`

    def to_bytes(self) -> bytes:
        file = io.BytesIO()
        for field in fields(self):
            np.save(file, getattr(self, field.name))
        return file.getvalue()

    @classmethod
    def from_bytes(cls, data: bytes) -> "Tape":
        file = io.BytesIO(data)
        return cls(*(np.load(file) for _ in fields(cls)))


@dataclass(frozen=True, eq=False)
class _Graph:
    """Each instruction with the instructions that made its operands, or -1."""

    ops: Indices
    operands: Indices
    arguments: Indices  # for an input or an output: the argument's place, and the cell's
    constants: Array


def tape_of(function: ca.Function, shared: Collection[int]) -> Tape:
    """The tape of a function, whose `shared` inputs are the same in every lane."""
    graph = _graph_of(function)
    ops = graph.ops
    count = len(graph.ops)
    sizes = [function.nnz_in(place) if place in shared else 0 for place in range(function.n_in())]
    firsts = 2 + len(graph.constants) + np.cumsum([0, *sizes])  # after 0, 1 and the constants
    factors = np.full(count, -1)
    factors[ops == ca.OP_CONST] = 2 + np.arange(len(graph.constants))
    is_shared = (ops == ca.OP_INPUT) & np.isin(graph.arguments[:, 0], list(shared))
    factors[is_shared] = firsts[graph.arguments[is_shared, 0]] + graph.arguments[is_shared, 1]
    is_sum, owners, sources, weights = _sums(graph, factors)

    is_output = ops == ca.OP_OUTPUT
    is_plain = ~np.isin(ops, (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_CONST, ca.OP_INPUT, ca.OP_OUTPUT))
    is_plain &= ~_is_scaling(graph, factors)
    is_read = (ops == ca.OP_INPUT) & ~is_shared
    # A shared number that is used as any other value is a sum of one term.
    spread = np.union1d(graph.operands[is_plain | is_output], sources)
    spread = spread[(spread >= 0) & (factors[spread] >= 0)]
    is_sum[spread] = True
    owners, sources = np.append(owners, spread), np.append(sources, np.full(len(spread), -1))
    weights = np.append(weights, 2 * factors[spread])

    lengths = np.bincount(owners, minlength=count)
    lengths = np.where(lengths >= 2 * UNROLLED, -(-lengths // UNROLLED) * UNROLLED, lengths)
    plain = np.flatnonzero(is_plain)
    depths = _depths(count, np.append(owners, np.repeat(plain, 2)), np.append(sources, graph.operands[plain]))
    kinds = np.where(is_sum, np.where(lengths >= 2 * UNROLLED, LONG_SUM, SUM), np.where(is_read, READ, ops))
    extras = np.where(is_read, graph.arguments[:, 0], lengths)
    keys = np.column_stack([depths, kinds, extras])
    order = np.flatnonzero(is_sum | is_plain | is_read)
    order = order[np.lexsort(keys[order].T[::-1])]
    slots = np.full(count + 1, ONE)  # the last is that of -1
    slots[order] = 2 + np.arange(len(order))
    changes = np.diff(keys[order], axis=0, prepend=-1, append=-1).any(axis=1)
    cuts = np.flatnonzero(changes) if len(order) else order
    loops = [(kinds[order[first]], first + 2, last + 2, extras[order[first]]) for first, last in pairwise(cuts)]

    starts = np.zeros(count, dtype=int)
    starts[order] = np.cumsum(lengths[order]) - lengths[order]
    by_owner = np.argsort(owners, kind="stable")
    ranks = np.arange(len(owners)) - np.searchsorted(owners[by_owner], owners[by_owner])
    terms = np.zeros((lengths[order].sum(), 2), dtype=int)  # what pads a long sum is 1 times 0
    terms[starts[owners[by_owner]] + ranks] = np.column_stack([slots[sources], weights])[by_owner]
    operands = slots[graph.operands]
    operands[:, 0] = np.where(is_sum, starts, np.where(is_read, graph.arguments[:, 1], operands[:, 0]))

    cells = [*map(function.nnz_in, range(function.n_in())), *map(function.nnz_out, range(function.n_out()))]
    ends = np.cumsum([0, *cells])
    nodes_of = np.full(ends[-1], NOTHING)
    nodes_of[ends[graph.arguments[is_read, 0]] + graph.arguments[is_read, 1]] = slots[:-1][is_read]
    written = ends[function.n_in() + graph.arguments[is_output, 0]] + graph.arguments[is_output, 1]
    nodes_of[written] = slots[graph.operands[is_output, 0]]
    numbers = np.concatenate([[0.0, 1.0], graph.constants, np.zeros(sum(sizes))])
    return Tape(
        loops=_table(np.reshape(loops, (-1, 4))),
        operands=_table(np.vstack([np.zeros((2, 2)), operands[order]])),
        terms=_table(terms),
        pool=np.column_stack([numbers, -numbers]).ravel(),
        pooled=_table(np.column_stack([firsts[:-1], firsts[1:]])),
        nodes_of=_table(nodes_of),
        ends=_table(ends),
    )


def _table(numbers: ArrayLike) -> Table:
    return np.ascontiguousarray(numbers, np.int32)


def loops_of(tape: Tape, derivative: Derivative | None) -> Table:
    """All that the machine does in one row. A derivative in reverse runs the loops forwards, and then backwards."""
    inputs = len(tape.pooled)
    ends = tape.ends.tolist()
    loops = [(POOL, first, last, place) for place, (first, last) in enumerate(tape.pooled.tolist())]
    loops += tape.loops.tolist()
    if derivative is None or not derivative.reverse:
        loops += [(WRITE, ends[place], ends[place + 1], place) for place in range(inputs, len(ends) - 1)]
    else:
        seeds = range(inputs, inputs + derivative.outputs)
        loops += [(CLEAR, 0, len(tape.operands), 0), *((SEED, ends[k], ends[k + 1], k) for k in seeds)]
        loops += [(kind + BACKWARDS, *rest) for kind, *rest in tape.loops.tolist()[::-1] if kind != READ]
        loops += [(WRITE_BAR, ends[k], ends[k + 1], place) for place, k in enumerate(derivative.inputs, seeds.stop)]
    return np.array([loop for loop in loops if loop[1] < loop[2]] or [(CLEAR, 0, 1, 0)], dtype=np.int32)


def _graph_of(function: ca.Function) -> _Graph:
    count = function.n_instructions()
    ops = np.fromiter(map(function.instruction_id, range(count)), int, count)
    reads, writes = (
        np.array([(*slots, -1, -1)[:2] for slots in map(which, range(count))], dtype=int).reshape(-1, 2)
        for which in (function.instruction_input, function.instruction_output)
    )
    constants = np.array([function.instruction_constant(k) for k in np.flatnonzero(ops == ca.OP_CONST).tolist()])
    arguments = np.where((ops == ca.OP_INPUT)[:, None], reads, writes)
    reads[np.isin(ops, (ca.OP_INPUT, ca.OP_CONST))] = -1
    # CasADi uses its slots again and again, so an operand comes from the last instruction to have written its slot.
    makers = np.flatnonzero(ops != ca.OP_OUTPUT)
    stamps = np.sort(writes[makers, 0] * count + makers)
    latest = stamps[np.searchsorted(stamps, reads * count + np.arange(count)[:, None]) - 1] % count if count else reads
    return _Graph(ops, np.where(reads >= 0, latest, -1), arguments, constants)


def _is_scaling(graph: _Graph, factors: Indices) -> Flags:
    """Which instructions multiply something by a shared number."""
    return np.asarray((graph.ops == ca.OP_MUL) & (factors[graph.operands] >= 0).any(axis=1))


def _sums(graph: _Graph, factors: Indices) -> tuple[Flags, Indices, Indices, Indices]:
    """Which instructions end a sum; and for each term, its sum, what it multiplies (-1 for nothing) and its factor."""
    ops = graph.ops
    operands = graph.operands
    count = len(graph.ops)
    adds = np.isin(ops, (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG))
    scales = _is_scaling(graph, factors)
    users, sides = np.nonzero(operands >= 0)
    used = operands[users, sides]
    negated = (ops[users] == ca.OP_NEG) | ((ops[users] == ca.OP_SUB) & (sides == 1))
    merges = adds[users] & (adds | scales)[used] & (np.bincount(used, minlength=count)[used] == 1)
    # Each part of a sum finds the instruction that ends it, and its own sign there, by pointer jumping.
    roots = np.arange(count)
    flipped = np.zeros(count, dtype=bool)
    roots[used[merges]], flipped[used[merges]] = users[merges], negated[merges]
    while (roots[roots] != roots).any():
        roots, flipped = roots[roots], flipped ^ flipped[roots]
    bare = adds[users] & ~merges
    products = np.flatnonzero(scales)
    first_is_factor = factors[operands[products, 0]] >= 0
    factor, other = (operands[products, side.astype(int)] for side in (~first_is_factor, first_is_factor))
    is_number = factors[used[bare]] >= 0
    owners = np.append(roots[users[bare]], roots[products])
    sources = np.append(np.where(is_number, -1, used[bare]), other)
    weights = 2 * np.append(np.where(is_number, factors[used[bare]], 1), factors[factor])
    weights += np.append(flipped[users[bare]] ^ negated[bare], flipped[products])
    return (adds | scales) & (roots == np.arange(count)), owners, sources, weights


def _depths(count: int, users: Indices, used: Indices) -> Indices:
    """The length of the longest path to each node, found a level at a time (Kahn 1962)."""
    users, used = users[used >= 0], used[used >= 0]
    users = users[np.argsort(used, kind="stable")]
    ends = np.append(0, np.cumsum(np.bincount(used, minlength=count)))
    waiting = np.bincount(users, minlength=count)
    depths = np.zeros(count, dtype=int)
    level = np.flatnonzero(waiting == 0)
    depth = 0
    while len(level):
        depths[level] = depth
        lengths = ends[level + 1] - ends[level]
        edges = np.arange(lengths.sum()) + np.repeat(ends[level] - np.cumsum(lengths) + lengths, lengths)
        reached, times = np.unique(users[edges], return_counts=True)
        waiting[reached] -= times
        level = reached[waiting[reached] == 0]
        depth += 1
    return depths
