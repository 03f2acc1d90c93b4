"""From decisions to the controls that each step sees, and the gradient back.

A step sees each control as a straight line: the least-squares line through the true path, given by its mean and its
slope across the step. Fixed knots lie on the mesh, so there the line is exact. A knot whose time is a decision may
fall inside a step, and the line then keeps the gradient in that time continuous. `jumps` handles the jumps.

All this happens outside the compiled step, which is therefore the same for every shape and every grid.
"""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from policyopt.codegen.jit import LANES
from policyopt.integrators.functions_of_controls import FunctionsOfControls
from policyopt.integrators.jumps import JumpLayout, Jumps
from policyopt.integrators.lanes import InLanes
from policyopt.integrators.mesh import Mesh
from policyopt.integrators.staircase import Staircase
from policyopt.integrators.switches import NEVER
from policyopt.problem.arrays import Array, Indices, Symbolic
from policyopt.problem.controls.channels import Controls
from policyopt.problem.controls.policy import Knots, sample
from policyopt.problem.controls.shape import least
from policyopt.problem.expressions.replay import entries
from policyopt.problem.symbolic import column

SHORTEST_RISE = 1e-6
"""A share of a step that is added to every ramp's length, to avoid a division by zero."""


def line_weights(times: Array, mesh: Mesh) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The weights on a path's values at these fixed times that give each step's mean, and those that give its slope."""
    cuts = np.union1d(mesh.edges, times[(times > mesh.edges[0]) & (times < mesh.edges[-1])])
    at = (cuts[:-1, None] + np.diff(cuts)[:, None] * (0.5 + np.array([-1, 1]) / 12**0.5)).ravel()
    steps = np.repeat(np.searchsorted(mesh.edges, cuts[:-1], side="right") - 1, 2)
    share = np.repeat(np.diff(cuts), 2) / 2 / mesh.lengths[steps]
    places = sample((times, np.arange(len(times), dtype=float)), at)
    low = np.floor(places).astype(int)
    columns = np.minimum(np.append(low, low + 1), len(times) - 1)
    between = np.append(1 - (places - low), places - low)
    arms = 12 * (at - mesh.at(0.5)[steps]) / mesh.lengths[steps]
    mean, slope = (
        sparse.csr_array((np.tile(weights, 2) * between, (np.tile(steps, 2), columns)), (mesh.steps, len(times)))
        for weights in (share, share * arms)
    )
    return mean, slope


def known_line(path: Knots, mesh: Mesh) -> tuple[Array, Array]:
    """Each step's mean and slope of a path that is known in advance."""
    times, values = path
    mean, slope = (weights @ (values - values[0]) for weights in line_weights(times, mesh))
    return values[0] + mean, np.where(np.abs(slope) > 1e-10 * np.abs(values).max(), slope, 0.0)


@dataclass(frozen=True, eq=False)
class Filled:
    """The record of one `StepInputs.fill`, with what its gradient needs."""

    z: Array
    rises: "_Rises | None" = None
    jumps: Jumps | None = None


