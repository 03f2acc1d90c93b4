"""The plots of a policy for many scenarios: fans over fresh samples, and how it fares beside the nominal optimum."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from policyopt.problem.definition import Definition
from policyopt.report.plots.answer import Plots
from policyopt.report.plots.fans import fans
from policyopt.report.plots.marks import widen
from policyopt.report.plots.style import LIMIT, POLICY, NewFigure, panels, readable, with_unit
from policyopt.report.totals import objective_currency
from policyopt.studies.uncertain.robust import Robust

MOST_PANELS = 4


def draw(problem: Definition, robust: Robust, new_figure: NewFigure) -> dict[str, Figure]:
    """Every plot of a policy for many scenarios, by name."""
    plots = Plots(problem, robust.answer, new_figure)
    ours = robust.fresh["robust"]
    figures = fans(plots, ours.times, ours.bands, "fresh samples", "Stated values")
    if robust.answer.run.costs:
        figures["costs"] = plots.costs()
    shown = [("objective", "objective", objective_currency(problem))]
    shown += [("margins", name, "") for name in ours.broken][: MOST_PANELS - 1]
    figures["scenarios"], cells = panels(new_figure, len(shown), min(len(shown), 2), 3.6)
    for axes, (kind, name, unit) in zip(cells, shown, strict=True):
        for stress, colour, label in zip(
            robust.fresh.values(), (POLICY, LIMIT), ("This policy", "Optimum for stated values"), strict=True
        ):
            values = np.sort(stress.totals[kind][name] * (problem.sign if kind == "objective" else 1))
            axes.plot(values, np.linspace(0, 1, len(values)), color=colour, label=label)
        if kind == "margins":
            axes.axvline(0, color="black", linestyle="--", linewidth=1)
        title = "Objective" if kind == "objective" else f"Room left under {name}"
        axes.set(title=title, xlabel=with_unit(title, unit), ylabel="Fresh samples at or below")
        axes.xaxis.set_major_formatter(readable(unit))
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        widen(axes.xaxis)
        axes.locator_params("x", nbins=4)
    cells[0].legend()
    return figures
