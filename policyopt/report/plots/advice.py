"""The plots of advice: the fit to the counts, the likely course, and fans of what lies ahead."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from policyopt.report.plots.answer import Plots
from policyopt.report.plots.bands import draw_fan, end_of_interest
from policyopt.report.plots.brief import draw_brief
from policyopt.report.plots.style import BASELINE, POLICY, NewFigure, panels, readable, time_axis
from policyopt.studies.replanning.advice import Advice
from policyopt.studies.replanning.curves import INFECTED_TITLE

MOST_PANELS = 12


def draw(advice: Advice, new_figure: NewFigure) -> dict[str, Figure]:
    """Every plot of advice, by name."""
    problem = advice.central
    fans = {f"constraint-{k + 1}": fan for k, fan in enumerate(advice.fans.values()) if fan.limit is not None}
    if INFECTED_TITLE in advice.fans:
        fans["infections"] = advice.fans[INFECTED_TITLE]
    end = end_of_interest(problem.controls, [advice.answer.run.policy], list(fans.values()), advice.next_review)
    figures = {"fit": _fit(advice, new_figure)} if any(map(len, advice.review.counts)) else {}
    figures["policy"] = Plots(problem, advice.answer, new_figure).policy()
    for axes in figures["policy"].axes:
        if axes.get_title("left"):
            _mark_today(axes, advice)
    figures["policy"].suptitle("The measures so far and, from the dotted line, the likely course")
    for name, fan in fans.items():
        figures[name], (axes,) = panels(new_figure, 1)
        draw_fan(axes, fan, "the posterior")
        _mark_today(axes, advice)
        time_axis(axes, problem.clock, end, " (if the plan were never reviewed)")
        axes.legend()
    return figures | ({"brief": draw_brief(advice.forecast, new_figure)} if advice.forecast else {})


def _mark_today(axes: Axes, advice: Advice) -> None:
    axes.axvline(advice.today, color="black", linestyle=":", label="Today")


def _fit(advice: Advice, new_figure: NewFigure) -> Figure:
    """Each series' rows, with the posterior mean for them and for those of the next few reviews."""
    review = advice.review
    used = [one for one in zip(advice.series, review.counts, review.forecast.means, strict=True) if len(one[1])]
    used = used[:MOST_PANELS]
    end = min(advice.today + 3 * (advice.next_review - advice.today), advice.central.horizon)
    figure, cells = panels(new_figure, len(used), 2 if len(used) > 3 else 1, 3.5 if len(used) == 1 else 2.5)
    random = np.random.default_rng(0)
    for axes, (series, counts, means) in zip(cells, used, strict=True):
        shown = series.times <= end
        low, middle, high = review.posterior.quantiles(means[:, shown], (0.05, 0.5, 0.95))
        times = series.times[shown]
        rows = review.posterior.resampled(len(means), random)
        noise = series.scatter(review.posterior.particles.opened[rows], len(times))
        least, most = np.quantile(noise.sample(np.nan_to_num(means[rows][:, shown]), random), (0.05, 0.95), axis=0)
        axes.fill_between(times, least, most, color=BASELINE, alpha=0.2, lw=0, label="90% interval of the counts")
        axes.fill_between(times, low, high, color=POLICY, alpha=0.3, lw=0, label="90% interval of the mean")
        axes.plot(times, middle, color=POLICY, label="Median")
        axes.plot(series.times[: len(counts)], counts, ".", color="black", label="Reported")
        _mark_today(axes, advice)
        axes.set_title(series.name)
        axes.yaxis.set_major_formatter(readable())
        time_axis(axes, advice.central.clock, end)
    figure.legend(*cells[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure
