"""One-way sensitivity analysis of a fixed policy: how it fares when a parameter, or its own timing, is a little off."""

import math
import re
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from policyopt.errors import InputError, SimulationError
from policyopt.integrators import is_continuous
from policyopt.integrators.mesh import RESIDUAL_TOLERANCE, Mesh, first_step, make_mesh, refine
from policyopt.integrators.rollout import Options
from policyopt.jobs import one_thread
from policyopt.optimize.forms import is_small
from policyopt.optimize.settings import TOLERANCES
from policyopt.problem.arrays import Array
from policyopt.problem.constraints import CONSTRAINT_TOLERANCE
from policyopt.problem.controls.free import Free
from policyopt.problem.controls.policy import Policy, since, until
from policyopt.problem.definition import Definition
from policyopt.problem.expressions.limits import within_limits
from policyopt.problem.parameters import Resolver
from policyopt.problem.section import Section
from policyopt.shooting.batch import simulate_batch
from policyopt.shooting.problem import CompiledProblem
from policyopt.simulation.run import Run, simulate

TIMING = "timing"
SHARES = (-0.05, -0.01, 0.01, 0.05)
DELAYS = (1.0, 3.0, 7.0)  # in days, or in hundredths of a run that is too short for those
MOST_SHOWN = 3  # parameters, besides the uncertain ones
MOST_TRIED = 24  # parameters that those are chosen from
FINE_STEPS = 800  # a coarse mesh misses the top of a peak, which matters when the margin is small
MOST_HALVINGS = 3
SIMULATOR_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Change:
    """A relative change to a parameter, or a delay to the policy's `TIMING`."""

    name: str
    by: float
    is_delay: bool = False


@dataclass(frozen=True, eq=False)
class Fragility:
    """A policy's `run` as stated, and a row for each change: what is minimised, and then each constraint's margin."""

    run: Run
    rows: dict[Change, Array]

    def violations(self, change: Change) -> Array:
        """The share of its bound by which each constraint is broken, or 0 where it is kept."""
        shares = -self.rows[change][1:] / [margin.scale or 1.0 for margin in self.run.margins.values()]
        return np.where(shares > CONSTRAINT_TOLERANCE, shares, 0.0)

    def worsening(self, change: Change) -> float:
        """The share by which the objective is worse."""
        return float(self.rows[change][0] - self.run.objective) / (abs(self.run.objective) or 1.0)

    def effect(self, name: str) -> float:
        """How much a parameter matters: the most that a change to it moves the objective and the violations."""
        own = [change for change in self.rows if change.name == name and not change.is_delay]
        return max((self.violations(one).sum() + abs(self.worsening(one)) for one in own), default=0.0)


def fragility_of(problem: Definition, run: Run, gradient: dict[str, float]) -> Fragility:
    """The fragility of a run's policy. The optimum's `gradient`, if known, says which parameters to try.

    A change is left out if the problem does not allow it, or the simulator cannot follow it.
    """
    with one_thread():
        names = list(dict.fromkeys([*problem.uncertainty, *_candidates(problem, gradient)]))
        changes = [Change(name, share) for name in names for share in SHARES if _is_allowed(problem, name, share)]
        changes += [Change(TIMING, delay, is_delay=True) for delay in _delays(problem, run.policy)]
        slow = [name for name in names if _needs_restating(problem, name)]
        quick = [one for one in changes if one.is_delay or one.name not in slow]
        rows = _rows_by_compiled_step(problem, run, quick) if quick else {}
        rows |= {
            one: row for one in changes if one not in rows and (row := _row_by_simulator(problem, run, one)) is not None
        }
    found = Fragility(run, rows)
    others = [name for name in names if name not in problem.uncertainty and found.effect(name) > 1e-9]
    shown = [*problem.uncertainty, *sorted(others, key=found.effect, reverse=True)[:MOST_SHOWN]]
    ordered = [one for name in shown for one in changes if one.name == name and not one.is_delay]
    ordered += [one for one in changes if one.is_delay]
    return Fragility(run, {one: rows[one] for one in ordered if one in rows})


def _candidates(problem: Definition, gradient: dict[str, float]) -> list[str]:
    """The independent parameters to try. For a large problem, only those that move its optimum most."""
    parameters = problem.parametric.parameters
    stated = problem.document.get("parameters", {})

    def follows_from_others(value: object) -> bool:
        if isinstance(value, str):
            return any(np.size(problem.parameters.get(word, ())) == 1 for word in re.findall(r"\w+", value))
        return isinstance(value, dict) and "solves" in value

    names = [name for name, value in problem.parameters.items() if value.ndim < 2 and value.any()]
    names = [name for name in names if not follows_from_others(stated[name])]
    graph = problem.parametric
    of_epidemic = parameters.affecting([graph.flows, graph.start_formula])
    # Skip a parameter that only sets a limit: a policy that just meets a limit obviously breaks a tighter one.
    of_bounds = parameters.affecting([bound for rule in graph.constraints for _, bound in rule.sides])
    names = [name for name in names if name in of_epidemic or name not in of_bounds]

    def elasticity(name: str) -> float:
        own = [gradient.get(one, 0.0) for one in problem.parameter_columns(name)]
        return abs(float(problem.parameters[name].ravel() @ own))

    names.sort(key=lambda name: (-elasticity(name), name not in of_epidemic))
    if is_small(problem) or not gradient:
        return names[:MOST_TRIED]
    return [*[name for name in names if name in of_epidemic][:1], *names[:MOST_SHOWN]]


def _is_allowed(problem: Definition, name: str, share: float) -> bool:
    return within_limits(problem.parameters[name] * (1 + share), problem.document.get("limits", {}).get(name, {}))


def _needs_restating(problem: Definition, name: str) -> bool:
    """Whether a change to a parameter needs the problem to be defined again, as when it sets a time or a limit."""
    limits = Section(problem.document).section("limits").data
    has_formula = any(isinstance(limit, str) for limit in limits.get(name, {}).values())
    if name in problem.structural or has_formula or problem.begin:
        return True
    step = first_step(problem)
    if not len(marks := problem.features.marks(step)):
        return False
    try:
        return not np.array_equal(_restated(problem, Change(name, SHARES[0])).features.marks(step), marks)
    except InputError:
        return True


def _delays(problem: Definition, policy: Policy) -> list[float]:
    if not any(
        one.shape.size and one.shape.timed and one.column not in policy.rules for one in problem.controls.channels
    ):
        return []
    length = problem.controls.end_under(policy) - problem.begin
    in_days = problem.clock.unit == "day" and length >= 4 * DELAYS[-1]
    unit = 1.0 if in_days or not is_continuous(problem.graph) else 10.0 ** round(math.log10(length / 100))
    return [round(delay * unit, 12) for delay in DELAYS if delay * unit < length]


def delayed(problem: Definition, policy: Policy, delay: float) -> Policy:
    """The policy with every chosen change made `delay` later. Until then, each control keeps its earlier level."""
    controls = problem.controls
    begin = problem.begin
    before = policy.at(begin, "left")[0] if begin else controls.at_start()
    paths = {}
    for place, channel in enumerate(controls.channels):
        path = paths[channel.column] = policy.path(channel.column)
        if channel.shape.size and channel.shape.timed and channel.column not in policy.rules:
            times, values = since(path, begin)
            level = values[0] if place in problem.graph.sloped else before[place]
            past = until(path, begin) if begin else (np.zeros(1), np.array([level]))
            paths[channel.column] = (
                np.concatenate([past[0], [begin + delay], times + delay]),
                np.concatenate([past[1], [level], values]),
            )
    return replace(Policy.joined(paths, problem.horizon), rules=policy.rules)


