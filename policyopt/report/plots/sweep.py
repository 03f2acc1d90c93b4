"""The plot of a sweep: a heat map for two keys, and otherwise lines against the first."""

from collections.abc import Sequence
from itertools import cycle, product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from policyopt.problem.arrays import Array
from policyopt.problem.section import is_number
from policyopt.report.plots.marks import mark_caveats, readable_range, widen
from policyopt.report.plots.style import PALETTE, NewFigure, labelled_legend, panels, readable, span_scale, with_unit
from policyopt.report.totals import Total, label_of
from policyopt.studies.sweep import SweepRecord
from policyopt.wording import number

MOST_LABELLED = 60


def draw(sweep: SweepRecord, curves: Sequence[Total[Array]], new_figure: NewFigure) -> dict[str, Figure]:
    """A panel for each curve, which has a value for each cell. A cell with no verified answer gets only a mark."""
    sizes = [len(values) for values in sweep.over.values()]
    as_map = len(sizes) == 2 and sizes[1] > 1
    figure, cells = panels(new_figure, len(curves), 1 if as_map or len(curves) == 1 else 2, 3.6)
    failed = np.array([cell.caveats.failed for cell in sweep.cells])
    entries: dict[str, Line2D] = {}
    for axes, curve in zip(cells, curves, strict=True):
        grid = np.where(failed, np.nan, curve.value).reshape(sizes[0], -1)
        axes.set(title=curve.label, xlabel=next(iter(sweep.over)))
        entries |= _heat_map(figure, axes, sweep, grid, curve) if as_map else _lines(axes, sweep, grid, curve)
    if entries:
        labelled_legend(figure, entries, 2)
    return {"sweep": figure}


def _lines(axes: Axes, sweep: SweepRecord, grid: Array, curve: Total[Array]) -> dict[str, Line2D]:
    """A line for each combination of the keys after the first. Returns the legend's entries."""
    (_, values), *others = sweep.over.items()
    numeric = all(map(is_number, values))
    across = np.array(values if numeric else range(len(values)), dtype=float)
    order = np.argsort(across)
    entries = {}
    labels = product(*([f"{key} {label_of(value)}" for value in row] for key, row in others))
    for label, column, (dashes, colour) in zip(labels, grid.T, cycle(product(("-", "--", ":"), PALETTE)), strict=False):
        (line,) = axes.plot(across[order], column[order], marker="o", linestyle=dashes if numeric else "", color=colour)
        if label:
            entries[", ".join(label)] = line
    if numeric:
        span_scale(axes.xaxis, across)
    else:
        axes.set_xticks(across, [label_of(value)[:20] for value in values], rotation=20, ha="right")
    axes.set_ylabel(with_unit(curve.label, curve.currency))
    axes.yaxis.set_major_formatter(readable(curve.currency))
    widen(axes.yaxis)
    floor, _ = axes.set_ylim(axes.get_ylim())  # a cell with no value is marked on the axis itself
    places = np.column_stack([np.repeat(across, grid.shape[1]), np.where(np.isnan(grid), floor, grid).ravel()])
    return entries | mark_caveats(axes, places, [cell.caveats for cell in sweep.cells])


def _heat_map(figure: Figure, axes: Axes, sweep: SweepRecord, grid: Array, curve: Total[Array]) -> dict[str, Line2D]:
    """The first key across and the second up. Returns the legend's entries."""
    known = grid[np.isfinite(grid)]
    low, high = readable_range(known.min(), known.max()) if len(known) else (0.0, 1.0)
    image = axes.imshow(grid.T, cmap="cividis", origin="lower", aspect="auto", vmin=low, vmax=high)
    for axis, (key, values) in zip((axes.xaxis, axes.yaxis), sweep.over.items(), strict=True):
        kept = range(0, len(values), 1 + len(values) // 10)
        axis.set_ticks(kept, [label_of(values[k])[:20] for k in kept])
        axis.set_label_text(key)
    figure.colorbar(image, ax=axes, label=with_unit(curve.label, curve.currency), format=readable(curve.currency))
    places = np.array(list(np.ndindex(grid.shape)), dtype=float)
    if grid.size <= MOST_LABELLED:
        for (x, y), value in zip(places, grid.ravel(), strict=True):
            words = number(value, curve.currency) if np.isfinite(value) else "no answer"
            colour = "white" if value <= 0.45 * low + 0.55 * high else "black"
            axes.text(x, y - 0.15, words, ha="center", va="center", fontsize=8, color=colour)
        places[:, 1] += 0.2
    return mark_caveats(axes, places, [cell.caveats for cell in sweep.cells])
