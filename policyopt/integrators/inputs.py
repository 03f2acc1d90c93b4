"""From decisions to the controls that each step sees, and the gradient back.

A step sees each control as a straight line: the least-squares line through the true path, given by its mean and its
slope across the step. Fixed knots lie on the mesh, so there the line is exact. A knot whose time is a decision may
fall inside a step, and the line then keeps the gradient in that time continuous.

All this happens outside the compiled step, which is therefore the same for every shape and every grid.
"""

from collections.abc import Collection, Sequence

import casadi as ca
import numpy as np
from scipy import sparse

from policyopt.codegen.jit import LANES
from policyopt.integrators.functions_of_controls import FunctionOfControl
from policyopt.integrators.lanes import InLanes
from policyopt.integrators.mesh import Mesh
from policyopt.integrators.switches import NEVER
from policyopt.problem.arrays import Array, Indices, Symbolic
from policyopt.problem.controls.channels import Controls
from policyopt.problem.controls.policy import Knots, sample
from policyopt.problem.controls.shape import SymbolicKnots, least
from policyopt.problem.expressions.replay import entries
from policyopt.problem.symbolic import column, evaluate_rows

SHORTEST_RISE = 1e-6
"""As a share of a step. A jump is taken as a rise this short."""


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
    mean, slope = (weights @ (path[1] - path[1][0]) for weights in line_weights(path[0], mesh))
    return path[1][0] + mean, np.where(np.abs(slope) > 1e-10 * np.abs(path[1]).max(), slope, 0.0)


class StepInputs:
    """The map from decisions to each step's inputs, for `LANES` policies at a time.

    `columns` has the places among a step's inputs of each channel that has decisions: those of its mean and any slope,
    or those of its rule's level, thresholds and duration. `of_functions` has those of each function of a control:
    whether it is given, and its mean and any slope. It is given where the control is constant between moving jumps.
    """

    def __init__(
        self,
        controls: Controls,
        mesh: Mesh,
        slopes: bool,
        functions: Sequence[FunctionOfControl] = (),
        kept: Collection[str] = (),
    ) -> None:
        """The channels that are `kept` have inputs even if they have no decisions."""
        self._mesh = mesh
        self._terms = 2 if slopes else 1
        self._functions = functions
        self.columns: dict[str, list[int]] = {}
        z, softness = ca.SX.sym("z", controls.size), ca.SX.sym("softness")
        shares = entries(z)
        layout = _Layout(mesh, self._terms)
        jumping: dict[str, SymbolicKnots] = {}
        for channel, part in (pair for pair in controls.parts() if pair[0].shape.size or pair[0].column in kept):
            shape, first = channel.shape, layout.width
            if rule := shape.rule(shares[part]):
                for value in (rule.level, rule.on, 0.0 if rule.off is None else rule.off, least(rule.duration, NEVER)):
                    layout.add_constant(value)
            elif (fixed := shape.fixed_times) is not None:
                layout.add_fixed(fixed, shape.knots(shares[part])[1])
            elif layout.add_moving(*(path := shape.knots(shares[part]))):
                jumping[channel.column] = path
            self.columns[channel.column] = list(range(first, layout.width))
        self.of_functions: list[list[int]] = []
        for one in functions:
            first = layout.width
            if one.column in jumping:
                times, levels = jumping[one.column]
                layout.add_constant(1.0)
                layout.add_moving(times, entries(ca.cse(one.function(column(levels).T, softness).T)))
            layout.width = first + 1 + self._terms
            self.of_functions.append(list(range(first, layout.width)))

        self.width = layout.width
        knots, rises = layout.knots, layout.rises
        self._count = len(knots)
        self._matrix = _assembled(layout.blocks, mesh.steps, self.width, len(knots))
        self._rise_inputs = np.array([rise[0] for rise in rises], dtype=int)
        parts = column([*knots, *(rise[k] for k in (1, 2, 3) for rise in rises)])
        self._softens = bool(ca.depends_on(parts, softness))
        self._parts: _Map | None = _Map(column([z, softness]) if self._softens else z, parts)
        self._offset = np.zeros((1, 1))
        if self._parts.affine is not None and not rises:  # one product then does for both
            self._offset = np.repeat(self._matrix @ self._parts.affine[2], LANES, axis=1)
            self._matrix = self._matrix @ self._parts.affine[0]
            self._parts = None
        self._transposed: dict[int, sparse.csr_array] = {}  # of the matrix's rows for the first so many steps
        self._rises: _Rises | None = None

    def for_other(self, controls: Controls) -> "StepInputs":
        """The same inputs from other shapes. The channels that have decisions must be among these."""
        return StepInputs(controls, self._mesh, self._terms > 1, self._functions, self.columns)

    def fill(self, z: Array, softness: Array, inputs: Array) -> None:
        """Write each step's inputs, of shape (steps, width, LANES), for decisions of shape (size, LANES)."""
        if self._parts is None:
            np.add(self._matrix @ z, self._offset, out=inputs.reshape(-1, LANES))
            return
        parts = self._parts(np.vstack([z, softness]) if self._softens else z)
        inputs[:] = (self._matrix @ parts[: self._count]).reshape(inputs.shape)
        if len(self._rise_inputs):
            self._rises = _Rises(self._mesh, self._rise_inputs, *parts[self._count :].reshape(3, -1, LANES))
            self._rises.add_to(inputs, self._terms)

    def gradient(self, z: Array, softness: Array, inputs_bar: Array, steps: int) -> Array:
        """The gradient in the decisions that were last filled in, from that in the inputs, which is 0 after `steps`."""
        steps = min(1 << (steps - 1).bit_length(), len(inputs_bar))
        if steps not in self._transposed:
            self._transposed[steps] = self._matrix[: steps * self.width].T.tocsr()
        parts_bar = self._transposed[steps] @ inputs_bar[:steps].reshape(-1, LANES)
        if self._rises is not None:
            parts_bar = np.vstack([parts_bar, *self._rises.gradient(inputs_bar, self._terms)])
        if self._parts is None:
            return np.asarray(parts_bar)
        return self._parts.gradient(np.vstack([z, softness]) if self._softens else z, parts_bar)[: len(z)]

    def in_levels(self, inputs: Array, softness: Array, inputs_bar: Array) -> dict[str, Array]:
        """That gradient in each step's level of each channel that has a path, with its functions' share."""
        found = {name: inputs_bar[:, own[0]].copy() for name, own in self.columns.items() if len(own) <= 2}
        for one, (given, mean, *_) in zip(self._functions, self.of_functions, strict=True):
            if inputs[0, given, 0] and one.column in found:
                levels = inputs[:, self.columns[one.column][0]]
                slopes = evaluate_rows(one.slope, levels.ravel(), np.tile(softness, len(levels)))
                found[one.column] += inputs_bar[:, mean] * slopes.reshape(levels.shape)
        return found


