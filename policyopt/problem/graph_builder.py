"""Build a problem's graph from its document, and check each part's kind and axes."""

import casadi as ca
import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Symbolic
from policyopt.problem.axes import Axes, column_names, for_each, joint_axes
from policyopt.problem.constraints import Constraint
from policyopt.problem.controls.feedback import watched_by
from policyopt.problem.controls.keys import axes_of_control
from policyopt.problem.dynamics.events import read_events
from policyopt.problem.dynamics.free_horizon import with_free_horizon
from policyopt.problem.dynamics.initial_condition import InitialCondition
from policyopt.problem.expressions.calls import REDUCTIONS
from policyopt.problem.expressions.scope import DRIFT, Scope
from policyopt.problem.expressions.syntax import parse_chain, sides_of
from policyopt.problem.expressions.values import Kind, Quantity, Value, joint_kind
from policyopt.problem.graph import Graph, Observed
from policyopt.problem.observed import observed_sections
from policyopt.problem.section import Section
from policyopt.problem.symbolic import column, used_in


def build_graph(document: Section, scope: Scope) -> Graph:
    """The graph in terms of its parameters, for a run from time 0 with nothing before it."""
    # Parameters come first, so that a bad one is blamed rather than whatever uses it.
    for name in document.section("parameters"):
        scope.check(name)
    start_formula = scope.start()
    start = scope.parameters.evaluate(start_formula).full().ravel()
    if not start.any():
        raise InputError("every compartment starts empty; give at least one a start value", "model.compartments")
    transitions = scope.transitions()
    events = read_events(scope)
    observables = {name: _observable(scope, name) for name in document.section("model").section("observables")}
    outcomes = {label: sx for name in document.section("outcomes") for label, sx in _outcome(scope, name).items()}
    costs = {name: _total(scope, scope.named(name), f"costs.{name}") for name in document.section("costs")}
    objective = sum(costs.values(), ca.SX(0))
    if "minimize" in document and "maximize" in document:
        raise InputError("there can be only one objective; keep either `maximize` or `minimize`", "maximize")
    for key, sign in (("minimize", 1), ("maximize", -1)):
        if key in document:
            objective = sign * _total(scope, scope.value(document.text(key), key), key)
    section = document.section("constraints")
    constraints = [_constraint(scope, name, section.text(name), section.at(name)) for name in section]
    watches = _watches(document.section("controls"), scope)
    observed = [_observed(series, scope) for series in observed_sections(document)]
    deferred = scope.operations.deferred()
    today = [item for item in deferred if item.how == "today"]
    past = [item for item in deferred if item.how == "past"]
    reductions = [item for item in deferred if item.how in REDUCTIONS]
    running = ca.SX.sym("running", int(scope.span.chosen))
    channels = column([*(control.sx for control in scope.controls.values()), running])
    sloped = [name for name in scope.controls if name in scope.slopes]
    tables = [symbol for symbol, _ in scope.tables.values()]
    graph = Graph(
        states=scope.states,
        scheme=scope.scheme,
        parameters=scope.parameters,
        initial=InitialCondition(
            state=start,
            history=[np.zeros(item.days) for item in past],
            today=np.zeros(len(today)),
            reductions=np.array([-np.inf if item.how == "peak" else 0.0 for item in reductions]),
        ),
        start_formula=start_formula,
        time=scope.time,
        inputs=column([channels, *(scope.slopes[name] for name in sloped), *tables, scope.states.lags.symbols]),
        tables=[knots for _, knots in scope.tables.values()],
        calendars=list(scope.calendars.values()),
        drifts={
            name: list(scope.tables).index((name, DRIFT))
            for name in document.section("parameters")
            if (name, DRIFT) in scope.tables
        },
        smoothing=scope.smoothing,
        transitions=transitions,
        today=today,
        past=past,
        reductions=reductions,
        observables=observables,
        costs=costs,
        outcomes=outcomes,
        objective=objective,
        constraints=constraints,
        paths=scope.paths(),
        watches=watches,
        observed=observed,
        extremes=list(scope.operations.extremes),
        events=events,
        sloped=np.flatnonzero(used_in(column([scope.controls[name].sx for name in sloped]), channels)).tolist(),
        reproduction=scope.reproduction_used(),
    )
    if not scope.span.chosen:
        return graph
    measures = column(
        [one.sx for one in scope.controls.values() if one.kind == Kind.PATH] + list(scope.slopes.values())
    )
    return with_free_horizon(graph, running, measures, column(tables))