class StepInputs:
    """The map from decisions to each step's inputs, for `LANES` policies at a time.

    `columns` gives the places among a step's inputs of each channel that has decisions. They hold its mean and any
    slope, or its rule's level, thresholds and duration. The later inputs hold the effect of jumps within their own
    step: `within` on each channel that the functions of the controls depend on, and `of_functions` on each function.
    """

    def __init__(
        self,
        controls: Controls,
        mesh: Mesh,
        slopes: bool,
        functions: FunctionsOfControls | None = None,
        kept: Collection[str] = (),
    ) -> None:
        """The channels that are `kept` have inputs even if they have no decisions."""
        self._mesh = mesh
        terms = self._terms = 2 if slopes else 1
        self.functions = functions
        self.columns: dict[str, list[int]] = {}
        z = ca.SX.sym("z", controls.size)
        shares = entries(z)
        layout = _Layout(mesh, terms)
        for channel, part in (pair for pair in controls.parts() if pair[0].shape.size or pair[0].column in kept):
            shape = channel.shape
            first = layout.width
            if rule := shape.rule(shares[part]):
                for value in (rule.level, rule.on, 0.0 if rule.off is None else rule.off, least(rule.duration, NEVER)):
                    layout.add_constant(value)
            elif (fixed := shape.fixed_times) is not None:
                layout.add_fixed(fixed, shape.knots(shares[part])[1])
            else:
                layout.add_moving(channel.column, *shape.knots(shares[part]))
            self.columns[channel.column] = list(range(first, layout.width))
        taken = functions.columns if functions else []
        self._lines = layout.width
        self.width = layout.width + terms * (len(taken) + (functions.count if functions else 0))
        others = np.arange(layout.width, self.width).reshape(-1, terms).tolist()
        self.within: dict[str, list[int]] = dict(zip(taken, others, strict=False))
        self.of_functions: list[list[int]] = others[len(taken) :]

        knots, rises, jumps = layout.knots, layout.rises, layout.jumps
        self._matrix = _assemble(layout.blocks, mesh.steps, self._lines, len(knots))
        self._rise_inputs = np.array([rise.input for rise in rises], dtype=int)
        self._jumps = self._jump_layout([jump.channel for jump in jumps]) if jumps else None
        self._ends = np.cumsum([len(knots), 3 * len(rises)])
        of_rises = [rise.begin for rise in rises] + [rise.span for rise in rises] + [rise.height for rise in rises]
        of_jumps = [jump.time for jump in jumps] + [jump.height for jump in jumps]
        self._parts: _Map | None = _Map(z, column([*knots, *of_rises, *of_jumps]))
        self._offset = np.zeros((1, 1))
        if (affine := self._parts.affine) and not (rises or jumps):  # the two linear maps then make one
            self._offset = np.repeat(self._matrix @ affine.offset, LANES, axis=1)
            self._matrix = self._matrix @ affine.matrix
            self._parts = None
        self._leading: dict[int, sparse.csr_array] = {mesh.steps: self._matrix}  # its rows for the first so many steps
        self._transposed: dict[int, sparse.csr_array] = {}  # the transposes of those

    def _jump_layout(self, of_jumps: list[str]) -> JumpLayout:
        names = list(dict.fromkeys([*self.within, *of_jumps]))
        within = [self.within.get(name, self.columns[name]) for name in names] + self.of_functions
        if self.functions:
            _ = self.functions.kernels  # compiled once here, and not by each worker
        return JumpLayout(
            channels=np.array([names.index(name) for name in of_jumps]),
            levels=np.array([self.columns[name][0] for name in names]),
            within=np.array([places[0] for places in within]),
            terms=self._terms,
            functions=self.functions,
        )

    def for_other(self, controls: Controls) -> "StepInputs":
        """The same inputs from other shapes. The channels that have decisions must be among these."""
        return StepInputs(controls, self._mesh, self._terms > 1, self.functions, self.columns)

    def fill(self, z: Array, smoothing: Array, inputs: Array, earlier: Filled | None) -> Filled:
        """Write the inputs of the first few steps, of shape (steps, width, LANES), over those of an earlier fill."""
        steps = len(inputs)
        lines = inputs[:, : self._lines]
        if earlier and earlier.jumps:
            cut, lanes = earlier.jumps.cut
            inputs[cut, self._lines :, lanes] = 0
        if self._parts is None:
            offset = self._offset[: steps * self._lines].reshape(lines.shape)
            np.add((self._first_rows(steps) @ z).reshape(lines.shape), offset, out=lines)
            return Filled(z)
        knots, of_rises, of_jumps = np.split(self._parts(z), self._ends)
        lines[:] = (self._first_rows(steps) @ knots).reshape(lines.shape)
        edges = self._mesh.edges[: steps + 1]
        rises = jumps = None
        if len(of_rises):
            rises = _Rises(edges, self._rise_inputs, *of_rises.reshape(3, -1, LANES))
            rises.add_to(inputs, self._terms)
        if self._jumps:
            times, heights = of_jumps.reshape(2, -1, LANES)
            jumps = Jumps(self._jumps, edges, times, heights, smoothing)
            jumps.add_to(inputs)
        return Filled(z, rises, jumps)

    def gradient(self, filled: Filled, inputs_bar: Array, last: int) -> Array:
        """The gradient in the decisions, from that in the inputs before step `last`. It overwrites later ones."""
        of_jumps = filled.jumps.gradient(inputs_bar[:last]) if filled.jumps else []
        steps = min(1 << (last - 1).bit_length(), len(inputs_bar))
        lines_bar = inputs_bar[:, : self._lines]
        lines_bar[last : None if filled.rises else steps] = 0
        of_rises = filled.rises.gradient(lines_bar, self._terms) if filled.rises else []
        if steps not in self._transposed:
            self._transposed[steps] = self._first_rows(steps).T.tocsr()
        knots_bar = self._transposed[steps] @ lines_bar[:steps].reshape(-1, LANES)
        if self._parts is None:
            return np.asarray(knots_bar)
        return self._parts.gradient(filled.z, np.vstack([knots_bar, *of_rises, *of_jumps]))

    def _first_rows(self, steps: int) -> sparse.csr_array:
        if steps not in self._leading:
            self._leading[steps] = self._matrix[: steps * self._lines]
        return self._leading[steps]


