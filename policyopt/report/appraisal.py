"""An incremental cost-effectiveness analysis in words: its headline and its table."""

import math
from itertools import pairwise

import numpy as np

from policyopt.report.blocks import Block
from policyopt.report.charts import counts_people
from policyopt.report.estimates import SampleMean
from policyopt.report.text import in_a_sentence
from policyopt.studies.compare import Appraisal, Comparison
from policyopt.studies.cost_effectiveness import BREAKS
from policyopt.studies.quantities import currency_of
from policyopt.studies.uncertain.hedge import EXPECTED_CHANCE
from policyopt.wording import listed, number

SINGULAR = {"deaths": "death", "cases": "case", "infections": "infection", "qalys": "QALY", "dalys": "DALY"}


class AppraisalText:
    """The words for one comparison's appraisal."""

    def __init__(self, comparison: Comparison, appraisal: Appraisal) -> None:
        self._options = comparison.options
        self._unlike = comparison.unlike
        self._appraisal = appraisal
        self._analysis = comparison.analysis
        self.never_over = all(one.caveats.postponed for one in self._options)  # as with an endemic disease
        problem, effect = self._options[0].problem.definition, appraisal.effect
        self.currency = currency_of(problem, appraisal.cost)
        self._effect_currency = currency_of(problem, effect.text)
        unit = f"{self._effect_currency}1 of" if self._effect_currency else "unit of"
        unit = f"{unit} {effect.text}"
        if not self._effect_currency and counts_people(problem):  # or a unit of deaths would be a whole population
            unit = SINGULAR.get(effect.text, unit)
        self.per_effect = f"per {unit} {'gained' if effect.gain else 'averted'}"

    @property
    def best(self) -> int | None:
        """The row of the option with the most net benefit, among those that keep within the limits."""
        benefits = self._appraisal.benefits
        allowed = [row for row, one in enumerate(self._options) if not one.caveats.broken]
        if benefits is None or not allowed:
            return None
        return max(allowed, key=lambda row: benefits[row])

    def ratios(self) -> list[str]:
        """Each step along the frontier."""
        appraisal = self._appraisal
        sentences = []
        ranking, effect = appraisal.ranking, appraisal.effect
        first = ranking.frontier[0]
        comparator = appraisal.comparator
        saved, averted = (appraisal.places[comparator] - appraisal.places[first]) * [1, effect.sign]
        if saved > 0 and averted > 0:
            analysis = self._analysis
            errors = [analysis.saving(first, comparator, one).error if analysis else 0.0 for one in ([1, 0], [0, 1])]
            sentences.append(
                f"Compared with {self.named(comparator)}, {self.named(first)} saves "
                f"{SampleMean(saved, errors[0]).in_words(self.currency)} and {'raises' if effect.gain else 'lowers'} "
                f"{effect.text} by {SampleMean(averted, errors[1]).in_words(self._effect_currency)}."
            )
        for cheaper, costlier in pairwise(ranking.frontier):
            ratio = ranking.ratios[costlier]
            error = self._analysis.ratio_error(costlier, cheaper, ratio) if self._analysis else 0.0
            sentences.append(
                f"Compared with {self.named(cheaper)}, {self.named(costlier)} costs "
                f"{SampleMean(ratio, error).in_words(self.currency)} {self.per_effect}."
            )
        return sentences

    def headline(self) -> list[str]:
        """The `ratios`, and the best option at the threshold."""
        appraisal = self._appraisal
        sentences = self.ratios()
        best = self.best
        comparator = appraisal.comparator
        if appraisal.benefits is not None and appraisal.threshold is not None and best is not None:
            within = " within the limits" if any(one.caveats.broken for one in self._options) else ""
            over = f": {self.money(appraisal.benefits[best])} over {self.named(comparator)}"
            sentences.append(
                f"At {self.money(appraisal.threshold)} {self.per_effect}, {self.named(best)} has the greatest net "
                f"benefit{within}{'' if best == comparator else over}."
            )
        return sentences

    def block(self) -> Block:
        """The table of options from the cheapest up, and what it counts."""
        appraisal = self._appraisal
        header = ["", "Cost", appraisal.effect.text, "ICER"]
        if appraisal.benefits is not None:
            header.append("Net benefit")
        rows = [[*header, ""]]
        for row in np.argsort(appraisal.places[:, 0], kind="stable").tolist():
            (cost, effect), ratio = appraisal.places[row], appraisal.ranking.ratios[row]
            cells = [self._options[row].name, self.money(cost), number(effect, self._effect_currency)]
            cells.append("" if math.isnan(ratio) else self.money(ratio))
            if appraisal.benefits is not None:
                cells.append(self.money(appraisal.benefits[row]))
            rows.append([*cells, self._standing(row)])
        return Block("answer", self._notes(), "Incremental cost-effectiveness", rows, left=(0, len(header)))

    def _notes(self) -> list[str]:
        appraisal = self._appraisal
        if appraisal.left_out:
            counts = (
                f"The cost is {appraisal.cost}. It leaves out {listed(appraisal.left_out)}. Use --cost to change that."
            )
        else:
            counts = (
                f"The cost is {appraisal.cost}, with nothing left out. If part of it puts a value on "
                f"{appraisal.effect.text}, that is counted twice; use --cost to name the rest."
            )
        notes = [
            f"The ICER is the extra cost {self.per_effect}, compared with the next cheaper efficient option.",
            counts,
        ]
        if BREAKS in appraisal.ranking.verdicts:
            often = f" in over {1 - EXPECTED_CHANCE:.0%} of the draws" if self._options[0].sampled else ""
            notes.append(f"An option that breaks a constraint{often} is not ranked.")
        return notes

    def _standing(self, row: int) -> str:
        verdict, option = self._appraisal.ranking.verdicts[row], self._options[row]
        phrases = option.caveats.phrases if verdict == BREAKS else [verdict, *option.caveats.phrases]
        return "; ".join([*phrases, "on other assumptions"] if option.name in self._unlike else phrases)

    def named(self, row: int) -> str:
        """An option's name within a sentence, with any caveat that sets it apart."""
        option = self._options[row]
        if option.caveats.postponed and not self.never_over:
            return f"{in_a_sentence(option.name)} (which postpones a wave)"
        return in_a_sentence(option.name)

    def money(self, amount: float) -> str:
        return number(amount, self.currency)
