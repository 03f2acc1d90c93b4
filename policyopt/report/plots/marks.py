"""What the plots of studies share: the marks on points that have caveats, and axes whose ticks read apart."""

from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.lines import Line2D

from policyopt.problem.arrays import Array
from policyopt.report.plots.style import LIMIT
from policyopt.studies.caveats import Caveats

NARROWEST = 0.02
"""Ticks have four figures, so an axis must span this share of its values for them to differ."""


def mark_caveats(axes: Axes, places: Array, caveats: Sequence[Caveats]) -> dict[str, Line2D]:
    """Mark the points at these places that have caveats, and return the legend's entries for the marks."""
    kinds = [
        ("No verified answer", [one.failed for one in caveats], "X", "black"),
        ("Breaks a constraint", [bool(one.broken) and not one.failed for one in caveats], "x", LIMIT),
        ("Postpones a wave past the horizon", [one.postponed and not one.failed for one in caveats], "s", LIMIT),
    ]
    entries = {}
    for label, marked, marker, colour in kinds:
        if any(marked):
            (line,) = axes.plot(*places[marked].T, marker, color=colour, markersize=13, clip_on=False, zorder=4)
            line.set(markerfacecolor="white" if marker == "X" else "none", markeredgewidth=1.5)
            entries[label] = line
    return entries


def readable_range(low: float, high: float) -> tuple[float, float]:
    """The range, widened if its ticks would all read the same."""
    middle = (low + high) / 2
    half = max(high - low, NARROWEST * abs(middle)) / 2
    return middle - half, middle + half


def widen(*axes: Axis) -> None:
    """Give each linear axis a `readable_range`. Call this after everything is drawn."""
    for axis in axes:
        low, high = axis.get_view_interval()
        if axis.get_scale() == "linear" and high - low < NARROWEST * abs(low + high) / 2:
            axis.axes.set(**{"xlim" if axis is axis.axes.xaxis else "ylim": readable_range(low, high)})
