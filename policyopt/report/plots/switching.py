"""The plot of a control's switching function: the derivative of the Hamiltonian with respect to it, over time."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes

from policyopt.problem.arrays import Array
from policyopt.problem.controls.channels import Channel
from policyopt.report.plots.style import BASELINE, POLICY

MOST_IN_LEGEND = 10


def draw_switching(
    axes: Axes, switching: dict[str, Array], channels: Sequence[Channel], end: float, objective: float
) -> None:
    """A line for each channel, scaled by its own greatest size, since only its sign matters.

    One that is small beside the objective is not magnified. Between a control's bounds it is zero but for error.
    """
    shown = switching["time"] <= end
    channels = [channel for channel in channels if channel.column in switching]
    colours = colormaps["viridis_r"](np.linspace(0.1, 1, len(channels))) if len(channels) > 1 else [POLICY]
    for channel, colour in zip(channels, colours, strict=True):
        values = switching[channel.column][shown]
        usual = abs(objective) / (np.ptp(switching["time"]) * channel.span or 1.0)
        size = max(np.abs(values).max(initial=0), usual) or 1.0
        axes.plot(switching["time"][shown], values / size, color=colour, linewidth=1.2, label=channel.band)
    axes.axhline(0, color=BASELINE, linewidth=0.8)
    axes.set_title(f"Switching function of {channels[0].title}: is a higher or lower level better?")
    axes.set_ylim(-1.1, 1.1)
    axes.set_yticks([-0.6, 0, 0.6], ["higher", "0", "lower"])
    if 1 < len(channels) <= MOST_IN_LEGEND:
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), fontsize="xx-small", labelspacing=0.15, handlelength=1)
