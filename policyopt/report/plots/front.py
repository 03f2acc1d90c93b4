"""The plot of a front, with other policies beside it."""

from collections.abc import Sequence
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from policyopt.problem.arrays import Array
from policyopt.report.output import CHOICES
from policyopt.report.plots.style import PALETTE, POLICY, NewFigure, labelled_legend, panels, readable, with_unit
from policyopt.studies.fronts.geometry import axes_of


def draw(
    names: Sequence[str],
    units: list[str],
    places: Array,
    leaps: list[bool],
    marks: dict[str, Array],
    new_figure: NewFigure,
) -> dict[str, Figure]:
    figure, (axes,) = panels(new_figure, 1, height=5.5)
    entries: dict[str, Any] = {}
    for index, leap in enumerate(leaps[:-1]):
        (line,) = axes.plot(*places[index : index + 2].T, color=POLICY, linestyle=":" if leap else "-")
        entries |= {"A jump in the kind of strategy": line} if leap else {}
    if len(places):
        entries = {"The front": axes.plot(*places.T, "o", color=POLICY, gid=CHOICES)[0]} | entries
    for index, place in enumerate(places.tolist(), start=1):
        axes.annotate(str(index), place, (7, 7), textcoords="offset points", color=POLICY, fontsize=9)
    for (name, place), colour, marker in zip(marks.items(), cycle(PALETTE[1:]), cycle("sD^vPX*"), strict=False):
        entries[name] = axes.plot(
            *place, marker, color=colour, markersize=11, markerfacecolor="none", markeredgewidth=2
        )[0]
    scales = axes_of(np.vstack([places, *marks.values()]))
    for axis, scale, name, unit in zip((axes.xaxis, axes.yaxis), scales, names, units, strict=True):
        letter = "x" if axis is axes.xaxis else "y"
        if scale.logarithmic:
            getattr(axes, f"set_{letter}scale")("symlog", linthresh=10 ** np.ceil(np.log10(scale.knee)), linscale=0.5)
        axis.set_label_text(with_unit(name, unit) + ", on a log scale" * scale.logarithmic)
        axis.set_major_formatter(readable(unit))
    axes.margins(0.06)
    axes.set_title("The least of each, for any amount of the other")
    labelled_legend(figure, entries)
    return {"front": figure}