def _restated(problem: Definition, change: Change) -> Definition:
    return problem.with_parameters({change.name: problem.parameters[change.name] * (1 + change.by)})


def _row(run: Run) -> Array:
    return np.array([run.objective, *(margin.margin for margin in run.margins.values())])


def _row_by_simulator(problem: Definition, run: Run, change: Change) -> Array | None:
    try:
        if change.is_delay:
            return _row(simulate(problem, delayed(problem, run.policy, change.by), SIMULATOR_TOLERANCE))
        return _row(simulate(_restated(problem, change), run.policy, SIMULATOR_TOLERANCE))
    except (InputError, SimulationError):
        return None


def _rows_by_compiled_step(problem: Definition, run: Run, changes: list[Change]) -> dict[Change, Array]:
    """Each change's row, or no rows if the compiled step disagrees with the simulator on the run as stated."""
    graph = problem.parametric
    policy = run.policy
    if policy.rules:  # the compiled step only approximates the time at which a rule acts
        return {}
    names = list(dict.fromkeys(one.name for one in changes if not one.is_delay))
    resolvers = {name: Resolver(graph.parameters, graph.parameters.named[name]) for name in names}
    places = np.unique(np.concatenate([np.empty(0, dtype=int), *(one.places for one in resolvers.values())]))
    moved = [one for one in changes if not one.is_delay]
    opened = np.tile(graph.parameters.values[places], (1 + len(moved), 1))
    for row, change in zip(opened[1:], moved, strict=True):
        resolve = resolvers[change.name]
        count = problem.parameters[change.name].size
        row[np.searchsorted(places, resolve.places)] = resolve(resolve.usual[:count] * (1 + change.by))
    later = {one: delayed(problem, policy, one.by) for one in changes if one.is_delay}
    # Every jump is at an edge of the mesh, so the step need not allow for chosen times, which is slow to build.
    gridded = partial(Free, horizon=problem.horizon, every=problem.horizon, linear=True, refines=False)
    controls = problem.controls.reshaped(
        lambda one: gridded(one.bounds, one.normal, begin=problem.begin) if one.shape.size and one.shape.timed else None
    )

    def run_on(mesh: Mesh) -> tuple[Array, float]:
        model = CompiledProblem(graph, controls, mesh, Options(opened=places, tuned=False), [graph.objective])
        batches = [simulate_batch(model.following(policy), opened=opened)]
        batches += [simulate_batch(model.following(own), opened=opened[:1]) for own in later.values()]
        rows = np.vstack([np.hstack([batch.totals, -batch.excess]) for batch in batches])
        return rows, max(batch.residual.max() for batch in batches)

    exact = _row(run)
    sizes = np.array([abs(run.objective), *(margin.scale for margin in run.margins.values())])

    def is_accurate(found: tuple[Array, float]) -> bool:
        rows, residual = found
        agrees = np.abs(rows[0] - exact) <= TOLERANCES.agreement / 5 * np.where(sizes > 0, sizes, 1.0)
        return bool(residual <= RESIDUAL_TOLERANCE and np.isfinite(rows).all() and agrees.all())

    turns = np.concatenate([own.turns() for own in later.values()] or [np.empty(0)])
    try:
        mesh = make_mesh(problem, problem.controls.following(policy), times=turns.tolist())
        while is_small(problem) and (finer := mesh.halved(FINE_STEPS)):
            mesh = finer
        found = refine(mesh, run_on, is_accurate, mesh.steps * 2**MOST_HALVINGS, may_be_stiff=True)
    except (InputError, SimulationError):  # the compiled step cannot hold this problem
        return {}
    if not found.accurate:
        return {}
    (as_stated, *rows), _ = found.built
    rows = [np.where(np.abs(row - as_stated) <= 1e-9 * sizes, exact, row) for row in rows]
    return dict(zip([*moved, *later], rows, strict=True))
