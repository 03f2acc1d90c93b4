"""The plots of a search: those of its best policy, its progress, which parameters matter, and any front."""

import numpy as np
from matplotlib.figure import Figure

from policyopt.report.plots import answer
from policyopt.report.plots.style import BASELINE, LIMIT, POLICY, NewFigure, panels, readable, span_scale
from policyopt.report.totals import objective_currency
from policyopt.studies.search.search import Search

MOST_DOTS, MOST_BARS = 20_000, 20


def draw(search: Search, weights: dict[str, float], new_figure: NewFigure) -> dict[str, Figure]:
    problem, trials, names = search.problem._definition, search.trials, search.layout.objectives
    figures = answer.draw(problem, search.answer, new_figure)
    values, feasible = np.where(np.isinf(trials.values), np.nan, trials.values), trials.violation == 0
    shown = np.arange(0, len(trials), -(-len(trials) // MOST_DOTS))
    groups = [(shown[~feasible[shown]], BASELINE, "Breaks a constraint"), (shown[feasible[shown]], POLICY, "Feasible")]
    groups = [group for group in groups if len(group[0])]

    figures["progress"], (axes,) = panels(new_figure, 1)
    for rows, colour, label in groups:
        axes.plot(rows, values[rows, 0], ".", color=colour, markersize=2, alpha=0.5, label=label, rasterized=True)
    axes.plot(np.fmin.accumulate(np.where(feasible, values[:, 0], np.nan)), color="black", label="Best so far")
    if "polish" in search.answer.method:
        axes.axhline(search.answer.run.objective, color=LIMIT, linestyle="--", label="After polishing")
    axes.set(title="Progress of the search", xlabel="Trial", ylabel=names[0])
    span_scale(axes.yaxis, values[:, 0], objective_currency(problem) * (names == ["objective"]))
    axes.xaxis.set_major_formatter(readable())
    figures["progress"].legend(loc="outside lower center", ncols=4, markerscale=4)

    if weights:
        greatest = sorted(weights, key=lambda name: -weights[name])[:MOST_BARS][::-1]
        figures["importance"], (axes,) = panels(new_figure, 1, height=1.3 + 0.25 * len(greatest))
        axes.barh(greatest, [weights[name] for name in greatest], color=POLICY)
        axes.set(title="What sets the best trials apart", xlabel="Share of importance")
    if search.front:
        figures["front"], (axes,) = panels(new_figure, 1, height=5)
        for rows, colour, label in groups:
            axes.plot(*values[rows, :2].T, ".", color=colour, markersize=2, alpha=0.4, label=label, rasterized=True)
        axes.plot(*np.array([point[:2] for *_, point in search.front]).T, "o", color=LIMIT, label="The front")
        axes.set(title="Trials, and those that no other beats", xlabel=names[0], ylabel=names[1])
        span_scale(axes.xaxis, values[:, 0])
        span_scale(axes.yaxis, values[:, 1])
        axes.legend()
    return figures
