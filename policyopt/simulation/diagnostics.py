"""Diagnostics of a run: the flaws of epidemic equations that optimisers exploit."""

import casadi as ca
import numpy as np

from policyopt.errors import InputError, SimulationError
from policyopt.notices import Notice
from policyopt.problem.axes import column_names
from policyopt.problem.controls.constants import CLOCK
from policyopt.problem.controls.policy import Policy
from policyopt.problem.definition import Definition
from policyopt.problem.expressions.calls import Extreme
from policyopt.problem.expressions.values import Kind
from policyopt.simulation.ode import Equations
from policyopt.simulation.run import REPRODUCTION, Run
from policyopt.simulation.watch import Watch
from policyopt.wording import number

UNFINISHED_SHARE = 0.05
MAX_EXTENSIONS = 10  # of a run past its horizon, to see whether the epidemic is over
EXTENSION_TOLERANCE = 1e-8
NEGATIVE_SHARE = 1e-6
"""A compartment counts as negative below this share of its own greatest size, which allows for rounding."""


def epidemic_warnings(problem: Definition, run: Run, optimised: bool = True) -> list[Notice]:
    """The warnings about a run. Unless it is `optimised`, only faults of the model itself are looked for."""
    checks = [_negative, _restarted_clock, _hidden_nan]
    if optimised and problem.graph.states.infected:
        checks += [_unfinished, _below_one_case, _no_reproduction_number]
    return [notice for check in checks if (notice := check(problem, run))]


def hidden_nan(problem: Definition, run: Run) -> tuple[Extreme, str] | None:
    """The first min, max or overflow that hides a NaN, with a message about it."""
    graph, watch = problem.graph, run.watch
    for item in (item for item in graph.extremes if item.call.name != "abs"):
        distances = item.distances
        if distances.kind == Kind.TOTAL:
            times = np.full(2, problem.horizon)
            rows = graph.of_totals([distances.sx])(run.reductions, 0).full().T
            rows = np.repeat(rows, 2, axis=0)
        elif distances.kind == Kind.DAILY:
            times = watch.days
            rows = watch.daily([distances.sx])
        else:
            times = watch.moments
            rows = watch.at([distances.sx], watch.moments)
        undefined = times[np.isnan(rows).any(axis=1)]
        if len(undefined) > 1:  # a single moment, such as 0 / 0 at the start, changes no integral
            return item, (
                f"part of {item.call} is not a number {problem.clock.when(undefined[0])}, and {item.call.name}() hides "
                "this. The usual cause is a root or a power of a negative number. "
                f"Put {item.call.name}() inside the root or power instead, as in max(x, 0) ** 1.5"
            )
    return None


def _hidden_nan(problem: Definition, run: Run) -> Notice | None:
    if (found := hidden_nan(problem, run)) is None:
        return None
    item, message = found
    return Notice("hidden-nan", f"{item.key}: {message}.")


def _no_reproduction_number(problem: Definition, run: Run) -> Notice | None:
    if REPRODUCTION in run.trajectory:
        return None
    return Notice(
        "no-reproduction-number",
        "There is no reproduction number: no flow of new infections depends, directly or indirectly, on the "
        "compartments in model.infected. Check that list.",
    )


def _negative(problem: Definition, run: Run) -> Notice | None:
    states = problem.graph.states
    times = run.watch.moments
    found = []
    # Behind a delay, members are a difference of two counts.
    noise = 1e-8 * np.abs(run.watch.path.state(times[-1:])[0, states.lags.states]).max(initial=0)
    for name in states.index:
        by_band = run.watch.sampled(states.total(name)).min(axis=0)
        for label, sizes in zip(column_names(name, states.axes), by_band.T, strict=True):
            below = sizes < -max(NEGATIVE_SHARE * sizes.max(), noise, 1e-12 * problem.graph.start.max())
            if below.any():
                first = max(int(np.argmax(below)), 1)
                when = np.interp(0, -sizes[first - 1 : first + 1], times[first - 1 : first + 1])
                found.append(f"{label} goes negative {problem.clock.when(when)} and falls to {number(sizes.min())}")
    if not found:
        return None
    listed = "; ".join([*found[:3], "and more"] if len(found) > 3 else found)
    return Notice(
        "negative-compartment",
        f"{listed}. A flow removes more people than there are, so the result cannot be trusted. "
        "Give that flow a rate in place of a total, or constrain the compartment to be >= 0.",
    )