class _Layout:
    """Each input in turn, as weights on some knots and as rises."""

    def __init__(self, mesh: Mesh, terms: int) -> None:
        self._mesh = mesh
        self._terms = terms
        self._throughout = sparse.csr_array(np.ones((mesh.steps, 1)))
        self.width = 0
        self.knots: list[Symbolic] = []
        self.blocks: list[tuple[int, int, sparse.csr_array]] = []  # an input, its first knot, and its weights on those
        self.rises: list[tuple[int, Symbolic, Symbolic, Symbolic]] = []  # an input, and a rise's begin, span and height

    def add_constant(self, value: Symbolic) -> None:
        self.blocks.append((self.width, len(self.knots), self._throughout))
        self.knots.append(value)
        self.width += 1

    def add_fixed(self, times: Array, values: list[Symbolic]) -> None:
        for weights in line_weights(times, self._mesh)[: self._terms]:
            self.blocks.append((self.width, len(self.knots), weights))
            self.width += 1
        self.knots += values

    def add_moving(self, times: list[Symbolic], values: list[Symbolic]) -> bool:
        """Add a path whose knots move, and say whether it changes only by jumps."""
        steps = [(times[k], times[k + 1] - times[k], values[k + 1] - values[k]) for k in range(len(times) - 1)]
        steps = [step for step in steps if not ca.SX(step[2]).is_zero()]
        self.rises += [(self.width, *step) for step in steps]
        self.add_constant(values[0])
        self.width += self._terms - 1
        return all(ca.SX(span).is_zero() for _, span, _ in steps)


