"""What jumps at known times: `where()`, `floor()` and `mod()`, and totals over part of a run.

The moments of the jumps are found beforehand. What jumps then becomes a path that is known in advance, as a table
over time is, so that every integrator stops at them and knows which side it is on.
"""

import operator
from dataclasses import replace
from itertools import pairwise

import casadi as ca
import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Array, Flags, Symbolic, merge_times
from policyopt.problem.axes import Axes, joint_axes
from policyopt.problem.controls.policy import Knots, sample
from policyopt.problem.dynamics.time_features import (
    OfTime,
    Table,
    of_time,
    sign_changes,
    time_features,
    with_left_limits,
)
from policyopt.problem.expressions import constants, values
from policyopt.problem.expressions.namespace import Namespace
from policyopt.problem.expressions.syntax import CONDITIONS, Node
from policyopt.problem.expressions.values import OPERATIONS, Kind, Value
from policyopt.problem.symbolic import column

MAX_SWITCHES = 20_000
SAMPLE_POINT = 0.381966  # where each spell is sampled: at the golden section, which no round time falls on
_HOLDS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
}


def where(scope: Namespace, node: Node, key: str) -> Value:
    """The value of `where(condition, a, b)`."""
    condition = node.args[0]
    if condition.op not in CONDITIONS:
        raise InputError("where() needs a comparison first, as in where(t < 250, a, b)", key)
    sides = {one: _sides_of(scope, one, key) for one in _comparisons(condition)}
    axes = joint_axes([side.axes for own in sides.values() for side in own])
    gaps = {
        one: _fixed(scope, column([left.across(axes) - right.across(axes) for left, right in pairwise(own)]), key)
        for one, own in sides.items()
    }
    edges = _edges(scope, column(list(gaps.values())), "a condition", key)
    held = _holds(condition, {one: _inside(scope, own, edges, "the condition", key) for one, own in gaps.items()})
    yes, no = scope.alike([scope.evaluate(branch, key) for branch in node.args[1:]])
    flag = _stepped(scope, edges, held, axes)
    if flag.kind == Kind.PATH:
        yes = _only_within(scope, yes, edges, np.asarray(held.any(axis=1)))
        no = _only_within(scope, no, edges, np.asarray(~held.all(axis=1)))
    unflag = values.applied(OPERATIONS["-"], [values.literal(1.0), flag], key)
    parts = [values.applied(OPERATIONS["*"], pair, key) for pair in ((flag, yes), (unflag, no))]
    return values.applied(OPERATIONS["+"], parts, key)


def floor(scope: Namespace, node: Node, key: str) -> Value:
    """The value of `floor(x)`."""
    return _whole_part(scope, scope.evaluate(node.args[0], key), node, key)


def mod(scope: Namespace, node: Node, key: str) -> Value:
    """The value of `mod(x, y)`, which has the sign of y."""
    x, y = (scope.evaluate(arg, key) for arg in node.args)
    _check_known(scope, [x, y], "mod()", node, key)
    periods = _whole_part(scope, values.applied(OPERATIONS["/"], [x, y], key), node, key)
    return values.applied(OPERATIONS["-"], [x, values.applied(OPERATIONS["*"], [y, periods], key)], key)


def integrand_between(scope: Namespace, body: Value, ends: tuple[Node, ...], key: str) -> Value:
    """The body of `integral(body, from, to)`, which is zero at all other times."""
    edges, held = _part_of_run(scope, _ends(scope, ends, "an integral", key))
    flag = Value(_path_of(scope, edges, held), Kind.PATH)
    return values.applied(OPERATIONS["*"], [flag, _only_within(scope, body, edges, held)], key)


def peak_body_between(scope: Namespace, body: Value, ends: tuple[Node, ...], key: str) -> Value:
    """The body of `peak(body, from, to)`, which counts only between those times."""
    begin, end = window = _ends(scope, ends, "a peak", key)
    for time in window if end < scope.horizon else window[:1]:
        scope.scheme.check_time(time, key)
    if body.kind == Kind.DAILY and np.floor(end + 1e-9) <= begin:
        raise InputError(f"this peak is counted by the day, and no day ends between {begin:g} and {end:g}", key)
    if scope.span.chosen and begin >= scope.span.low:
        raise InputError(f"a peak must begin before the shortest horizon, {scope.span.low:g}; got {begin:g}", key)
    edges, held = _part_of_run(scope, window)
    _path_of(scope, edges, held)  # so that every integrator ends a step at both times
    return replace(_only_within(scope, body, edges, held), window=window)