class _Rise(NamedTuple):
    input: int
    begin: Symbolic
    span: Symbolic
    height: Symbolic


class _Jump(NamedTuple):
    channel: str
    time: Symbolic
    height: Symbolic


class _Affine(NamedTuple):
    matrix: sparse.csr_array
    transposed: sparse.csr_array
    offset: Array


class _Layout:
    """Collects the inputs in turn. Each is a weighted sum of knots, plus any rises and jumps."""

    def __init__(self, mesh: Mesh, terms: int) -> None:
        self._mesh = mesh
        self._terms = terms
        self._throughout = sparse.csr_array(np.ones((mesh.steps, 1)))
        self.width = 0
        self.knots: list[Symbolic] = []
        self.blocks: list[tuple[int, int, sparse.csr_array]] = []  # an input, its first knot, and its weights on those
        self.rises: list[_Rise] = []
        self.jumps: list[_Jump] = []

    def add_constant(self, value: Symbolic) -> None:
        self.blocks.append((self.width, len(self.knots), self._throughout))
        self.knots.append(value)
        self.width += 1

    def add_fixed(self, times: Array, values: list[Symbolic]) -> None:
        for weights in line_weights(times, self._mesh)[: self._terms]:
            self.blocks.append((self.width, len(self.knots), weights))
            self.width += 1
        self.knots += values

    def add_moving(self, name: str, times: list[Symbolic], values: list[Symbolic]) -> None:
        """Add a channel's path whose knots move."""
        for begin, span, height in changes_of(times, values):
            if span.is_zero():
                self.jumps.append(_Jump(name, begin, height))
            else:
                self.rises.append(_Rise(self.width, begin, span, height))
        self.add_constant(values[0])
        self.width += self._terms - 1


def changes_of(times: list[Symbolic], values: list[Symbolic]) -> list[tuple[Symbolic, Symbolic, Symbolic]]:
    """When each change of a path begins, how long it takes, and how far it rises."""
    changes = [(times[k], times[k + 1] - times[k], values[k + 1] - values[k]) for k in range(len(times) - 1)]
    return [(ca.SX(begin), ca.SX(span), ca.SX(rise)) for begin, span, rise in changes if not ca.SX(rise).is_zero()]


class _Map:
    """Expressions in the decisions, with their gradient. Most are affine, and are then one sparse product."""

    def __init__(self, z: Symbolic, expressions: Symbolic) -> None:
        jacobian = ca.jacobian(expressions, z) if ca.is_linear(expressions, z) else None
        self.affine: _Affine | None = None
        if jacobian is not None and jacobian.is_constant() and _is_smooth(expressions, z):
            matrix = sparse.csr_array(ca.evalf(jacobian).sparse())
            self.affine = _Affine(matrix, matrix.T.tocsr(), ca.Function("offset", [z], [expressions])(0).full())
            return
        weights = ca.SX.sym("weights", expressions.numel())
        self._forward = InLanes([z], expressions)
        self._back = InLanes([z, weights], ca.gradient(ca.dot(weights, expressions), z))

    def __call__(self, z: Array) -> Array:
        return self._forward(z) if self.affine is None else np.asarray(self.affine.matrix @ z + self.affine.offset)

    def gradient(self, z: Array, weights: Array) -> Array:
        return self._back(z, weights) if self.affine is None else np.asarray(self.affine.transposed @ weights)


def _is_smooth(expressions: Symbolic, z: Symbolic) -> bool:
    """Whether the Jacobian accounts for all the change in the expressions. It misses that of a rounded value."""
    at = ca.Function("at", [z], [expressions, ca.mtimes(ca.jacobian(expressions, z), z)])
    (first, _), (last, rise) = at(0), at(1)
    return bool(np.allclose((last - first).full(), rise.full()))


