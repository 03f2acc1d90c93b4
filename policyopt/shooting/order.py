"""The order of a policy's jumps.

The cost is smooth in the switching times for as long as their order holds. It has a kink where a jump meets another
that it interacts with, or a time at which the problem itself jumps. Optima often lie on such kinks, as where one
measure gives way to another. So the local solvers treat the order as constraints, and change it between their steps.
"""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from policyopt.integrators.functions_of_controls import FunctionsOfControls
from policyopt.integrators.inputs import changes_of
from policyopt.problem.arrays import Array, Flags, Indices
from policyopt.problem.controls.channels import Controls
from policyopt.problem.expressions.replay import entries
from policyopt.problem.symbolic import Buffered, column

TIED = 1e-8  # as a share of the run: jumps this near are at one moment
ORDER_GAP = 1e-12  # as a share of the run: the gap that is left between tied jumps, to settle their order
MAX_JUMPS = 400  # with more, their order is not tracked


@dataclass(frozen=True, eq=False)
class Neighbours:
    """Pairs of jumps that follow one another, and give the cost a kink where they meet."""

    earlier: Indices
    later: Indices
    gaps: Array  # as shares of the run
    jacobian: Array  # the Jacobian of the gaps in a program's variables
    may_cross: Flags  # those of one channel may not

    @classmethod
    def none(cls, variables: int) -> "Neighbours":
        nobody = np.empty(0, dtype=int)
        return cls(nobody, nobody, np.empty(0), np.empty((0, variables)), np.empty(0, dtype=bool))

    @property
    def tied(self) -> Flags:
        return self.gaps < TIED

    def only(self, kept: Flags) -> "Neighbours":
        """Some of the pairs."""
        return Neighbours(*(part[kept] for part in vars(self).values()))


class JumpOrder:
    """Tracks the order of the jumps. Those whose times are decisions are numbered first, and then the fixed ones."""

    def __init__(self, controls: Controls, functions: FunctionsOfControls | None, fixed: Array) -> None:
        z = ca.SX.sym("z", controls.size)
        shares = entries(z)
        run = self._run = controls.horizon - controls.begin
        self.fixed_times = fixed[(fixed > controls.begin) & (fixed < controls.horizon)]
        owners, times, heights = [], [], []
        for place, (channel, part) in enumerate(controls.parts()):
            shape = channel.shape
            if shape.size and shape.fixed_times is None and shape.smooth and not shape.rule(shares[part]):
                for time, span, height in changes_of(*shape.knots(shares[part])):
                    if span.is_zero():
                        owners.append(place)
                        times.append(time / run)
                        heights.append(height / (channel.span or 1.0))
        self.count = len(times) if len(times) <= MAX_JUMPS else 0
        if not self.count:
            return
        self._decisions = controls.size
        self._fixed = self.fixed_times / run
        jacobian = ca.jacobian(column(times), z)
        self._cells = jacobian.sparsity().get_triplet()
        self._function = Buffered(ca.Function("jumps", [z], [column([*times, *heights, *jacobian.nonzeros()])]))
        self._owners = np.append(owners, np.full(len(self._fixed), len(controls.channels)))
        self._interacts = np.zeros((len(controls.channels) + 1,) * 2, dtype=bool)
        self._interacts[-1, :-1] = self._interacts[:-1, -1] = True
        if functions:
            places = [controls.columns.index(name) for name in functions.columns]
            self._interacts[np.ix_(places, places)] = functions.interacts
        np.fill_diagonal(self._interacts, False)

    def times(self, x: Array) -> Array:
        """The times of the jumps that move, leaving out those of zero height."""
        if not self.count:
            return np.empty(0)
        times, heights, _ = self._at(x)
        return np.asarray(times[: self.count][heights != 0] * self._run)

    def neighbours(self, x: Array) -> Neighbours:
        """Each jump with the next of its own channel, and with the nearest on each side that it interacts with."""
        if not self.count:
            return Neighbours.none(len(x))
        times, heights, jacobian = self._at(x)
        order = np.argsort(times, kind="stable")
        is_real = np.append(np.abs(heights) > 1e-6, np.ones(len(self._fixed), dtype=bool))[order]
        own = np.flatnonzero(np.diff(self._owners[: self.count]) == 0)
        pairs = [np.column_stack([own, own + 1])]
        meets = np.triu(self._interacts[np.ix_(self._owners[order], self._owners[order])] & np.outer(is_real, is_real))
        first, last = np.flatnonzero(meets.any(axis=1)), np.flatnonzero(meets.any(axis=0))
        pairs.append(order[np.column_stack([first, meets[first].argmax(axis=1)])])
        pairs.append(order[np.column_stack([len(order) - 1 - meets[::-1, last].argmax(axis=0), last])])
        earlier, later = np.unique(np.vstack(pairs), axis=0).T
        gaps = np.maximum(times[later] - times[earlier], 0)
        found = Neighbours(
            earlier, later, gaps, jacobian[later] - jacobian[earlier], self._owners[earlier] != self._owners[later]
        )
        return found.only(np.count_nonzero(found.jacobian, axis=1) > 0)

    def is_near_a_kink(self, x: Array, step: float) -> bool:
        """Whether such a step in one variable could make two jumps change places."""
        pairs = self.neighbours(x)
        return bool((pairs.may_cross & (pairs.gaps < step * np.abs(pairs.jacobian).max(axis=1, initial=0))).any())

    def swapped(self, x: Array, pairs: Neighbours, lower: Array, upper: Array) -> Array:
        """The nearest point at which these pairs are tied, and have changed places if they may."""
        x = x.copy()
        free = (x > lower) & (x < upper)
        if len(pairs.gaps) and free.any():
            for _ in range(2):  # Newton steps, since the times may not be linear in the decisions
                times, _heights, jacobian = self._at(x)
                misses = np.where(pairs.may_cross, -ORDER_GAP, ORDER_GAP) - (times[pairs.later] - times[pairs.earlier])
                of_gaps = jacobian[pairs.later] - jacobian[pairs.earlier]
                x[free] += np.linalg.lstsq(of_gaps[:, free], misses, rcond=1e-9)[0]
        return np.asarray(np.clip(x, lower, upper))

    def _at(self, x: Array) -> tuple[Array, Array, Array]:
        """The times, the heights of those that move, and the times' Jacobian."""
        times, heights, cells = np.split(self._function.at(x[: self._decisions]), [self.count, 2 * self.count])
        jacobian = np.zeros((len(self._owners), len(x)))
        jacobian[self._cells] = cells
        return np.append(times, self._fixed), heights, jacobian
