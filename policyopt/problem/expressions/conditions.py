"""Conditions on time: `where()`, and integrals over part of a run.

The moments at which a condition changes are found beforehand. It then becomes a path of zeros and ones that is known
in advance, as a table over time is, so that every integrator stops at them and knows which side it is on.
"""

import operator
from dataclasses import replace
from itertools import pairwise
from typing import TYPE_CHECKING

import casadi as ca
import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Array, Flags, Symbolic
from policyopt.problem.axes import cell_count, joint_axes
from policyopt.problem.controls.policy import Knots, sample
from policyopt.problem.dynamics.time_features import sign_changes, time_features
from policyopt.problem.expressions import constants, values
from policyopt.problem.expressions.syntax import Node
from policyopt.problem.expressions.values import OPERATIONS, Kind, Value
from policyopt.problem.symbolic import column, evaluate_rows

if TYPE_CHECKING:
    from policyopt.problem.expressions.scope import Scope

MOST_SWITCHES = 20_000
_HOLDS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge, "==": operator.eq}


def where(scope: "Scope", node: Node, key: str) -> Value:
    """The value of `where(condition, a, b)`."""
    condition = node.args[0]
    if condition.op != "condition":
        raise InputError("where() needs a comparison first, as in where(t < 250, a, b)", key)
    sides = [scope.evaluate(side, key) for side in condition.args]
    signs = condition.name.split()
    _check_condition(scope, condition, sides, key)
    axes = joint_axes([side.axes for side in sides])
    gaps = column([left.across(axes) - right.across(axes) for left, right in pairwise(sides)])
    scope.fixed.setdefault(key, []).append(gaps)
    edges, held = _spells(scope, scope.parameters.bind([gaps])[0], signs, key)
    yes, no = scope.operations.alike([scope.evaluate(branch, key) for branch in node.args[1:]])
    if (held == held[0]).all():
        flag = values.literal(held[0].astype(float), axes)
    else:
        flags = [_path_of(scope, edges, held[:, cell]) for cell in range(cell_count(axes))]
        flag = Value(column(flags), Kind.PATH, axes)
        yes = _only_within(scope, yes, edges, np.asarray(held.any(axis=1)))
        no = _only_within(scope, no, edges, np.asarray(~held.all(axis=1)))
    unflag = values.applied(OPERATIONS["-"], [values.literal(1.0), flag], key)
    parts = [values.applied(OPERATIONS["*"], pair, key) for pair in ((flag, yes), (unflag, no))]
    return values.applied(OPERATIONS["+"], parts, key)


def between(scope: "Scope", body: Value, ends: tuple[Node, ...], key: str) -> Value:
    """The body of `integral(body, from, to)`, which is zero at all other times."""
    begin, end = (_time(scope, node, key) for node in ends)
    if not 0 <= begin < end <= scope.horizon * (1 + 1e-12):
        raise InputError(
            f"an integral needs rising times, from 0 to the horizon, {scope.horizon:g}; got {begin:g} and {end:g}",
            key,
        )
    edges = np.unique([0.0, begin, end, max(end, scope.horizon)])
    held = (edges[:-1] >= begin) & (edges[1:] <= end)
    flag = Value(_path_of(scope, edges, held), Kind.PATH)
    return values.applied(OPERATIONS["*"], [flag, _only_within(scope, body, edges, held)], key)


def _time(scope: "Scope", node: Node, key: str) -> float:
    if node == Node("name", name="horizon") and "horizon" not in scope.homes:
        return scope.horizon
    value = scope.evaluate(node, key)
    if value.kind != Kind.CONSTANT or value.axes:
        raise InputError(f"each end of an integral must be one fixed time; got {node}", key)
    scope.fixed.setdefault(key, []).append(value.sx)
    return float(value.numbers().item())


