"""The plots of a choice under uncertainty: the plane, acceptability curves, losses and the value of information."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from policyopt.problem.arrays import Array
from policyopt.report.appraisal import AppraisalText
from policyopt.report.decision import MOST_VALUES_SHOWN, SIGNIFICANT
from policyopt.report.plots.style import BASELINE, POLICY, NewFigure, labelled_legend, panels, readable, with_unit
from policyopt.studies.compare import Appraisal, Comparison
from policyopt.studies.uncertain.information import Acceptability, Analysis

MOST_DOTS = 1_024  # of each option
MOST_LOSS = 5  # that is shown, as a multiple of the greatest EVPI
Style = tuple[str, str]
"""An option's dashes and colour."""


class DecisionPlots:
    """Draws a comparison over draws. Every band and bar of error is two standard errors each way."""

    def __init__(
        self,
        comparison: Comparison,
        appraisal: Appraisal,
        analysis: Analysis,
        styles: Sequence[Style],
        new_figure: NewFigure,
    ) -> None:
        self._options = comparison.options
        self._appraisal = appraisal
        self._analysis = analysis
        self._styles = styles
        self._new_figure = new_figure
        self._text = AppraisalText(comparison, appraisal)
        self._thresholds = np.array([at.threshold for at in analysis.curves])

    def all(self) -> dict[str, Figure]:
        figures = {"acceptability": self._acceptability(), "expected-loss": self._loss(), "evpi": self._evpi()}
        if self._analysis.now and self._analysis.partial:
            figures["evppi"] = self._evppi(self._analysis.now)
        return figures

    def add_draws(self, axes: Axes) -> dict[str, Any]:
        """Put the draws, the means' errors and the threshold on the plane, and return the legend's entries."""
        places, appraisal = self._analysis.paired.places, self._appraisal
        extra = (places - places[:, [appraisal.comparator]])[..., ::-1] * [-appraisal.effect.sign, 1]
        for row, (_, colour) in enumerate(self._styles):
            if row != appraisal.comparator:
                axes.plot(*extra[:MOST_DOTS, row].T, ".", color=colour, markersize=3, alpha=0.25, zorder=0)
                across, up = SIGNIFICANT * self._analysis.paired.draws.clusters.standard_error(extra[:, row])
                effect, cost = extra[:, row].mean(axis=0)
                axes.errorbar(effect, cost, up, across, color="black", linewidth=1, zorder=1.5)
        axes.axhline(0, color=BASELINE, linewidth=0.5)
        axes.axvline(0, color=BASELINE, linewidth=0.5)
        if appraisal.threshold is None:
            return {}
        line = axes.axline((0, 0), slope=appraisal.threshold, color="black", linestyle=":")
        return {f"The threshold, {self._text.money(appraisal.threshold)}": line}

    def _acceptability(self) -> Figure:
        figure, axes, entries = self._by_option("chance_best", "Each option's chance of being the best")
        chances = [at.chance_best[at.leader] for at in self._analysis.curves]
        name = "The frontier: greatest expected net benefit"
        (entries[name],) = axes.plot(self._thresholds, chances, "o", color="black", markersize=4, fillstyle="none")
        axes.set(ylim=(-0.02, 1.02), ylabel="Share of the draws")
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        labelled_legend(figure, entries, 2)
        return figure

    def _loss(self) -> Figure:
        figure, axes, entries = self._by_option("expected_loss", "Expected loss; the lowest curve is the best option")
        self._money_axis(axes, "Net benefit forgone")
        if evpi := max(at.evpi.amount for at in self._analysis.curves):  # or one poor option would flatten the rest
            axes.set_ylim(0, min(axes.get_ylim()[1], MOST_LOSS * evpi))
        labelled_legend(figure, entries, 2)
        return figure

    def _evpi(self) -> Figure:
        figure, axes = self._over_thresholds("What knowing everything for certain would be worth")
        amounts, errors = np.array([(at.evpi.amount, at.evpi.error) for at in self._analysis.curves]).T
        self._curve(axes, amounts, errors, ("-", POLICY))
        self._money_axis(axes, "EVPI")
        return figure

    def _evppi(self, now: Acceptability) -> Figure:
        partial, labels = self._analysis.partial, self._options[0].problem.definition.labels
        names = sorted(partial, key=lambda name: -partial[name].amount)[:MOST_VALUES_SHOWN]
        values = [now.evpi, *(partial[name] for name in names)]
        figure, (axes,) = panels(self._new_figure, 1, height=1.4 + 0.3 * len(values))
        axes.barh(
            np.arange(len(values)),
            [value.amount for value in values],
            xerr=[SIGNIFICANT * value.error for value in values],
            color=[BASELINE, *[POLICY] * len(names)],
            tick_label=["Everything (EVPI)", *map(labels, names)],
        )
        axes.invert_yaxis()
        axes.set(xlim=(0, None), xlabel=with_unit("EVPPI", self._text.currency))
        axes.set_title(f"The most that a study could be worth, at {self._text.money(now.threshold)}")
        axes.xaxis.set_major_formatter(readable(self._text.currency))
        return figure

    def _by_option(self, key: str, title: str) -> tuple[Figure, Axes, dict[str, Any]]:
        figure, axes = self._over_thresholds(title)
        values, errors = (
            np.array([getattr(at, name) for at in self._analysis.curves]) for name in (key, f"{key}_error")
        )
        entries = {
            one.caveats.after(one.name): self._curve(axes, values[:, row], errors[:, row], self._styles[row])
            for row, one in enumerate(self._options)
        }
        return figure, axes, entries

    def _curve(self, axes: Axes, values: Array, errors: Array, style: Style) -> Any:
        dashes, colour = style
        low = np.maximum(values - SIGNIFICANT * errors, 0)
        high = values + SIGNIFICANT * errors
        axes.fill_between(self._thresholds, low, high, color=colour, alpha=0.25, linewidth=0)
        return axes.plot(self._thresholds, values, linestyle=dashes, color=colour)[0]

    def _over_thresholds(self, title: str) -> tuple[Figure, Axes]:
        figure, (axes,) = panels(self._new_figure, 1, height=4.6)
        axes.set(
            title=title, xlim=(0, self._thresholds[-1]), xlabel=f"Threshold: willingness to pay {self._text.per_effect}"
        )
        axes.xaxis.set_major_formatter(readable(self._text.currency))
        axes.locator_params(axis="x", nbins=6)
        if self._analysis.now:
            axes.axvline(self._analysis.now.threshold, color="black", linestyle=":", linewidth=1)
        return figure, axes

    def _money_axis(self, axes: Axes, label: str) -> None:
        axes.set(ylim=(0, None), ylabel=with_unit(label, self._text.currency))
        axes.yaxis.set_major_formatter(readable(self._text.currency))
