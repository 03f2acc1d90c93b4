"""The plot of a sweep: a heat map for two keys, and otherwise lines against the first."""

from itertools import cycle, product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from policyopt.problem.arrays import Array
from policyopt.problem.section import is_number
from policyopt.report.plots.style import PALETTE, NewFigure, labelled_legend, panels, readable, span_scale, with_unit
from policyopt.report.sweep import label_of
from policyopt.wording import number

MOST_LABELLED = 60


def draw(over: dict[str, list[Any]], curves: dict[str, tuple[Array, str]], new_figure: NewFigure) -> dict[str, Figure]:
    figure, cells = panels(new_figure, len(curves), 1 if len(over) == 2 or len(curves) == 1 else 2, 3.6)
    (key, values), *others = over.items()
    for axes, (name, (flat, unit)) in zip(cells, curves.items(), strict=True):
        grid, name = flat.reshape(len(values), -1), name.removeprefix("outcomes.")
        axes.set(title=name, xlabel=key)
        if len(others) == 1 and len(others[0][1]) > 1:
            _heat_map(figure, axes, grid, values, others[0], with_unit(name, unit), unit)
            continue
        numeric = all(map(is_number, values))
        across = np.array(values if numeric else range(len(values)), dtype=float)
        labels = [
            ", ".join(f"{k} {label_of(v)}" for (k, _), v in zip(others, row, strict=True))
            for row in product(*(v for _, v in others))
        ]
        styles, order = cycle(product(("-", "--", ":"), PALETTE)), np.argsort(across)
        lines = {
            label: axes.plot(
                across[order], column[order], marker="o", linestyle=dashes if numeric else "", color=colour
            )[0]
            for label, column, (dashes, colour) in zip(labels, grid.T, styles, strict=False)
        }
        if numeric:
            span_scale(axes.xaxis, across)
        else:
            axes.set_xticks(across, [label_of(value)[:20] for value in values], rotation=20, ha="right")
        axes.set_ylabel(with_unit(name, unit))
        axes.yaxis.set_major_formatter(readable(unit))
        if others and axes is cells[0]:
            labelled_legend(figure, lines, 2)
    return {"sweep": figure}


def _heat_map(
    figure: Figure, axes: Axes, grid: Array, across: list[Any], up: tuple[str, list[Any]], label: str, unit: str
) -> None:
    """A cell with no verified answer is left blank."""
    image = axes.imshow(grid.T, cmap="cividis", origin="lower", aspect="auto")
    for axis, values in ((axes.xaxis, across), (axes.yaxis, up[1])):
        kept = range(0, len(values), 1 + len(values) // 10)
        axis.set_ticks(kept, [label_of(values[k])[:20] for k in kept])
    axes.set_ylabel(up[0])
    figure.colorbar(image, ax=axes, label=label, format=readable(unit))
    for (x, y), value in np.ndenumerate(grid if grid.size <= MOST_LABELLED else grid[:0]):
        dark = np.isfinite(value) and value <= 0.45 * np.nanmin(grid) + 0.55 * np.nanmax(grid)
        words = number(value, unit) if np.isfinite(value) else "no answer"
        axes.text(x, y, words, ha="center", va="center", fontsize=8, color="white" if dark else "black")
