"""From decisions to the controls that each step sees.

A step sees each control as a straight line, given by its values at the two Gauss points. Fixed knots lie on the
mesh, so there the line is exact. A knot whose time is a decision may fall inside a step: the step then takes the
least-squares line through the true path, which keeps the gradient in that time continuous.
"""

from dataclasses import replace

import casadi as ca
import numpy as np
from scipy import sparse

from policyopt.integrators.mesh import GAUSS, Mesh, StepData
from policyopt.integrators.switches import Switch
from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.controls.channels import Controls
from policyopt.problem.controls.feedback import Feedback
from policyopt.problem.controls.policy import Knots, Rule, sample
from policyopt.problem.controls.shapes import Free, Given
from policyopt.problem.expressions.replay import entries
from policyopt.problem.graph import column

SHORTEST_RISE = 1e-6
"""As a share of a step. A jump is taken as a rise this short."""


class StepInputs:
    """`matrix @ knots(z)` gives the `symbols` of every step. `at_gauss` is the controls and tables in their terms."""

    def __init__(self, controls: Controls, tables: list[Knots], mesh: Mesh, data: StepData) -> None:
        self._mesh, self._start, self._length = mesh, data.add(mesh.edges[:-1]), data.add(mesh.lengths)
        self._knots: list[Symbolic] = []
        self._symbols: list[Symbolic] = []
        self._entries: list[tuple[Array, Array]] = []  # for each symbol and step: two knots, and their weights
        self.switches: dict[str, Switch] = {}
        z = ca.SX.sym("z", controls.size)
        gauss_times = [mesh.edges[:-1] + point * mesh.lengths for point in mesh.points[1:-1]]
        lines, shares = [], entries(z)
        for channel, part in controls.parts():
            own = shares[part]
            times, values = channel.shape.knots(own)
            if isinstance(channel.shape, Feedback):
                lines.append(self._ruled(channel.column, channel.shape.rule(own)))
            elif not isinstance(channel.shape, Free | Given):
                lines.append(self._moving(times, values))
            elif channel.shape.size:
                lines.append(self._fixed(np.array(times), values, gauss_times))
            else:
                lines.append([data.add(sample((np.array(times), np.array(values)), at)) for at in gauss_times])
        lines += [[data.add(sample(table, at)) for at in gauss_times] for table in tables]
        self.at_gauss = [column([line[point] for line in lines]) for point in range(2)]
        self.symbols = column(self._symbols)
        self.knots = ca.Function("knots", [z], [column(self._knots)])
        columns, weights = np.reshape(self._entries, (-1, 2, mesh.steps, 2)).transpose(1, 2, 0, 3).reshape(2, -1)
        shape = (mesh.steps * len(self._symbols), len(self._knots))
        self.matrix = sparse.csr_array((weights, (np.arange(len(weights)) // 2, columns.astype(int))), shape=shape)
        self.matrix.eliminate_zeros()

    def _symbol(self, first_knot: int, places: Array) -> Symbolic:
        """A step input that lies, in each step, at a fractional place among the knots from `first_knot` on."""
        low = np.floor(places).astype(int)
        pairs = np.minimum(first_knot + np.column_stack([low, low + 1]), len(self._knots) - 1)
        self._entries.append((pairs, np.column_stack([1 - (places - low), places - low])))
        self._symbols.append(ca.SX.sym("v"))
        return self._symbols[-1]

    def _fixed(self, times: Array, values: list[Symbolic], gauss_times: list[Array]) -> list[Symbolic]:
        first = len(self._knots)
        self._knots += values
        places = [sample((times, np.arange(len(times), dtype=float)), at) for at in gauss_times]
        return [self._symbol(first, places[0])] * 2 if self._mesh.draft else [self._symbol(first, at) for at in places]

    def _throughout(self, value: Symbolic) -> Symbolic:
        if ca.SX(value).is_constant():
            return ca.SX(value)
        self._knots.append(value)
        return self._symbol(len(self._knots) - 1, np.zeros(self._mesh.steps))

    def _moving(self, times: list[Symbolic], values: list[Symbolic]) -> list[Symbolic]:
        """The first value, plus a rise between each pair of knots."""
        mean, moment = self._throughout(values[0]), 0.0
        for k in range(len(times) - 1):
            height = ca.SX(values[k + 1] - values[k])
            if not height.is_zero():
                begin = (self._throughout(times[k]) - self._start) / self._length
                span = self._throughout(times[k + 1] - times[k]) / self._length + SHORTEST_RISE
                height, (rise_mean, rise_moment) = self._throughout(height), _rise(begin, span)
                mean, moment = mean + height * rise_mean, moment + height * rise_moment
        return [mean] * 2 if self._mesh.draft else _at_gauss(mean, moment)

    def _ruled(self, name: str, rule: Rule) -> list[Symbolic]:
        keys = {key: self._throughout(value) for key, value in vars(rule).items() if value is not None}
        switch = self.switches[name] = Switch(
            replace(rule, **keys),
            self._start,
            self._length,
            lambda time: _rise((time - self._start) / self._length, SHORTEST_RISE),
        )
        return _at_gauss(switch.mean, switch.moment)


def _at_gauss(mean: Symbolic, moment: Symbolic) -> list[Symbolic]:
    return [mean + 12 * moment * (point - 0.5) for point in GAUSS]


def _rise(begin: Symbolic, span: Symbolic) -> tuple[Symbolic, Symbolic]:
    """The mean over [0, 1], and the moment about 1/2, of a path that climbs from 0 at `begin` to 1 over `span`."""
    p, q = (ca.fmin(ca.fmax(time, 0), 1) for time in (begin, begin + span))
    at_p, at_q = (p - begin) / span, (q - begin) / span
    mean = (q - p) * (at_p + at_q) / 2 + 1 - q
    first_moment = (q - p) * (at_p * (2 * p + q) + at_q * (p + 2 * q)) / 6 + (1 - q * q) / 2
    return mean, first_moment - mean / 2