class _Rises:
    """Linear ramps, each with a `begin`, a `span` and a `height`. Arrays have a row for each, and a column by lane.

    Each adds its whole height to the steps after it, and part of it to the steps that it overlaps.
    """

    def __init__(self, edges: Array, inputs: Indices, begin: Array, span: Array, height: Array) -> None:
        self._shape = begin.shape
        self._inputs = np.repeat(inputs, LANES)
        self._lanes = np.tile(np.arange(LANES), len(inputs))
        begin = np.nan_to_num(begin).ravel()
        span = np.maximum(np.nan_to_num(span), 0).ravel()
        self._height = height.ravel()
        steps = len(edges) - 1
        first = np.clip(np.searchsorted(edges, begin, side="right") - 1, 0, steps - 1)
        after = np.clip(np.searchsorted(edges, begin + span, side="right"), first + 1, steps)
        self._afterwards = Staircase(after, self._inputs, self._lanes)
        counts = after - first
        own = self._own = np.repeat(np.arange(len(first)), counts)
        self._steps = np.arange(len(own)) - np.repeat(np.cumsum(counts) - counts - first, counts)
        self._length = np.diff(edges)[self._steps]
        self._begin = (begin[own] - edges[self._steps]) / self._length
        self._span = span[own] / self._length + SHORTEST_RISE
        # The part of each step over which it climbs, from p to q, and how far it has climbed at each.
        self._p = p = np.clip(self._begin, 0, 1)
        self._q = q = np.clip(self._begin + self._span, 0, 1)
        self._at_p = (p - self._begin) / self._span
        self._at_q = (q - self._begin) / self._span
        self._area, self._moment = self._climb()
        mean = self._area + 1 - q
        self._lines = (mean, 12 * (self._moment + (1 - q * q) / 2 - mean / 2))

    def _climb(self) -> tuple[Array, Array]:
        """The integral of the climb from p to q, and that of the climb times the time."""
        p, q, at_p, at_q = self._p, self._q, self._at_p, self._at_q
        return (q - p) * (at_p + at_q) / 2, (q - p) * (at_p * (2 * p + q) + at_q * (p + 2 * q)) / 6

    def add_to(self, inputs: Array, terms: int) -> None:
        own = self._own
        self._afterwards.add_to(inputs, self._height)
        for term, line in enumerate(self._lines[:terms]):
            np.add.at(inputs, (self._steps, self._inputs[own] + term, self._lanes[own]), self._height[own] * line)

    def gradient(self, inputs_bar: Array, terms: int) -> list[Array]:
        """The gradients in each rise's begin, its span and its height."""
        own, p, q = self._own, self._p, self._q
        bars = [inputs_bar[self._steps, self._inputs[own] + term, self._lanes[own]] for term in range(terms)]
        # Within a step, the inputs' gradient weighs the path by a straight line: level + tilt * time.
        tilt = 12 * bars[1] if terms > 1 else 0.0
        level = bars[0] - tilt / 2
        pull = -self._height[own] / (self._span * self._length)
        by_pair = [
            pull * (q - p) * (level + tilt * (p + q) / 2),
            pull * (level * self._area + tilt * self._moment),
            sum(bar * line for bar, line in zip(bars, self._lines, strict=False)),
        ]
        begin, span, height = (np.bincount(own, part, len(self._height)) for part in by_pair)
        parts = begin, span, height + self._afterwards.gradient(inputs_bar)
        return [np.reshape(part, self._shape).astype(float) for part in parts]


def _assemble(blocks: list[tuple[int, int, sparse.csr_array]], steps: int, width: int, knots: int) -> sparse.csr_array:
    """One matrix from the knots to every input of every step."""
    cells = [(block.tocoo(), place, first) for place, first, block in blocks]
    rows = np.concatenate([np.empty(0, dtype=int), *(cell.row * width + place for cell, place, _ in cells)])
    columns = np.concatenate([np.empty(0, dtype=int), *(cell.col + first for cell, _, first in cells)])
    weights = np.concatenate([np.empty(0), *(cell.data for cell, _, _ in cells)])
    kept = np.abs(weights) > 1e-11
    return sparse.csr_array((weights[kept], (rows[kept], columns[kept])), shape=(steps * width, knots))
