"""The plots of results side by side: their curves overlaid, and the cost-effectiveness plane."""

from collections.abc import Mapping, Sequence
from itertools import cycle, product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from policyopt.problem.arrays import Array
from policyopt.problem.definition import Chart
from policyopt.report.plots.answer import Plots
from policyopt.report.plots.decision import DecisionPlots
from policyopt.report.plots.marks import mark_caveats, widen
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
from policyopt.report.text import in_a_sentence
from policyopt.report.words import in_use
from policyopt.studies.compare import Appraisal, Comparison
from policyopt.studies.quantities import currency_of
from policyopt.wording import NO_INTERVENTION, number

MOST_CHANNELS = 12
Curves = Sequence[tuple[Array, Array] | None]
"""For each option its times and values, or None where it has no such curve."""


def draw(comparison: Comparison, new_figure: NewFigure) -> dict[str, Figure]:
    """Every plot of a comparison, by name."""
    overlays = _Overlays(comparison, new_figure)
    figures = {}
    if paths := overlays.used_channels():
        figures["policy"] = overlays.policies(paths)
    if all(one.problem.definition.graph.states.infected for one in comparison.options):
        figures["infections"] = overlays.infections()
    figures |= {chart.name: overlays.chart(chart) for chart in overlays.each[0].charts}
    if comparison.appraisal and comparison.analysis:
        decision = DecisionPlots(comparison, comparison.appraisal, comparison.analysis, overlays.styles, new_figure)
        figures |= {"options": overlays.plane(comparison.appraisal, decision), **decision.all()}
    elif comparison.appraisal:
        figures["options"] = overlays.plane(comparison.appraisal)
    return figures


class _Overlays:
    """Draws the options together, each in a style of its own."""

    def __init__(self, comparison: Comparison, new_figure: NewFigure) -> None:
        self._options = comparison.options
        self._unlike = comparison.unlike
        self._new_figure = new_figure
        self.each = [Plots(one.problem.definition, one.answer, new_figure) for one in self._options]
        self._end = max(plots.end for plots in self.each)
        styles = cycle(product(("-", "--", ":"), PALETTE))
        self.styles = [("-", BASELINE) if one.name == NO_INTERVENTION else next(styles) for one in self._options]

    def used_channels(self) -> dict[str, Curves]:
        policies = [plots.run.policy for plots in self.each]
        used = {
            channel.column
            for plots in self.each
            for channel in plots.problem.controls.channels
            if in_use(channel, plots.run.policy.path(channel.column)[1]).any()
        }
        columns = list(dict.fromkeys(column for policy in policies for column in policy.columns if column in used))
        return {
            column: [policy.path(column) if column in policy.columns else None for policy in policies]
            for column in columns[-MOST_CHANNELS:]
        }

    def overlaid(
        self, curves: Mapping[str, Curves], across: int = 1, height: float = 4, widths: Sequence[float] = (1.5,)
    ) -> tuple[Figure, list[Axes]]:
        """A panel for each title. The options take the line `widths` in turn."""
        figure, cells = panels(self._new_figure, len(curves), across, height)
        lines = {}
        for axes, (title, row) in zip(cells, curves.items(), strict=True):
            for one, curve, (dashes, colour), width in zip(
                self._options, row, self.styles, cycle(widths), strict=False
            ):
                if curve is not None:
                    (lines[one.caveats.after(one.name)],) = axes.plot(*curve, linestyle=dashes, color=colour, lw=width)
            axes.set(title=title, ylabel=title.partition("[")[0] if across > 1 else "")
            axes.yaxis.set_major_formatter(readable())
            time_axis(axes, self.each[0].problem.clock, self._end)
        labelled_legend(figure, lines, 2)
        return figure, cells

    def policies(self, paths: Mapping[str, Curves]) -> Figure:
        """A panel for each channel. Each option's line is thinner than the last, so that equal levels all show."""
        count = len(self._options)
        widths = np.linspace(min(1.5 * count, 6), 1, count).tolist()
        figure, _ = self.overlaid(paths, across=min(len(paths), 2), height=2.6, widths=widths)
        return figure

    def infections(self) -> Figure:
        infected = [(plots.times, plots.run.infected.sum(axis=1)) for plots in self.each]
        figure, (axes,) = self.overlaid({"Infected at any one time": infected})
        axes.set_ylabel(self.each[0].members)
        return figure

    def chart(self, chart: Chart) -> Figure:
        curves = [
            (plots.times, plots.run.trajectory[chart.show]) if chart.show in plots.run.trajectory else None
            for plots in self.each
        ]
        figure, (axes,) = self.overlaid({chart.title: curves})
        axes.set_ylabel(chart.show.replace("_", " "))
        levels = {own.level for plots in self.each for own in plots.charts if own.show == chart.show}
        for level in sorted(level for level in levels if level is not None):
            axes.axhline(level, color="black", linestyle="--", linewidth=1)
            label = f"{chart.against}: {number(level)}"
            axes.annotate(label, (self._end, level), (0, 4), textcoords="offset points", ha="right")
        return figure

    def plane(self, appraisal: Appraisal, decision: DecisionPlots | None = None) -> Figure:
        """The cost-effectiveness plane. Over draws it shows differences, since what the options share may be larger."""
        figure, (axes,) = panels(self._new_figure, 1, height=4.8)
        places = appraisal.places[:, ::-1]
        effect = appraisal.effect
        if decision:
            places = (places - places[appraisal.comparator]) * [-effect.sign, 1]
        entries = {}
        for one, place, (_, colour), marker in zip(self._options, places, self.styles, cycle("oD^vP*"), strict=False):
            name = f"{one.name} (on other assumptions)" if one.name in self._unlike else one.name
            (entries[name],) = axes.plot(*place, marker, color=colour, markersize=8, markeredgecolor="black")
        if len(frontier := appraisal.ranking.frontier) > 1:
            (entries["The frontier"],) = axes.plot(*places[frontier].T, color=LIMIT, linewidth=1, zorder=1)
        entries |= mark_caveats(axes, places, [one.caveats for one in self._options])
        entries |= decision.add_draws(axes) if decision else {}
        texts = (effect.text, appraisal.cost)
        changes = (f"{effect.text} {'gained' if effect.gain else 'averted'}", f"Extra cost: {appraisal.cost}")
        for axis, text, label in zip((axes.xaxis, axes.yaxis), texts, changes if decision else texts, strict=True):
            currency = currency_of(self.each[0].problem, text)
            axis.set_label_text(with_unit(label, currency))
            axis.set_major_formatter(readable(currency))
            widen(axis)
        axes.set_title("The cost-effectiveness plane")
        if decision:
            comparator = in_a_sentence(self._options[appraisal.comparator].name)
            axes.set_title(f"Each option against {comparator}: the draws and their mean")
        labelled_legend(figure, entries)
        return figure
