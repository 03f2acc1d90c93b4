"""Price a policy: its costs, outcomes, constraint margins and trajectory."""

import copy
import math
from dataclasses import dataclass

import casadi as ca
import numpy as np

from policyopt.errors import SimulationError
from policyopt.jobs import one_thread
from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.controls.policy import Policy
from policyopt.problem.definition import Definition
from policyopt.problem.expressions.calls import Deferred
from policyopt.problem.expressions.values import Kind
from policyopt.problem.graph import Constraint, Graph
from policyopt.problem.section import shown, stated_at
from policyopt.simulation.ode import RELATIVE_TOLERANCE, Equations, not_finite
from policyopt.simulation.path import SIDES
from policyopt.simulation.switching import with_switches
from policyopt.simulation.watch import Watch, day_ends

CONSTRAINT_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Margin:
    """How a constraint fares where it has the least room."""

    margin: float  # negative where it is broken
    time: float | None  # None for a constraint on a total
    value: float
    bound: float
    scale: float  # the bound's size or, where the bound is zero, the quantity's own range

    @property
    def met(self) -> bool:
        return self.margin >= -CONSTRAINT_TOLERANCE * self.scale


@dataclass(frozen=True, eq=False)
class Run:
    policy: Policy
    objective: float
    costs: dict[str, float]
    outcomes: dict[str, float]
    margins: dict[str, Margin]
    reductions: Array
    trajectory: dict[str, Array]  # `time` first
    infected: Array  # by time and band, on the trajectory's rows
    infections: Array  # so far, at the horizon, by band
    watch: Watch

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"watch": None}  # its symbols do not pickle, and a finished result has no use for it

    def figures(self) -> "Run":
        """Without the `watch`, whose path holds nearly all of the memory."""
        return copy.copy(self)

    @property
    def feasible(self) -> bool:
        return all(margin.met for margin in self.margins.values())


def simulate(problem: Definition, policy: Policy, rtol: float = RELATIVE_TOLERANCE) -> Run:
    try:
        with one_thread():
            return _simulate(problem, policy, rtol)
    except SimulationError as error:
        stated = stated_at(problem.document, error.key)
        raise SimulationError(f"{shown(stated)} {error.message}" if stated else error.message, error.key) from None


def _simulate(problem: Definition, policy: Policy, rtol: float) -> Run:
    graph, rows = problem.graph, trajectory_times(problem)
    integrals = [item for item in graph.reductions if item.how == "integral" and item.body.kind != Kind.DAILY]
    running = [*graph.today, *integrals]
    incidence = ca.vertsplit(graph.incidence())
    equations = Equations(
        graph, [item.body.sx for item in running] + incidence, [item.key for item in running] + [""] * len(incidence)
    )
    if policy.rules:
        policy = with_switches(equations, policy, problem.horizon, rtol)
    watch = Watch(equations.follow(policy, problem.horizon, rtol=rtol), rows)
    at_end = watch.path.integrals(rows[-1:])[0]
    integrated = dict(zip(running, at_end, strict=False))
    reductions = np.array(
        [integrated[item] if item in integrated else _reduce(item, watch) for item in graph.reductions]
    )

    def total(expression: Symbolic, key: str) -> float:
        number = float(graph.of_totals([expression])(reductions, 0))
        if not math.isfinite(number):
            raise SimulationError("is not a finite number under this policy", key)
        return number

    trajectory = _trajectory(problem, watch, rows)
    ever = watch.at([graph.infected(), graph.infected_by_delay()], rows[[0, -1]]).reshape(2, 2, -1)

    return Run(
        policy=policy,
        costs={name: total(cost, f"costs.{name}") for name, cost in graph.costs.items()},
        outcomes={name: total(outcome, f"outcomes.{name}") for name, outcome in graph.outcomes.items()},
        objective=total(graph.objective, "minimize"),
        margins={rule.name: _margin(rule, graph, watch, reductions) for rule in graph.constraints},
        reductions=reductions,
        trajectory=trajectory,
        infected=watch.at([graph.infected()], rows),
        infections=at_end[len(running) :] + ever[0, 0] + ever[1, 1],
        watch=watch,
    )


