"""A whole problem as one CasADi graph: the single statement that the simulator and the optimiser both start from."""

from collections.abc import Sequence
from dataclasses import dataclass

import casadi as ca
import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.controls.feedback import watched_by
from policyopt.problem.controls.policy import Knots, Policy, sample
from policyopt.problem.dynamics.compartments import States, Transition
from policyopt.problem.expressions.calls import REDUCTIONS, Deferred
from policyopt.problem.expressions.scope import Scope
from policyopt.problem.expressions.syntax import parse_comparison, plain_signs
from policyopt.problem.expressions.values import Kind, Value, joint_kind
from policyopt.problem.observed import observed_sections
from policyopt.problem.section import Section


@dataclass(frozen=True, eq=False)
class Constraint:
    """`quantity` must stay under `bound` (sign 1) or over it (sign -1). Both have the same number of rows."""

    name: str
    text: str
    quantity_text: str
    quantity: Symbolic
    bound: Symbolic
    sign: float
    kind: Kind

    @property
    def excess(self) -> Symbolic:
        """Positive where the constraint is broken."""
        return self.sign * (self.quantity - self.bound)


@dataclass(frozen=True, eq=False)
class Graph:
    states: States
    start: Array
    open_start: Symbolic  # the same, in terms of any parameters that are left open
    time: Symbolic
    inputs: Symbolic  # the controls, then the `tables`, then the `open` symbols, then the states' lags
    open: Symbolic
    tables: list[Knots]  # the paths that parameters over time are made of
    softness: Symbolic  # how much `overflow` is rounded; 0 is exact
    transitions: list[Transition]
    today: list[Deferred]
    past: list[Deferred]
    reductions: list[Deferred]
    observables: dict[str, Value]
    costs: dict[str, Symbolic]
    outcomes: dict[str, Symbolic]
    objective: Symbolic
    constraints: list[Constraint]
    history: list[Array]  # for each of `past`, its values on the days before time 0, the latest last
    paths: dict[str, Symbolic]  # named parts of the flows and costs, each before any that uses it
    watches: dict[str, Value]  # what each column that is under a rule watches
    observed: list[Value]  # what each series under [fit] is a record of
    daily_scheme: bool  # every flow is held for a whole unit of time at its value when that began

    @property
    def has_ledger(self) -> bool:
        """Whether anything is counted by the day."""
        return bool(self.today or self.past)

    def at_moment(self, outputs: Sequence[Symbolic]) -> ca.Function:
        """(signals, inputs, time, softness) -> the outputs in one column."""
        return ca.Function("at_moment", self.moment, [column(outputs)])

    def at_days_end(self, outputs: Sequence[Symbolic]) -> ca.Function:
        """(signals, inputs, time, softness, today, past) -> the outputs in one column."""
        return ca.Function("at_days_end", [*self.moment, symbols(self.today), symbols(self.past)], [column(outputs)])

    def of_totals(self, outputs: Sequence[Symbolic]) -> ca.Function:
        """(reductions, softness) -> the outputs in one column."""
        return ca.Function("of_totals", [symbols(self.reductions), self.softness], [column(outputs)])

    def infected(self) -> Symbolic:
        """The number now infected, by band."""
        return sum((self.states.total(name) for name in self.states.infected), ca.SX.zeros(self.states.width))

    def incidence(self) -> Symbolic:
        """New infections in a unit of time, by band. People who arrive already infected are not among them."""
        infected, total = self.states.infected_states(), ca.SX.zeros(self.states.width)
        for move in self.transitions:
            if move.source is not None and move.source not in infected and move.target in infected:
                total[move.source % self.states.width] += move.total
        return total

    def infected_by_delay(self) -> Symbolic:
        """How many a delay has so far moved into the infected compartments from outside them, by band."""
        infected, total, lags = self.states.infected_states(), ca.SX.zeros(self.states.width), self.states.lags
        for index, delay in enumerate(lags.through):
            if delay.source not in infected and delay.target in infected:
                total[delay.source % self.states.width] += lags.symbols[index]
        return total

    def driven(self, policy: Policy, until: float) -> Policy:
        """The policy with the tables as further columns: all the inputs that are known in advance."""
        paths = {name: policy.path(name) for name in policy.columns}
        return Policy.joined(paths | {f"table {k}": table for k, table in enumerate(self.tables)}, until)

    def first_inputs(self, controls: Array) -> Array:
        known = np.concatenate([controls, *(sample(table, 0.0) for table in self.tables)])
        return np.pad(known, (0, self.inputs.numel() - len(known)))

    @property
    def moment(self) -> list[Symbolic]:
        return [self.states.signals, self.inputs, self.time, self.softness]


def column(parts: Sequence[Symbolic]) -> Symbolic:
    return ca.densify(ca.vertcat(ca.SX(0, 1), *parts))


def symbols(deferred: Sequence[Deferred]) -> Symbolic:
    return column([item.symbol for item in deferred])


