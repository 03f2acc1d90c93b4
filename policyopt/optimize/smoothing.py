"""Round the corners of min, max and abs, on which Newton's method would bounce."""

import casadi as ca
import numpy as np

from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.expressions.replay import as_usual, entries, instructions, replay
from policyopt.problem.graph import column, evaluate_rows

_CORNERS = (ca.OP_FMIN, ca.OP_FMAX, ca.OP_FABS)


class Corners:
    """Only a corner that some run has turned is rounded. So a guard such as max(I, 0) never moves a tiny number."""

    def __init__(self, function: ca.Function, softness: int) -> None:
        """`softness` is the place of the argument by which overflow() rounds its own corner."""
        self._function, self._arguments = function, function.sx_in()
        self._softness = self._arguments[softness]
        self._distances: ca.Function | None = None
        self._sizes = np.empty(0)
        self._nearest = np.inf  # to a turned corner that the run last observed stays for a while, as a share
        if any(op in _CORNERS for op, _, _ in instructions(function)):
            distances: list[Symbolic] = []
            self._replay(None, distances)
            self._distances = ca.Function("distances", self._arguments, [column(distances)])
            self._sizes = np.zeros(len(distances))

    @property
    def any_turned(self) -> bool:
        return bool(self._sizes.any())

    def ridden(self, softness: float) -> bool:
        """That run was found with corners ten times as round, and a steep penalty holds it several widths away."""
        return bool(self._nearest < np.clip(100 * softness, 2e-3, 2e-2))

    def observe(self, *arguments: Array) -> None:
        """Take note of the corners that these rows of arguments turn, and how far they go to either side."""
        if self._distances is not None:
            distances = np.nan_to_num(evaluate_rows(self._distances, *arguments), posinf=0, neginf=0)
            near = np.quantile(np.abs(distances), 0.03, axis=0)[self._sizes > 0] / self._sizes[self._sizes > 0]
            self._nearest = near.min(initial=np.inf)
            above, below = distances.max(axis=0), -distances.min(axis=0)
            turned = np.minimum(above, below) > 1e-7 * np.maximum(above, below)
            size = np.abs(distances).mean(axis=0)
            self._sizes = np.where(turned & (self._sizes == 0), size, self._sizes)

    def rounded(self, softness: float) -> ca.Function:
        if not self.any_turned:
            return self._function
        return ca.Function("rounded", self._arguments, [column(self._replay(softness * self._sizes, []))])

    def _replay(self, widths: Array | None, distances: list[Symbolic]) -> list[Symbolic]:
        def operate(op: int, a: Symbolic, *others: Symbolic) -> Symbolic:
            exact = as_usual(op, a, *others)
            if op not in _CORNERS or ca.depends_on(exact, self._softness):
                return exact
            distances.append(a - others[0] if others else 2 * a)
            width = 0.0 if widths is None else widths[len(distances) - 1]
            if not width:
                return exact
            # Softplus: smooth to every order, and exact to rounding a few dozen widths from the corner.
            bulge = width * ca.log(1 + ca.exp(-ca.fabs(distances[-1]) / width))
            return exact - bulge if op == ca.OP_FMIN else exact + bulge

        return replay(self._function, [entries(part) for part in self._arguments], ca.SX, operate)
