"""What all the plots share: colours, fonts, and axes of time and of large numbers."""

from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import XAxis, YAxis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from policyopt.problem.arrays import Array
from policyopt.problem.clock import Clock
from policyopt.wording import number

# Okabe and Ito's palette, which stays distinct under colour blindness.
POLICY = "#0072B2"
BASELINE = "#8C8C8C"
LIMIT = "#D55E00"
PALETTE = (POLICY, LIMIT, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
WIDTH = 8.0
STYLE: Any = {
    "text.parse_math": False,  # a $ in a user's title is a dollar
    "text.usetex": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 12,
    "legend.frameon": False,
}
NewFigure = Callable[..., Figure]


def readable(currency: str = "") -> FuncFormatter:
    """A tick formatter that writes numbers as the text does, such as £18 bn."""
    return FuncFormatter(lambda value, _: number(value, currency))


def with_unit(name: str, unit: str) -> str:
    """A label with its unit in brackets, if it has one."""
    return f"{name} ({unit})" if unit else name


def labelled_legend(figure: Figure, lines: dict[str, Any], across: int = 3) -> None:
    """Put a legend below the plots. A user's name that starts with _ is shown, where Matplotlib would hide it."""
    legend = figure.legend(
        lines.values(), ["-" * len(name) for name in lines], loc="outside lower center", ncols=across, fontsize=9
    )
    for text, name in zip(legend.get_texts(), lines, strict=True):
        text.set_text(name)


def span_scale(axis: XAxis | YAxis, values: Array, currency: str = "") -> None:
    """Make an axis logarithmic, if its values are all above 0 and span more than a factor of 20."""
    finite = values[np.isfinite(values)]
    if len(finite) and 0 < 20 * finite.min() < finite.max():
        axis.axes.set(**{f"{axis.axis_name}scale": "log"})
        axis.set_major_locator(LogLocator(subs=(1.0, 3.0) if finite.max() < 1e3 * finite.min() else (1.0,)))
        axis.set_minor_formatter(NullFormatter())
    axis.set_major_formatter(readable(currency))


def panels(new_figure: NewFigure, count: int, across: int = 1, height: float = 4.0) -> tuple[Figure, list[Axes]]:
    """A figure with a grid of so many axes. `height` is that of each row."""
    rows = -(-count // across)
    figure = new_figure(figsize=(WIDTH * (1.4 if across > 2 else 1), height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, across, index + 1) for index in range(count)]


def time_axis(axes: Axes, clock: Clock, end: float, note: str = "") -> None:
    """Make the x axis run from 0 to `end` in the clock's unit, with dates if it has a start."""
    axes.set(xlim=(0, end), xlabel=f"{clock.unit.capitalize()}{note}")
    if clock.start is not None:
        dates = 6 if axes.get_position().width > 0.5 else 3  # that fit side by side
        axes.xaxis.set_major_locator(MaxNLocator(dates, steps=[1, 2, 5, 10]))
        axes.xaxis.set_major_formatter(
            FuncFormatter(lambda time, _: f"{time:g}\n{clock.date(min(max(time, 0), end)):%d %b %Y}")
        )
