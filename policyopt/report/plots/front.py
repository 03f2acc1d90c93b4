"""The plot of a Pareto front, with other policies beside it."""

import math
from itertools import cycle

import numpy as np
from matplotlib.figure import Figure

from policyopt.report.front import ShownFront
from policyopt.report.output import CHOICES
from policyopt.report.plots.marks import mark_caveats, widen
from policyopt.report.plots.style import PALETTE, POLICY, NewFigure, labelled_legend, panels, readable, with_unit
from policyopt.studies.fronts.geometry import axes_of


def draw(front: ShownFront, new_figure: NewFigure) -> dict[str, Figure]:
    """The one plot of a front, by name."""
    figure, (axes,) = panels(new_figure, 1, height=5.5)
    places = front.places
    entries = {}
    if len(places):
        (entries["The front"],) = axes.plot(*places.T, "o", color=POLICY, gid=CHOICES)
    for index, jump in enumerate(front.jumps_after[:-1]):
        (line,) = axes.plot(*places[index : index + 2].T, color=POLICY, linestyle=":" if jump else "-")
        if jump:
            entries["A jump to another kind of policy"] = line
    for index, place in enumerate(places.tolist(), start=1):
        axes.annotate(str(index), place, (9, 9), textcoords="offset points", color=POLICY, fontsize=9)
    entries |= mark_caveats(axes, places, front.caveats)
    for limit, _ in front.failures:
        if not math.isnan(limit):
            entries["No verified answer at this limit"] = axes.axvline(limit, color="black", linestyle=":", linewidth=1)
    for (name, mark), colour, marker in zip(front.marks.items(), cycle(PALETTE[2:]), cycle("D^vP*"), strict=False):
        (entries[mark.caveats.after(name)],) = axes.plot(
            *mark.values, marker, color=colour, markersize=11, markerfacecolor="none", markeredgewidth=2
        )
    scales = axes_of(np.vstack([places, *(mark.values for mark in front.marks.values())]))
    setters = (axes.set_xscale, axes.set_yscale)
    for index, axis in enumerate((axes.xaxis, axes.yaxis)):
        label = with_unit(front.aims[index].text, front.currencies[index])
        if scales[index].logarithmic:
            setters[index]("symlog", linthresh=10 ** np.ceil(np.log10(scales[index].knee)), linscale=0.5)
            label += ", on a log scale"
        axis.set_label_text(label)
        axis.set_major_formatter(readable(front.currencies[index]))
    axes.margins(0.06)
    widen(axes.xaxis, axes.yaxis)
    axes.set_title(f"The Pareto front of {front.aims[1].text} against {front.aims[0].text}", wrap=True)
    labelled_legend(figure, entries, 2)
    return {"front": figure}