def _restarted_clock(problem: Definition, run: Run) -> Notice | None:
    graph = problem.graph
    timed = graph.tables or graph.events or ca.depends_on(graph.flows, graph.time)
    if not (timed and "state" in problem.document.get("start", {})):
        return None
    return Notice(
        "restarted-clock",
        "This run continues an earlier one, and its time t starts again from 0. "
        "Check that the times of seasons, events and tables count from the new start, or set start.continue = true.",
    )


def _unfinished(problem: Definition, run: Run) -> Notice | None:
    """Whether lifting the controls would add many infections: in a year, or longer while a wave is building.

    Some limit is needed: with imports or fading immunity, infections never stop.
    """
    graph = problem.graph
    normal = problem.controls.no_intervention()
    decided = {column: value for column, value in problem.controls.decided(run.policy).items() if column != CLOCK}
    levels = [decided.get(column, level) for column, level in zip(normal.columns, normal.values[0], strict=True)]
    normal = Policy.constant(normal.columns, np.array(levels), problem.horizon)  # constant decisions still hold

    people = problem.people_per_unit()
    weights = np.ones(graph.states.width) if people is None else people
    equations = Equations(graph, [ca.dot(graph.incidence(), ca.DM(weights))], [""], np.empty(0))
    path = run.watch.path
    more = 0.0
    for _ in range(MAX_EXTENSIONS):
        length = min(problem.clock.year or problem.horizon, 100 * problem.horizon)
        ends = path.steps[-1] + length * np.array([0, 0.99, 1])
        try:
            equations.marks = problem.features_between(ends[0], ends[-1]).breaks
            path = equations.follow(normal, ends[-1], path, EXTENSION_TOLERANCE)
        except (InputError, SimulationError) as error:
            return Notice(
                "unfinished-epidemic",
                f"Could not check whether the epidemic is over, because the run fails after the horizon: {error}.",
            )
        watch = Watch(path, ends)
        _, before, last = watch.at([graph.infected()], ends).sum(axis=1)
        cases = path.integrals(ends)[:, 0] + watch.at([graph.infected_by_delay()], ends) @ weights
        more += cases[2] - cases[0]
        falling_from_a_wave = cases[2] - cases[1] > 1e-3 * more and last < 0.99 * before
        if not (last > before * (1 + 1e-3) or falling_from_a_wave):
            break
    so_far = float(run.infections @ weights)
    if more <= UNFINISHED_SHARE * so_far or so_far <= 0:
        return None

    def count(number: float) -> str:
        return f"{number:,.0f}" if people is not None and number >= 100 else f"{number:.3g}"

    unit = "" if people is not None else ", as shares of the population"
    return Notice(
        "unfinished-epidemic",
        f"The epidemic is not over at the horizon: lifting the controls then would add {count(more)} infections to "
        f"the {count(so_far)} so far{unit}. Their cost is not counted; try a longer horizon.",
    )


def _below_one_case(problem: Definition, run: Run) -> Notice | None:
    people = problem.people_per_unit()
    if people is None:
        return None
    cases = run.infected @ people
    times = run.trajectory["time"]
    later_high = np.maximum.accumulate(cases[::-1])[::-1]
    has_fallen = cases < np.maximum.accumulate(cases)
    troughs = np.flatnonzero((cases < 1) & has_fallen & (later_high > 1))
    if not len(troughs):
        return None
    lowest = troughs[np.argmin(cases[troughs])]
    return Notice(
        "below-one-case",
        f"Infections fall to {max(cases[lowest], 0):.2g} of a person {problem.clock.when(times[lowest])} and then "
        f"grow back to {later_high[lowest]:,.0f}. A real epidemic would have died out; to model its return, add "
        "imported cases.",
    )
