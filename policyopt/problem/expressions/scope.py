"""Give every name of a problem its value, as part of one CasADi graph."""

import copy
import math
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from policyopt.errors import InputError, unknown
from policyopt.problem.ages import Rates
from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.controls.keys import is_by_age
from policyopt.problem.controls.policy import Knots, sample
from policyopt.problem.dynamics.compartments import Flow, States, read_flows
from policyopt.problem.dynamics.delays import trace_lags
from policyopt.problem.expressions import values
from policyopt.problem.expressions.calls import REDUCTIONS, Deferred, check_call
from policyopt.problem.expressions.limits import check_limits, read_limits, solve_for
from policyopt.problem.expressions.syntax import Node, parse, parse_comparison, same_name
from policyopt.problem.expressions.values import FUNCTIONS, OPERATIONS, Kind, Value
from policyopt.problem.population import Population
from policyopt.problem.section import Section, as_number, is_number, shown
from policyopt.problem.timetables import read_timetable

MAX_MEMORY_DAYS = 1_000


class Scope:
    """Works out names on demand, each once, so that they may be stated in any order."""

    def __init__(self, document: Section, population: Population, horizon: float, state: Array | None = None) -> None:
        """`state` takes the place of the compartments' own start values."""
        self.document, self.population, self._state = document, population, state
        model = document.section("model")
        self.states = States(model, population.width)
        self.flows = read_flows(model, self.states)
        self.time, self.softness = ca.SX.sym("t"), ca.SX.sym("softness")
        controls = document.section("controls")
        self.controls = {
            name: ca.SX.sym(name, population.width if is_by_age(controls.section(name), population.bands) else 1)
            for name in controls
        }
        self.homes: dict[str, Section] = {}
        inner = (model.section("compartments"), model.section("observables"))
        outer = (document.section(table) for table in ("contacts", "controls", "parameters", "outcomes", "costs"))
        for section in (*inner, *outer):
            for name in section:
                self._declare(name, section)
        self.limits = read_limits(document.section("limits"), document.section("parameters"))
        self._uses: dict[str, set[str]] = {}  # the names that each parameter uses; under "", those that the rest use
        self._user = ""
        self.tables: dict[tuple[str, int], tuple[Symbolic, Knots]] = {}
        self._reset({})
        delayed = [flow for flow in self.flows if flow.kind == "delay"]
        delays = [d for flow in delayed for d in self.states.delays(flow, self.constant(flow.amount, flow.amount_key))]
        self.states.add_lags(trace_lags(delays, horizon))
        self._reset({})  # what was worked out so far knows nothing of the delays

    def _reset(self, known: dict[object, Any]) -> None:
        self._known = known
        self._pending: list[object] = []
        self._memories: list[tuple[Symbolic, Node, str, int]] = []
        self._deferred: list[Deferred] = []

    def _declare(self, name: str, section: Section) -> None:
        if section.at(name) == "contacts.reciprocal":
            return
        if not name.isidentifier():
            raise InputError("a name has only letters, digits and _, and starts with no digit", section.at(name))
        if name in ("time", "date") and section.key in ("controls", "model.compartments", "model.observables"):
            raise InputError("this name is kept for a column of the result's tables", section.at(name))
        if name in self.homes:
            raise InputError(f"this name is already taken by {self.homes[name].at(name)}", section.at(name))
        self.homes[name] = section

    def value(self, stated: Any, key: str) -> Value:
        """The value of a number, a list by band or an expression."""
        if is_number(stated):
            return values.constant(as_number(stated, key))
        if isinstance(stated, str):
            return self.evaluate(parse(stated, key), key)
        if isinstance(stated, list) and stated:
            return self._by_band([self.value(item, key) for item in stated], key)
        raise InputError(f"must be a number, a list by band or an expression; got {shown(stated)}", key)

    def constant(self, stated: Any, key: str) -> Array:
        value = self.value(stated, key)
        if value.kind != Kind.CONSTANT or value.is_matrix:
            raise InputError("must be a number or a list by band that does not change over time", key)
        return value.numbers().ravel()

    def named(self, name: str, key: str = "") -> Value:
        name = name if name.isascii() else same_name(name, self.homes)
        if name in self.homes:
            self._uses.setdefault(self._user, set()).add(name)
            return self.check(name)
        if name == "t":
            return Value(self.time, Kind.PATH)
        if name == "N":
            return Value(self.states.symbols(self.states.population), Kind.PATH)
        if name == "pi":
            return values.constant(math.pi)
        raise InputError(unknown("name", name, [*self.homes, "t", "N", "pi"]), key)

    def check(self, name: str) -> Value:
        """Work out a name without counting that as a use of it."""
        home, user = self.homes[name], self._user
        self._user = name if home.key == "parameters" else ""
        value = self._once(name, home.at(name), lambda: self._define(name))
        self._user = user
        return value

    def used(self) -> set[str]:
        """The names that have an effect: all that something uses, other than a parameter that has none itself."""
        found: set[str] = set()
        waiting = [""]
        while waiting:
            fresh = self._uses.get(waiting.pop(), set()) - found
            found |= fresh
            waiting += fresh
        return found

    def evaluate(self, node: Node, key: str) -> Value:
        if node.op == "name":
            return self.named(node.name, key)
        if node in self._known:
            self._uses.setdefault(self._user, set()).update(node.names())
        else:
            value = self._compute(node, key)
            if value.kind == Kind.CONSTANT and not np.isfinite(value.numbers()).all():
                raise InputError(
                    f"{node} is not a finite number; look for a division by zero or a negative root or log", key
                )
            self._known[node] = value
        found: Value = self._known[node]
        return found

    def amount(self, flow: Flow) -> Symbolic:
        """A flow's rate or total, for each band."""

        def work() -> Value:
            value = self.value(flow.amount, flow.amount_key)
            if value.kind > Kind.PATH or value.is_matrix:
                raise InputError("must be a number or a value by band that is known at every moment", flow.amount_key)
            if value.kind == Kind.CONSTANT and value.numbers().min() < 0:
                raise InputError(f"must not be negative; got {value.numbers().min():g}", flow.amount_key)
            return Value(value.sx * ca.DM.ones(self.population.width), value.kind)

        return self._once(flow.key, flow.amount_key, work).sx

    def start(self) -> Symbolic:
        """The state at time 0. People start in a compartment's first stage, unless they are spread over all."""
        if self._state is not None:
            return ca.SX(ca.DM(self._state))
        state = ca.SX.zeros(self.states.size)
        for name, index in self.states.index.items():
            stages = index if name in self.states.spread else index[:1]
            for stage in stages:
                state[stage.tolist()] = self._start_of(name) / len(stages)
            state[self.states.population.tolist()] += self._start_of(name)
        return state

    def paths(self) -> dict[str, Symbolic]:
        """The parameters and observables that have been worked out and change from moment to moment, by key."""
        named = {name: value for name, value in self._known.items() if isinstance(name, str) and name in self.homes}
        return {
            self.homes[name].at(name): ca.vec(value.sx)
            for name, value in named.items()
            if value.kind == Kind.PATH and self.homes[name].key in ("parameters", "model.observables")
        }

    def deferred(self) -> list[Deferred]:
        """Everything that a run must supply. Ask last: a memory may refer back to what is defined through it."""
        while self._memories:
            symbol, node, key, days = self._memories.pop(0)
            body = self.evaluate(node, key)
            if body.kind == Kind.TOTAL or body.sx.numel() > 1:
                raise InputError("past() remembers one number a day; add up the bands with sum()", key)
            self._deferred.append(Deferred("past", symbol, body, key, days, str(node)))
        return self._deferred

    def _once(self, what: str, key: str, work: Callable[[], Value]) -> Value:
        if what not in self._known:
            if what in self._pending:
                circle = [*self._pending[self._pending.index(what) :], what]
                raise InputError(f"is defined through itself: {' -> '.join(map(str, circle))}", key)
            self._pending.append(what)
            self._known[what] = work()
            self._pending.pop()
        found: Value = self._known[what]
        return found

    def _define(self, name: str) -> Value:
        home = self.homes[name]
        stated, key = home[name], home.at(name)
        if name in self.states.index:
            return Value(self.states.total(name), Kind.PATH)
        if name in self.controls:
            return Value(self.controls[name], Kind.PATH)
        if name in self.population.contacts:
            return values.constant(self.population.contacts[name])
        if home.key == "parameters" and isinstance(stated, dict) and "solves" in stated:
            text, key = Section(stated, key).allow("solves").text("solves"), f"{key}.solves"
            value = self._root(name, Node("-", parse_comparison(text, key, ("==",)).args), key)
        elif home.key == "parameters" and isinstance(stated, dict) and isinstance(stated.get("file"), Rates):
            if self.population.people is None:
                raise InputError(
                    'is a table by age, and the problem has no bands; one over time needs a column "time"', key
                )
            rates = Section(stated, key).allow("file", "column")["file"]
            value = values.constant(rates.rebanded(self.population.ages, self.population.people))
        elif home.key == "parameters" and isinstance(stated, dict):
            value = self._timetable(name, Section(stated, key))
        else:
            value = self.value(stated, key)
        if name in self.limits and value.kind == Kind.CONSTANT:
            check_limits(value.numbers(), self.limits[name], home.at(name), self.value)
        return value

    def _timetable(self, name: str, table: Section) -> Value:
        total, rows = ca.SX(0), np.zeros((1, 1))
        for number, (stated, knots) in enumerate(read_timetable(table, name, self.population.bands)):
            factor = self.value(stated, table.at("value"))
            if factor.kind != Kind.CONSTANT or factor.is_matrix:
                raise InputError(
                    "must hold numbers, lists by band or expressions that do not change", table.at("value")
                )
            total = total + factor.sx * self.tables.setdefault((name, number), (ca.SX.sym(name), knots))[0]
            rows = rows + factor.numbers() * knots[1]
        check_limits(rows, self.limits.get(name, {}), table.key, self.value)
        return Value(total, Kind.PATH)

    def _root(self, name: str, gap: Node, key: str) -> Value:
        def residual(trial: float) -> float:
            scope = copy.copy(self)
            scope._reset(self._known | {name: values.constant(trial)})
            value = scope.evaluate(gap, key)
            if value.kind != Kind.CONSTANT or value.sx.numel() > 1:
                raise InputError("each side must be one number that does not change over time", key)
            return float(value.numbers().item())

        return values.constant(solve_for(residual, key))

    def _start_of(self, name: str) -> Symbolic:
        key = f"model.compartments.{name}"

        def work() -> Value:
            stated = self.value(self.homes[name][name], key)
            sx, signals = self.states.without_lags(stated.sx), self.states.signals
            if self.population.sizes is not None:
                sx = ca.substitute(sx, signals[self.states.population.tolist()], ca.SX(self.population.sizes))
            moving = ca.vertcat(signals, self.time, *self.controls.values(), *(s for s, _ in self.tables.values()))
            if stated.kind > Kind.PATH or stated.is_matrix or ca.depends_on(sx, moving):
                raise InputError("a start value may use only parameters, and N if population.sizes is given", key)
            value = Value(sx, Kind.CONSTANT)
            if not (np.isfinite(value.numbers()).all() and value.numbers().min() >= 0):
                raise InputError(
                    f'must start at 0 or more; "{self.homes[name][name]}" gives {value.numbers().min():g}', key
                )
            return value

        return self._once(f"the start of {name}", key, work).sx

    def _by_band(self, items: list[Value], key: str) -> Value:
        if len(items) != self.population.width or any(item.sx.numel() > 1 for item in items):
            raise InputError(
                f"a list needs one number for each band, {self.population.width} in all; got {len(items)}", key
            )
        return Value(ca.vertcat(*(item.sx for item in items)), values.joint_kind(items, key))

    def _compute(self, node: Node, key: str) -> Value:
        if node.op == "number":
            return values.constant(node.number)
        if node.op == "call":
            check_call(node, self.homes, key)
            if node.name == "outflow":
                return self._outflow(node.args[0], key)
            if node.name == "past":
                return self._past(node, key)
        args = [self.evaluate(arg, key) for arg in node.args]
        if node.op == "list":
            return self._by_band(args, key)
        kind = values.joint_kind(args, key)
        if node.name == "initial":
            return self._initial(args[0], key)
        if node.name == "spectral_radius":
            return self._spectral_radius(args[0], key)
        if node.name in (*REDUCTIONS, "today"):
            return self._defer(node.name, args[0], key)
        if node.name == "overflow":
            softness = 0.0 if kind == Kind.CONSTANT else self.softness
            return Value(values.overflow(args[0].sx, args[1].sx, softness), kind)
        try:
            return Value((FUNCTIONS.get(node.name) or OPERATIONS[node.op])(*(arg.sx for arg in args)), kind)
        except InputError as error:
            raise InputError(error.message, key) from None

    def _outflow(self, compartment: Node, key: str) -> Value:
        if compartment.op != "name" or compartment.name not in self.states.index:
            raise InputError("outflow() takes the name of a compartment", key)
        if any(flow.source == compartment.name and flow.kind == "delay" for flow in self.flows):
            raise InputError(f"{compartment.name} is left by a delay, which has no rate for outflow() to give", key)
        exits = [self.states.leaving(flow, self.amount(flow)) for flow in self.flows if flow.source == compartment.name]
        return Value(sum(exits, ca.SX.zeros(self.population.width)), Kind.PATH)

    def _spectral_radius(self, matrix: Value, key: str) -> Value:
        if matrix.kind != Kind.CONSTANT or matrix.sx.size1() != matrix.sx.size2():
            raise InputError(
                "spectral_radius() needs a matrix that does not change; initial() gives its first value", key
            )
        return values.constant(float(np.abs(np.linalg.eigvals(matrix.numbers())).max()))

    def _past(self, node: Node, key: str) -> Value:
        length = self.evaluate(node.args[1], key)
        days = length.numbers().item() if length.kind == Kind.CONSTANT and length.sx.numel() == 1 else math.nan
        if not (days.is_integer() and 0 <= days <= MAX_MEMORY_DAYS):
            raise InputError(f"past() needs a fixed whole number of days, up to {MAX_MEMORY_DAYS:,}; got {days:g}", key)
        symbol = ca.SX.sym("past")
        self._memories.append((symbol, node.args[0], key, int(days)))
        return Value(symbol, Kind.DAILY)

    def _initial(self, value: Value, key: str) -> Value:
        if value.kind > Kind.PATH:
            raise InputError("initial() needs something that is known at every moment", key)
        sx = ca.substitute(self.states.without_lags(value.sx), self.time, 0)
        for symbol, knots in self.tables.values():
            sx = ca.substitute(sx, symbol, sample(knots, 0.0)[0])
        sx = ca.substitute(sx, self.softness, 0)
        if ca.depends_on(sx, self.states.signals):
            sx = ca.substitute(
                sx, self.states.signals, ca.mtimes(ca.sparsify(ca.DM(self.states.readout)), self.start())
            )
        for name, symbol in self.controls.items():
            if ca.depends_on(sx, symbol):
                control = self.homes[name].section(name)
                normal = self.constant(control["normal"], control.at("normal"))
                sx = ca.substitute(sx, symbol, ca.SX(np.resize(normal, symbol.numel())))
        return Value(sx, Kind.CONSTANT)

    def _defer(self, how: str, body: Value, key: str) -> Value:
        if body.is_matrix or body.kind > (Kind.PATH if how == "today" else Kind.DAILY):
            raise InputError(f"{how}() needs a number or a value by band that changes over time", key)
        symbol = ca.SX.sym(how, body.sx.numel())
        self._deferred += [Deferred(how, symbol[i], Value(body.sx[i], body.kind), key) for i in range(symbol.numel())]
        return Value(symbol, Kind.DAILY if how == "today" else Kind.TOTAL)