def trajectory_times(problem: Definition) -> Array:
    """The trajectory's times: whole units, or tenths or less of one where the run is short and keeps no ledger."""
    fewest = 100 if problem.clock.unit == "day" else 300  # a longer unit can hide a whole wave
    by_day = problem.graph.has_ledger or problem.graph.daily_scheme
    finer = 0 if by_day else max(math.ceil(math.log10(fewest / problem.horizon) - 1e-9), 0)
    return np.concatenate([[0.0], day_ends(problem.horizon * 10**finer)[:-1] / 10**finer, [problem.horizon]])


def _reduce(item: Deferred, watch: Watch) -> float:
    if item.body.kind == Kind.DAILY:
        days = watch.daily([item.body.sx])[:, 0]
        return float({"integral": days.sum(), "final": days[-1], "peak": days.max()}[item.how])
    if item.how == "final":
        return float(watch.at([item.body.sx], watch.moments[-1:], "left")[0, 0])
    _check_finite(watch, item.key, item.body.sx)
    return watch.highest(item.body.sx)[0]


def _check_finite(watch: Watch, key: str, expression: Symbolic) -> None:
    for side, values in zip(SIDES, watch.sampled(expression), strict=True):
        times = watch.moments[~np.isfinite(values).all(axis=1)]
        if len(times):
            moment = watch.arguments(times[:1], side)
            raise not_finite(watch.graph, [(key, expression)], [rows[0] for rows in moment])


def _margin(rule: Constraint, graph: Graph, watch: Watch, reductions: Array) -> Margin:
    sides, time = [rule.quantity, rule.bound], None
    if rule.kind == Kind.TOTAL:
        quantity, bound = graph.of_totals(sides)(reductions, 0).full().reshape(2, 1, -1)
    elif rule.kind == Kind.DAILY:
        quantity, bound = (watch.daily([side]) for side in sides)
    else:
        _check_finite(watch, f"constraints.{rule.name}", rule.excess)
        quantity, bound = (watch.sampled(side).reshape(-1, side.numel()) for side in sides)
    if not (np.isfinite(quantity).all() and np.isfinite(bound).all()):
        raise SimulationError("is not a finite number under this policy", f"constraints.{rule.name}")
    excess = rule.sign * (quantity - bound)
    worst = np.unravel_index(np.argmax(excess), excess.shape)
    most, limit = float(excess[worst]), float(bound[worst])
    if rule.kind == Kind.DAILY:
        time = float(watch.days[worst[0]])
    elif rule.kind == Kind.PATH:
        most, time, row = watch.highest(rule.excess)
        limit = float(watch.at([rule.bound], np.array([time]))[0, row])
    own_range = np.ptp(quantity) if rule.kind != Kind.TOTAL else max(np.abs(quantity).max(), 1e-3)
    return Margin(0.0 - most, time, limit + rule.sign * most, limit, abs(limit) or float(own_range))


def _trajectory(problem: Definition, watch: Watch, rows: Array) -> dict[str, Array]:
    graph = problem.graph
    compartments = {name: graph.states.total(name) for name in graph.states.index}
    moving = compartments | {name: value.sx for name, value in graph.observables.items() if value.kind != Kind.DAILY}
    ends = np.cumsum([sx.numel() for sx in moving.values()])
    found = dict(zip(moving, np.split(watch.at(list(moving.values()), rows), ends[:-1], axis=1), strict=True))
    for name in graph.observables.keys() - found.keys():  # counted by the day, and no day has ended at time 0
        found[name] = np.pad(watch.daily([graph.observables[name].sx]), ((1, 0), (0, 0)))
    return {"time": rows} | trajectory_columns(problem, found)


def trajectory_columns(problem: Definition, found: dict[str, Array]) -> dict[str, Array]:
    """Each compartment and observable in all and by band, given its rows."""
    columns, population = {}, problem.population
    for name in (*problem.graph.states.index, *problem.graph.observables):
        columns[name] = found[name].sum(axis=1)
        if population.bands and found[name].shape[1] == population.width:
            columns |= dict(zip(population.columns(name), found[name].T, strict=True))
    return columns
