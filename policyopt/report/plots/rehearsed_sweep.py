"""The plot of a sweep whose cells are rehearsals."""

import numpy as np
from matplotlib.figure import Figure

from policyopt.report.estimates import SampleMean
from policyopt.report.plots.style import POLICY, NewFigure, panels, readable, with_unit


def draw(
    keys: str, labels: list[str], means: list[SampleMean], currency: str, new_figure: NewFigure
) -> dict[str, Figure]:
    """Each cell's mean objective, with a bar of one standard error each way."""
    figure, (axes,) = panels(new_figure, 1)
    places = np.arange(len(labels))
    errors = np.nan_to_num([one.standard_error for one in means])
    axes.errorbar(places, [one.mean for one in means], errors, fmt="o", color=POLICY, capsize=4)
    axes.set_xticks(places, [label[:20] for label in labels], rotation=45 if len(labels) > 8 else 0)
    axes.set(
        title="The mean objective with re-planning, ± its standard error", xlabel=keys, xlim=(-0.5, len(labels) - 0.5)
    )
    axes.set_ylabel(with_unit("Objective", currency))
    axes.yaxis.set_major_formatter(readable(currency))
    return {"sweep": figure}
