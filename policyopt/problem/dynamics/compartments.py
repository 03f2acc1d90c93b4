"""Compartments and flows as the user states them, and their expansion into stages and bands."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from policyopt.errors import InputError, unknown
from policyopt.problem.arrays import Array, Indices, Symbolic
from policyopt.problem.axes import Axes, cell_count
from policyopt.problem.dynamics.delays import INSTANT, Delay, Lags, trace_lags
from policyopt.problem.section import Section, shown
from policyopt.problem.symbolic import sparse_constant

MAX_STAGES = 100
MAX_STATES = 5_000
MAX_FLOWS = 2_000
FLOW_KINDS = ("rate", "total", "delay")


@dataclass(frozen=True)
class Flow:
    """A flow as it is stated, between compartments."""

    key: str
    source: str | None
    target: str | None
    kind: str  # rate, total or delay
    amount: Any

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
    """The layout of the state vector: each compartment's stages, band by band, and then the population `N`.

    Expressions see `signals`: the states, followed by the total of each compartment that has stages. Keeping those
    totals as symbols lets the optimiser treat them as linear read-outs of the state.
    """

    def __init__(self, model: Section, axes: Axes) -> None:
        names = list(Section(model["compartments"], model.at("compartments")))
        if not names:
            raise InputError("a model needs at least one compartment", model.at("compartments"))
        staged = model.section("stages")
        for name in staged:
            _check_compartment(name, names, staged.at(name))
        self.axes = axes
        self.width = width = cell_count(axes)
        self.index: dict[str, Indices] = {}  # a row for each stage, a column for each cell of the axes
        size = 0
        for name in names:
            stages = staged.count(name, MAX_STAGES) if name in staged else 1
            self.index[name] = size + np.arange(stages * width).reshape(stages, width)
            size += stages * width
        self.population = size + np.arange(width)
        self.size = size + width
        self.cell = np.empty(self.size, dtype=int)  # of the axes, for each state
        for index in (*self.index.values(), self.population):
            self.cell[index] = np.arange(width)
        if self.size > MAX_STATES:
            raise InputError(f"may have at most {MAX_STATES:,} states; got {self.size:,}", model.key)
        self.infected = tuple(_check_compartment(name, names, model.at("infected")) for name in model.items("infected"))

        self.spread = {_check_compartment(name, names, model.at("spread")) for name in model.items("spread")}
        rows = [np.eye(self.size)]
        self._totals: dict[str, Indices] = {}
        for name, index in self.index.items():
            self._totals[name] = index[0] if len(index) == 1 else sum(map(len, rows)) + np.arange(width)
            if len(index) > 1:
                rows.append(rows[0][index].sum(axis=0))
        self.readout: Array = np.vstack(rows)
        self.signals = ca.SX.sym("s", len(self.readout))
        self.add_lags(trace_lags([], 1.0))

    def add_lags(self, lags: Lags) -> None:
        """From here on, the members of a state are the state itself plus `moved @ lags.symbols`."""
        self.lags = lags
        self.moved = self.stoichiometry(lags.through)
        self._members = self.signals + ca.mtimes(sparse_constant(self.readout @ self.moved), lags.symbols)

    def leaving_delay(self, name: str, period: float | None, key: str) -> Symbolic:
        """How many leave a delayed compartment in a unit of time, by cell: the mean over the instant that is to come.

        That is a difference of two lags, so all who follow lags follow this too. With a `period`, the instant is that.
        """
        rates = ca.SX.zeros(self.width)
        for lag, delay in enumerate(self.lags.through):
            if delay.source in self.index[name]:
                instant = period or INSTANT * delay.length
                state, length = self.lags.states[lag], self.lags.lengths[lag] - instant
                sooner = self.signals[int(state)]
                if length > 0:
                    self.lags = self.lags.with_probe(state, length, key)
                    self.moved = np.pad(self.moved, ((0, 0), (0, 1)))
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
        """A compartment's members in all its stages, by cell."""
        return self.symbols(self._totals[name])

    def infected_states(self) -> set[int]:
        return {int(state) for name in self.infected for state in self.index[name].ravel()}

    def leaving(self, flow: Flow, amount: Symbolic) -> Symbolic:
        """How many people a flow moves in a unit of time, by band."""
        if flow.source is None or flow.kind == "total":
            return amount
        index = self.index[flow.source]
        return len(index) * amount * self.symbols(index[-1])

    def transitions(self, flow: Flow, amount: Symbolic) -> list[Transition]:
        """Expand a flow, whose amount has a value for each band.

        A rate drives people through all K stages at K times its value, and they leave from the last, so the mean
        stay and the odds of each exit are those without stages. A total takes from every stage in proportion.
        """
        target = None if flow.target is None else self.index[flow.target][0]
        moves: list[tuple[Indices | None, Indices | None, Symbolic]] = []
        if flow.source is None:
            moves.append((None, target, amount))
        else:
            index = self.index[flow.source]
            for stage, here in enumerate(index):
                if flow.kind == "rate":
                    onward = index[stage + 1] if stage + 1 < len(index) else target
                    moves.append((here, onward, len(index) * amount * self.symbols(here)))
                else:
                    share = self.symbols(here) / (self.total(flow.source) + 1e-100) if len(index) > 1 else 1
                    moves.append((here, target, amount * share))
        return [
            Transition(_at(source, band), _at(onward, band), total[band], flow.amount_key)
            for source, onward, total in moves
            for band in range(self.width)
        ]

    def delays(self, flow: Flow, lengths: Array) -> list[Delay]:
        """Expand a delay flow, which has one length or a length for each band."""
        assert flow.source is not None
        if lengths.min() <= 0:
            raise InputError(f"must be above 0; got {lengths.min():g}", flow.amount_key)
        target = None if flow.target is None else self.index[flow.target][0]
        return [
            Delay(int(self.index[flow.source][0, band]), _at(target, band), float(length), flow.amount_key)
            for band, length in enumerate(np.resize(lengths, self.width))
        ]

    def stoichiometry(self, transitions: Sequence[Transition | Delay]) -> Array:
        """What one person's move along each transition does to each state."""
        matrix = np.zeros((self.size, len(transitions)))
        for column, move in enumerate(transitions):
            for state, change in ((move.source, -1.0), (move.target, 1.0)):
                if state is not None:
                    matrix[[state, self.population[self.cell[state]]], column] += change
        return matrix


