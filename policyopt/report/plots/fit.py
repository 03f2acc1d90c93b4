"""The plots of a fit: each series with its curve, each fitted table over time, and the bootstrap's values."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from policyopt.problem.arrays import Array
from policyopt.problem.controls.policy import Knots
from policyopt.problem.section import Section
from policyopt.problem.timetables import read_timetable
from policyopt.report.plots.style import LIMIT, POLICY, NewFigure, panels, readable, time_axis
from policyopt.studies.fitting.fit import Fit
from policyopt.studies.fitting.timetables import FittedTable

MOST_HISTOGRAMS = 24
MOST_TABLES = 12


def draw(fit: Fit, new_figure: NewFigure) -> dict[str, Figure]:
    """The figure `fit`; `curves`, for tables over time; and after a bootstrap, `bootstrap`."""
    figures = {"fit": _curves(fit, new_figure)}
    if fit.tables:
        figures["curves"] = _tables(fit, new_figure)
    if fit.samples and len(fit.unseen) < len(fit.answer.decisions):
        figures["bootstrap"] = _histograms(fit, new_figure)
    return figures


def _curves(fit: Fit, new_figure: NewFigure) -> Figure:
    """Each series with its curve. A running total hides a poor fit, so its increases are drawn too."""
    problem = fit.problem.definition
    figure, rows = panels(new_figure, sum(2 if one.cumulative else 1 for one in fit.series), height=3.4)
    free = iter(rows)
    for index, (one, curve) in enumerate(zip(fit.series, fit.curves, strict=True)):
        axes = next(free)
        title = one.expression if one.period_starts is None else f"{one.expression}, summed over each row's period"
        _compare(axes, one.times, one.values, curve)
        if fit.bands:
            low, high = fit.bands[index]
            axes.fill_between(one.times, low, high, color=POLICY, alpha=0.25, lw=0, label="95% interval of the curve")
        axes.set(title=title, ylabel=one.expression)
        if one.cumulative:
            axes = next(free)
            known = slice(None) if one.revised is None else ~one.revised[1:]
            _compare(axes, one.times[1:][known], np.diff(one.values)[known], np.diff(curve)[known])
            axes.set(title=f"Increase in {one.expression}", ylabel=one.expression)
    end = min(problem.horizon, 1.02 * max(one.times[-1] for one in fit.series))
    for axes in rows:
        axes.yaxis.set_major_formatter(readable())
        time_axis(axes, problem.clock, end)
        axes.legend()
    return figure


def _compare(axes: Axes, times: Array, observed: Array, fitted: Array) -> None:
    axes.plot(times, observed, "o", color="black", markersize=3, label="Observed")
    axes.plot(times, fitted, color=POLICY, label="Fitted")


def _tables(fit: Fit, new_figure: NewFigure) -> Figure:
    """Each fitted table over the run, or over one period if it repeats."""
    problem, intervals = fit.problem.definition, fit.intervals
    shown = [(table, *band) for table in fit.tables for band in table.by_band().items()][:MOST_TABLES]
    figure, rows = panels(new_figure, len(shown), height=3.4)
    for axes, (table, name, labels) in zip(rows, shown, strict=True):
        end = float(table.stated.get("repeat", problem.horizon))
        fitted = [fit.answer.decisions[label] for label in labels]
        axes.plot(*_path(table, fitted, end), color=POLICY, label="Fitted")
        axes.plot(table.times, fitted, "o", color=POLICY, markersize=4)
        if intervals:
            lows, highs = zip(*(intervals[label] for label in labels), strict=True)
            times, low = _path(table, lows, end)
            label = "95% interval of each value"
            axes.fill_between(times, low, _path(table, highs, end)[1], color=POLICY, alpha=0.25, lw=0, label=label)
        axes.set(title=f"{name}, over one period" if "repeat" in table.stated else name, ylabel=name)
        axes.yaxis.set_major_formatter(readable())
        time_axis(axes, problem.clock, end)
        axes.legend()
    return figure


def _path(table: FittedTable, values: Sequence[float], end: float) -> Knots:
    """The corners of the table with these values, to the end at least."""
    ((_, (times, levels)),) = read_timetable(Section(table.with_values(list(values))), table.name, (), end)
    return np.append(times, max(end, times[-1])), np.append(levels, levels[-1])


def _histograms(fit: Fit, new_figure: NewFigure) -> Figure:
    """The bootstrap's values of each fitted number. One that no observation depends on would only seem certain."""
    fitted = [(name, value) for name, value in fit.answer.decisions.items() if name not in fit.unseen][:MOST_HISTOGRAMS]
    figure, cells = panels(new_figure, len(fitted), min(len(fitted), 3), 2.8)
    for axes, (name, value) in zip(cells, fitted, strict=True):
        samples = fit.samples[name]
        room = max(np.ptp(samples) / 20, 1e-6 * abs(value), 1e-12)
        axes.hist(samples, 20, range=(samples.min() - room, samples.max() + room), color=POLICY, alpha=0.6)
        axes.axvline(value, color=LIMIT, label="Fitted")
        axes.set(xlabel=name, ylabel="Bootstrap fits")
        axes.xaxis.set_major_locator(MaxNLocator(4))
    cells[0].legend()
    return figure
