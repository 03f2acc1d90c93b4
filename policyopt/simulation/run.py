"""Simulate a policy: its costs, outcomes, constraint margins and trajectory."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from policyopt.errors import SimulationError
from policyopt.jobs import one_thread
from policyopt.memory import check_memory
from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.axes import cell_labels, column_names, totals_by
from policyopt.problem.constraints import Constraint, Margin
from policyopt.problem.controls.policy import Policy, variation_of
from policyopt.problem.definition import Definition
from policyopt.problem.dynamics.initial_condition import Past
from policyopt.problem.dynamics.next_generation import next_generation_of
from policyopt.problem.dynamics.transmission import REPRODUCTION as REPRODUCTION
from policyopt.problem.expressions.calls import Deferred
from policyopt.problem.expressions.values import Kind, Quantity
from policyopt.problem.graph import Graph, Observed
from policyopt.problem.section import shown, stated_at
from policyopt.problem.symbolic import column
from policyopt.simulation.ode import RELATIVE_TOLERANCE, Equations, not_finite
from policyopt.simulation.path import SIDES
from policyopt.simulation.switching import with_switches
from policyopt.simulation.watch import Watch, day_ends

MIN_SCALE_SHARE = 1e-2  # of a bound that changes over time, as a share of its greatest size
MIN_ROW_SHARE = 1e-6  # of one row's bound, as a share of the greatest
MAX_CELLS_FOR_FINE_ROWS = 50  # a model with groups and more cells than this gets fewer rows in its trajectory
_NOT_FINITE = "is not a finite number under this policy; look for a division by zero or a negative root or log"


@dataclass(frozen=True, eq=False)
class Run:
    """What the simulator finds under one policy. A continued run's figures cover the whole of it."""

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
        """The run without its `watch`, whose path holds nearly all of the memory."""
        return copy.copy(self)

    @property
    def constraint_sizes(self) -> dict[str, float]:
        """Each constraint's typical size. The optimiser scales by those of the run with no intervention."""
        return {name: margin.size or 1.0 for name, margin in self.margins.items()}

    @property
    def feasible(self) -> bool:
        return all(margin.met for margin in self.margins.values())


def simulate(problem: Definition, policy: Policy, rtol: float = RELATIVE_TOLERANCE) -> Run:
    """The run under a policy. In a continued run, the policy counts only from the start."""
    graph = problem.graph
    with _quoting_errors(problem):
        policy, watch, rows = solve_path(problem, policy, rtol)
        reductions = reductions_of(watch)
        names = [f"costs.{name}" for name in graph.costs] + [f"outcomes.{name}" for name in graph.outcomes]
        totals = graph.of_totals([*graph.costs.values(), *graph.outcomes.values(), graph.objective])
        numbers = totals(reductions, 0).full().ravel().tolist()
        for key, number in zip([*names, "minimize"], numbers, strict=True):
            if not math.isfinite(number):
                raise SimulationError(_NOT_FINITE, key)
        course = course_of(problem, policy, watch, rows)
        on_totals = {
            rule.name: _margin(rule, watch, reductions) for rule in graph.constraints if rule.kind == Kind.TOTAL
        }
    margins = course.margins | on_totals
    return Run(
        policy=policy,
        objective=numbers[-1],
        costs=dict(zip(graph.costs, numbers, strict=False)),
        outcomes=dict(zip(graph.outcomes, numbers[len(graph.costs) :], strict=False)),
        margins={rule.name: margins[rule.name] for rule in graph.constraints},
        reductions=reductions,
        trajectory=course.trajectory,
        infected=course.infected,
        infections=course.infections,
        watch=watch,
    )


@contextmanager
def _quoting_errors(problem: Definition) -> Iterator[None]:
    """Quote, in any failure, what the user wrote at its key."""
    try:
        with one_thread():
            yield
    except SimulationError as error:
        stated = stated_at(problem.document, error.key)
        raise SimulationError(f"{shown(stated)} {error.message}" if stated else error.message, error.key) from None