def _ends(scope: Namespace, ends: tuple[Node, ...], what: str, key: str) -> tuple[float, float]:
    begin, end = (_time(scope, node, what, key) for node in ends)
    if not 0 <= begin < end <= scope.horizon * (1 + 1e-12):
        raise InputError(
            f"{what} needs rising times, from 0 to the horizon, {scope.horizon:g}; got {begin:g} and {end:g}", key
        )
    return begin, end


def _time(scope: Namespace, node: Node, what: str, key: str) -> float:
    if node == Node("name", name="horizon") and "horizon" not in scope.homes:
        return scope.horizon
    value = scope.evaluate(node, key)
    if value.kind != Kind.CONSTANT or value.axes:
        raise InputError(f"each end of {what} must be one fixed time; got {node}", key)
    scope.fixed.setdefault(key, []).append(value.sx)
    return float(value.numbers().item())


def _part_of_run(scope: Namespace, window: tuple[float, float]) -> tuple[Array, Flags]:
    """The edges of the spells before, between and after two times, and which spell is between them."""
    begin, end = window
    edges = np.unique([0.0, begin, end, max(end, scope.horizon)])
    return edges, (edges[:-1] >= begin) & (edges[1:] <= end)


def _comparisons(condition: Node) -> list[Node]:
    if condition.op == "condition":
        return [condition]
    return [one for part in condition.args for one in _comparisons(part)]


def _sides_of(scope: Namespace, comparison: Node, key: str) -> list[Value]:
    sides = [scope.evaluate(side, key) for side in comparison.args]
    _check_known(scope, sides, "a condition", comparison, key)
    for sign, pair in zip(comparison.name.split(), pairwise(sides), strict=True):
        if sign in ("==", "!=") and any(ca.depends_on(side.sx, scope.time) for side in pair):
            raise InputError(
                "a time is equal to a value only for an instant, so == and != have no effect here. For a whole unit "
                "of time, compare floor(t). For a flow at one instant, give the flow `at`",
                key,
            )
    return sides


def _holds(condition: Node, gaps: dict[Node, Array]) -> Flags:
    """Whether a condition holds, by spell and cell, given the differences between the sides of each comparison."""
    if condition.op == "condition":
        signs = condition.name.split()
        parts = [_HOLDS[sign](gap, 0) for sign, gap in zip(signs, np.hsplit(gaps[condition], len(signs)), strict=True)]
    else:
        parts = [_holds(part, gaps) for part in condition.args]
    if condition.op == "not":
        return np.asarray(~parts[0])
    return np.asarray(np.any(parts, axis=0) if condition.op == "or" else np.all(parts, axis=0))


def _whole_part(scope: Namespace, value: Value, call: Node, key: str) -> Value:
    what = f"{call.name}()"
    _check_known(scope, [value], what, call, key)
    number = _fixed(scope, column([value.sx]), key)
    edges = _edges(scope, ca.sin(np.pi * number), what, key)
    levels = _inside(scope, number, edges, str(call), key)
    if not np.isfinite(levels).all():
        raise InputError(f"{call} is not a finite number; look for a division by zero", key)
    levels = np.floor(levels + 1e-12 * np.abs(levels))  # 0.3 / 0.1 is meant to be 3
    if period := scope.scheme.period:  # `t` stands still within a period, and so must this
        later = np.ceil(edges / period - 1e-9) * period
        lasts = np.diff(later) > 0
        edges = np.unique(later)
        levels = levels[lasts]
    return _stepped(scope, edges, levels, value.axes, is_calendar=True)


def _check_known(scope: Namespace, parts: list[Value], what: str, stated: Node, key: str) -> None:
    """Refuse what is not known before the run."""
    chosen = column([control.sx for control in scope.controls.values()] + list(scope.slopes.values()))
    cells = column([ca.vec(part.sx) for part in parts])
    on_the_state = ca.depends_on(cells, column([scope.states.signals, scope.states.lags.symbols]))
    if on_the_state or any(part.kind > Kind.PATH for part in parts) or ca.depends_on(cells, chosen):
        raise InputError(
            f"{what} may use only the time and parameters, but {stated} uses the state, a control or a decision. "
            'To switch a measure by the state of the epidemic, give a control the shape "trigger"; for a limit or a '
            "threshold in a formula, use min() or max()",
            key,
        )
    if any(part.is_matrix for part in parts):
        raise InputError(f"{what} takes numbers or values by label, not matrices", key)