def evaluate_rows(function: ca.Function, *arguments: Array) -> Array:
    """Call a function on each row of its arguments."""
    rows = len(arguments[0])
    result = np.zeros((rows, function.nnz_out(0)))
    if result.size:
        count = min(rows, 1 + 8_000 // (function.nnz_in() + function.nnz_out()))  # a longer map is slow to make
        buffer, run = function.map(count).buffer()
        inputs = [np.ascontiguousarray(argument, dtype=float) for argument in arguments]
        for first in [*range(0, rows - count, count), rows - count]:
            for index, array in enumerate(inputs):
                buffer.set_arg(index, array[first : first + count].reshape(-1).data)
            buffer.set_res(0, result[first : first + count].reshape(-1).data)
            run()
    return result


def build_graph(document: Section, scope: Scope) -> Graph:
    # Parameters come first, so that a bad one is blamed rather than whatever uses it.
    for name in document.section("parameters"):
        scope.check(name)
    start = Value(scope.start(), Kind.CONSTANT).numbers().ravel()
    if not start.any():
        raise InputError("every compartment starts empty; give at least one a start value", "model.compartments")
    flows = [flow for flow in scope.flows if flow.kind != "delay"]
    transitions = [move for flow in flows for move in scope.states.transitions(flow, scope.amount(flow))]
    observables = {name: _observable(scope, name) for name in document.section("model").section("observables")}
    outcomes = {
        label: value
        for name in document.section("outcomes")
        for label, value in _outcome(scope, name, f"outcomes.{name}").items()
    }
    costs = {name: _total(scope.named(name), f"costs.{name}") for name in document.section("costs")}
    objective = sum(costs.values(), ca.SX(0))
    if "minimize" in document:
        objective = _total(scope.value(document.text("minimize"), "minimize"), "minimize")
    section = document.section("constraints")
    constraints = [_constraint(scope, name, section.text(name), section.at(name)) for name in section]
    watches, observed = _watches(document.section("controls"), scope), _observed(document, scope)
    deferred = scope.deferred()
    return Graph(
        states=scope.states,
        start=start,
        open_start=scope.start(),
        open=column([]),
        time=scope.time,
        inputs=column([*scope.controls.values(), *(s for s, _ in scope.tables.values()), scope.states.lags.symbols]),
        tables=[knots for _, knots in scope.tables.values()],
        softness=scope.softness,
        transitions=transitions,
        today=[item for item in deferred if item.how == "today"],
        past=[item for item in deferred if item.how == "past"],
        reductions=[item for item in deferred if item.how in REDUCTIONS],
        observables=observables,
        costs=costs,
        outcomes=outcomes,
        objective=objective,
        constraints=constraints,
        history=[np.zeros(item.days) for item in deferred if item.how == "past"],
        paths=scope.paths(),
        watches=watches,
        observed=observed,
        daily_scheme=_is_daily(document.section("model"), scope.states),
    )


def _is_daily(model: Section, states: States) -> bool:
    daily = model.choice("scheme", ("continuous", "daily"), "continuous") == "daily"
    for delay in states.lags.delays:
        if daily and not delay.length.is_integer():
            raise InputError(f'must be a whole number under the scheme "daily"; got {delay.length:g}', delay.key)
    return daily


def _watches(controls: Section, scope: Scope) -> dict[str, Value]:
    watches: dict[str, Value] = {}
    for name in controls:
        if watched := watched_by(controls.section(name)):
            columns = scope.population.columns(name) if "by" in controls.section(name) else [name]
            value = _over_time(scope.evaluate(*watched), watched[1], len(columns))
            watches |= {column: Value(value.sx[k % value.sx.numel()], value.kind) for k, column in enumerate(columns)}
    return watches


def _observed(document: Section, scope: Scope) -> list[Value]:
    keyed = [(series.text("expression"), series.at("expression")) for series in observed_sections(document)]
    return [_over_time(scope.value(text, key), key, 1) for text, key in keyed]


def _over_time(value: Value, key: str, width: int) -> Value:
    if value.kind not in (Kind.PATH, Kind.DAILY) or value.is_matrix:
        raise InputError("must be about something that changes over time, such as a compartment", key)
    if value.sx.numel() > width:
        raise InputError("has a value for each band; add them up with sum()", key)
    return value


def _observable(scope: Scope, name: str) -> Value:
    value = scope.named(name)
    if value.kind == Kind.TOTAL or value.is_matrix:
        raise InputError(
            "must be a number or a value by band over time; a total belongs in [outcomes]", f"model.observables.{name}"
        )
    return value


def _outcome(scope: Scope, name: str, key: str) -> dict[str, Symbolic]:
    value = scope.named(name)
    if value.is_matrix or value.sx.numel() == 1:
        return {name: _total(value, key)}
    labels = scope.population.columns(name)
    return {label: _total(Value(value.sx[band], value.kind), key) for band, label in enumerate(labels)}


def _total(value: Value, key: str) -> Symbolic:
    if value.kind in (Kind.PATH, Kind.DAILY):
        raise InputError("changes over time; turn it into one number with integral(), final() or peak()", key)
    if value.sx.numel() > 1:
        raise InputError("has a value for each band; add them up with sum()", key)
    return value.sx


def _constraint(scope: Scope, name: str, text: str, key: str) -> Constraint:
    comparison = parse_comparison(text, key, ("<=", ">="))
    sides = [scope.evaluate(side, key) for side in comparison.args]
    texts = [side.strip() for side in plain_signs(text).split(comparison.op)]
    kind, sign = joint_kind(sides, key), 1.0 if comparison.op == "<=" else -1.0
    if kind == Kind.CONSTANT:
        raise InputError("compares two fixed numbers, so no policy can change it", key)
    if any(side.is_matrix for side in sides):
        raise InputError("must compare numbers or values by band, not matrices", key)
    if sides[0].kind == Kind.CONSTANT:
        sides, texts, sign = sides[::-1], texts[::-1], -sign
    rows = np.ones(max(side.sx.numel() for side in sides))
    return Constraint(name, text, texts[0], sides[0].sx * rows, sides[1].sx * rows, sign, kind)