def solve_path(
    problem: Definition, policy: Policy, rtol: float, until: float | None = None
) -> tuple[Policy, Watch, Array]:
    """Integrate under a policy. Return the policy as carried out, a `Watch` on the path, and the trajectory's times.

    A path that stops `until` some time, for another run to go on from, ends no day there unless the time is whole.
    """
    graph = problem.graph
    running = [*graph.today, *_integrals(graph.reductions)]
    others = [*(series.value.sx for series in _summed(graph)), *ca.vertsplit(graph.incidence())]
    keys = [item.key for item in running] + ["fit.observed"] * len(others)
    equations = Equations(graph, [item.body.sx for item in running] + others, keys, problem.features.breaks)
    if policy.rules:
        policy = with_switches(equations, policy, problem.horizon, rtol)
    if graph.initial.past:
        policy = policy.after(graph.initial.past.policy, problem.begin)
    end = problem.horizon if until is None else until
    rows = trajectory_times(problem)
    rows = rows[(rows >= problem.begin) & (rows <= end)]
    what = f"a trajectory of {len(rows):,} rows and {graph.states.size:,} states"
    check_memory(len(rows) * graph.states.size, what, "shorten the horizon, or use a longer time unit", "horizon")
    days = None if until is None else np.arange(math.floor(problem.begin) + 1.0, math.floor(until) + 1)
    return policy, Watch(equations.follow(policy, end, rtol=rtol), np.append(rows, end), days), rows


def reductions_of(watch: Watch) -> Array:
    """Each integral, final value and peak to the end of a path, with what came before its start."""
    graph = watch.graph
    at_end = watch.path.integrals(watch.moments[-1:])[0, len(graph.today) :]
    integrated = dict(zip(_integrals(graph.reductions), at_end, strict=False))
    own = np.array([integrated[item] if item in integrated else _reduce(item, watch) for item in graph.reductions])
    hows = np.array([item.how for item in graph.reductions], dtype=str)
    before = graph.initial.reductions
    added = own + np.where(hows == "integral", before, 0.0)  # a variation is that of the whole policy already
    return np.asarray(np.where(hows == "peak", np.maximum(own, before), added))


def course_of(problem: Definition, policy: Policy, watch: Watch, rows: Array) -> Past:
    """The trajectory, infections and margins along a path, joined to those of any earlier run."""
    graph, before = problem.graph, problem.graph.initial.past
    trajectory = _trajectory(problem, watch, rows)
    infected = watch.at([graph.infected()], rows)
    by_flows = watch.path.integrals(watch.moments[-1:])[0, -graph.states.width :]
    infections = by_flows + watch.at([graph.infected_by_delay()], watch.moments[-1:])[0]
    infections += sum(one.infections for one in watch.path.jumps if one.time > 0)  # the rest are there at the start
    on_paths = [
        rule for rule in graph.constraints if rule.kind == Kind.PATH or (rule.kind == Kind.DAILY and len(watch.days))
    ]
    margins = {rule.name: _margin(rule, watch, np.empty(0)) for rule in on_paths}
    if before is None:
        return Past(policy, trajectory, infected, infections + watch.at([graph.infected()], np.zeros(1))[0], margins)
    kept = before.trajectory["time"] < problem.begin
    trajectory = {name: np.append(before.trajectory[name][kept], own) for name, own in trajectory.items()}
    daily = tuple(name for name, value in graph.observables.items() if value.kind == Kind.DAILY)
    for name in (name for name in trajectory if name.partition("[")[0] in daily):
        trajectory[name][: len(kept)] = before.trajectory[name]  # the day that ends at the start belongs to the past
    for name, earlier in before.margins.items():
        own = margins.get(name, earlier)
        worst = min(earlier, own, key=lambda margin: margin.margin)
        scale = worst.scale if worst.bound else max(earlier.scale, own.scale)
        margins[name] = replace(worst, scale=scale, size=max(earlier.size, own.size))
    return Past(
        policy, trajectory, np.vstack([before.infected[kept], infected]), before.infections + infections, margins
    )