def _check_condition(scope: "Scope", condition: Node, sides: list[Value], key: str) -> None:
    chosen = column([control.sx for control in scope.controls.values()] + list(scope.slopes.values()))
    cells = column([ca.vec(side.sx) for side in sides])
    on_the_state = ca.depends_on(cells, column([scope.states.signals, scope.states.lags.symbols]))
    if on_the_state or any(side.kind > Kind.PATH for side in sides) or ca.depends_on(cells, chosen):
        raise InputError(
            f"a condition may use only the time and parameters, and {condition} uses the state or what is chosen. "
            'For a measure that the epidemic switches, give a control the shape "trigger"; for a limit or a threshold '
            "in a formula, use min() or max()",
            key,
        )
    if any(side.is_matrix for side in sides):
        raise InputError("a condition compares numbers or values by label, not matrices", key)
    if "==" in condition.name and ca.depends_on(cells, scope.time):
        raise InputError("== holds for an instant, which changes nothing; for a flow at one instant, give it `at`", key)


def _spells(scope: "Scope", gaps: Symbolic, signs: list[str], key: str) -> tuple[Array, Flags]:
    """The times between which a condition stays as it is, and whether it holds then, with a column for each cell."""
    tables = [table for table in scope.tables.values() if ca.depends_on(gaps, table[0])]
    function = ca.Function("gaps", [scope.time, column([symbol for symbol, _ in tables])], [gaps])

    def gaps_at(times: Array) -> Array:
        known = np.reshape([sample(knots, times) for _, knots in tables], (len(tables), len(times))).T
        return evaluate_rows(function, times, known)

    features = time_features(gaps, scope.time, 0.0, scope.horizon)
    knots = np.concatenate([[0.0, scope.horizon], features.breaks, *(times for _, (times, _) in tables)])
    knots = np.unique(knots[knots <= scope.horizon])
    grid = np.unique([*knots, *features.grid, *np.linspace(0, scope.horizon, 257)])
    # Bisection ends a hair from a time such as 250, and the shorter number is the one that was meant.
    changes = np.array([float(f"{time:.13g}") for time in sign_changes(gaps_at, grid)])
    edges = np.union1d(knots, changes[(changes > 0) & (changes < scope.horizon)])
    edges = edges[np.append(np.diff(edges) > 1e-11 * scope.horizon, True)]
    if len(edges) > MOST_SWITCHES:
        raise InputError(f"a condition may change at most {MOST_SWITCHES:,} times in a run", key)
    inside = gaps_at(edges[:-1] + 0.381966 * np.diff(edges)).reshape(len(edges) - 1, len(signs), -1)
    if np.isnan(inside).any():
        raise InputError("the condition is not a number at some times; look for a negative root or log", key)
    return edges, np.all([_HOLDS[sign](inside[:, place], 0) for place, sign in enumerate(signs)], axis=0)


def _path_of(scope: "Scope", edges: Array, held: Flags) -> Symbolic:
    """The symbol of the path that is 1 wherever something is `held`."""
    changes = np.flatnonzero(np.diff(held)) + 1
    if not len(changes):
        return ca.SX(float(held[0]))
    levels = np.repeat(held[np.append(0, changes)].astype(float), 2)[:-1]
    knots: Knots = np.append(0.0, np.repeat(edges[changes], 2)), levels
    name = repr([part.tolist() for part in knots])
    return scope.tables.setdefault((name, 0), (ca.SX.sym("holds"), knots))[0]


def _only_within(scope: "Scope", branch: Value, edges: Array, used: Flags) -> Value:
    """A branch with its time stopped before its first use and after its last, where it may have no value at all."""
    if not used.any() or not ca.depends_on(branch.sx, scope.time):
        return branch
    first, last = np.flatnonzero(used)[[0, -1]]
    time = scope.time
    if first > 0:
        time = ca.fmax(time, constants.given(scope.parameters, edges[first]).sx)
    if last < len(used) - 1:
        time = ca.fmin(time, constants.given(scope.parameters, edges[last + 1]).sx)
    return replace(branch, sx=ca.substitute(branch.sx, scope.time, time))
