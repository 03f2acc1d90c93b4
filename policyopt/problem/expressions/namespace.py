"""The names and symbols that a problem declares, which is all that operators and functions know of a scope."""

from abc import ABC, abstractmethod
from typing import Any

import casadi as ca
import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.axes import Axes, cell_count, cells_in, for_each, varying
from policyopt.problem.controls.constants import CLOCK
from policyopt.problem.controls.keys import Range, axes_of_control
from policyopt.problem.dynamics.compartments import Flow, States
from policyopt.problem.dynamics.flows import read_flows
from policyopt.problem.dynamics.schemes import read_scheme
from policyopt.problem.dynamics.time_features import Table
from policyopt.problem.expressions import constants, values
from policyopt.problem.expressions.limits import read_limits
from policyopt.problem.expressions.syntax import Node, parse
from policyopt.problem.expressions.values import Kind, Value
from policyopt.problem.groups import cells_of, is_by_label
from policyopt.problem.parameters import Parameters
from policyopt.problem.population import Population
from policyopt.problem.section import Section, as_number, is_number, shown

_WITH_COLUMNS = ("controls", "decisions", "model.compartments", "model.states", "model.observables")


class Namespace(ABC):
    """Declares each name and its symbols, and reads stated values. `Scope` works out what the names stand for."""

    def __init__(
        self, document: Section, population: Population, span: Range, own_axes: dict[str, Axes], probing: bool
    ) -> None:
        self.document = document
        self.population = population
        self.span = span
        self.horizon = span.high
        self.probing = probing  # True while only finding which axes the model's own states need
        self.parameters = Parameters()
        self.states = States(
            document.section("model"), population.axes, own_axes | ({CLOCK: ()} if span.chosen else {})
        )
        self.axes = varying(self.states.axes)
        self.flows = read_flows(document.section("model"), self.states)
        self.scheme = read_scheme(document.section("model"))
        self.time = ca.SX.sym("t")
        self.smoothing = ca.SX.sym("smoothing")
        self.decisions = list(document.section("decisions"))
        self.controls = {name: self._control("controls", name, Kind.PATH) for name in document.section("controls")}
        self.controls |= {name: self._control("decisions", name, Kind.DECIDED) for name in self.decisions}
        self.homes: dict[str, Section] = {}  # the table in which each name is stated
        inner = (document.section("model").section(table) for table in ("compartments", "states", "observables"))
        outer = map(document.section, ("contacts", "controls", "decisions", "parameters", "outcomes", "costs"))
        for section in (*inner, *outer):
            for name in section:
                self._declare(name, section)
        self.limits = read_limits(document.section("limits"), document.section("parameters"))
        self.tables: dict[tuple[str, int], Table] = {}
        self.calendars: dict[str, Table] = {}  # those of the tables that are part of a formula in `t`
        self.slopes: dict[str, Symbolic] = {}  # of each control whose slope() is taken
        self.fixed: dict[str, list[Symbolic]] = {}  # by key, the constants that were taken as plain numbers

    @abstractmethod
    def evaluate(self, node: Node, key: str) -> Value:
        """The value of a parsed expression."""

    @abstractmethod
    def final_of(self, name: str) -> Value:
        """The last value of a decision, or of the clock that stops at a free horizon."""

    @abstractmethod
    def amount(self, flow: Flow) -> Value:
        """A flow's rate, total, amount or share for each cell; or its matrix, if it moves people between labels."""

    @abstractmethod
    def start(self) -> Symbolic:
        """The state at time 0 with no intervention."""

    def _control(self, table: str, name: str, kind: Kind) -> Value:
        axes = varying(axes_of_control(self.document.section(table).section(name), self.states.axes))
        return Value(ca.SX.sym(name, cell_count(axes)), kind, axes)

    def _declare(self, name: str, section: Section) -> None:
        if section.at(name) == "contacts.reciprocal":
            return
        if not name.isidentifier():
            raise InputError(
                "a name may have only letters, digits and _, and must not start with a digit", section.at(name)
            )
        if name in ("time", "date") and section.key in _WITH_COLUMNS:
            raise InputError(
                "this name is reserved for a column of the result's tables; choose another", section.at(name)
            )
        if name == CLOCK and self.span.chosen:
            raise InputError("this name is reserved when the horizon is chosen; use another", section.at(name))
        if any(name == axis.name for axis in self.population.groups):
            raise InputError(f"this name is already taken by groups.{name}", section.at(name))
        if name in self.homes:
            raise InputError(f"this name is already taken by {self.homes[name].at(name)}", section.at(name))
        self.homes[name] = section

    def value(self, stated: Any, key: str, preferred: Axes = ()) -> Value:
        """The value of a number, an expression, a list or `{ by, values }`. A list may take the `preferred` axes."""
        if is_number(stated):
            return constants.given(self.parameters, as_number(stated, key))
        if isinstance(stated, str | Node):
            return self.evaluate(parse(stated, key) if isinstance(stated, str) else stated, key)
        if (isinstance(stated, list) and stated) or is_by_label(stated):
            return self._of_cells(*cells_of(stated, self.states.axes, key, preferred), key)
        raise InputError(f"must be a number, a list by band or an expression; got {shown(stated)}", key)

    def _of_cells(self, axes: Axes, cells: Array, key: str) -> Value:
        if all(map(is_number, cells.flat)):
            numbers = np.array([as_number(cell, key) for cell in cells.flat])
            return constants.given(self.parameters, numbers.reshape(cells.shape), axes)
        items = self.alike([self.value(cell, key) for cell in cells.flat])
        if crowded := [item.axes for item in items if item.axes]:
            raise InputError(f"each item of a list must be one number; one has a value {for_each(crowded[0])}", key)

        def joined(*parts: values.Labelled) -> values.Labelled:
            grid = ca.reshape(ca.vertcat(*(part for part, _ in parts)), cells.shape[::-1]).T
            return (ca.sparsify(grid) if cells.shape[1] > 1 else grid), axes

        return values.applied(joined, items, key)

    def constant(self, stated: Any, key: str, preferred: Axes = ()) -> Value:
        """A value that the graph's structure depends on, such as a delay or a control's key."""
        value = self.value(stated, key, preferred)
        self.fixed.setdefault(key, []).append(value.sx)
        if value.kind == Kind.DECIDED:
            raise InputError(
                "must be fixed before the run, so it cannot use a decision. To choose a time, give a control the "
                'shape "window"; to tie a control to a decision, state a constraint',
                key,
            )
        if value.kind != Kind.CONSTANT or value.is_matrix:
            raise InputError("must be a number or a list by band that does not change over time", key)
        return value

    def numbers(self, stated: Any, key: str, axes: Axes) -> Array:
        """The numbers of a `constant` for each cell of some axes, of which it may have any."""
        value = self.constant(stated, key, axes)
        if extra := [axis for axis in value.axes if axis not in axes]:
            what = f"have no value {for_each(tuple(extra))}" if varying(axes) else "be one number"
            if key.startswith(("controls.", "decisions.")):
                what += f', unless the {key.partition("s.")[0]} has by = "{extra[0].name}"'
            raise InputError(f"must {what}", key)
        return np.asarray(value.numbers().ravel()[cells_in(value.axes, axes)])

    def at_normal(self, expression: Symbolic) -> Symbolic:
        """An expression with every control and decision at its level with no intervention."""
        for name, control in self.controls.items():
            if ca.depends_on(expression, control.sx):
                keys = self.homes[name].section(name)
                ends = ("min", "max") if name in self.decisions and "normal" not in keys else ("normal",)
                normal = np.mean([self.numbers(keys[end], keys.at(end), control.axes) for end in ends], axis=0)
                expression = ca.substitute(expression, control.sx, constants.given(self.parameters, normal).sx)
        return expression

    def alike(self, args: list[Value]) -> list[Value]:
        """Values that are to be combined. Beside a total, one that is made of decisions counts as a total too."""
        return [self.as_total(arg) for arg in args] if any(arg.kind == Kind.TOTAL for arg in args) else args

    def as_total(self, value: Value) -> Value:
        """A value that is made of decisions, in terms of their final levels, as the totals of a run must be."""
        if value.kind != Kind.DECIDED:
            return value
        sx = value.sx
        for name in self.decisions:
            own = self.controls[name].sx
            if ca.depends_on(sx, own):
                sx = ca.substitute(sx, own, self.final_of(name).sx)
        return Value(sx, Kind.TOTAL, value.axes)
