"""The plot of a back-test: the forecasts, over what was observed."""

import numpy as np
from matplotlib.figure import Figure

from policyopt.inference.scores import at_level
from policyopt.report.plots.forecast import MOST_PANELS
from policyopt.report.plots.style import PALETTE, NewFigure, panels, readable, time_axis
from policyopt.studies.forecasting.backtest import Backtest, SeriesForecast

HEADROOM = 2.5  # times the highest row, above which a fan is cut off


def draw(backtest: Backtest, series_forecasts: list[SeriesForecast], new_figure: NewFigure) -> dict[str, Figure]:
    """Every forecast's median, and the bands of as many as do not overlap."""
    series_forecasts = [one for one in series_forecasts if len(one.times)]
    if not series_forecasts:
        return {}
    pairs = list(zip(backtest.series, backtest.values, strict=True))[:MOST_PANELS]
    figure, cells = panels(new_figure, len(pairs), 2 if len(pairs) > 3 else 1, 4.5 if len(pairs) == 1 else 3.0)
    first = max(series_forecasts[0].today - backtest.ahead, 0)
    end = series_forecasts[-1].today + backtest.ahead
    for axes, (series, values) in zip(cells, pairs, strict=True):
        shown = (series.times >= first) & (series.times <= end)
        axes.plot(series.times[shown], values[shown], ".-", color="black", linewidth=0.6, label="Observed", zorder=3)
        free_from = -np.inf
        for one in (one for one in series_forecasts if one.target == series.name):
            is_banded = one.today >= free_from - 1e-9
            for low, shade, label in ((0.025, 0.15, "95% interval"), (0.25, 0.3, "50% interval")) if is_banded else ():
                ends = at_level(one.quantiles, low), at_level(one.quantiles, 1 - low)
                axes.fill_between(one.times, *ends, color=PALETTE[0], alpha=shade, linewidth=0, label=label)
            style = {"linewidth": 1.6, "label": "Median"} if is_banded else {"linewidth": 0.7, "alpha": 0.6}
            axes.plot(one.times, at_level(one.quantiles, 0.5), color=PALETTE[0], **style)
            free_from = one.today + backtest.ahead if is_banded else free_from
        if shown.any() and values[shown].min() >= 0 < values[shown].max():
            axes.set_ylim(0, min(axes.get_ylim()[1], HEADROOM * values[shown].max()))
        axes.set_title(series.name)
        axes.yaxis.set_major_formatter(readable())
        time_axis(axes, backtest.problem.definition.clock, end)
        axes.set_xlim(first, end)
    lines = {label: line for line, label in zip(*cells[0].get_legend_handles_labels(), strict=True)}
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=4)
    return {"forecast": figure}