def _watches(controls: Section, scope: Scope) -> dict[str, Quantity]:
    watches: dict[str, Quantity] = {}
    for name in controls:
        if watched := watched_by(controls.section(name)):
            axes = scope.controls[name].axes
            value = _over_time(scope.evaluate(*watched), watched[1], axes)
            columns = column_names(name, axes_of_control(controls.section(name), scope.states.axes))
            cells = ca.vertsplit(value.across(axes))
            watches |= {label: Quantity(cell, value.kind) for label, cell in zip(columns, cells, strict=True)}
    return watches


def _observed(series: Section, scope: Scope) -> Observed:
    key = series.at("expression")
    return Observed(_over_time(scope.value(series.text("expression"), key), key, ()), series.flag("summed", False))


def _over_time(value: Value, key: str, allowed: Axes) -> Value:
    if value.kind not in (Kind.PATH, Kind.DAILY) or value.is_matrix:
        raise InputError("must use something that changes over time, such as a compartment", key)
    if not set(value.axes) <= set(allowed):
        extra = tuple(axis for axis in value.axes if axis not in allowed)
        raise InputError(f"has a value {for_each(extra)}; add them up with sum()", key)
    return value


def _observable(scope: Scope, name: str) -> Value:
    value = scope.named(name)
    if value.kind == Kind.TOTAL or value.is_matrix:
        raise InputError(
            "must be a number or a value by band over time; a total belongs in [outcomes]", f"model.observables.{name}"
        )
    return value


def _outcome(scope: Scope, name: str) -> dict[str, Symbolic]:
    value = scope.as_total(scope.named(name))
    if value.is_matrix or value.kind in (Kind.PATH, Kind.DAILY):
        return {name: _total(scope, value, f"outcomes.{name}")}
    return dict(zip(column_names(name, value.axes), ca.vertsplit(value.sx), strict=True))


def _total(scope: Scope, value: Value, key: str) -> Symbolic:
    if value.kind in (Kind.PATH, Kind.DAILY):
        raise InputError("changes over time; turn it into one number with integral(), final() or peak()", key)
    if value.axes:
        raise InputError(f"has a value {for_each(value.axes)}; add them up with sum()", key)
    return scope.as_total(value).sx


def _constraint(scope: Scope, name: str, text: str, key: str) -> Constraint:
    signs, nodes = parse_chain(text, key)
    if signs not in (["<="], [">="], ["=="], ["<=", "<="], [">=", ">="]):
        raise InputError(
            f'must compare two expressions with one <= or >= or ==, or be of the form a <= x <= b; got "{text}"', key
        )
    sides = scope.alike([scope.evaluate(node, key) for node in nodes])
    if joint_kind(sides, key) == Kind.DECIDED:
        sides = [scope.as_total(side) for side in sides]
    kind = joint_kind(sides, key)
    if kind == Kind.CONSTANT:
        raise InputError("compares two fixed numbers, so no policy can change it", key)
    if any(side.is_matrix for side in sides):
        raise InputError("must compare numbers or values by band, not matrices", key)
    axes = joint_axes([side.axes for side in sides])
    # The constrained quantity is the middle one of three sides. Of two, it is the left one unless that is constant.
    own = 1 if len(sides) == 3 or sides[0].kind == Kind.CONSTANT else 0
    cells = [None, *(side.across(axes) for side in sides), None]
    before, quantity, after = cells[own : own + 3]
    lower, upper = (after, before) if signs[0] == ">=" else (before, after)
    if signs == ["=="]:
        lower = upper = before if after is None else after
    is_fixed_range = len(sides) == 3 and sides[0].kind == sides[2].kind == Kind.CONSTANT
    if is_fixed_range and lower is not None and upper is not None:
        overlap = float(ca.mmax(scope.parameters.evaluate(lower - upper)))
        if overlap > 0:
            raise InputError(f"its lower bound is above its upper one, by {overlap:g}", key)
    return Constraint(name, text, sides_of(text)[own], quantity, lower, upper, kind, axes, signs == ["=="])
