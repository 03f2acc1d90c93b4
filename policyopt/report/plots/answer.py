"""The plots of a result: the policy, infections, whatever is held against a limit, and costs."""

from itertools import chain

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from policyopt.problem.arrays import Array
from policyopt.problem.axes import AGE
from policyopt.problem.controls.channels import Channel
from policyopt.problem.definition import Chart, Definition
from policyopt.report.charts import REPRODUCTION_CHART, charts_of, infected_title, members_label
from policyopt.report.plots.groups import draw_decisions, draw_groups, in_rows
from policyopt.report.plots.style import BASELINE, LIMIT, POLICY, WIDTH, NewFigure, readable, time_axis, with_unit
from policyopt.report.plots.switching import draw_switching
from policyopt.report.text import policy_name
from policyopt.report.words import in_use, last_use
from policyopt.simulation.answer import Answer
from policyopt.simulation.run import REPRODUCTION
from policyopt.wording import listed, number

MOST_SWITCHING = 20  # lines of one switching function, for a control by group
NARROWEST = 1 / 300  # the share of the time axis that a measure is drawn across, however short it is


def draw(problem: Definition, answer: Answer, new_figure: NewFigure) -> dict[str, Figure]:
    """Every plot of one policy, by name."""
    return Plots(problem, answer, new_figure).all()


