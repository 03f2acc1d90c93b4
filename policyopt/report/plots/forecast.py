"""The plots of a forecast: each series and the reproduction number, and what each constraint limits."""

from itertools import chain, cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from policyopt.inference.scores import at_level
from policyopt.problem.arrays import Array
from policyopt.problem.dynamics.transmission import REPRODUCTION
from policyopt.report.plots.brief import draw_brief
from policyopt.report.plots.style import (
    BASELINE,
    LIMIT,
    PALETTE,
    POLICY,
    NewFigure,
    labelled_legend,
    panels,
    readable,
    time_axis,
)
from policyopt.studies.forecasting.checks import missed
from policyopt.studies.forecasting.forecast import Forecast
from policyopt.studies.forecasting.projection import Quantiles
from policyopt.studies.forecasting.request import NO_CHANGE
from policyopt.studies.replanning.curves import titles_of

MOST_PANELS = 12
PAST_SHOWN = 8  # times the time ahead
HEADROOM = 3  # times the highest row or median, above which a fan is cut off
LOG_SCALE_ABOVE = 10  # times the highest row, above which an axis is logarithmic
OPTION_COLOURS = (PALETTE[2], PALETTE[4], PALETTE[3], PALETTE[5], PALETTE[6])


def draw(forecast: Forecast, new_figure: NewFigure) -> dict[str, Figure]:
    """Every plot of a forecast, by name."""
    outlooks = forecast.outlooks
    usual = forecast.outlooks[NO_CHANGE]
    shown = min(len(forecast.series), MOST_PANELS)
    count = shown + 1 if REPRODUCTION in usual.quantities else shown
    figure, cells = panels(new_figure, count, 2 if count > 4 else 1, 4.0 if count == 1 else 3.0)
    for place, axes in enumerate(cells[:shown]):
        values = forecast.values[place]
        times = forecast.series[place].times[: len(values)]
        misses = missed(usual.series[place], values)
        axes.plot(times, values, ".", color="black", markersize=4, label="Reported", zorder=3)
        if misses.any():
            axes.plot(
                times[misses], values[misses], "o", color=LIMIT, fillstyle="none", label="Outside the 95% interval"
            )
        _fans(axes, forecast, forecast.series[place].name, {name: one.series[place] for name, one in outlooks.items()})
        if values.min() >= 0 and axes.get_ylim()[1] > LOG_SCALE_ABOVE * values.max() > 0:
            _make_logarithmic(axes, values)
    if REPRODUCTION in usual.quantities:
        cells[-1].axhline(1, color=BASELINE, linewidth=1)
        _fans(
            cells[-1],
            forecast,
            "Reproduction number",
            {name: one.quantities[REPRODUCTION] for name, one in outlooks.items()},
        )
    figures = {"forecast": figure}
    problem = forecast.request.problem
    rules = titles_of(problem)
    for number, (key, limit) in enumerate(list(forecast.limits.items())[:MOST_PANELS], start=1):
        figures[f"constraint-{number}"], (axes,) = panels(new_figure, 1)
        axes.plot(usual.quantities[key].times, limit, color=LIMIT, linestyle="--", label="Limit")
        _fans(axes, forecast, rules[key], {name: one.quantities[key] for name, one in outlooks.items()})
    for own in figures.values():
        lines = {
            label: line for axes in own.axes for line, label in zip(*axes.get_legend_handles_labels(), strict=True)
        }
        labelled_legend(own, {label.removeprefix(" "): line for label, line in lines.items()})
        own.suptitle("Medians, with 50% and 90% intervals", fontsize=10)
    return figures | {"brief": draw_brief(forecast, new_figure)}


def _make_logarithmic(axes: Axes, values: Array) -> None:
    """Keep the rows in sight under a fan that is far higher. The scale is linear near 0, which a count may be."""
    least = values[values > 0].min()
    axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(least)), linscale=0.3)
    axes.set_ylim(values.min() / 2, 3 * axes.get_ylim()[1])
    axes.set_ylabel("Log scale")
    axes.yaxis.set_major_formatter(readable())


def _fans(axes: Axes, forecast: Forecast, title: str, fans: dict[str, Quantiles]) -> None:
    """The whole of the fan of no change, and each option's from today on."""
    today, end = forecast.request.today, forecast.request.end
    first = max(today - PAST_SHOWN * (end - today), 0)
    for (name, fan), colour in zip(fans.items(), chain([POLICY], cycle(OPTION_COLOURS)), strict=False):
        fan = fan.only(fan.times >= (first if name == NO_CHANGE else fan.times[fan.times <= today].max(initial=today)))
        for low, shade in ((0.05, 0.13), (0.25, 0.22)):
            ends = at_level(fan.values, low), at_level(fan.values, 1 - low)
            axes.fill_between(fan.times, *ends, color=colour, alpha=shade, linewidth=0)
        axes.plot(fan.times, at_level(fan.values, 0.5), color=colour, label=f" {name}")
    heights = np.concatenate(
        [np.asarray(line.get_ydata())[np.asarray(line.get_xdata()) >= first] for line in axes.lines]
    )
    low, high = axes.get_ylim()
    if heights.min(initial=0) >= 0 and heights.max(initial=0) > 0:
        axes.set_ylim(max(low, 0), min(high, HEADROOM * heights.max()))
    axes.axvline(today, color="black", linestyle=":", label="Today")
    axes.set_title(title)
    axes.yaxis.set_major_formatter(readable())
    time_axis(axes, forecast.request.problem.clock, end)
    axes.set_xlim(first, end)
