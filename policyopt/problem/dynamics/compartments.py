"""The layout of the state, and the expansion of flows into moves between its stages and cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from policyopt.errors import InputError, unknown
from policyopt.problem.arrays import Array, Indices, Symbolic
from policyopt.problem.axes import Axes, cell_count, varying
from policyopt.problem.dynamics.delays import INSTANT, Delay, Lags, trace_lags
from policyopt.problem.expressions.values import Value
from policyopt.problem.section import Section, shown
from policyopt.problem.symbolic import column, sparse_constant

MAX_STAGES = 100
MAX_STATES = 50_000


@dataclass(frozen=True)
class Flow:
    """A flow as it is stated. One from a compartment to itself moves people between labels."""

    key: str
    source: str | None
    target: str | None
    kind: str  # rate, total or delay; or, for an event, amount or share
    amount: Any
    at: Any = None  # an event's time or times
    is_optional: bool = False  # times after the horizon are ignored

    @property
    def amount_key(self) -> str:
        return f"{self.key}.{self.kind}"


@dataclass(frozen=True, eq=False)
class Transition:
    """People moving from one state to another. None stands for the outside world."""

    source: int | None
    target: int | None
    total: Symbolic
    key: str


class States:
    """The layout of the state vector: each compartment's stages, cell by cell, the model's `own` states, and then `N`.

    Expressions see `signals`: the states, followed by the total of each compartment that has stages. Keeping those
    totals as symbols lets the optimiser treat them as linear read-outs of the state.
    """

    def __init__(self, model: Section, axes: Axes, own: dict[str, Axes]) -> None:
        names = list(Section(model["compartments"], model.at("compartments")))
        if not names:
            raise InputError("a model needs at least one compartment", model.at("compartments"))
        staged = model.section("stages")
        for name in staged:
            check_compartment(name, names, staged.at(name))
        self.axes = axes
        self.width = width = cell_count(axes)
        stages = {name: staged.count(name, MAX_STAGES) if name in staged else 1 for name in names}
        self.size = (sum(stages.values()) + 1) * width + sum(map(cell_count, own.values()))
        if self.size > MAX_STATES:
            raise InputError(f"may have at most {MAX_STATES:,} states; got {self.size:,}", model.key)
        self.index: dict[str, Indices] = {}  # a row for each stage, a column for each cell of the axes
        size = 0
        for name, count in stages.items():
            self.index[name] = size + np.arange(count * width).reshape(count, width)
            size += count * width
        self.own: dict[str, Indices] = {}  # each has an equation of its own, and holds no people
        self._own_axes = own
        for name, by in own.items():
            self.own[name] = size + np.arange(cell_count(by))
            size += cell_count(by)
        self.names = [*self.index, *model.section("states")]  # that the user has stated
        self.population = size + np.arange(width)
        self.cell = np.full(self.size, -1)  # of the axes, for each state that holds people
        for index in (*self.index.values(), self.population):
            self.cell[index] = np.arange(width)
        self.infected = tuple(check_compartment(name, names, model.at("infected")) for name in model.items("infected"))

        self.spread = {check_compartment(name, names, model.at("spread")) for name in model.items("spread")}
        rows = [sparse.eye_array(self.size, format="csr")]
        self._totals: dict[str, Indices] = dict(self.own)
        for name, index in self.index.items():
            self._totals[name] = index[0] if len(index) == 1 else self.size + (len(rows) - 1) * width + np.arange(width)
            if len(index) > 1:
                places = (np.tile(np.arange(width), len(index)), index.ravel())
                rows.append(sparse.csr_array((np.ones(index.size), places), shape=(width, self.size)))
        self.readout: sparse.csr_array = sparse.vstack(rows, format="csr")
        self.signals = ca.SX.sym("s", self.readout.shape[0])
        self.add_lags(trace_lags([], 1.0))

    def add_lags(self, lags: Lags) -> None:
        """From here on, the members of a state are the state itself plus `moved @ lags.symbols`."""
        self.lags = lags
        self.moved = self.stoichiometry(lags.through)
        self._members = self.signals + ca.mtimes(sparse_constant(self.readout @ self.moved), lags.symbols)

    def leaving_delay(self, name: str, period: float | None, key: str) -> Symbolic:
        """How many leave a delayed compartment in a unit of time, by cell: the mean over a short interval ahead.

        That is a finite difference of two lags, so it needs nothing more of an integrator than lags do. With a
        `period`, the interval is one period.
        """
        rates = ca.SX.zeros(self.width)
        for lag, delay in enumerate(self.lags.through):
            if delay.source in self.index[name]:
                instant = period or INSTANT * delay.length
                state = self.lags.states[lag]
                length = self.lags.lengths[lag] - instant
                sooner = self.signals[int(state)]
                if length > 0:
                    self.lags = self.lags.with_probe(state, length, key)
                    self.moved = sparse.hstack([self.moved, sparse.csr_array((self.size, 1))], format="csr")
                    sooner = self.lags.symbols[-1]
                rates[int(self.cell[delay.source])] += (sooner - self.lags.symbols[lag]) / instant
        return rates

    def without_lags(self, expression: Symbolic) -> Symbolic:
        """The expression as it stands before anyone has come through a delay."""
        return ca.substitute(expression, self.lags.symbols, ca.SX.zeros(len(self.lags))) if self.lags else expression

    def symbols(self, index: Indices) -> Symbolic:
        """The members of these states."""
        return self._members[index.tolist()]

    def total(self, name: str) -> Symbolic:
        """A compartment's members in all its stages, or one of the model's own states, by cell."""
        return self.symbols(self._totals[name])

    def axes_of(self, name: str) -> Axes:
        """The axes of a compartment, or of one of the model's own states."""
        return self._own_axes.get(name, self.axes)

    def infected_states(self) -> set[int]:
        return {int(state) for name in self.infected for state in self.index[name].ravel()}

    def leaving(self, flow: Flow, amount: Symbolic) -> Symbolic:
        """How many people a flow moves in a unit of time, by band."""
        if flow.source is None or flow.kind == "total":
            return amount
        index = self.index[flow.source]
        return len(index) * amount * self.symbols(index[-1])

    def transitions(self, flow: Flow, value: Value) -> list[Transition]:
        """Expand a flow, whose amount has a value for each cell, or is a matrix.

        A rate drives people through all K stages at K times its value, and they leave from the last, so the mean
        stay and the odds of each exit are those without stages. A total or an event takes from every stage in
        proportion. Those who move between labels keep their stage.
        """
        target = None if flow.target is None else self.index[flow.target][0]
        amount = value.sx
        moves: list[tuple[Indices | None, Indices | None, Symbolic]] = []
        if flow.source is None:
            moves.append((None, target, amount))
        elif flow.source == flow.target:
            moves += self._between_labels(self.index[flow.source], value) if value.is_matrix else []
        else:
            index = self.index[flow.source]
            for stage, here in enumerate(index):
                if flow.kind == "rate":
                    onward = index[stage + 1] if stage + 1 < len(index) else target
                    moves.append((here, onward, len(index) * amount * self.symbols(here)))
                elif flow.kind == "share":
                    moves.append((here, target, amount * self.symbols(here)))
                else:
                    share = self.symbols(here) / (self.total(flow.source) + 1e-100) if len(index) > 1 else 1
                    moves.append((here, target, amount * share))
        return [
            Transition(_at(source, place), _at(onward, place), total, flow.amount_key)
            for source, onward, totals in moves
            for place, total in enumerate(ca.vertsplit(column([totals])))
        ]

    def _between_labels(self, index: Indices, matrix: Value) -> list[tuple[Indices, Indices, Symbolic]]:
        sources, targets, rates = matrix.entries(varying(self.axes))
        kept = np.flatnonzero(sources != targets)
        if not len(kept):
            return []
        sources, targets, rates = sources[kept], targets[kept], rates[kept.tolist()]
        return [(stage[sources], stage[targets], rates * self.symbols(stage[sources])) for stage in index]

    def delays(self, flow: Flow, lengths: Array) -> list[Delay]:
        """Expand a delay flow, which has a length for each cell."""
        assert flow.source is not None
        if lengths.min() <= 0:
            raise InputError(f"must be above 0; got {lengths.min():g}", flow.amount_key)
        target = None if flow.target is None else self.index[flow.target][0]
        return [
            Delay(int(self.index[flow.source][0, band]), _at(target, band), float(length), flow.amount_key)
            for band, length in enumerate(lengths)
        ]

    def stoichiometry(self, transitions: Sequence[Transition | Delay]) -> sparse.csr_array:
        """What one person's move along each transition does to each state."""
        ends = [(move.source, move.target) for move in transitions]
        states = np.array([[-1 if end is None else end for end in pair] for pair in ends], dtype=int).reshape(-1, 2)
        moves, sides = np.nonzero(states >= 0)
        rows = states[moves, sides]
        changes = 2.0 * sides - 1  # -1 for a source, and 1 for a target
        people = self.cell[rows] >= 0
        places = np.append(rows, self.population[self.cell[rows[people]]]), np.append(moves, moves[people])
        matrix = sparse.csr_array((np.append(changes, changes[people]), places), shape=(self.size, len(ends)))
        matrix.eliminate_zeros()
        return matrix

    def infections(self, transitions: Sequence[Transition]) -> Symbolic:
        """How many these moves infect, by cell. People who arrive already infected are not among them."""
        infected = self.infected_states()
        totals = [ca.SX(0)] * self.width
        for move in transitions:
            if move.source is not None and move.source not in infected and move.target in infected:
                totals[self.cell[move.source]] = totals[self.cell[move.source]] + move.total
        return column(totals)


def _at(index: Indices | None, band: int) -> int | None:
    return None if index is None else int(index[band])


def check_compartment(name: object, names: list[str], key: str) -> str:
    """A stated name, which must be a compartment's."""
    if not isinstance(name, str):
        raise InputError(f"must name a compartment; got {shown(name)}", key)
    if name not in names:
        raise InputError(unknown("compartment", name, names), key)
    return name