class Plots:
    """Draws one policy and its run. The plots of studies build on it."""

    def __init__(self, problem: Definition, answer: Answer, new_figure: NewFigure) -> None:
        self.problem = problem = answer.ended or problem
        self.measures = problem.controls.measures()

        self.new_figure = new_figure
        self.run = answer.run
        self.baseline = answer.baseline
        self.name = policy_name(answer)
        self.switching = answer.pontryagin.switching if answer.pontryagin else {}
        self.times = answer.run.trajectory["time"]
        self.charts = charts_of(problem, self.run.policy, self.run.trajectory)
        self.members = members_label(problem)
        self.end = self._end_of_interest()

    def all(self) -> dict[str, Figure]:
        figures = {"policy": self.policy()} if self.measures else {}
        figures |= draw_decisions(self.problem, self.run, self.new_figure)

        figures["infections"] = self._infections()
        if REPRODUCTION in self.run.trajectory and np.isfinite(self.run.trajectory[REPRODUCTION]).any():
            figures["reproduction"] = self._chart(REPRODUCTION_CHART)
        figures |= {chart.name: self._chart(chart) for chart in self.charts}
        figures |= draw_groups(self.problem, self.run, self.end, self.new_figure)
        if self.run.costs:
            figures["costs"] = self.costs()
        return figures | self._switching_functions()

    def _last_measure(self) -> float:
        """When every control is back to normal for good."""
        return last_use(chain.from_iterable(self.measures.values()), self.run.policy)

    def _end_of_interest(self) -> float:
        """Where the plots end, which leaves out a long tail in which no control is used and every curve is low."""
        ends = [self._last_measure()]
        for run in (self.run, self.baseline):
            for curve in (run.infected.sum(axis=1), *(run.trajectory[chart.show] for chart in self.charts)):
                ends += self.times[np.abs(curve) >= 0.005 * np.abs(curve).max()][-1:].tolist()
        return self._just_after(max(ends))

    def _just_after(self, time: float) -> float:
        return 1.15 * time if 0 < time < 0.6 * self.problem.horizon else self.problem.horizon

    def _figure(self, height: float) -> Figure:
        return self.new_figure(figsize=(WIDTH, height), layout="constrained")

    def _time_axis(self, axes: Axes, end: float) -> None:
        note = f" (of {self.problem.horizon:g}; no measures after those shown)" if end < self.problem.horizon else ""
        time_axis(axes, self.problem.clock, end, note)

    def _end_of_policy(self) -> float:
        return min(self.end, self._just_after(self._last_measure()))

    def policy(self) -> Figure:
        """A panel for each control. It ends soon after the last measure."""
        end = self._end_of_policy()
        groups = list(self.measures.values())
        heights = [min(0.6 + 0.28 * len(channels), 5.0) if channels[0].band else 1.5 for channels in groups]
        figure = self._figure(sum(heights) + 0.3 * len(heights) + 0.5)
        panels = figure.subplots(len(heights), squeeze=False, sharex=True, height_ratios=heights)[:, 0]
        for axes, channels in zip(panels, groups, strict=True):
            name = channels[0].title
            phrase = f"; shaded where {channels[0].phrase}" if channels[0].phrase else ""
            if channels[0].band:
                axes.set_title(f"{name} by {listed(axis.name for axis in channels[0].axes)}{phrase}")
                self._calendar(figure, axes, list(channels), end)
            else:
                axes.set_title(f"{name}{phrase}")
                self._level(axes, channels[0])
        self._time_axis(panels[-1], end)
        return figure

    def _switching_functions(self) -> dict[str, Figure]:
        """A panel for each control that has one, over the same times as the policy."""
        chosen = [own for own in self.measures.values() if any(one.column in self.switching for one in own)]
        chosen = [own for own in chosen if len(own) <= MOST_SWITCHING or own[0].axes[-1].name == AGE]
        if not chosen:
            return {}
        figure = self._figure(1.8 * len(chosen) + 0.5)
        panels = figure.subplots(len(chosen), squeeze=False, sharex=True)[:, 0]
        for axes, channels in zip(panels, chosen, strict=True):
            draw_switching(axes, self.switching, channels, self._end_of_policy(), self.run.objective)
        self._time_axis(panels[-1], self._end_of_policy())
        return {"switching": figure}

    def _calendar(self, figure: Figure, axes: Axes, channels: list[Channel], end: float) -> None:
        """A row for each band, shaded by its level."""
        policy = self.run.policy
        channels, arrangement = in_rows(channels, policy)
        edges = np.union1d(np.linspace(0, end, 901), policy.times[policy.times < end])
        columns = [policy.columns.index(channel.column) for channel in channels]
        values = policy.at((edges[:-1] + edges[1:]) / 2)[:, columns]
        low = min(channel.bounds.low for channel in channels)
        high = max(channel.bounds.high for channel in channels)
        colours = "Blues_r" if channels[0].normal > (low + high) / 2 else "Blues"
        label = f"{channels[0].title} (normal is {channels[0].normal:g})"
        shades = values
        spans = np.array([channel.span for channel in channels])
        if channels[0].axes[-1].name != AGE and 0 < 2 * spans.min() < spans.max():  # or small regions would not show
            shades = (values - [channel.bounds.low for channel in channels]) / spans
            low = 0.0
            high = 1.0
            label = f"{channels[0].title}, as a share of its range"
        mesh = axes.pcolormesh(edges, np.arange(len(channels) + 1), shades.T, cmap=colours, vmin=low, vmax=high)
        for row, channel in enumerate(channels):  # a measure that is narrower than a pixel would be lost
            changes = np.flatnonzero(np.diff(in_use(channel, values[:, row]), prepend=False, append=False))
            for first, last in changes.reshape(-1, 2):
                if edges[last] - edges[first] < NARROWEST * end:
                    levels = values[first:last, row]
                    strongest = shades[first + np.argmax(np.abs(levels - channel.normal)), row]
                    axes.broken_barh([(edges[first], NARROWEST * end)], (row, 1), facecolor=mesh.to_rgba(strongest))
        labelled = np.arange(0, len(channels), 1 + len(channels) // 21)
        axes.set_yticks(labelled + 0.5, [channels[row].band.replace("][", ", ") for row in labelled])
        axes.set_ylabel(arrangement)
        axes.hlines(np.arange(1, len(channels)), 0, end, color="white", linewidth=1.5 if len(channels) < 21 else 0)
        figure.colorbar(mesh, ax=axes, label=label, pad=0.02)

    def _level(self, axes: Axes, channel: Channel) -> None:
        times, values = self.run.policy.path(channel.column)
        axes.plot(times, values, color=POLICY)
        axes.fill_between(times, values, channel.normal, color=POLICY, alpha=0.25, linewidth=0)
        low = min(channel.bounds.low, channel.normal)
        high = max(channel.bounds.high, channel.normal)
        room = 0.05 * (high - low) or 0.5
        axes.set(ylim=(low - room, high + room), ylabel=channel.control)
        axes.yaxis.set_major_formatter(readable())

    def finish(self, axes: Axes, chart: Chart | None = None) -> None:
        """Add the axes of a plot over time, its legend, and any level that the chart is held against."""
        if chart is not None and chart.level is not None:
            label = f"{self.problem.labels(chart.against)}: {number(chart.level)}"
            axes.axhline(chart.level, color=LIMIT, linestyle="--", linewidth=1, label=label)
        axes.yaxis.set_major_formatter(readable())
        self._time_axis(axes, self.end)
        axes.legend()

    def _over_time(self, title: str, label: str, ours: Array, theirs: Array, chart: Chart | None = None) -> Figure:
        figure = self._figure(4.0)
        axes = figure.subplots()
        if self.run is not self.baseline:
            axes.plot(self.times, theirs, color=BASELINE, label="No intervention")
        axes.plot(self.times, ours, color=POLICY, linewidth=2, label=self.name)
        axes.set(title=title, ylabel=label)
        self.finish(axes, chart)
        return figure

    def _infections(self) -> Figure:
        states = self.problem.graph.states
        people = self.problem.people_per_unit()
        label = "People" if people is not None else self.members
        if states.infected:
            weights = np.ones(states.width) if people is None else people
            curves = [run.infected @ weights for run in (self.run, self.baseline)]
            return self._over_time(infected_title(self.problem), label, curves[0], curves[1])
        figure = self._figure(4.0)
        axes = figure.subplots()
        for name in states.index:
            axes.plot(self.times, self.run.trajectory[name], label=name)
        axes.set(title=f"Compartments under {self.name.lower()}", ylabel="Members")
        self.finish(axes)
        return figure

    def _chart(self, chart: Chart) -> Figure:
        curves = [run.trajectory[chart.show] for run in (self.run, self.baseline)]
        return self._over_time(chart.title, self.problem.labels.in_words(chart.show), curves[0], curves[1], chart)

    def costs(self) -> Figure:
        names = [*map(self.problem.labels, self.run.costs), "Total"]
        currency = self.problem.currency
        figure = self._figure(1.4 + 0.65 * len(names))
        axes = figure.subplots()
        series = [(self.run, -0.2, POLICY, self.name), (self.baseline, 0.2, BASELINE, "No intervention")]
        if self.run is self.baseline:
            series = [(self.run, 0.0, POLICY, self.name)]
        for run, offset, colour, label in series:
            costs = [*run.costs.values(), sum(run.costs.values())]
            bars = axes.barh(np.arange(len(names)) + offset, costs, height=0.38, color=colour, label=label)
            axes.bar_label(bars, [number(cost, currency) for cost in costs], padding=3)
        axes.set_yticks(range(len(names)), names)
        axes.invert_yaxis()
        axes.margins(x=0.15)
        axes.set(
            title=f"Costs over {self.problem.horizon:g} {self.problem.clock.unit}s", xlabel=with_unit("Cost", currency)
        )
        axes.xaxis.set_major_formatter(readable(currency))
        figure.legend(loc="outside lower center", ncols=2)
        return figure
