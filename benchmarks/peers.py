"""policyopt beside other tools. Needs gcc and the extra `bench`."""

from pathlib import Path
from typing import Annotated

from harness.parts import Only, Repeats, chosen, run_part
from harness.tables import header, paragraph, row
from rivals.attempts import TOOLS
from rivals.known import KNOWN
from rivals.small_runs import OUR_SECONDS, PEER_SECONDS, best_of, quickest_peer
from rivals.uk_runs import COMPARED, Course, course_of, plot_courses

GOALS = (25, 17)  # in billions of pounds


def uk(
    days: Annotated[tuple[int, ...], "for how many days each level is held: 1, 2, 5, 10 or 20"] = (10, 2),
    limit: Annotated[float, "seconds after which a peer is stopped"] = 180,
    plot: Annotated[Path, "where to save the plot of cost against time"] = Path("uk-peers.png"),
    only: Only = (),
) -> None:
    """The time that each tool takes to reach each cost on `uk-exit`."""
    tools = {TOOLS[tool]: tool for tool in COMPARED}
    names = chosen(tools, only)
    header("Days", "Tool", "Best, £ bn", *(f"Seconds to £{goal} bn" for goal in GOALS), "Seconds in all", "CPU seconds")
    courses = {held: [] for held in days}
    for held, own in courses.items():
        for name in names:
            course = course_of(tools[name], held, limit)
            own.append(course)
            if course.records:
                row(held, name, *_cells(course, limit))
    for held, own in courses.items():
        _remarks(held, own)
    plot_courses(courses, plot)


def _cells(course: Course, limit: float) -> list[str]:
    usage = course.run.usage
    stopped = usage.status is None or (course.tool != "policyopt" and usage.seconds > limit)
    reached = [_seconds(course.seconds_to(goal * 1e9)) for goal in GOALS]
    totals = ["stopped", ""] if stopped else [_seconds(usage.seconds), f"{usage.cpu_seconds:.0f}"]
    return [f"{course.records[-1].objective / 1e9:.2f}", *reached, *totals]


def _seconds(seconds: float | None) -> str:
    if seconds is None:
        return ""
    return f"{seconds:.1f}" if seconds < 60 else f"{seconds:.0f}"


def _remarks(days: int, courses: list[Course]) -> None:
    """Say which tools failed or have no row, and how policyopt's time compares with the script's."""
    for course in courses:
        if course.run.complaint:
            paragraph(f"{TOOLS[course.tool]} failed with {days}-day levels: {course.run.complaint}")
        elif not course.records:
            paragraph(f"{TOOLS[course.tool]} has no feasible policy in time with {days}-day levels.")
    seconds = {course.tool: course.run.seconds for course in courses}
    if {"policyopt", "script"} <= seconds.keys():
        ratio = seconds["policyopt"] / seconds["script"]
        paragraph(f"With {days}-day levels, policyopt takes {ratio:.1f} times the script's time.")


def small(repeats: Repeats = 3, only: Only = ()) -> None:
    """policyopt's time beside the quickest accurate peer's, on the small problems with known answers."""
    names = chosen(KNOWN, only)
    without_imports = "Seconds without imports: the peer, and policyopt"
    header("Problem", "Quickest peer", "Its seconds", "policyopt's time, as a multiple", without_imports)
    for name in names:
        ours = best_of("policyopt", name, OUR_SECONDS, repeats)
        if not ours.accurate:
            row(f"`{name}`", "", "", f"not accurate {ours.run.complaint}".strip(), "")
        elif quickest := quickest_peer(name, repeats):
            tool, theirs = quickest
            net = " and ".join(f"{one.seconds - one.run.importing:.1f}" for one in (theirs, ours))
            row(f"`{name}`", TOOLS[tool], f"{theirs.seconds:.1f}", f"{ours.seconds / theirs.seconds:.1f}", net)
        else:
            row(f"`{name}`", f"None is accurate in {PEER_SECONDS} s", "", "", "")


if __name__ == "__main__":
    run_part(__doc__, uk, small)