def reproduction_numbers(watch: Watch, times: Array) -> Array | None:
    """The reproduction number at a trajectory's times. None where the flows show no transmission to derive it from."""
    graph, before = watch.graph, watch.graph.initial.past
    if not (graph.states.infected and next_generation_of(graph).transmits):
        return None
    own = times[times >= graph.initial.time]
    with one_thread():
        numbers = next_generation_of(graph).reproduction_number(
            watch.path.members(own), watch.path.inputs(own, "right"), own
        )
    earlier = before.trajectory.get(REPRODUCTION, np.full(len(times), np.nan)) if before else np.empty(0)
    return np.append(earlier[: len(times) - len(own)], numbers)


def observed_curve(watch: Watch, place: int, times: Array) -> Array:
    """The curve of one of the graph's observed series, at these times."""
    graph = watch.graph
    series = graph.observed[place]
    if series.value.kind == Kind.DAILY:
        days = np.append(0.0, watch.daily([series.value.sx]))
        return np.asarray((np.cumsum(days) if series.summed else days)[np.searchsorted(watch.days, times + 1e-9)])
    if not series.summed:
        return watch.at([series.value.sx], times, "left")[:, 0]
    integral = len(graph.today) + len(_integrals(graph.reductions)) + _summed(graph).index(series)
    return watch.path.integrals(times)[:, integral]


def trajectory_times(problem: Definition) -> Array:
    """The trajectory's times: whole units, or tenths or less of one where the run is short and keeps no ledger."""
    fewest = 100 if problem.clock.unit == "day" else 300  # a longer unit can hide a whole wave
    if problem.population.groups and problem.population.width > MAX_CELLS_FOR_FINE_ROWS:
        fewest //= 3
    by_day = problem.graph.has_ledger or problem.graph.scheme.period
    finer = 0 if by_day else max(math.ceil(math.log10(fewest / problem.horizon) - 1e-9), 0)
    return np.concatenate([[0.0], day_ends(0, problem.horizon * 10**finer)[:-1] / 10**finer, [problem.horizon]])


def _integrals(reductions: list[Deferred]) -> list[Deferred]:
    return [item for item in reductions if item.how == "integral" and item.body.kind != Kind.DAILY]


def _summed(graph: Graph) -> list[Observed]:
    return [series for series in graph.observed if series.summed and series.value.kind != Kind.DAILY]


def _reduce(item: Deferred, watch: Watch) -> float:
    if item.how == "variation":
        drive = watch.path.drive
        return variation_of(drive.path(drive.columns[watch.graph.channel_of(item.body.sx)]), watch.moments[-1])
    if item.how == "integral":
        return float(watch.daily([item.body.sx]).sum())
    if item.body.kind == Kind.DAILY:
        days = watch.counted_days(item.body)[1]
        return float(days[-1:].sum() if item.how == "final" else days.max(initial=-np.inf))
    if item.how == "final":
        return float(watch.at([item.body.sx], watch.moments[-1:], "left")[0, 0])
    _check_finite(watch, item.key, item.body.sx)
    return watch.highest(item.body.sx, item.body.window)[0]


def _check_finite(watch: Watch, key: str, expression: Symbolic) -> None:
    for side, values in zip(SIDES, watch.sampled(expression), strict=True):
        times = watch.moments[~np.isfinite(values).all(axis=1)]
        if len(times):
            moment = watch.arguments(times[:1], side)
            raise not_finite(watch.graph, [(key, expression)], [rows[0] for rows in moment])


def counted_from(run: Run, time: float) -> Run:
    """The run with the margins of its constraints over time taken from a time on."""
    rules = [rule for rule in run.watch.graph.constraints if rule.kind != Kind.TOTAL] if time else []
    return replace(run, margins=run.margins | {one.name: _margin(one, run.watch, np.empty(0), time) for one in rules})


