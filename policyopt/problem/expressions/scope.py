"""The scope of a problem's names, which gives each its value as part of one CasADi graph."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from itertools import repeat
from typing import Any

import casadi as ca
import numpy as np

from policyopt.errors import InputError, unknown
from policyopt.problem.ages import Rates
from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.axes import Axes, cells_in, for_each, is_matrix, joint_axes, varying
from policyopt.problem.controls.constants import CLOCK, read_horizon
from policyopt.problem.controls.keys import axes_of_control
from policyopt.problem.drift import Drifting
from policyopt.problem.dynamics.compartments import Flow, Transition
from policyopt.problem.dynamics.delays import trace_lags
from policyopt.problem.dynamics.flows import check_amount
from policyopt.problem.dynamics.transmission import REPRODUCTION, reproduction_formula
from policyopt.problem.expressions import constants, values
from policyopt.problem.expressions.limits import check_limits, solve_for
from policyopt.problem.expressions.namespace import Namespace
from policyopt.problem.expressions.operations import Operations
from policyopt.problem.expressions.syntax import Node, parse, parse_comparison, same_name, terms_of
from policyopt.problem.expressions.values import Kind, Value
from policyopt.problem.groups import GroupTable, is_by_label
from policyopt.problem.parameters import Resolver
from policyopt.problem.population import Population
from policyopt.problem.section import Section
from policyopt.problem.symbolic import column
from policyopt.problem.timetables import read_timetable

DRIFT = -1
"""Among a parameter's tables, the index of the one that holds its drift factor."""


