"""The plots of a stress test: fans, the spread of the objective, and which parameters matter."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from policyopt.problem.definition import Definition
from policyopt.report.influence import varies
from policyopt.report.plots.answer import Plots
from policyopt.report.plots.fans import fans
from policyopt.report.plots.marks import widen
from policyopt.report.plots.style import LIMIT, POLICY, NewFigure, panels, readable, with_unit
from policyopt.report.totals import objective_currency
from policyopt.simulation.answer import Answer
from policyopt.studies.uncertain.stress import Stress

MOST_PANELS = 4
KINDS = ("objective", "margins", "outcomes", "costs")


def draw(
    problem: Definition, answer: Answer, stress: Stress, influence: dict[str, dict[str, float]], new_figure: NewFigure
) -> dict[str, Figure]:
    """Every plot of a stress test, by name. `influence` has each parameter's share of each figure's variance."""
    figures = fans(Plots(problem, answer, new_figure), stress.times, stress.bands, "samples", "Stated values")
    objectives = problem.sign * stress.totals["objective"]["objective"]
    unit = objective_currency(problem)
    if varies(objectives):
        figures["spread"], (axes,) = panels(new_figure, 1)
        parts = [objectives[stress.held], objectives[~stress.held]]
        axes.hist(parts, 50, stacked=True, color=[POLICY, LIMIT], label=["Within the limits", "Breaks a limit"])
        axes.set(title="The objective in each sample", xlabel=with_unit("Objective", unit), ylabel="Samples")
        axes.xaxis.set_major_formatter(readable(unit))
        widen(axes.xaxis)
        if stress.broken:
            axes.legend()
    if names := sorted(influence, key=lambda name: KINDS.index(name.partition(".")[0]))[:MOST_PANELS]:
        parameters = list(influence[names[0]])
        height = 1.6 + 0.25 * len(parameters)
        figures["influence"], cells = panels(new_figure, len(names), min(len(names), 2), height)
        figures["influence"].supxlabel("This is not the value of a study; `compare --samples` gives that.", fontsize=9)
        for axes, name in zip(cells, names, strict=True):
            axes.barh(np.arange(len(parameters)), list(influence[name].values()), color=POLICY, tick_label=parameters)
            axes.set(title=name, xlim=(0, 1), xlabel="Variance explained alone")
            axes.xaxis.set_major_formatter(PercentFormatter(1))
    return figures
