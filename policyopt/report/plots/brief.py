"""The one plot of a brief: what the main constraint limits, or else the first series, under each option."""

from itertools import chain, cycle

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from policyopt.inference.scores import at_level
from policyopt.report.brief import LONGEST_NAME, MOST_OPTIONS, cut, main_limit, quantity_name, series_name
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
from policyopt.studies.forecasting.forecast import Forecast
from policyopt.wording import capitalised

PAST_SHOWN = 2  # times the time ahead
HEADROOM = 2  # times the limit, or the first option's highest middle, above which the other curves are cut off


def draw_brief(forecast: Forecast, new_figure: NewFigure) -> Figure:
    """The median of each option, and the 90% interval of the first."""
    problem, today, end = forecast.request.problem, forecast.request.today, forecast.request.end
    first = max(today - PAST_SHOWN * (end - today), 0)
    figure, (axes,) = panels(new_figure, 1, height=2.7)
    outlooks = dict(list(forecast.outlooks.items())[:MOST_OPTIONS])
    lines: dict[str, object] = {}
    if rule := main_limit(forecast):
        fans = {name: one.quantities[f"constraints.{rule.name}"] for name, one in outlooks.items()}
        times = next(iter(fans.values())).times
        marks = forecast.limits[f"constraints.{rule.name}"]
        (lines["Limit"],) = axes.plot(times, marks, color=LIMIT, linestyle="--")
    else:
        fans = {name: one.series[0] for name, one in outlooks.items()}
        times, marks = forecast.series[0].times[: len(forecast.values[0])], forecast.values[0]
        (lines["Reported"],) = axes.plot(times, marks, ".", color="black", markersize=4, zorder=3)
    main = next(iter(fans.values()))
    main = main.only(main.times >= first)
    low, middle, high = (at_level(main.values, share) for share in (0.05, 0.5, 0.95))
    band = axes.fill_between(main.times, low, high, color=POLICY, alpha=0.18, linewidth=0)
    colours = chain([POLICY, BASELINE], cycle(PALETTE[2:5]))
    for place, ((name, fan), colour) in enumerate(zip(fans.items(), colours, strict=False)):
        fan = fan.only(fan.times >= fan.times[fan.times <= today].max(initial=today)) if place else main
        label = capitalised(cut(name, LONGEST_NAME // 2))
        (lines[label],) = axes.plot(fan.times, at_level(fan.values, 0.5), color=colour, linewidth=1.5 if place else 2.5)
        if not place:
            lines["Its likely range"] = band
    lines["Today"] = axes.axvline(today, color="black", linestyle=":")
    shown = np.concatenate([marks[times >= first], middle])
    if min(shown.min(initial=0), low.min(initial=0)) >= 0 < shown.max(initial=0):
        axes.set_ylim(0, min(axes.get_ylim()[1], HEADROOM * shown.max()))
    axes.set_title(capitalised(quantity_name(problem, rule) if rule else series_name(forecast, 0)))
    axes.yaxis.set_major_formatter(readable())
    time_axis(axes, problem.clock, end)
    axes.set_xlim(first, end)
    if (clock := problem.clock).start:
        step = (end - today) / 2
        axes.set(xlabel="", xticks=today + step * np.arange(-((today - first) // step), 3))
        axes.xaxis.set_major_formatter(FuncFormatter(lambda time, _: f"{clock.date(time).day} {clock.date(time):%b}"))
    labelled_legend(figure, lines, across=4)
    return figure