def _fixed(scope: Namespace, expressions: Symbolic, key: str) -> Symbolic:
    """Put numbers in place of the parameters, and record that the graph's structure depends on them."""
    scope.fixed.setdefault(key, []).append(expressions)
    return scope.parameters.bind([expressions])[0]


def _of_time(scope: Namespace, expressions: Symbolic) -> OfTime:
    return of_time(expressions, scope.time, _tables_in(scope, expressions))


def _tables_in(scope: Namespace, expressions: Symbolic) -> list[Table]:
    return [table for table in scope.tables.values() if ca.depends_on(expressions, table[0])]


def _edges(scope: Namespace, gaps: Symbolic, what: str, key: str) -> Array:
    """Times from 0 to the horizon, between which each of the gaps keeps its sign."""
    tables = _tables_in(scope, gaps)
    features = time_features(gaps, scope.time, 0.0, scope.horizon, tables)
    knots = np.concatenate([[0.0, scope.horizon], *(times for _, (times, _) in tables)])
    knots = np.unique(knots[knots <= scope.horizon])
    grid = with_left_limits(np.union1d(features.grid, np.linspace(0, scope.horizon, 257)), knots)
    # Bisection ends very near a time such as 250, so round to the number that was meant.
    changes = np.array([float(f"{time:.13g}") for time in sign_changes(_of_time(scope, gaps), grid)])
    if len(changes := np.unique(changes)) > MAX_SWITCHES:
        raise InputError(f"{what} may change at most {MAX_SWITCHES:,} times in a run", key)
    tolerance = 1e-11 * scope.horizon
    return merge_times(merge_times(knots, changes, tolerance), features.breaks, tolerance)


def _inside(scope: Namespace, expressions: Symbolic, edges: Array, what: str, key: str) -> Array:
    """A row of values from within each spell."""
    rows = _of_time(scope, expressions)(edges[:-1] + SAMPLE_POINT * np.diff(edges))
    if np.isnan(rows).any():
        raise InputError(f"{what} is not a number at some times; look for a root or log of a negative number", key)
    return rows


def _stepped(scope: Namespace, edges: Array, levels: Array | Flags, axes: Axes, is_calendar: bool = False) -> Value:
    """The value that holds a row of levels through each spell."""
    if (levels == levels[0]).all():
        return values.literal(levels[0].astype(float), axes)
    return Value(column([_path_of(scope, edges, own, is_calendar) for own in levels.T]), Kind.PATH, axes)


def _path_of(scope: Namespace, edges: Array, levels: Array | Flags, is_calendar: bool = False) -> Symbolic:
    """The symbol of the path that holds a level through each spell."""
    changes = np.flatnonzero(np.diff(levels)) + 1
    if not len(changes):
        return ca.SX(float(levels[0]))
    heights = np.repeat(levels[np.append(0, changes)].astype(float), 2)[:-1]
    knots: Knots = np.append(0.0, np.repeat(edges[changes], 2)), heights
    name = repr([part.tolist() for part in knots])
    table = scope.tables.setdefault((name, 0), (ca.SX.sym("holds"), knots))
    if is_calendar:
        scope.calendars[name] = table
    return table[0]


def _only_within(scope: Namespace, branch: Value, edges: Array, used: Flags) -> Value:
    """A branch with its time frozen while it is not used, since it may be undefined then."""
    if not used.any() or not ca.depends_on(branch.sx, scope.time):
        return branch
    first, last = np.flatnonzero(used)[[0, -1]]
    if calendars := [table for table in scope.calendars.values() if ca.depends_on(branch.sx, table[0])]:
        moment = edges[first] + SAMPLE_POINT * (edges[first + 1] - edges[first])
        moving = column([scope.time, *(symbol for symbol, _ in calendars)])
        still = constants.given(scope.parameters, np.array([moment, *(sample(one, moment)[0] for _, one in calendars)]))
        flag = _path_of(scope, edges, used, is_calendar=True)
        return replace(branch, sx=ca.substitute(branch.sx, moving, flag * moving + (1 - flag) * still.sx))
    time = scope.time
    if first > 0:
        time = ca.fmax(time, constants.given(scope.parameters, edges[first]).sx)
    if last < len(used) - 1:
        time = ca.fmin(time, constants.given(scope.parameters, edges[last + 1]).sx)
    return replace(branch, sx=ca.substitute(branch.sx, scope.time, time))
