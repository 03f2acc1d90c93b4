"""The bands of a fan chart: a curve's spread over runs, samples, truths or a posterior."""

import numpy as np
from matplotlib.axes import Axes

from policyopt.problem.arrays import Array
from policyopt.problem.controls.channels import Controls
from policyopt.problem.controls.policy import Policy
from policyopt.report.plots.style import LIMIT, POLICY, readable
from policyopt.report.words import last_use
from policyopt.studies.replanning.curves import Fan


def draw_bands(axes: Axes, times: Array, bands: Array, what: str) -> None:
    """The bands that hold 90% and half of `what`, and the median."""
    for low, high, shade, label in ((0, 4, 0.15, f"90% of {what}"), (1, 3, 0.3, f"Half of {what}")):
        axes.fill_between(times, bands[low], bands[high], color=POLICY, alpha=shade, lw=0, label=label)
    axes.plot(times, bands[2], color=POLICY, label="Median")


def draw_fan(axes: Axes, fan: Fan, what: str) -> None:
    """A fan's bands and title, and any limit."""
    draw_bands(axes, fan.times, fan.bands, what)
    if fan.limit is not None:
        axes.plot(fan.times, fan.limit, color=LIMIT, linestyle="--", label="Limit")
    axes.set_title(fan.title)
    axes.yaxis.set_major_formatter(readable())


def end_of_interest(controls: Controls, policies: list[Policy], fans: list[Fan], at_least: float = 0.0) -> float:
    """Where the plots end, which leaves out a long tail in which no control is used and every curve is low."""
    ends = [at_least, *(last_use(controls.channels, policy) for policy in policies)]
    for fan in fans:
        sizes: Array = np.abs(fan.bands).max(axis=0)
        ends += fan.times[sizes >= 0.02 * sizes.max()][-1:].tolist()
    end = 1.15 * max(ends)
    return end if 0 < end < 0.7 * controls.horizon else controls.horizon
