"""Find when feedback rules switch. That turns a policy with rules into a plain schedule."""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from policyopt.errors import SimulationError
from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.controls.policy import Knots, Policy, Rule
from policyopt.problem.expressions.values import Kind
from policyopt.simulation.ode import Equations
from policyopt.simulation.watch import Watch

MAX_SWITCHES = 2_000
LOOKS_AHEAD = 24  # the horizon is followed in this many stretches, since all that comes after a switch is wasted


def with_switches(equations: Equations, policy: Policy, horizon: float, rtol: float) -> Policy:
    """The policy with its ruled columns filled in. The equations must integrate the graph's `today` bodies first."""
    initial = equations.graph.initial
    switches = {column: list(initial.switches.get(column, ())) for column in policy.rules}
    now = initial.time
    path = None
    while True:
        paths = {column: policy.path(column) for column in policy.columns}
        paths |= {column: _knots(rule, switches[column]) for column, rule in policy.rules.items()}
        schedule = replace(Policy.joined(paths, horizon), rules=policy.rules)
        pending = [column for column, rule in policy.rules.items() if rule.off is not None or not switches[column]]
        if not pending or now >= horizon:
            return schedule
        end = min(math.floor(now) + math.ceil(horizon / LOOKS_AHEAD) + 1, horizon)
        path = equations.follow(schedule, end, rtol=rtol, resume=path and path.cut(now))
        watch = Watch(path, np.array([now, end]))
        due = {column: _next_switch(watch, column, policy.rules[column], switches[column], now) for column in pending}
        now = min(*due.values(), end)
        for column in (column for column in pending if due[column] == now):
            switches[column].append(now)
            if len(switches[column]) > MAX_SWITCHES or switches[column][-2:-1] == [now]:
                raise SimulationError(
                    f"switches on and off endlessly at time {now:.6g}; set its thresholds further apart",
                    f"controls.{column.partition('[')[0]}",
                )


def _knots(rule: Rule, switches: list[float]) -> Knots:
    if rule.off is None and switches and math.isfinite(rule.duration):
        switches = [*switches, switches[0] + rule.duration]
    levels = np.resize([rule.normal, rule.level, rule.level, rule.normal], 2 * len(switches))
    return np.append(0.0, np.repeat(switches, 2)), np.append(rule.normal, levels)


def _next_switch(watch: Watch, column: str, rule: Rule, earlier: list[float], now: float) -> float:
    """When a rule next acts; infinite if not on this stretch. What is counted by the day is seen as each day ends."""
    watched = watch.graph.watches[column]
    over: Symbolic = rule.off - watched.sx if len(earlier) % 2 else watched.sx - rule.on
    initial = watch.graph.initial
    by_day = watched.kind == Kind.DAILY or watch.graph.scheme.period is not None
    times = np.append(initial.time, watch.days) if by_day else watch.moments
    values = None
    if watched.kind == Kind.DAILY:
        seen = initial.watched.get(column, math.nan)
        values = np.append(rule.off - seen if len(earlier) % 2 else seen - rule.on, watch.daily([over]))
    ahead = times > now if by_day and earlier[-1:] == [now] else times >= now
    times = times[ahead]
    crossed = np.flatnonzero((watch.at([over], times)[:, 0] if values is None else values[ahead]) >= 0)
    if not len(crossed):
        return math.inf
    if by_day or crossed[0] == 0:
        return float(times[crossed[0]])
    near: Array = times[crossed[0] - 1 : crossed[0] + 1]
    return float(brentq(lambda time: watch.at([over], np.array([time]))[0, 0], *near, xtol=1e-12 * near[1]))
