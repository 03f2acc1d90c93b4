"""Check a run for the flaws of epidemic equations that optimisers exploit."""

import casadi as ca
import numpy as np

from policyopt.errors import SimulationError
from policyopt.notices import Notice
from policyopt.problem.definition import Definition
from policyopt.problem.graph import column
from policyopt.simulation.ode import Equations
from policyopt.simulation.run import Run
from policyopt.simulation.watch import Watch
from policyopt.wording import number

UNFINISHED_SHARE = 0.05
MAX_SEQUELS = 10
SEQUEL_TOLERANCE = 1e-8
NEGATIVE_SHARE = 1e-6
"""A compartment counts as negative below this share of its own greatest size, which allows for rounding."""


def epidemic_warnings(problem: Definition, run: Run, optimised: bool = True) -> list[Notice]:
    """A run that only tries the equations out is checked for faults of the model alone."""
    checks = [
        _negative,
        _restarted_clock,
        *([_unfinished, _below_one_case] if optimised and problem.graph.states.infected else []),
    ]
    return [notice for check in checks if (notice := check(problem, run))]


def _negative(problem: Definition, run: Run) -> Notice | None:
    states, times, found = problem.graph.states, run.watch.moments, []
    # Behind a delay, members are a difference of two counts.
    noise = 1e-8 * np.abs(run.watch.path.state(times[-1:])[0, states.lags.states]).max(initial=0)
    for name in states.index:
        by_band = run.watch.sampled(states.total(name)).min(axis=0)
        for label, sizes in zip(problem.population.columns(name), by_band.T, strict=True):
            below = sizes < -max(NEGATIVE_SHARE * sizes.max(), noise, 1e-12 * problem.graph.start.max())
            if below.any():
                first = max(int(np.argmax(below)), 1)
                when = np.interp(0, -sizes[first - 1 : first + 1], times[first - 1 : first + 1])
                found.append(f"{label} goes negative {problem.clock.when(when)} and falls to {number(sizes.min())}")
    if not found:
        return None
    return Notice(
        "negative-compartment",
        f"{'; '.join(found[:3])}{'; and more' * (len(found) > 3)}. A flow takes people who are not there, so the "
        "result cannot be trusted. Give that flow a rate in place of a total, or constrain the compartment to be >= 0.",
    )


def _restarted_clock(problem: Definition, run: Run) -> Notice | None:
    graph = problem.graph
    timed = graph.tables or ca.depends_on(column([move.total for move in graph.transitions]), graph.time)
    if not (timed and "state" in problem.document.get("start", {})):
        return None
    return Notice(
        "restarted-clock",
        "This run continues an earlier one, and its time t starts again from 0. "
        "Check that seasons and tables over time are stated from the new start.",
    )


def _unfinished(problem: Definition, run: Run) -> Notice | None:
    """Lift the controls and follow on for a year, and for longer while a wave is building or under way.

    Some limit is needed: with imports or fading immunity, infections never stop.
    """
    graph, normal, people = problem.graph, problem.controls.no_intervention(), problem.people_per_unit()
    weights = np.ones(graph.states.width) if people is None else people
    equations = Equations(graph, [ca.dot(graph.incidence(), ca.DM(weights))], [""])
    path, more = run.watch.path, 0.0
    for _ in range(MAX_SEQUELS):
        ends = path.steps[-1] + min(problem.clock.year or problem.horizon, 100 * problem.horizon) * np.array(
            [0, 0.99, 1]
        )
        try:
            path = equations.follow(normal, ends[-1], path, SEQUEL_TOLERANCE)
        except SimulationError as error:
            return Notice(
                "unfinished-epidemic", f"Could not check whether the epidemic is over: after the horizon, {error}."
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
    cases, times = run.infected @ people, run.trajectory["time"]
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