class Scope(Namespace):
    """Works out names on demand, each once, so that they may be stated in any order."""

    def __init__(
        self,
        document: Section,
        population: Population,
        state: Array | None = None,
        own_axes: dict[str, Axes] | None = None,
    ) -> None:
        """`state` takes the place of the compartments' own start values.

        With `own_axes`, this scope only probes which axes the model's own states need.
        """
        span = read_horizon(document)
        own = _axes_of_states(document, population) if own_axes is None else own_axes
        super().__init__(document, population, span, own, probing=own_axes is not None)
        self._uses: dict[str, set[str]] = {}  # the names that each parameter uses; under "", those that the rest use
        self._user = ""
        self._state = None if state is None else constants.given(self.parameters, state).sx
        self._sizes = None if population.sizes is None else constants.given(self.parameters, population.sizes).sx
        self._reset({})
        delayed = [flow for flow in self.flows if flow.kind == "delay"]
        lengths = [self.numbers(flow.amount, flow.amount_key, self.axes) for flow in delayed]
        delays = [delay for flow, own in zip(delayed, lengths, strict=True) for delay in self.states.delays(flow, own)]
        self.scheme.check(delays)
        self.states.add_lags(trace_lags(delays, self.horizon))
        # The values so far were worked out without the delays, so only the constants among them are still right.
        self._reset({name: value for name, value in self._known.items() if value.kind == Kind.CONSTANT})

    def _reset(self, known: dict[object, Value]) -> None:
        self._known = known
        self._pending: list[object] = []
        self.operations = Operations(self)

    def final_of(self, name: str) -> Value:
        body = self.controls.get(name) or Value(self.states.total(name), Kind.PATH)
        key = self.homes[name].at(name) if name in self.homes else name
        return self._once(
            f"the last {name}", key, lambda: self.operations.defer("final", body, key, name, f"final({name})")
        )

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
        if name == CLOCK:
            return self.final_of(CLOCK) if self.span.chosen else constants.given(self.parameters, self.horizon)
        if name == REPRODUCTION:
            return self._once(name, key, lambda: self._reproduction_number(key))
        raise InputError(unknown("name", name, [*self.homes, "t", "N", "pi", CLOCK, REPRODUCTION]), key)

    def check(self, name: str) -> Value:
        """Work out a name without counting that as a use of it."""
        home = self.homes[name]
        user = self._user
        self._user = name if home.key == "parameters" else ""
        value = self._once(name, home.at(name), lambda: self._define(name))
        self._user = user
        return value

    def used(self) -> set[str]:
        """The names that have an effect. A name that only an unused parameter uses has none."""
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
            value = self.operations.compute(node, key)
            if value.kind == Kind.CONSTANT and not np.isfinite(value.numbers()).all():
                raise InputError(
                    f"{node} is not a finite number; look for a division by zero, or a root or log of a negative "
                    "number",
                    key,
                )
            self._known[node] = value
        return self._known[node]

    def amount(self, flow: Flow) -> Value:
        def work() -> Value:
            value = self.value(flow.amount, flow.amount_key)
            check_amount(flow, value, len(self.axes) < len(self.states.axes))
            return value if flow.source == flow.target else replace(value, sx=value.across(self.axes), axes=self.axes)

        return self._once(flow.key, flow.amount_key, work)

    def transitions(self) -> list[Transition]:
        """Everything that changes the state from moment to moment, but for the delays."""
        flows = [flow for flow in self.flows if flow.kind != "delay" and flow.at is None]
        found = [move for flow in flows for move in self.states.transitions(flow, self.amount(flow))]
        section = self.document.section("model").section("states")
        for name in section:
            key = section.section(name).at("change")
            for term in self.terms_of_change(name):
                cells = ca.vertsplit(self._of_state(name, term, key))
                found += map(Transition, repeat(None), self.states.own[name].tolist(), cells, repeat(key))
        return found

    def terms_of_change(self, name: str) -> list[Value]:
        """The terms that add up to the rate of change of one of the model's own states."""
        keys = self.homes[name].section(name)
        stated = keys["change"]
        key = keys.at("change")
        terms = [
            self.value(term, key) for term in (terms_of(parse(stated, key)) if isinstance(stated, str) else [stated])
        ]
        if any(term.kind > Kind.PATH or term.is_matrix for term in terms):
            raise InputError("must be a number or a value by band that is known at every moment", key)
        return terms

    def _of_state(self, name: str, value: Value, key: str) -> Symbolic:
        axes = self.states.axes_of(name)
        if extra := tuple(axis for axis in value.axes if axis not in axes):
            raise InputError(
                f"has a value {for_each(extra)}, but {name} does not; use sum(), or add that axis to its `by`", key
            )
        return ca.densify(value.across(axes))

    def start(self) -> Symbolic:
        return self.at_normal(self.decided_start())

    def decided_start(self) -> Symbolic:
        """The state at time 0. People start in a compartment's first stage, unless they are spread over all."""
        if self._state is not None:
            return self._state
        state = ca.SX.zeros(self.states.size)
        for name, index in self.states.index.items():
            members = self.start_of(name).across(self.axes)
            stages = index if name in self.states.spread else index[:1]
            for stage in stages:
                state[stage.tolist()] = members / len(stages)
            state[self.states.population.tolist()] += members
        for name in self.document.section("model").section("states"):
            key = f"model.states.{name}.start"
            state[self.states.own[name].tolist()] = self._of_state(name, self.start_of(name), key)
        return state

    def _reproduction_number(self, key: str) -> Value:
        return Value(reproduction_formula(self.states, self.transitions(), key), Kind.PATH)

    def reproduction_used(self) -> Symbolic | None:
        """The formula of the reproduction number, if any expression uses it."""
        used = REPRODUCTION in self._known and REPRODUCTION not in self.homes
        return self._known[REPRODUCTION].sx if used else None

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
                raise InputError(f"is defined in terms of itself: {' -> '.join(map(str, circle))}", key)
            self._pending.append(what)
            self._known[what] = work()
            self._pending.pop()
        return self._known[what]

    def _define(self, name: str) -> Value:
        home = self.homes[name]
        if name in self.states.index or name in self.states.own:
            return Value(self.states.total(name), Kind.PATH, varying(self.states.axes_of(name)))
        if name in self.controls:
            return self.controls[name]
        if name in self.population.contacts:
            axes = varying((self.population.contact_axes[name],) * 2)
            return constants.given(self.parameters, self.population.contacts[name], axes)
        if home.key != "parameters":
            return self.value(home[name], home.at(name))
        stated = home[name]
        value = self._parameter(name, stated.stated if isinstance(stated, Drifting) else stated, home.at(name))
        if name in self.limits and value.kind == Kind.CONSTANT:
            check_limits(value.numbers(), self.limits[name], home.at(name), self.value)
        if not isinstance(stated, Drifting):
            return value
        factor = self.tables.setdefault((name, DRIFT), (ca.SX.sym(name), stated.knots))[0]
        return Value(value.sx * factor, Kind.PATH)

    def _parameter(self, name: str, stated: Any, key: str) -> Value:
        if not isinstance(stated, dict) or is_by_label(stated):
            value = self.value(stated, key)
        elif "solves" in stated:
            text = Section(stated, key).allow("solves").text("solves")
            sides = parse_comparison(text, f"{key}.solves", ("==",)).args
            return self._root(name, Node("-", sides), f"{key}.solves")
        elif isinstance(stated.get("file"), Rates | GroupTable):
            axes, numbers = self.population.on_axes(Section(stated, key).allow("file", "column", "by")["file"], key)
            value = (
                constants.given(self.parameters, numbers, axes) if is_matrix(axes) else values.literal(numbers, axes)
            )
        else:
            value = self._timetable(name, Section(stated, key))
        if value.kind != Kind.CONSTANT or value.is_matrix:
            return value
        return constants.named(self.parameters, name, value)

    def _timetable(self, name: str, table: Section) -> Value:
        total = Value(ca.SX(0), Kind.PATH)
        rows = np.zeros((1, 1))
        for number, (stated, knots) in enumerate(read_timetable(table, name, self.population.axes, self.horizon)):
            factor = self.value(stated, table.at("value"))
            if factor.kind != Kind.CONSTANT or factor.is_matrix:
                raise InputError(
                    "must hold numbers, lists by band or expressions that do not change over time", table.at("value")
                )
            path = self.tables.setdefault((name, number), (ca.SX.sym(name), knots))[0]
            axes = joint_axes([total.axes, factor.axes])
            rows = rows[cells_in(total.axes, axes)] + factor.numbers()[cells_in(factor.axes, axes)] * knots[1]
            total = Value(total.across(axes) + factor.across(axes) * path, Kind.PATH, axes)
        check_limits(rows, self.limits.get(name, {}), table.key, self.value)
        return total

    def _root(self, name: str, gap: Node, key: str) -> Value:
        """A parameter that `solves` an equation. The root is found in a temporary scope, which holds trial values."""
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

        def residual(value: float) -> float:
            return float(resolve(np.array([value]))[missed[0]]) if len(missed) else math.nan

        root = solve_for(residual, key)
        symbol, own = self.parameters.add(np.array([root]), name)
        first = len(self.parameters.derived)
        value = self._known[name] = Value(symbol, Kind.CONSTANT, (), ca.DM(root))
        waiting = self._pending
        self._pending = []  # the equation may use whatever is waiting for its root
        left = self.evaluate(gap, key)
        if abs(left.numbers().item()) > 1e-4 * abs(residual(1.01 * root)):  # the trial took another branch
            raise InputError(f"the equation jumps as {name} changes; keep it out of where(), floor() and mod()", key)
        self.parameters.derive("root", own, left.sx, first)
        self._pending = waiting
        return value

    def start_of(self, name: str) -> Value:
        """The start value of a compartment, or of one of the model's own states."""
        home = self.homes[name]
        is_own = name in self.states.own
        given = home.section(name).data.get("start", 0) if is_own else home[name]
        key = f"{home.at(name)}.start" if is_own else home.at(name)

        def work() -> Value:
            stated = self.value(given, key)
            sx = self.states.without_lags(stated.sx)
            if self._sizes is not None:
                sx = ca.substitute(sx, self.states.signals[self.states.population.tolist()], self._sizes)
            controls = (one.sx for one in self.controls.values() if one.kind == Kind.PATH)
            tables = (symbol for symbol, _ in self.tables.values())
            moving = column([self.states.signals, self.time, *controls, *self.slopes.values(), *tables])
            if stated.kind > Kind.PATH or stated.is_matrix or ca.depends_on(sx, moving):
                raise InputError(
                    "a start value may use only parameters, decisions, and N if population.sizes is given", key
                )
            sx = ca.substitute(sx, self.smoothing, 0)
            numbers = self.parameters.evaluate(self.at_normal(sx)).full()
            if not np.isfinite(numbers).all() or (numbers.min() < 0 and not is_own):
                rule = "must be a finite number" if is_own else "must start at 0 or more"
                raise InputError(f'{rule}; "{given}" gives {numbers.min():g}', key)
            return Value(sx, Kind.DECIDED, stated.axes)

        return self._once(f"the start of {name}", key, work)


def _axes_of_states(document: Section, population: Population) -> dict[str, Axes]:
    """The axes of each of the model's own states: those that it is `by`, or else the fewest that its equation needs."""
    section = document.section("model").section("states")
    keys = {name: section.section(name).allow("start", "change", "by") for name in section}
    found = {name: varying(axes_of_control(own, population.axes)) for name, own in keys.items()}
    while (open_ := [name for name in keys if "by" not in keys[name]]) and varying(population.axes):
        probe = Scope(document, population, own_axes=found)
        needs = {name: [probe.start_of(name), *probe.terms_of_change(name)] for name in open_}
        wider = found | {name: joint_axes([found[name], *(one.axes for one in needs[name])]) for name in open_}
        if wider == found:
            break
        found = wider
    return found