def _margin(rule: Constraint, watch: Watch, reductions: Array, since: float = -math.inf) -> Margin:
    """A constraint's margin, on the side and in the row where it is smallest."""
    sides = [column([rule.quantity] * len(rule.sides)), column([bound for _, bound in rule.sides])]
    signs = np.repeat([sign for sign, _ in rule.sides], rule.quantity.numel())
    if rule.kind == Kind.TOTAL:
        quantity, bound = watch.graph.of_totals(sides)(reductions, 0).full().reshape(2, 1, -1)
    elif rule.kind == Kind.DAILY:
        (days, quantity), (_, bound) = (watch.counted_days(Quantity(side, rule.kind)) for side in sides)
    else:
        _check_finite(watch, f"constraints.{rule.name}", rule.excess)
        quantity, bound = (watch.sampled(side).reshape(-1, side.numel()) for side in sides)
    if not (np.isfinite(quantity).all() and np.isfinite(bound).all()):
        raise SimulationError(_NOT_FINITE, f"constraints.{rule.name}")
    # Each row is judged against its own bound, so that a large region cannot hide a small one's violation.
    own_range = np.ptp(quantity) if rule.kind != Kind.TOTAL else max(np.abs(quantity).max(), 1e-3)
    sizes = np.abs(bound).max(axis=0)
    sizes = np.where(sizes > 0, np.maximum(sizes, MIN_ROW_SHARE * sizes.max()), own_range or sizes.max())
    shares = sizes / sizes.max() if sizes.all() else np.ones(len(sizes))
    excess = signs * (quantity - bound)
    if rule.kind == Kind.DAILY:
        excess[days < since] = -np.inf
    moment, row = map(int, np.unravel_index(np.argmax(excess / shares), excess.shape))
    most, limit = float(excess[moment, row]), float(bound[moment, row])
    time = float(days[moment]) if rule.kind == Kind.DAILY else None
    if rule.kind == Kind.PATH:
        most, time, row = watch.highest(rule.excess / ca.DM(shares), (since, math.inf))
        most *= float(shares[row])
        limit = float(watch.at([sides[1]], np.array([time]))[0, row])
    size = float(sizes[row])
    # A bound that passes through zero, as a running stock's does, still needs a size for its tolerance.
    scale = max(abs(limit), MIN_SCALE_SHARE * size) if bound[:, row].any() else size
    sign = float(signs[row])
    label = cell_labels(rule.axes)[row % rule.quantity.numel()]
    return Margin(0.0 - most, time, limit + sign * most, limit, scale, sign, size, label, shares / shares[row])


def _trajectory(problem: Definition, watch: Watch, rows: Array) -> dict[str, Array]:
    graph = problem.graph
    compartments = {name: graph.states.total(name) for name in graph.states.names}
    moving = compartments | {name: value.sx for name, value in graph.observables.items() if value.kind != Kind.DAILY}
    ends = np.cumsum([sx.numel() for sx in moving.values()])
    found = dict(zip(moving, np.split(watch.at(list(moving.values()), rows), ends[:-1], axis=1), strict=True))
    for name in graph.observables.keys() - found.keys():  # counted by the day, and no day has ended at the start
        value = graph.observables[name]
        days, values = (
            (watch.days, watch.daily([value.sx])) if graph.shows_short_day(value) else watch.counted_days(value)
        )
        found[name] = np.pad(values, ((1, 0), (0, 0)))[np.searchsorted(days, rows + 1e-9)]
    return {"time": rows} | trajectory_columns(problem, found)


def trajectory_columns(problem: Definition, found: dict[str, Array]) -> dict[str, Array]:
    """Each compartment, state and observable in all, by each of its axes and by cell, given its rows."""
    graph = problem.graph
    columns = {}
    for name in (*graph.states.names, *graph.observables):
        columns[name] = found[name].sum(axis=1)
        by_every_axis = name not in graph.observables or graph.states.width == 1
        axes = graph.states.axes_of(name) if by_every_axis else graph.observables[name].axes
        for axis in axes if len(axes) > 1 else ():
            columns |= dict(zip(column_names(name, (axis,)), totals_by(axis, axes, found[name]).T, strict=True))
        if axes:
            columns |= dict(zip(column_names(name, axes), found[name].T, strict=True))
    return columns
