"""The pictures of `check`: the population, the contact matrices and each observed series, as they were read."""

from matplotlib.figure import Figure

from policyopt.problem.definition import Definition
from policyopt.report.plots import matrices
from policyopt.report.plots.style import POLICY, NewFigure, panels, readable, time_axis
from policyopt.report.series import series_as_read
from policyopt.tables.observations import Observations

MOST_SERIES = 24


def draw(problem: Definition, new_figure: NewFigure) -> dict[str, Figure]:
    figures = matrices.draw(problem.population, new_figure)
    series = [rows for _, rows in series_as_read(problem) if isinstance(rows, Observations)][:MOST_SERIES]
    if not series:
        return figures
    figures["series"], cells = panels(new_figure, len(series), height=3.4)
    for axes, rows in zip(cells, series, strict=True):
        if rows.period_starts is None:
            axes.plot(rows.times, rows.observed, "o", color=POLICY, markersize=3, clip_on=False)
        else:
            widths = rows.times - rows.period_starts
            axes.bar(rows.period_starts, rows.values, widths, align="edge", color=POLICY, edgecolor="white", lw=0.3)
        label = rows.column if rows.trials is None else f"{rows.column}, as a share"
        axes.set(title=f"Observations of {rows.name}, as they were read", ylabel=label)
        if rows.values.min() >= 0:
            axes.set_ylim(bottom=0)
        axes.yaxis.set_major_formatter(readable())
        time_axis(axes, problem.clock, problem.horizon)
    return figures
