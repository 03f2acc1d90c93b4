"""The operators and built-in functions of the language, as they act on the values of a scope."""

import math
from functools import partial
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Symbolic
from policyopt.problem.axes import cell_count
from policyopt.problem.controls.policy import sample
from policyopt.problem.expressions import constants, values
from policyopt.problem.expressions.calls import REDUCTIONS, Deferred, Extreme, check_call
from policyopt.problem.expressions.syntax import Node
from policyopt.problem.expressions.values import FUNCTIONS, OPERATIONS, Kind, Quantity, Value
from policyopt.problem.symbolic import sparse_constant

if TYPE_CHECKING:
    from policyopt.problem.expressions.scope import Scope

MAX_MEMORY_DAYS = 1_000


class Operations:
    """Works out numbers, lists, operators and calls, and notes those that only a run can give a value."""

    def __init__(self, scope: "Scope") -> None:
        self._scope = scope
        self._memories: list[tuple[Symbolic, Node, str, int]] = []
        self._deferred: list[Deferred] = []
        self.extremes: list[Extreme] = []

    def deferred(self) -> list[Deferred]:
        """Everything that a run must supply. Ask last: a memory may refer back to what is defined through it."""
        while self._memories:
            symbol, node, key, days = self._memories.pop(0)
            body = self._scope.evaluate(node, key)
            if body.kind == Kind.TOTAL or body.axes:
                raise InputError("past() remembers one number a day; add up the bands with sum()", key)
            self._deferred.append(Deferred("past", symbol, body, key, str(node), days=days))
        return self._deferred

    def by_band(self, items: list[Value], key: str) -> Value:
        """A list with one number for each band."""
        axes = self._scope.axes[:1]
        if len(items) != cell_count(axes) or any(item.axes for item in items):
            raise InputError(f"a list needs one number for each band, {cell_count(axes)} in all; got {len(items)}", key)
        return values.applied(lambda *cells: (ca.vertcat(*(cell for cell, _ in cells)), axes), items, key)

    def compute(self, node: Node, key: str) -> Value:
        """The value of anything but a name."""
        if node.op == "number":
            return constants.given(self._scope.parameters, node.number)
        if node.op == "call":
            check_call(node, self._scope.homes, key)
            if node.name == "outflow":
                return self._outflow(node.args[0], key)
            if node.name == "past":
                return self._past(node, key)
        args = [self._scope.evaluate(arg, key) for arg in node.args]
        if node.op == "list":
            return self.by_band(args, key)
        kind = values.joint_kind(args, key)
        if node.name == "initial":
            return self._initial(args[0], key)
        if node.name == "spectral_radius":
            return constants.radius(self._scope.parameters, args[0], key)
        if node.name in (*REDUCTIONS, "today"):
            return self._defer(node, args[0], key)
        if node.op == "**" and args[1].kind == Kind.CONSTANT and not node.args[1].names():
            args[1] = values.literal(args[1].numbers(), args[1].axes)  # a whole power is then a few products
        if node.name == "overflow":
            softness = 0.0 if kind == Kind.CONSTANT else self._scope.softness
            result = values.applied(values.elementwise(partial(values.overflow, softness=softness)), args, key)
        else:
            result = values.applied(FUNCTIONS.get(node.name) or OPERATIONS[node.op], args, key)
        if node.name in ("min", "max", "abs", "overflow") and kind != Kind.CONSTANT:
            distances = Quantity(values.corner_distances(node.name, args), kind)
            self.extremes.append(Extreme(node, ca.vec(result.sx), distances, key))
        return result

    def _outflow(self, compartment: Node, key: str) -> Value:
        if compartment.op != "name" or compartment.name not in self._scope.states.index:
            raise InputError("outflow() takes the name of a compartment", key)
        exits = [
            self._scope.states.leaving_delay(compartment.name, self._scope.scheme.period, key)
            if flow.kind == "delay"
            else self._scope.states.leaving(flow, self._scope.amount(flow))
            for flow in self._scope.flows
            if flow.source == compartment.name
        ]
        return Value(sum(exits, ca.SX.zeros(self._scope.states.width)), Kind.PATH, self._scope.axes)

    def _past(self, node: Node, key: str) -> Value:
        length = self._scope.evaluate(node.args[1], key)
        self._scope.fixed.setdefault(key, []).append(length.sx)
        days = length.numbers().item() if length.kind == Kind.CONSTANT and not length.axes else math.nan
        if not (days.is_integer() and 0 <= days <= MAX_MEMORY_DAYS):
            raise InputError(f"past() needs a fixed whole number of days, up to {MAX_MEMORY_DAYS:,}; got {days:g}", key)
        symbol = ca.SX.sym("past")
        self._memories.append((symbol, node.args[0], key, int(days)))
        return Value(symbol, Kind.DAILY)

    def _initial(self, value: Value, key: str) -> Value:
        if value.kind > Kind.PATH:
            raise InputError("initial() needs something that is known at every moment", key)
        sx = ca.substitute(self._scope.states.without_lags(value.sx), self._scope.time, 0)
        for symbol, knots in self._scope.tables.values():
            sx = ca.substitute(sx, symbol, constants.given(self._scope.parameters, sample(knots, 0.0)[0]).sx)
        sx = ca.substitute(sx, self._scope.softness, 0)
        states = self._scope.states
        if ca.depends_on(sx, states.signals):
            sx = ca.substitute(sx, states.signals, ca.mtimes(sparse_constant(states.readout), self._scope.start()))
        for name, control in self._scope.controls.items():
            if ca.depends_on(sx, control.sx):
                keys = self._scope.homes[name].section(name)
                normal = np.resize(self._scope.constant(keys["normal"], keys.at("normal")), control.sx.numel())
                sx = ca.substitute(sx, control.sx, constants.given(self._scope.parameters, normal).sx)
        return constants.worked_out(self._scope.parameters, sx, value.axes)

    def _defer(self, node: Node, body: Value, key: str) -> Value:
        how = node.name
        if body.is_matrix or body.kind > (Kind.PATH if how == "today" else Kind.DAILY):
            raise InputError(f"{how}() needs a number or a value by band that changes over time", key)
        symbol = ca.SX.sym(how, body.sx.numel())
        self._deferred += [
            Deferred(how, symbol[cell], Quantity(body.sx[cell], body.kind), key, str(node.args[0]), cell)
            for cell in range(symbol.numel())
        ]
        return Value(symbol, Kind.DAILY if how == "today" else Kind.TOTAL, body.axes)
