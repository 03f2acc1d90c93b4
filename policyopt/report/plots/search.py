"""The plots of a search: those of its best policy, its progress, which parameters matter, and any front."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from policyopt.problem.arrays import Array
from policyopt.report.plots import answer
from policyopt.report.plots.marks import mark_caveats, widen
from policyopt.report.plots.style import BASELINE, LIMIT, POLICY, NewFigure, panels, readable, span_scale
from policyopt.report.totals import objective_currency
from policyopt.studies.quantities import currency_of
from policyopt.studies.search.search import SearchRecord

MOST_DOTS, MOST_BARS = 20_000, 20


def draw(search: SearchRecord, weights: dict[str, float], new_figure: NewFigure) -> dict[str, Figure]:
    """Every plot of a search, by name. `weights` are the parameters' importances."""
    figures = answer.draw(search.solved, search.answer, new_figure)
    values = np.where(np.isinf(search.trials.values), np.nan, search.trials.values) * search.signs
    figures["progress"] = _progress(search, values[:, 0], new_figure)
    if weights:
        greatest = sorted(weights, key=lambda name: -weights[name])[:MOST_BARS][::-1]
        figures["importance"], (axes,) = panels(new_figure, 1, height=1.3 + 0.25 * len(greatest))
        axes.barh(greatest, [weights[name] for name in greatest], color=POLICY)
        axes.set(title="Which decisions matter most among the best trials", xlabel="Share of importance")
    if search.front:
        figures["front"] = _front(search, values, new_figure)
    return figures


def _progress(search: SearchRecord, values: Array, new_figure: NewFigure) -> Figure:
    figure, (axes,) = panels(new_figure, 1)
    _dots(axes, search, np.arange(len(values), dtype=float), values)
    sign = search.signs[0]
    feasible = search.trials.violation == 0
    axes.plot(sign * np.fmin.accumulate(np.where(feasible, sign * values, np.nan)), color="black", label="Best so far")
    if "polish" in search.answer.method:
        axes.axhline(sign * search.answer.run.objective, color=LIMIT, linestyle="--", label="After polishing")
    axes.set(title="Progress of the search", xlabel="Trial", ylabel=search.objective_names[0])
    span_scale(axes.yaxis, values, objective_currency(search.solved))
    widen(axes.yaxis)
    axes.xaxis.set_major_formatter(readable())
    figure.legend(loc="outside lower center", ncols=4, markerscale=4)
    return figure


def _front(search: SearchRecord, values: Array, new_figure: NewFigure) -> Figure:
    figure, (axes,) = panels(new_figure, 1, height=5)
    _dots(axes, search, values[:, 0], values[:, 1])
    places = np.array([point.values[:2] for point in search.front])
    axes.plot(*places.T, "o", color=LIMIT, label="The front")
    for label, line in mark_caveats(axes, places, [point.caveats for point in search.front]).items():
        line.set_label(label)
    axes.set_title("The trials and their Pareto front")
    x, y = (aim.text for aim in search.aims[:2])
    axes.set(xlabel=x, ylabel=y)
    span_scale(axes.xaxis, values[:, 0], currency_of(search.solved, x))
    span_scale(axes.yaxis, values[:, 1], currency_of(search.solved, y))
    widen(axes.xaxis, axes.yaxis)
    axes.legend()
    return figure


def _dots(axes: Axes, search: SearchRecord, across: Array, up: Array) -> None:
    """A dot for each trial, or for an even selection of very many."""
    shown = np.arange(0, len(across), -(-len(across) // MOST_DOTS))
    feasible = search.trials.violation[shown] == 0
    for rows, colour, label in (
        (shown[~feasible], BASELINE, "Breaks a constraint"),
        (shown[feasible], POLICY, "Feasible"),
    ):
        if len(rows):
            axes.plot(across[rows], up[rows], ".", color=colour, markersize=2, alpha=0.5, label=label, rasterized=True)
