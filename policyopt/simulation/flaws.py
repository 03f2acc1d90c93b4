"""Check a run for the two flaws of epidemic equations that optimisers exploit."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from policyopt.errors import SimulationError
from policyopt.problem.definition import Definition
from policyopt.simulation.ode import Equations
from policyopt.simulation.run import Run
from policyopt.simulation.watch import Watch

UNFINISHED_SHARE = 0.05
SEQUEL_DAYS = 365
MAX_SEQUELS = 10


@dataclass(frozen=True)
class Notice:
    code: str
    message: str


def epidemic_warnings(problem: Definition, run: Run) -> list[Notice]:
    if not problem.graph.states.infected:
        return []
    return [notice for check in (_unfinished, _below_one_case) if (notice := check(problem, run))]


def _unfinished(problem: Definition, run: Run) -> Notice | None:
    """Lift the controls and follow on for a year, and for longer while a wave is building or under way.

    Some limit is needed: with imports or fading immunity, infections never stop.
    """
    graph, normal, people = problem.graph, problem.controls.no_intervention(), problem.people_per_unit()
    weights = np.ones(graph.states.width) if people is None else people
    equations = Equations(graph, [ca.dot(graph.incidence(), ca.DM(weights))], [""])
    time, state, more = problem.horizon, run.final_state, 0.0
    for _ in range(MAX_SEQUELS):
        ends = time + SEQUEL_DAYS * np.array([0.99, 1.0])
        try:
            path = equations.follow(normal, time, ends[-1], state)
        except SimulationError as error:
            return Notice(
                "unfinished-epidemic", f"Could not check whether the epidemic is over: after the horizon, {error}."
            )
        before, last = Watch(graph, normal, path, ends).at([graph.infected()], ends).sum(axis=1)
        time, state, more = ends[-1], path.state(ends)[:, -1], more + path.integrals(ends)[0, -1]
        falling_from_a_wave = (
            last < before and np.diff(path.integrals(ends)[0])[0] > 1e-3 * more and last < 0.99 * before
        )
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
        f"Infections fall to {max(cases[lowest], 0):.2g} of a person on day {times[lowest]:g} and then grow back to "
        f"{later_high[lowest]:,.0f}. A real epidemic would have died out; to model its return, add imported cases.",
    )