def read_flows(model: Section, states: States) -> list[Flow]:
    """The checked flows of `[model]`."""
    flows = []
    if len(model.items("flows")) > MAX_FLOWS:
        raise InputError(f"there may be at most {MAX_FLOWS:,} flows; got {len(model['flows']):,}", model.at("flows"))
    for number, item in enumerate(model.items("flows")):
        flow = Section(item, f"{model.at('flows')}[{number}]").allow("from", "to", *FLOW_KINDS)
        source, target = (
            _check_compartment(flow[end], list(states.index), flow.at(end)) if end in flow else None
            for end in ("from", "to")
        )
        if source == target:
            raise InputError("needs a `from`, a `to`, or one of each that differ", flow.key)
        kinds = [kind for kind in FLOW_KINDS if kind in flow]
        if len(kinds) != 1:
            raise InputError("needs exactly one of `rate` (for each member of `from`), `total` and `delay`", flow.key)
        if source is None and kinds != ["total"]:
            raise InputError(
                f"an arrival has no members for a {kinds[0]} to act on; give its `total`", flow.at(kinds[0])
            )
        flows.append(Flow(flow.key, source, target, kinds[0], flow[kinds[0]]))
    for delay in (flow for flow in flows if flow.kind == "delay"):
        if others := [flow.key for flow in flows if flow.source == delay.source and flow is not delay]:
            raise InputError(
                f"a delay must be the only exit from {delay.source}, but {others[0]} is another", delay.amount_key
            )
        if len(states.index[str(delay.source)]) > 1:
            raise InputError(f"a stay in {delay.source} has either stages or a delay, not both", delay.amount_key)
    return flows


def _check_compartment(name: object, names: list[str], key: str) -> str:
    if not isinstance(name, str):
        raise InputError(f"must name a compartment; got {shown(name)}", key)
    if name not in names:
        raise InputError(unknown("compartment", name, names), key)
    return name


def _at(index: Indices | None, band: int) -> int | None:
    return None if index is None else int(index[band])
