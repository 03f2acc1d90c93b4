"""The plots of a fit: each series with its curve, and the bootstrap's values."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from policyopt.report.plots.style import LIMIT, POLICY, NewFigure, panels, readable, time_axis
from policyopt.studies.fitting.fit import Fit

MOST_HISTOGRAMS = 24


def draw(fit: Fit, new_figure: NewFigure) -> dict[str, Figure]:
    """A running total hides a poor fit, so its increases are drawn too."""
    problem = fit.problem._definition
    figure, rows = panels(new_figure, sum(1 + one.cumulative for one in fit.series), height=3.4)
    for index, (one, curve) in enumerate(zip(fit.series, fit.curves, strict=True)):
        views = [(one.expression, one.times, one.values, curve, fit.bands[index : index + 1])]
        if one.cumulative:
            views.append((f"Increase in {one.expression}", one.times[1:], np.diff(one.values), np.diff(curve), []))
        for title, times, observed, fitted, bands in views:
            axes = rows.pop(0)
            axes.plot(times, observed, "o", color="black", markersize=3, label="Observed")
            axes.plot(times, fitted, color=POLICY, label="Fitted")
            for low, high in bands:
                axes.fill_between(
                    times, low, high, color=POLICY, alpha=0.25, linewidth=0, label="95% interval of the curve"
                )
            axes.set(title=title, ylabel=one.expression)
            axes.yaxis.set_major_formatter(readable())
            time_axis(axes, problem.clock, min(problem.horizon, 1.02 * max(each.times[-1] for each in fit.series)))
            axes.legend()
    figures, fitted_values = {"fit": figure}, list(fit.answer.decisions.items())[:MOST_HISTOGRAMS]
    if fit.samples:
        figures["bootstrap"], cells = panels(new_figure, len(fitted_values), min(len(fitted_values), 3), 2.8)
        for axes, (name, value) in zip(cells, fitted_values, strict=True):
            room = max(np.ptp(fit.samples[name]) / 20, 1e-6 * abs(value), 1e-12)
            ends = fit.samples[name].min() - room, fit.samples[name].max() + room
            axes.hist(fit.samples[name], 20, range=ends, color=POLICY, alpha=0.6)
            axes.axvline(value, color=LIMIT, label="Fitted")
            axes.set(xlabel=name, ylabel="Refits")
            axes.xaxis.set_major_locator(MaxNLocator(4))
        cells[0].legend()
    return figures
