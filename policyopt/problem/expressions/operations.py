"""The operators and built-in functions of the language, as they act on the values of a scope."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import casadi as ca

from policyopt.errors import InputError, unknown
from policyopt.problem.arrays import Symbolic
from policyopt.problem.axes import Axes, Axis, for_each, joint_axes
from policyopt.problem.controls.policy import sample
from policyopt.problem.expressions import conditions, constants, values
from policyopt.problem.expressions.calls import REDUCTIONS, Deferred, Extreme, check_call
from policyopt.problem.expressions.namespace import Namespace
from policyopt.problem.expressions.syntax import Node
from policyopt.problem.expressions.values import FUNCTIONS, OPERATIONS, Kind, Quantity, Value
from policyopt.problem.groups import folded_label
from policyopt.problem.symbolic import column, sparse_constant

MAX_MEMORY_DAYS = 1_000
_JUMPING = {"where": conditions.where, "floor": conditions.floor, "mod": conditions.mod}


class Operations:
    """Works out numbers, lists, operators and calls, and notes those that only a run can give a value."""

    def __init__(self, scope: Namespace) -> None:
        self._scope = scope
        self._memories: list[tuple[Symbolic, Node, str, int]] = []
        self._deferred: list[Deferred] = []
        self.extremes: list[Extreme] = []

    def deferred(self) -> list[Deferred]:
        """Everything that a run must supply. Call this last, since a past() may refer to its own result."""
        while self._memories:
            symbol, node, key, days = self._memories.pop(0)
            body = self._scope.evaluate(node.args[0], key)
            if body.kind == Kind.TOTAL or body.axes:
                raise InputError(
                    "past() needs one number for each day; add up the bands with sum(), or use last()", key
                )
            self._deferred.append(Deferred("past", symbol, body, key, str(node.args[0]), str(node), days=days))
        return self._deferred

    def compute(self, node: Node, key: str) -> Value:
        """The value of anything but a name."""
        scope = self._scope
        if node.op == "number":
            return constants.given(scope.parameters, node.number)
        if node.op == "list":
            return scope.value(_nested(node), key)
        if node.op == "label":
            return self._at_label(scope.evaluate(node.args[0], key), node.name, key)
        if node.op == "call":
            check_call(node, scope.homes, key)
            special = {"past": self._past, "last": self._last, "slope": self._slope}
            special |= {"inflow": self._inflow_or_outflow, "outflow": self._inflow_or_outflow}
            if node.name in special:
                return special[node.name](node, key)
            if node.name in _JUMPING:
                return _JUMPING[node.name](scope, node, key)
            if node.name in (*REDUCTIONS, "today"):
                return self._reduction(node, key)
            if axis := self._axis_of(node, key):
                return self._over(axis, node, key)
        if node.op == "@":
            return self._product(node, key)
        return self._applied(node, [scope.evaluate(arg, key) for arg in node.args], key)

    def defer(self, how: str, body: Value, key: str, label: str, call: str, days: int = 0) -> Value:
        """A symbol for each cell of a reduction or a memory of the body."""
        symbol = ca.SX.sym(how, body.sx.numel())
        cells = zip(ca.vertsplit(symbol), ca.vertsplit(ca.densify(body.sx)), strict=True)
        self._deferred += [
            Deferred(how, own, Quantity(part, body.kind, window=body.window), key, label, call, cell, days)
            for cell, (own, part) in enumerate(cells)
        ]
        return Value(symbol, Kind.TOTAL if how in REDUCTIONS else Kind.DAILY, body.axes)

    def _applied(self, node: Node, args: list[Value], key: str) -> Value:
        args = self._scope.alike(args)
        kind = values.joint_kind(args, key)
        if node.name == "initial":
            return self._initial(args[0], key)
        if node.name == "spectral_radius":
            return constants.radius(self._scope.parameters, args[0], key)
        if node.op == "**" and args[1].kind == Kind.CONSTANT and not node.args[1].names():
            args[1] = values.literal(args[1].numbers(), args[1].axes)  # a whole power is then a few products
        if node.name == "overflow":
            smoothing = 0.0 if kind == Kind.CONSTANT else self._scope.smoothing
            result = values.applied(values.elementwise(partial(values.overflow, smoothing=smoothing)), args, key)
        else:
            result = values.applied(FUNCTIONS.get(node.name) or OPERATIONS[node.op], args, key)
        if node.name in ("min", "max", "abs", "overflow") and kind != Kind.CONSTANT:
            distances = Value(values.corner_distances(node.name, args), kind)
            self.extremes.append(Extreme(node, ca.vec(result.sx), distances, key))
            if kind == Kind.DECIDED:  # in a cost, it is the totals of different runs that turn this corner
                self.extremes.append(Extreme(node, column([]), self._scope.as_total(distances), key))
        return result

    def _product(self, node: Node, key: str) -> Value:
        """`A @ B @ x` is taken from the right, since two matrices along different axes have no product."""
        scope = self._scope
        left, right = node.args
        last = scope.evaluate(right, key)
        if left.op == "@" and not last.is_matrix and all(scope.evaluate(arg, key).is_matrix for arg in left.args):
            return scope.evaluate(Node("@", (left.args[0], Node("@", (left.args[1], right)))), key)
        args = self._scope.alike([scope.evaluate(left, key), last])
        if scope.probing and sum(arg.is_matrix for arg in args) == 1:
            own = next(arg.axes[-1:] for arg in args if arg.is_matrix)
            args = [arg if arg.is_matrix else _widened(arg, own) for arg in args]
        elif len(scope.axes) < len(scope.states.axes) and not all(arg.axes for arg in args):
            return values.applied(OPERATIONS["*"], args, key)  # a matrix along an axis of one label is one number
        return values.applied(OPERATIONS["@"], args, key)

    def _axis_of(self, node: Node, key: str) -> Axis | None:
        """The axis that `sum`, `min` or `max` is taken over, if the call names one."""
        if node.name not in ("sum", "min", "max") or len(node.args) != 2:
            return None
        axes = {axis.name: axis for axis in self._scope.states.axes}
        name = str(node.args[1])
        if node.name != "sum":
            return None if name in self._scope.homes else axes.get(name)
        if name not in axes:
            raise InputError(f"the second argument of sum() is an axis: {unknown('axis', name, axes)}", key)
        return axes[name]

    def _over(self, axis: Axis, node: Node, key: str) -> Value:
        value = self._scope.evaluate(node.args[0], key)
        if axis not in value.axes:
            if len(axis.labels) == 1 or self._scope.probing:
                return value
            has = f"a value {for_each(value.axes)}" if value.axes else "one value"
            raise InputError(f"{node.name}() over {axis.name} needs that axis, and {node.args[0]} has {has}", key)
        if node.name == "sum":
            return values.applied(values.sum_over(axis), [value], key)
        parts = [values.applied(values.at_label(axis, place), [value], key) for place in range(len(axis.labels))]
        found = parts[0]
        for part in parts[1:]:
            found = self._applied(node, [found, part], key)
        return found

    def _at_label(self, value: Value, label: str, key: str) -> Value:
        every = self._scope.states.axes
        having = [axis for axis in every if folded_label(label) in map(folded_label, axis.labels)]
        own = [axis for axis in having if axis in value.axes]
        if len(own) > 1:
            raise InputError(f'"{label}" is a label of both {own[0].name} and {own[1].name}; rename one of them', key)
        if own:
            place = list(map(folded_label, own[0].labels)).index(folded_label(label))
            return values.applied(values.at_label(own[0], place), [value], key)
        if not having:
            labels = [one for axis in value.axes or every for one in axis.labels]
            raise InputError(unknown("label", label, labels), key)
        if self._scope.probing or any(len(axis.labels) == 1 for axis in having):
            return value
        has = f"a value {for_each(value.axes)}" if value.axes else "one value"
        raise InputError(f'"{label}" is a {having[0].noun}, but the expression before the brackets has {has}', key)

    def _inflow_or_outflow(self, node: Node, key: str) -> Value:
        """`inflow()` or `outflow()`. Neither counts events, or moves between labels."""
        scope = self._scope
        compartment = node.args[0]
        if compartment.op != "name" or compartment.name not in scope.states.index:
            raise InputError(f"{node.name}() takes the name of a compartment", key)
        total = ca.SX.zeros(scope.states.width)
        for flow in scope.flows:
            own_end = flow.target if node.name == "inflow" else flow.source
            if own_end != compartment.name or flow.source == flow.target or flow.at is not None:
                continue
            if flow.kind == "delay":
                total += scope.states.leaving_delay(str(flow.source), scope.scheme.period, key)
            else:
                total += scope.states.leaving(flow, scope.amount(flow).sx)
        return Value(total, Kind.PATH, scope.axes)

    def _days(self, node: Node, least: int, key: str) -> int:
        length = self._scope.evaluate(node.args[1], key)
        self._scope.fixed.setdefault(key, []).append(length.sx)
        days = length.numbers().item() if length.kind == Kind.CONSTANT and not length.axes else math.nan
        if not (days.is_integer() and least <= days <= MAX_MEMORY_DAYS):
            lowest = f"from {least} " if least else ""
            rule = f"a fixed whole number of days, {lowest}up to {MAX_MEMORY_DAYS:,}"
            raise InputError(f"{node.name}() needs {rule}; got {days:g}", key)
        return int(days)

    def _past(self, node: Node, key: str) -> Value:
        symbol = ca.SX.sym("past")
        self._memories.append((symbol, node, key, self._days(node, 0, key)))
        return Value(symbol, Kind.DAILY)

    def _last(self, node: Node, key: str) -> Value:
        days = self._days(node, 1, key)
        body = self._scope.evaluate(node.args[0], key)
        if body.is_matrix or body.kind == Kind.TOTAL:
            raise InputError("last() needs a number or a value by band that changes over time", key)
        label = str(node.args[0])
        if body.kind != Kind.DAILY:
            body = self.defer("today", body, key, label, str(node))
            label = f"today({label})"
        before = self.defer("past", body, key, label, str(node), days - 1)
        return Value(body.sx + before.sx, Kind.DAILY, body.axes)

    def _control(self, node: Node, key: str) -> Value:
        """The control, or those of its labels, that a call takes."""
        named = node.args[0]
        while named.op == "label":
            named = named.args[0]
        if named.op != "name" or named.name not in self._scope.document.section("controls"):
            raise InputError(f"{node.name}() takes the name of a control; got {node.args[0]}", key)
        return self._scope.evaluate(node.args[0], key)

    def _slope(self, node: Node, key: str) -> Value:
        scope = self._scope
        value = self._control(node, key)
        (name,) = node.args[0].names()
        own = scope.controls[name].sx
        slopes = scope.slopes.setdefault(name, ca.SX.sym(f"slope_{name}", own.numel()))
        return replace(value, sx=ca.substitute(value.sx, own, slopes))

    def _initial(self, value: Value, key: str) -> Value:
        scope = self._scope
        if value.kind > Kind.PATH:
            raise InputError("initial() needs something that is known at every moment", key)
        sx = ca.substitute(scope.states.without_lags(value.sx), scope.time, 0)
        for symbol, knots in scope.tables.values():
            if ca.depends_on(sx, symbol):
                sx = ca.substitute(sx, symbol, constants.given(scope.parameters, sample(knots, 0.0)[0]).sx)
        still = column([scope.smoothing, *scope.slopes.values()])
        sx = ca.substitute(sx, still, ca.SX.zeros(still.numel()))
        if ca.depends_on(sx, scope.states.signals):
            sx = ca.substitute(
                sx, scope.states.signals, ca.mtimes(sparse_constant(scope.states.readout), scope.start())
            )
        return constants.worked_out(scope.parameters, scope.at_normal(sx), value.axes)

    def _reduction(self, node: Node, key: str) -> Value:
        how = node.name
        body = self._control(node, key) if how == "variation" else self._scope.evaluate(node.args[0], key)
        if body.is_matrix or body.kind > (Kind.PATH if how == "today" else Kind.DAILY):
            raise InputError(f"{how}() needs a number or a value by band that changes over time", key)
        if len(node.args) > 1:
            part_of = conditions.peak_body_between if how == "peak" else conditions.integrand_between
            body = part_of(self._scope, body, node.args[1:], key)
        return self.defer(how, body, key, ", ".join(map(str, node.args)), str(node))


def _nested(node: Node) -> Any:
    """A list in an expression as a document would state it, with the trees of its items."""
    return [_nested(item) for item in node.args] if node.op == "list" else node


def _widened(value: Value, axes: Axes) -> Value:
    wider = joint_axes([value.axes, axes])
    return replace(value, sx=value.across(wider), axes=wider) if value.known is None else value
