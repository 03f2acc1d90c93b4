"""The plots of results side by side, overlaid."""

from itertools import cycle, product
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from policyopt.report.plots.answer import Plots
from policyopt.report.plots.style import (
    BASELINE,
    LIMIT,
    PALETTE,
    NewFigure,
    labelled_legend,
    panels,
    readable,
    time_axis,
    with_unit,
)
from policyopt.report.words import in_use
from policyopt.studies.compare import NOTHING, Comparison
from policyopt.wording import number

MOST_LEVERS = 12


def draw(comparison: Comparison, units: list[str], new_figure: NewFigure) -> dict[str, Figure]:
    options = comparison.options
    first, each = (
        options[0].problem._definition,
        [Plots(one.problem._definition, one.answer, new_figure) for one in options],
    )
    looks = cycle({"linestyle": dashes, "color": colour} for dashes, colour in product(("-", "--", ":"), PALETTE))
    styles: list[dict[str, Any]] = [{"color": BASELINE} if one.name == NOTHING else next(looks) for one in options]
    end, figures = max(plots.end for plots in each), {}

    def overlay(name: str, curves: dict[str, list[Any]], across: int, height: float) -> list[Any]:
        figures[name], cells = panels(new_figure, len(curves), across, height)
        lines: dict[str, Any] = {}
        for axes, (title, row) in zip(cells, curves.items(), strict=True):
            lines |= {
                one.name: axes.plot(*curve, **style)[0]
                for one, curve, style in zip(options, row, styles, strict=True)
                if curve
            }
            axes.set(title=title, ylabel=title.partition(" (")[0].partition("[")[0] if across > 1 else "")
            axes.yaxis.set_major_formatter(readable())
            time_axis(axes, first.clock, end)
        labelled_legend(figures[name], lines)
        return cells

    policies = [one.answer.run.policy for one in options]
    used = [
        channel.column
        for one, policy in zip(options, policies, strict=True)
        for channel in one.problem._definition.controls.channels
        if in_use(channel, policy.path(channel.column)[1]).any()
    ]
    every = dict.fromkeys(column for policy in policies for column in policy.columns)
    if columns := [column for column in every if column in used][-MOST_LEVERS:]:
        paths = {
            column: [policy.path(column) if column in policy.columns else None for policy in policies]
            for column in columns
        }
        overlay("policy", paths, min(len(columns), 2), 2.6)
    if all(one.problem._definition.graph.states.infected for one in options):
        infected = [(plots.times, plots.run.infected.sum(axis=1)) for plots in each]
        overlay("infections", {"Infected at any one time": infected}, 1, 4)[0].set_ylabel(each[0].members)
    for chart in each[0].charts:
        curves = [
            (plots.times, plots.run.trajectory[chart.show]) if chart.show in plots.run.trajectory else None
            for plots in each
        ]
        (axes,) = overlay(chart.name, {chart.title: curves}, 1, 4)
        axes.set_ylabel(chart.show.replace("_", " "))
        levels = {own.level for plots in each for own in plots.charts if own.show == chart.show}
        for level in sorted(level for level in levels if level is not None):
            axes.axhline(level, color="black", linestyle="--", linewidth=1)
            label = f"{chart.against}: {number(level)}"
            axes.annotate(label, (end, level), (0, 4), textcoords="offset points", ha="right")
    if ratios := comparison.ratios:
        figures["options"], (axes,) = panels(new_figure, 1, height=4.5)
        kept = np.isin(ratios.verdicts, ("cheapest", "efficient"))
        frontier = ratios.places[kept][np.argsort(ratios.places[kept, 0])]
        entries = {"Not dominated": axes.plot(*frontier.T[::-1], color=LIMIT, linewidth=1)[0]}
        for one, place, style, marker in zip(options, ratios.places, styles, cycle("osD^vPX*"), strict=False):
            entries[one.name] = axes.plot(*place[::-1], marker, color=style["color"], markersize=9)[0]
        axes.set(
            title="What each option costs, and what it leaves",
            xlabel=with_unit(ratios.effect, units[1]),
            ylabel=with_unit(ratios.cost, units[0]),
        )
        axes.xaxis.set_major_formatter(readable(units[1]))
        axes.yaxis.set_major_formatter(readable(units[0]))
        labelled_legend(figures["options"], entries)
    return figures
