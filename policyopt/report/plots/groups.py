"""Plots by group: the epidemic in each label, the limits that go by label, and the decisions that do."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from policyopt.problem.arrays import Array
from policyopt.problem.axes import AGE, Axis, cell_labels, totals_by
from policyopt.problem.controls.channels import Channel
from policyopt.problem.controls.policy import Policy
from policyopt.problem.definition import Definition
from policyopt.report.charts import percent_of_limit
from policyopt.report.plots.style import BASELINE, LIMIT, POLICY, NewFigure, panels, readable, time_axis
from policyopt.report.words import use_of
from policyopt.simulation.run import Run
from policyopt.wording import listed

MOST_LINES, MOST_TICKS = 6, 21


def in_rows(channels: Sequence[Channel], policy: Policy) -> tuple[list[Channel], str]:
    """A control's channels from the foot of its calendar to the top, and what to call that order."""
    axes = channels[0].axes
    name = listed(axis.name for axis in axes).capitalize()
    if len(axes) > 1:  # each label of the last axis keeps its rows together
        count = len(axes[-1].labels)
        return [one for place in reversed(range(count)) for one in channels[place::count]], name
    if axes[0].name == AGE:
        return list(channels), name
    if len(channels) <= MOST_TICKS:
        return list(channels[::-1]), name
    shares = use_of(channels, policy) / [channel.span or 1.0 for channel in channels]
    return [channels[place] for place in np.argsort(shares, kind="stable")], f"{name}, the most used at the top"


def draw_decisions(problem: Definition, run: Run, new_figure: NewFigure) -> dict[str, Figure]:
    """A panel of bars for each decision that goes by label, within its range."""
    decided = problem.controls.decided(run.policy)
    own = [one for one in problem.controls.by_control().values() if len(one) > 1 and one[0].column in decided]
    if not own:
        return {}
    figure, cells = panels(new_figure, len(own), height=3.6)
    for axes, channels in zip(cells, own, strict=True):
        places = np.arange(len(channels))
        lows = [channel.bounds.low for channel in channels]
        axes.bar(places, [one.span for one in channels], bottom=lows, color=BASELINE, alpha=0.2, label="Its range")
        axes.bar(places, [decided[one.column] for one in channels], color=POLICY, label="Chosen")
        ticks = places[:: 1 + len(places) // MOST_TICKS]
        axes.set_xticks(ticks, [channels[k].band.replace("][", ", ") for k in ticks], rotation=45, ha="right")
        axes.set(title=f"{channels[0].control} by {listed(axis.name for axis in channels[0].axes)}")
        axes.yaxis.set_major_formatter(readable())
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return {"decisions": figure}


def draw_groups(problem: Definition, run: Run, end: float, new_figure: NewFigure) -> dict[str, Figure]:
    """The infected in each label of each group, and each quantity that has a fixed limit for each label."""
    graph = problem.graph
    times = run.trajectory["time"]
    people = graph.start[graph.states.population]
    figures = {}
    for axis in problem.population.groups if graph.states.infected else ():
        sizes = totals_by(axis, graph.states.axes, people)
        if len(axis.labels) > 1 and sizes.all():
            shares = 100 * totals_by(axis, graph.states.axes, run.infected) / sizes
            titles = f"Infected at any one time, by {axis.name}", "% of the people at the start"
            figures[f"infections-by-{axis.name}"] = _by_label(problem, axis, times, shares, titles, end, new_figure)
    for place, rule in enumerate(graph.constraints, start=1):
        if (percentages := percent_of_limit(problem, rule, run.policy, run.trajectory)) is not None:
            cells = Axis(listed(axis.name for axis in rule.axes), tuple(cell_labels(rule.axes)))
            titles = f"{rule.text}, by {cells.name}", "% of the limit"
            figure = _by_label(problem, cells, times, percentages, titles, end, new_figure)
            if len(cells.labels) <= MOST_LINES:
                figure.axes[0].axhline(100, color=LIMIT, linestyle="--", linewidth=1)
            figures[f"limit-{place}-by-label"] = figure
    return figures


def _by_label(
    problem: Definition,
    axis: Axis,
    times: Array,
    values: Array,
    titles: tuple[str, str],
    end: float,
    new_figure: NewFigure,
) -> Figure:
    """A line for each of a few labels, or else a row of shades."""
    count = len(axis.labels)
    labels = [label.replace("][", ", ") for label in axis.labels]
    figure, (axes,) = panels(new_figure, 1, height=4.0 if count <= MOST_LINES else min(1.5 + 0.25 * count, 5.5))
    if count <= MOST_LINES:
        lines = axes.plot(times, values)
        for text, label in zip(axes.legend(lines, ["-"] * count).get_texts(), labels, strict=True):
            text.set_text(label)
        axes.set_ylabel(titles[1])
    else:
        order = np.argsort(values.max(axis=0), kind="stable") if count > MOST_TICKS else np.arange(count)[::-1]
        mesh = axes.pcolormesh(times, np.arange(count), values[:, order].T, cmap="Oranges", vmin=0, shading="nearest")
        ticks = np.arange(0, count, 1 + count // MOST_TICKS)
        axes.set_yticks(ticks, [labels[place] for place in order[ticks]])
        axes.set_ylabel(axis.name.capitalize() + (", the highest peak at the top" if count > MOST_TICKS else ""))
        figure.colorbar(mesh, ax=axes, label=titles[1], pad=0.02)
    axes.set_title(titles[0])
    time_axis(axes, problem.clock, end)
    return figure