class _Map:
    """Expressions in the decisions, with their gradient. Most are affine, and are then one sparse product."""

    def __init__(self, z: Symbolic, expressions: Symbolic) -> None:
        slopes = ca.jacobian(expressions, z) if ca.is_linear(expressions, z) else None
        self.affine: tuple[sparse.csr_array, sparse.csr_array, Array] | None = None
        if slopes is not None and slopes.is_constant() and _is_smooth(expressions, z):
            matrix = sparse.csr_array(ca.evalf(slopes).sparse())
            self.affine = matrix, matrix.T.tocsr(), ca.Function("offset", [z], [expressions])(0).full()
            return
        weights = ca.SX.sym("weights", expressions.numel())
        self._forward = InLanes([z], expressions)
        self._back = InLanes([z, weights], ca.gradient(ca.dot(weights, expressions), z))

    def __call__(self, z: Array) -> Array:
        return self._forward(z) if self.affine is None else np.asarray(self.affine[0] @ z + self.affine[2])

    def gradient(self, z: Array, weights: Array) -> Array:
        return self._back(z, weights) if self.affine is None else np.asarray(self.affine[1] @ weights)


def _is_smooth(expressions: Symbolic, z: Symbolic) -> bool:
    """Whether every expression that changes with the decisions has a slope. One that is rounded has none."""
    at = ca.Function("at", [z], [expressions, ca.mtimes(ca.jacobian(expressions, z), z)])
    (first, _), (last, rise) = at(0), at(1)
    return bool(np.allclose((last - first).full(), rise.full()))


class _Rises:
    """Climbs by a `height` from a `begin` over a `span`, with a row for each and a column for each lane.

    Each adds its whole height to the steps after it, and part of it to the steps that it overlaps.
    """

    def __init__(self, mesh: Mesh, inputs: Indices, begin: Array, span: Array, height: Array) -> None:
        self._shape = begin.shape
        self._inputs = np.repeat(inputs, LANES)
        self._lanes = np.tile(np.arange(LANES), len(inputs))
        begin = np.nan_to_num(begin).ravel()
        span = np.maximum(np.nan_to_num(span), 0).ravel()
        self._height = height.ravel()
        first = np.clip(np.searchsorted(mesh.edges, begin, side="right") - 1, 0, mesh.steps - 1)
        self._after = np.clip(np.searchsorted(mesh.edges, begin + span, side="right"), first + 1, mesh.steps)
        counts = self._after - first
        own = self._own = np.repeat(np.arange(len(first)), counts)
        self._steps = np.arange(len(own)) - np.repeat(np.cumsum(counts) - counts - first, counts)
        self._length = mesh.lengths[self._steps]
        self._begin = (begin[own] - mesh.edges[self._steps]) / self._length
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
        columns, places = np.unique(self._inputs, return_inverse=True)
        whole = np.zeros((len(inputs) + 1, len(columns), LANES))
        np.add.at(whole, (self._after, places, self._lanes), self._height)
        inputs[:, columns] += np.cumsum(whole[:-1], axis=0)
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
        columns, places = np.unique(self._inputs, return_inverse=True)
        later = np.zeros((len(inputs_bar) + 1, len(columns), LANES))
        np.cumsum(inputs_bar[::-1, columns], axis=0, out=later[-2::-1])
        return [
            np.reshape(part, self._shape).astype(float)
            for part in (begin, span, height + later[self._after, places, self._lanes])
        ]


def _assembled(blocks: list[tuple[int, int, sparse.csr_array]], steps: int, width: int, knots: int) -> sparse.csr_array:
    """One matrix from the knots to every input of every step."""
    cells = [(block.tocoo(), place, first) for place, first, block in blocks]
    rows = np.concatenate([np.empty(0, dtype=int), *(cell.row * width + place for cell, place, _ in cells)])
    columns = np.concatenate([np.empty(0, dtype=int), *(cell.col + first for cell, _, first in cells)])
    weights = np.concatenate([np.empty(0), *(cell.data for cell, _, _ in cells)])
    kept = np.abs(weights) > 1e-11
    return sparse.csr_array((weights[kept], (rows[kept], columns[kept])), shape=(steps * width, knots))
