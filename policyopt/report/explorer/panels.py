"""The plots of one cell, as a few points for each curve."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from policyopt.problem.arrays import Array
from policyopt.problem.axes import column_names
from policyopt.problem.controls.channels import Channel
from policyopt.problem.controls.policy import Policy
from policyopt.problem.definition import Definition
from policyopt.report.charts import REPRODUCTION_CHART, charts_of, infected_title, members_label, percent_of_limit
from policyopt.wording import listed, number

TOLERANCE = 0.002  # of a curve's range, which is under a pixel
QUIET = 0.005  # of a curve's range, below which nothing is happening
MOST_ROWS, MOST_COMPARTMENTS = 60, 6
Path = tuple[list[float], list[float]]
"""Times and values, to be joined by straight lines."""


@dataclass(frozen=True)
class Panel:
    """One plot over time: a line or, for a control by band, a row of shades for each band."""

    section: str  # "policy" or "epidemic"
    title: str
    note: str
    paths: list[Path]
    end: float  # after which nothing happens
    rows: list[str] = field(default_factory=list)  # the label of each path, where they are rows
    normal: float | None = None  # a control's value with no intervention
    bounds: tuple[float, float] | None = None  # of a control
    level: float | None = None  # that the curve is held against


def policy_panels(problem: Definition, policy: Policy) -> list[Panel]:
    """A panel for each control that acts over time."""
    return [_control_panel(channels, policy) for channels in problem.controls.measures().values()]


def _control_panel(channels: Sequence[Channel], policy: Policy) -> Panel:
    first, shown = channels[0], channels[:MOST_ROWS]
    low = min(min(channel.bounds.low, channel.normal) for channel in channels)
    high = max(max(channel.bounds.high, channel.normal) for channel in channels)
    paths = [policy.path(channel.column) for channel in shown]
    end = max(
        _last_change(times, values - one.normal, one.span) for one, (times, values) in zip(shown, paths, strict=True)
    )
    if not first.band:
        note = f"Normal is {number(first.normal)}."
        return Panel("policy", first.title, note, [simplified(*paths[0])], end, [], first.normal, (low, high))
    strengths = [
        simplified(times, np.abs(values - one.normal) / (max(one.normal - low, high - one.normal) or 1.0))
        for one, (times, values) in zip(shown, paths, strict=True)
    ]
    note = f"Shaded where {first.phrase or 'in use'}; darker is further from normal."
    note += f" These are the first {len(shown)} of {len(channels):,}." if len(shown) < len(channels) else ""
    title = f"{first.title} by {listed(axis.name for axis in first.axes)}"
    return Panel("policy", title, note, strengths, end, [one.band.replace("][", ", ") for one in shown])


def epidemic_panels(problem: Definition, policy: Policy, trajectory: Mapping[str, Array]) -> list[Panel]:
    """The infected, whatever is held against a limit, and the reproduction number."""
    times = trajectory["time"]
    states = problem.graph.states

    def panel(title: str, note: str, values: Array, level: float | None = None) -> Panel:
        end = _last_change(times, values - values[-1], np.ptp(values))
        return Panel("epidemic", title, note, [simplified(times, values)], end, level=level)

    if states.infected:
        people = problem.people_per_unit()
        cells = sum(
            np.column_stack([trajectory[one] for one in column_names(name, states.axes)]) for name in states.infected
        )
        unit = members_label(problem) if people is None else "People"
        panels = [panel(infected_title(problem), unit, cells @ (np.ones(states.width) if people is None else people))]
    else:
        panels = [panel(problem.labels(name), "", trajectory[name]) for name in states.names[:MOST_COMPARTMENTS]]
    for chart in (*charts_of(problem, policy, trajectory), REPRODUCTION_CHART):
        if chart.show in trajectory and np.isfinite(trajectory[chart.show]).all():
            note = "" if chart.level is None else f"Dashed: {problem.labels(chart.against)}, {number(chart.level)}."
            panels.append(panel(chart.title, note, trajectory[chart.show], chart.level))
    for rule in problem.graph.constraints:
        if (shares := percent_of_limit(problem, rule, policy, trajectory)) is not None:
            note = f"% of the limit, in whichever {listed(axis.name for axis in rule.axes)} is nearest to it."
            panels.append(panel(problem.title_of(rule), note, shares.max(axis=1), 100.0))
    return panels


def simplified(times: Array, values: Array) -> Path:
    """A curve's extremes, and enough other points to follow it closely, by Ramer, Douglas and Peucker's method.

    >>> simplified(np.arange(5.0), np.array([0.0, 1, 2, 2, 2]))
    ([0.0, 2.0, 4.0], [0.0, 2.0, 2.0])
    """
    spread = float(np.ptp(values))
    kept = np.zeros(len(times), dtype=bool)
    jumps = np.flatnonzero((np.diff(times) == 0) & (np.diff(values) != 0))
    kept[np.concatenate([[0, -1, values.argmin(), values.argmax()], jumps, jumps + 1])] = True
    ends = np.flatnonzero(kept).tolist()
    stretches = list(pairwise(ends))
    while stretches:
        first, last = stretches.pop()
        inside = slice(first + 1, last)
        misses = np.abs(values[inside] - np.interp(times[inside], times[[first, last]], values[[first, last]]))
        if len(misses) and misses.max() > TOLERANCE * spread:
            worst = first + 1 + int(misses.argmax())
            kept[worst] = True
            stretches += [(first, worst), (worst, last)]
    return _rounded(times[kept], float(times[-1])), _rounded(values[kept], spread or float(np.abs(values).max()))


def _rounded(values: Array, size: float) -> list[float]:
    """To five figures of a size, which keeps the page small."""
    decimals = 4 - int(np.floor(np.log10(size))) if size else 0
    return [round(value, decimals) for value in values.tolist()]


def _last_change(times: Array, departures: Array, size: float) -> float:
    changed = np.flatnonzero(np.abs(departures) > QUIET * size)
    return float(times[min(changed[-1] + 1, len(times) - 1)]) if len(changed) else 0.0
