"""The tools' runs on `uk-exit`, as the cheapest policy so far against time.

All have the same policies: constant levels, for so many days at a time. Times run from the start of the process, with
compiling included. A peer runs on one core, and policyopt on all. policyopt's simulator prices the peers' policies
afterwards. policyopt's costs on the way are those of its progress line, and its last is the simulator's.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rivals.attempts import TOOLS, Attempt, Priced, attempt, case_of, priced
from rivals.with_script import rollout

NAME = "uk-exit"
COMPARED = ("policyopt", "script", "fatrop", "rockit-ipopt", "random")
GOALS = (25, 20, 18, 17.5, 17, 16.75, 16.5)  # in billions of pounds; a peer's first policy under each is priced
COSTS_SHOWN = (15.5, 65)
MOST_EXCESS = 1e-3
MOST_PRICED = 8
OUR_SECONDS = 600


@dataclass(frozen=True)
class Course:
    """A tool's run, and the feasible policies that were each cheaper than all before them."""

    tool: str
    run: Attempt
    records: list[Priced]

    def seconds_to(self, cost: float) -> float | None:
        return next((one.seconds for one in self.records if one.objective <= cost), None)


def improving(policies: list[Priced]) -> list[Priced]:
    """Those that meet the constraints and are cheaper than all such before them."""
    records = []
    for one in policies:
        if one.met and (not records or one.objective < records[-1].objective):
            records.append(one)
    return records


def worth_pricing(run: Attempt, steps: int) -> list[int]:
    """The places of a peer's best policies so far, by the script's quick integrator, with the first under each goal."""
    quick = rollout(case_of(NAME), steps)
    costs = {}
    for place, mark in enumerate(run.marks):
        cost, excess = (one.full() for one in quick(mark.u.T))
        if excess.max() <= MOST_EXCESS and cost.item() < min(costs.values(), default=np.inf):
            costs[place] = cost.item()
    places = list(costs)
    spread = np.linspace(0, len(places) - 1, min(len(places), MOST_PRICED)).round().astype(int)
    firsts = [next((place for place in places if costs[place] <= goal), None) for goal in GOALS]
    return [places[index] for index in spread] + [place for place in firsts if place is not None]


def course_of(tool: str, days: int, limit: float) -> Course:
    """Run a tool with levels that are held for so many days. A peer is stopped after `limit` seconds."""
    steps = case_of(NAME).horizon // days
    run = attempt(tool, NAME, steps, OUR_SECONDS if tool == "policyopt" else limit)
    if run.reported:
        last = run.reported[-1]  # an estimate that the answer does not bear out is given no credit
        borne_out = [one for one in run.reported if one.objective >= last.objective]
        return Course(tool, run, improving(borne_out))
    if not run.marks:
        return Course(tool, run, [])
    places = sorted({0, len(run.marks) - 1, *worth_pricing(run, steps)})
    policies = [priced(NAME, run, run.marks[place]) for place in places]
    return Course(tool, run, improving(policies))


def plot_courses(courses: dict[int, list[Course]], path: Path) -> None:
    """Draw the cheapest policy within the limit so far against time, in a panel for each grid."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import NullFormatter

    figure = Figure(figsize=(1 + 5 * len(courses), 5.2), layout="constrained")
    panels = figure.subplots(1, len(courses), sharex=True, sharey=True, squeeze=False)[0]
    for axes, (days, runs) in zip(panels, courses.items(), strict=True):
        for course in runs:
            label = TOOLS[course.tool]
            times = [one.seconds for one in course.records]
            costs = [one.objective / 1e9 for one in course.records]
            if costs:
                label += f": £{costs[-1]:.2f} bn"
                times.append(course.run.seconds)
                costs.append(costs[-1])
            else:
                label += f": none in {course.run.seconds:.0f} s"
            color = f"C{COMPARED.index(course.tool)}"
            axes.step(times, costs, where="post", color=color, marker="o", markevery=[-1] if costs else [], label=label)
        axes.set(xscale="log", yscale="log", xlabel="Seconds since the process began")
        axes.set_title(f"Levels held for {days} days", loc="left")
        axes.grid(alpha=0.3)
        axes.legend(loc="upper left", bbox_to_anchor=(0, -0.15), frameon=False)
    panels[0].set_ylim(COSTS_SHOWN)
    for axis, ticks in (
        (panels[0].xaxis, [1, 2, 5, 10, 20, 50, 100, 200, 500]),
        (panels[0].yaxis, [16, 17, 18, 20, 25, 30, 40, 60]),
    ):
        low, high = axis.get_view_interval()
        shown = [tick for tick in ticks if low <= tick <= high]
        axis.set_ticks(shown, map(str, shown))
        axis.set_minor_formatter(NullFormatter())
    panels[0].set_ylabel("Cheapest policy within critical care, £ bn")
    figure.savefig(path, dpi=120)
