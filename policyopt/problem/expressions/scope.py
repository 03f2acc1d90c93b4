"""The scope of a problem's names, which gives each its value as part of one CasADi graph."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from policyopt.errors import InputError, unknown
from policyopt.problem.ages import Rates
from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.axes import axes_of, cell_count
from policyopt.problem.controls.keys import axes_of_control
from policyopt.problem.controls.policy import Knots
from policyopt.problem.dynamics.compartments import Flow, States, read_flows
from policyopt.problem.dynamics.delays import trace_lags
from policyopt.problem.dynamics.schemes import read_scheme
from policyopt.problem.expressions import constants, values
from policyopt.problem.expressions.limits import check_limits, read_limits, solve_for
from policyopt.problem.expressions.operations import Operations
from policyopt.problem.expressions.syntax import Node, parse, parse_comparison, same_name
from policyopt.problem.expressions.values import Kind, Value
from policyopt.problem.parameters import Parameters, Resolver
from policyopt.problem.population import Population
from policyopt.problem.section import Section, as_number, is_number, shown
from policyopt.problem.symbolic import column
from policyopt.problem.timetables import read_timetable


class Scope:
    """Works out names on demand, each once, so that they may be stated in any order."""

    def __init__(self, document: Section, population: Population, horizon: float, state: Array | None = None) -> None:
        """`state` takes the place of the compartments' own start values."""
        self.document = document
        self.population = population
        self.parameters = Parameters()
        self.states = States(document.section("model"), axes_of(population))
        self.axes = tuple(axis for axis in self.states.axes if len(axis.labels) > 1)
        self.flows = read_flows(document.section("model"), self.states)
        self.scheme = read_scheme(document.section("model"))
        self.time = ca.SX.sym("t")
        self.softness = ca.SX.sym("softness")
        self.controls = {name: self._control(name) for name in document.section("controls")}
        self.homes: dict[str, Section] = {}
        inner = (document.section("model").section(table) for table in ("compartments", "observables"))
        outer = (document.section(table) for table in ("contacts", "controls", "parameters", "outcomes", "costs"))
        for section in (*inner, *outer):
            for name in section:
                self._declare(name, section)
        self.limits = read_limits(document.section("limits"), document.section("parameters"))
        self.tables: dict[tuple[str, int], tuple[Symbolic, Knots]] = {}
        self.fixed: dict[str, list[Symbolic]] = {}  # by key, the constants that were taken as plain numbers
        self._uses: dict[str, set[str]] = {}  # the names that each parameter uses; under "", those that the rest use
        self._user = ""
        self._state = None if state is None else constants.given(self.parameters, state).sx
        self._sizes = None if population.sizes is None else constants.given(self.parameters, population.sizes).sx
        self._reset({})
        delayed = [flow for flow in self.flows if flow.kind == "delay"]
        delays = [d for flow in delayed for d in self.states.delays(flow, self.constant(flow.amount, flow.amount_key))]
        self.scheme.check(delays)
        self.states.add_lags(trace_lags(delays, horizon))
        # What was worked out so far knows nothing of the delays, which matters to all but the constants.
        self._reset({name: value for name, value in self._known.items() if value.kind == Kind.CONSTANT})

    def _reset(self, known: dict[object, Value]) -> None:
        self._known = known
        self._pending: list[object] = []
        self.operations = Operations(self)

    def _control(self, name: str) -> Value:
        by = axes_of_control(self.document.section("controls").section(name), self.states.axes)
        axes = tuple(axis for axis in by if axis in self.axes)
        return Value(ca.SX.sym(name, cell_count(axes)), Kind.PATH, axes)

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
            return constants.given(self.parameters, as_number(stated, key))
        if isinstance(stated, str):
            return self.evaluate(parse(stated, key), key)
        if isinstance(stated, list) and stated:
            return self.operations.by_band([self.value(item, key) for item in stated], key)
        raise InputError(f"must be a number, a list by band or an expression; got {shown(stated)}", key)

    def constant(self, stated: Any, key: str) -> Array:
        """The numbers of something that the graph's structure rests on, such as a delay or a control's key."""
        value = self.value(stated, key)
        self.fixed.setdefault(key, []).append(value.sx)
        if value.kind != Kind.CONSTANT or value.is_matrix:
            raise InputError("must be a number or a list by band that does not change over time", key)
        return value.numbers().ravel()

    def named(self, name: str, key: str = "") -> Value:
        """The value of a name, which counts as a use of it."""
        name = name if name.isascii() else same_name(name, self.homes)
        if name in self.homes:
            self._uses.setdefault(self._user, set()).add(name)
            return self.check(name)
        if name == "t":
            return Value(self.time, Kind.PATH)
        if name == "N":
            return Value(self.states.symbols(self.states.population), Kind.PATH, self.axes)
        if name == "pi":
            return values.literal(math.pi)
        raise InputError(unknown("name", name, [*self.homes, "t", "N", "pi"]), key)

    def check(self, name: str) -> Value:
        """Work out a name without counting that as a use of it."""
        home = self.homes[name]
        user = self._user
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
        """The value of a parsed expression."""
        if node.op == "name":
            return self.named(node.name, key)
        if node in self._known:
            self._uses.setdefault(self._user, set()).update(node.names())
        else:
            value = self.operations.compute(node, key)
            if value.kind == Kind.CONSTANT and not np.isfinite(value.numbers()).all():
                raise InputError(
                    f"{node} is not a finite number; look for a division by zero or a negative root or log", key
                )
            self._known[node] = value
        return self._known[node]

    def amount(self, flow: Flow) -> Symbolic:
        """A flow's rate or total, for each band."""

        def work() -> Value:
            value = self.value(flow.amount, flow.amount_key)
            if value.kind > Kind.PATH or value.is_matrix:
                raise InputError("must be a number or a value by band that is known at every moment", flow.amount_key)
            if value.kind == Kind.CONSTANT and value.numbers().min() < 0:
                raise InputError(f"must not be negative; got {value.numbers().min():g}", flow.amount_key)
            return replace(value, sx=value.across(self.axes), axes=self.axes)

        return self._once(flow.key, flow.amount_key, work).sx

    def start(self) -> Symbolic:
        """The state at time 0. People start in a compartment's first stage, unless they are spread over all."""
        if self._state is not None:
            return self._state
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

    def _once(self, what: str, key: str, work: Callable[[], Value]) -> Value:
        if what not in self._known:
            if what in self._pending:
                circle = [*self._pending[self._pending.index(what) :], what]
                raise InputError(f"is defined through itself: {' -> '.join(map(str, circle))}", key)
            self._pending.append(what)
            self._known[what] = work()
            self._pending.pop()
        return self._known[what]

    def _define(self, name: str) -> Value:
        home = self.homes[name]
        if name in self.states.index:
            return Value(self.states.total(name), Kind.PATH, self.axes)
        if name in self.controls:
            return self.controls[name]
        if name in self.population.contacts:
            return constants.given(self.parameters, self.population.contacts[name], self.axes[:1] * 2)
        if home.key != "parameters":
            return self.value(home[name], home.at(name))
        value = self._parameter(name, home[name], home.at(name))
        if name in self.limits and value.kind == Kind.CONSTANT:
            check_limits(value.numbers(), self.limits[name], home.at(name), self.value)
        return value

    def _parameter(self, name: str, stated: Any, key: str) -> Value:
        if not isinstance(stated, dict):
            value = self.value(stated, key)
        elif "solves" in stated:
            text = Section(stated, key).allow("solves").text("solves")
            sides = parse_comparison(text, f"{key}.solves", ("==",)).args
            return self._root(name, Node("-", sides), f"{key}.solves")
        elif isinstance(stated.get("file"), Rates):
            if self.population.people is None:
                raise InputError(
                    'is a table by age, and the problem has no bands; one over time needs a column "time"', key
                )
            rates = Section(stated, key).allow("file", "column")["file"]
            value = values.literal(rates.rebanded(self.population.ages, self.population.people), self.axes[:1])
        else:
            value = self._timetable(name, Section(stated, key))
        if value.kind != Kind.CONSTANT or value.is_matrix:
            return value
        return constants.named(self.parameters, name, value)

    def _timetable(self, name: str, table: Section) -> Value:
        total = Value(ca.SX(0), Kind.PATH)
        rows = np.zeros((1, 1))
        for number, (stated, knots) in enumerate(read_timetable(table, name, self.population.bands)):
            factor = self.value(stated, table.at("value"))
            if factor.kind != Kind.CONSTANT or factor.is_matrix:
                raise InputError(
                    "must hold numbers, lists by band or expressions that do not change", table.at("value")
                )
            path = self.tables.setdefault((name, number), (ca.SX.sym(name), knots))[0]
            total = Value(total.sx + factor.sx * path, Kind.PATH, total.axes or factor.axes)
            rows = rows + factor.numbers() * knots[1]
        check_limits(rows, self.limits.get(name, {}), table.key, self.value)
        return total

    def _root(self, name: str, gap: Node, key: str) -> Value:
        """The equation is first stated in a scope that is then dropped, since its numbers are those of a trial."""
        trial = copy.copy(self)
        trial.parameters = parameters = self.parameters.copy()
        symbol, own = parameters.add(np.ones(1))
        trial._reset(self._known | {name: Value(symbol, Kind.CONSTANT, (), ca.DM(1.0))})
        miss = trial.evaluate(gap, key)
        if miss.kind != Kind.CONSTANT or miss.axes:
            raise InputError("each side must be one number that does not change over time", key)
        places = parameters.add(np.zeros(1))[1]
        parameters.derive("formula", places, miss.sx)
        resolve = Resolver(parameters, own)
        missed = np.flatnonzero(resolve.places == places[0])
        root = solve_for(lambda value: float(resolve(np.array([value]))[missed[0]]) if len(missed) else math.nan, key)

        symbol, own = self.parameters.add(np.array([root]), name)
        first = len(self.parameters.derived)
        value = self._known[name] = Value(symbol, Kind.CONSTANT, (), ca.DM(root))
        waiting, self._pending = self._pending, []  # the equation may use whatever is waiting for its root
        self.parameters.derive("root", own, self.evaluate(gap, key).sx, first)
        self._pending = waiting
        return value

    def _start_of(self, name: str) -> Symbolic:
        key = f"model.compartments.{name}"

        def work() -> Value:
            stated = self.value(self.homes[name][name], key)
            sx = self.states.without_lags(stated.sx)
            if self._sizes is not None:
                sx = ca.substitute(sx, self.states.signals[self.states.population.tolist()], self._sizes)
            tables = (symbol for symbol, _ in self.tables.values())
            moving = column([self.states.signals, self.time, *(one.sx for one in self.controls.values()), *tables])
            if stated.kind > Kind.PATH or stated.is_matrix or ca.depends_on(sx, moving):
                raise InputError("a start value may use only parameters, and N if population.sizes is given", key)
            value = constants.worked_out(self.parameters, ca.substitute(sx, self.softness, 0), stated.axes)
            if not (np.isfinite(value.numbers()).all() and value.numbers().min() >= 0):
                raise InputError(
                    f'must start at 0 or more; "{self.homes[name][name]}" gives {value.numbers().min():g}', key
                )
            return value

        return self._once(f"the start of {name}", key, work).across(self.axes)
