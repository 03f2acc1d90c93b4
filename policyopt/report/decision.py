"""A choice under uncertainty in words: which option to take, how sure that is, and what is worth a study."""

import numpy as np

from policyopt.problem.arrays import Array
from policyopt.report.appraisal import AppraisalText
from policyopt.report.blocks import Block
from policyopt.report.chances import Chance
from policyopt.report.estimates import SampleMean
from policyopt.report.text import UNFINISHED, as_subject, in_a_sentence
from policyopt.studies.compare import Appraisal, Comparison
from policyopt.studies.uncertain.hedge import EXPECTED_CHANCE
from policyopt.studies.uncertain.information import FEWEST_DRAWS, Acceptability, Analysis, Value
from policyopt.wording import counted, listed, percent, rough

SIGNIFICANT = 2.0  # standard errors, by which two figures must differ to count as different
MOST_VALUES_SHOWN, THRESHOLDS_SHOWN = 20, 6


class DecisionText:
    """The words for a comparison over draws."""

    def __init__(self, comparison: Comparison, appraisal: Appraisal, analysis: Analysis) -> None:
        self._options = comparison.options
        self._appraisal = appraisal
        self._analysis = analysis
        self._text = AppraisalText(comparison, appraisal)
        self._draws = analysis.paired.draws
        self._count = len(self._draws.values)
        self._labels = self._options[0].problem.definition.labels

    def headline(self) -> list[str]:
        """The answer, the constraints that are broken, and the ratios."""
        if now := self._analysis.now:
            answer = [*self._choice(now), *self._worth_a_study(now)]
        else:
            answer = [
                "No option is named as the best, since that depends on the threshold, as the curves show. "
                "Add --threshold AMOUNT for the best option, and for what a study would be worth."
            ]
        return [*answer, *self._caveats(), *self._text.ratios()]

    def verdict(self) -> list[str]:
        """How the figures were made."""
        draws = self._draws
        lines = [
            f"Every option is run on the same {counted(self._count, 'quasi-random draw')} of "
            f"{listed(map(self._labels, draws.names))}.",
            "The figures are means, the ratios are ratios of means, and ± is the Monte Carlo standard error.",
            "The plots over time, and any mark of a postponed wave, are for the stated parameters.",
        ]
        if draws.clusters.count < 0.9 * self._count:
            lines.append(
                f"The draws reuse {draws.clusters.count:,} rows of a table of samples. The errors allow for that, so "
                "only a longer table will make them much smaller."
            )
        return lines

    def blocks(self) -> list[Block]:
        """The chances and losses, and the value of information; or, with no threshold, a few points of the curves."""
        now = self._analysis.now
        return [self._chances_block(now), self._information_block(now)] if now else [self._curves_block()]

    def _choice(self, now: Acceptability) -> list[str]:
        text, leader, best = self._text, now.leader, self._text.best
        at = f"At {text.money(now.threshold)} {text.per_effect}"
        within = f"within the limits in {EXPECTED_CHANCE:.0%} of the draws"
        if best is None:
            sentences = [
                f"No option is recommended, since none keeps {within}.",
                f"{at}, {text.named(leader)} has the greatest expected net benefit{self._over_comparator(leader)}.",
            ]
        else:
            among = "It" if best == leader else f"Of the options that keep {within}, it"
            sentences = [
                f"{at}, the best choice is {text.named(best)}.",
                f"{among} has the greatest expected net benefit{self._over_comparator(best)}.",
            ]
        taken = leader if best is None else best
        sentences += self._confidence(now, taken)
        if taken != leader:
            more = self._gain(now, leader, taken).in_words(text.currency)
            sentences.append(
                f"The net benefit of {text.named(leader)} is {more} higher, but that puts no price on a broken limit."
            )
        return sentences

    def _over_comparator(self, row: int) -> str:
        comparator, now = self._appraisal.comparator, self._analysis.now
        if row == comparator or now is None:
            return ""
        gain = self._gain(now, row, comparator)
        amount = SampleMean(abs(gain.mean), gain.standard_error).in_words(self._text.currency)
        return f": {amount} {'more' if gain.mean >= 0 else 'less'} than {self._text.named(comparator)}"

    def _confidence(self, now: Acceptability, taken: int) -> list[str]:
        names = [in_a_sentence(one.name) for one in self._options]
        chances = now.chance_best
        others = [row for row in range(len(names)) if row != taken]
        rival = max(others, key=lambda row: chances[row])
        sentence = f"It is the best in {percent(chances[taken])} of the draws"
        sentences = [
            f"{sentence}, and {names[rival]} in {percent(chances[rival])}." if chances[rival] else f"{sentence}."
        ]
        if chances[rival] > chances[taken] and taken == now.leader:
            sentences.append(f"Although {names[rival]} wins more often, it loses by more in the other draws.")
        for row in others:
            lead = self._gain(now, taken, row)
            if now.expected_loss[row] >= now.expected_loss[taken] and lead.mean < SIGNIFICANT * lead.standard_error:
                sentences.append(
                    f"Its lead over {names[row]}, {lead.in_words(self._text.currency)}, is within the Monte Carlo "
                    "error, so other draws could reverse it."
                )
        return sentences

    def _gain(self, now: Acceptability, row: int, over: int) -> SampleMean:
        gain = self._analysis.saving(row, over, [1.0, now.threshold])
        return SampleMean(gain.amount, gain.error)

    def _worth_a_study(self, now: Acceptability) -> list[str]:
        partial = self._analysis.partial
        if not now.evpi.amount:
            return ["No draw favours another option, so no study of these parameters would change that."]
        sentences = [f"Knowing everything for certain would be worth {self._worth(now.evpi)} (the EVPI)."]
        parameters = [name for name in self._draws.names if name in partial]
        if not parameters:
            return [*sentences, self._withheld()]
        first, *others = sorted(parameters, key=lambda name: -partial[name].amount)
        if partial[first].amount <= SIGNIFICANT * partial[first].error:
            sentences.append("No single parameter is clearly worth a study. Use --group to value several together.")
        else:
            sentences.append(
                f"The parameter most worth a study is {self._labels(first)}. Knowing it exactly would be worth "
                f"{self._worth(partial[first])} (its EVPPI), which is the most that such a study could be worth."
            )
            if others and partial[first].amount - partial[others[0]].amount < SIGNIFICANT * partial[first].error:
                sentences.append(f"Knowing {self._labels(others[0])} is worth about as much.")
            if idle := [self._labels(name) for name in others if not partial[name].amount]:
                which = listed(idle) if len(idle) == 1 else f"any one of {listed(idle)}"
                sentences.append(f"Knowing {which} alone would be worth little or nothing.")
        return sentences

    def _withheld(self) -> str:
        return (
            f"The EVPPI of each parameter is withheld: it needs {FEWEST_DRAWS} independent draws, and there "
            f"are {self._draws.clusters.count}."
        )

    def _caveats(self) -> list[str]:
        never_over = self._text.never_over
        sentences = [f"{UNFINISHED} That holds for every option."] if never_over else []
        for one, sampled in zip(self._options, self._analysis.paired.options, strict=True):
            phrases = [
                f"breaks {self._labels(name)} in {Chance.of(flags).in_words('draw')}"
                for name, flags in sampled.broken.items()
                if flags.any()
            ]
            phrases += ["postpones a wave"] if one.caveats.postponed and not never_over else []
            sentences += [f"{as_subject(one.name)} {listed(phrases)}."] if phrases else []
        return sentences

    def _chances_block(self, now: Acceptability) -> Block:
        rows = [["", "Chance of being best", "Expected loss", "Net benefit"]]
        for row in np.argsort(now.expected_loss, kind="stable").tolist():
            loss = SampleMean(now.expected_loss[row], now.expected_loss_error[row])
            figures = [
                one.in_words(self._text.currency) for one in (loss, self._gain(now, row, self._appraisal.comparator))
            ]
            rows.append([self._options[row].name, _chance(now.chance_best, now.chance_best_error, row), *figures])
        notes = ["The expected loss is an option's mean shortfall in net benefit from the best option of each draw."]
        if any(flags.any() for one in self._analysis.paired.options for flags in one.broken.values()):
            notes.append("These figures and the value of information use net benefit alone, and ignore broken limits.")
        return Block("answer", notes, f"At {self._text.money(now.threshold)} {self._text.per_effect}", rows)

    def _information_block(self, now: Acceptability) -> Block:
        partial, groups = self._analysis.partial, self._analysis.groups
        ranked = sorted(partial, key=lambda name: -partial[name].amount)
        shown = [name for place, name in enumerate(ranked) if place < MOST_VALUES_SHOWN or name in groups]
        values = {"Everything (EVPI)": now.evpi} | {self.title_of(name): partial[name] for name in shown}
        rows = [["To know for certain", "Is worth", "Share of the EVPI"]]
        for title, value in values.items():
            share = f"{value.amount / now.evpi.amount:.0%}" if now.evpi.amount else ""
            rows.append([title, self._worth(value), share])
        notes = [
            "Each is the most that a study could be worth, for this one decision and this population. The parts "
            "(EVPPI) need not add up to the whole."
        ]
        if self._draws.drifting:
            notes.append(f"The EVPI also counts foresight of how {listed(self._draws.drifting)} will drift.")
        if len(partial) < len(self._draws.names) + len(groups):
            notes.append(self._withheld())
        return Block("answer", notes, "The value of information", rows)

    def title_of(self, name: str) -> str:
        """What to call a parameter, or a group with its members."""
        members = self._analysis.groups.get(name)
        return f"{name} ({', '.join(map(self._labels, members))})" if members else self._labels(name)

    def _curves_block(self) -> Block:
        curves = self._analysis.curves
        rows = [["Threshold", *(one.name for one in self._options), "EVPI"]]
        for threshold in np.linspace(0, curves[-1].threshold, THRESHOLDS_SHOWN):
            at = curves[np.argmin([abs(one.threshold - threshold) for one in curves])]
            chances = [_chance(at.chance_best, at.chance_best_error, row) for row in range(len(self._options))]
            rows.append([self._text.money(at.threshold), *chances, self._worth(at.evpi)])
        heading = f"Each option's chance of being best, by what is paid {self._text.per_effect}"
        return Block("answer", ["acceptability.csv has the whole curves."], heading, rows, left=())

    def _worth(self, value: Value) -> str:
        amount = rough(value.amount, self._text.currency)
        return f"{amount} ± {rough(value.error, self._text.currency, 2)}" if value.error else amount


def _chance(chances: Array, errors: Array, row: int) -> str:
    return f"{percent(chances[row])} ± {percent(errors[row])}" if errors[row] > 1e-12 else percent(chances[row])
