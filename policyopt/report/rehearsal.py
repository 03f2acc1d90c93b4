"""The presentation of a rehearsal: re-planning beside the best fixed plan and foresight."""

import math
from dataclasses import asdict

import numpy as np

from policyopt.files.results import Columns, Summary
from policyopt.files.sources import POLICY_FILE
from policyopt.notices import Notice
from policyopt.problem.arrays import Array
from policyopt.problem.definition import Definition
from policyopt.report.blocks import Block
from policyopt.report.caveats import STOPPED, gathered_warnings, price_list_caveat, simulation_status
from policyopt.report.chances import CONFIDENCE, Chance
from policyopt.report.estimates import SampleMean
from policyopt.report.presentation import Presentation, drawing
from policyopt.report.totals import objective_aim, objective_currency, shown_sign, total_rows
from policyopt.studies.replanning.advice import misfit_warning
from policyopt.studies.replanning.records import Record
from policyopt.studies.replanning.rehearsal import FIXED, Rehearsal, Truth
from policyopt.wording import counted, listed, percent

MOST_PLANNER_GAP = 0.01
NO_GAP = 1e-3  # the share of the objective within which the fixed plan is as good as foresight


def present_rehearsal(rehearsal: Rehearsal) -> Presentation:
    """A rehearsal. Its summary's `objective`, `costs` and `outcomes` are means over the truths."""
    problem, definition = rehearsal.problem, rehearsal.priced
    records = [truth.record for truth in rehearsal.truths if truth.record]
    lost = [truth for truth in rehearsal.truths if truth.record is None]
    summary: Summary = {
        "command": "replan",
        "problem": problem.name,
        "title": problem.title,
        "status": simulation_status(rehearsal.stopped, bool(lost)),
        "verified": False,
        "truths": len(records),
        "every": rehearsal.settings.every,
        "chance": rehearsal.settings.chance,
        **({"true_model": rehearsal.true_problem.name} if rehearsal.true_problem else {}),
    }
    verdict = Block("answer", [_verdict(rehearsal, records), *([STOPPED] if rehearsal.stopped else [])])
    failures = Block(
        "answer",
        [f"Truth {truth.number}: {truth.kept.summary['reason']}" for truth in lost],
        "Truths that could not be simulated, and are left out of every figure",
    )
    tables = {"replan": _table(rehearsal)}
    if not records:
        lead = "No truth could be simulated."
        return Presentation(problem, summary, tables, lead, [verdict, failures], lambda _: {}, rehearsal.store)
    comparison = _Comparison(definition, records)
    summary |= comparison.summary | _activity(rehearsal, records)
    summary["warnings"] = rehearsal_warnings(definition, records, rehearsal.settings.chance, rehearsal.drawn)
    summary["warnings"] += map(asdict, _missing_rivals(rehearsal, records))
    blocks = [
        verdict,
        comparison.block(),
        failures,
        _totals_block(definition, records),
        Block("more", _activity_lines(summary), "The reviews"),
        price_list_caveat(problem),
    ]
    lead = "\n".join(comparison.lead())
    draw = drawing("rehearsal", rehearsal)
    return Presentation(problem, summary, tables, lead, blocks, draw, rehearsal.store, prints_lead=True)


def _column(records: list[Record], name: str) -> Array:
    return np.array([getattr(record, name) for record in records], dtype=float)


class _Comparison:
    """The three ways of deciding. Each difference is taken truth by truth, over those that have both figures."""

    def __init__(self, problem: Definition, records: list[Record]) -> None:
        self._problem = problem
        self._records = records
        ours, fixed, best = (_column(records, name) for name in ("objective", "fixed", "foresight"))
        self._means = {"replanning": ours, "fixed": fixed, "foresight": best}
        self._saving = _known(problem.sign * (fixed - ours))
        self._perfect = _known(problem.sign * (fixed - best))
        self._left = _known(problem.sign * (ours - best))
        both = np.isfinite(fixed - best)
        wide = both.any() and self._perfect.mean > NO_GAP * np.abs(fixed[both]).mean()
        self._closed = SampleMean.ratio((fixed - ours)[both], (fixed - best)[both]) if wide else None
        self._broken = broken_chances(problem, [record.broken for record in records])
        has_fixed = np.isfinite(fixed).any()
        self._broken_by_fixed = broken_chances(problem, [one.broken_by_fixed for one in records]) if has_fixed else {}

    @property
    def summary(self) -> Summary:
        records = self._records
        rows: Summary = {name: asdict(_known(values)) for name, values in self._means.items()}
        for name, chances in (("replanning", self._broken), ("fixed", self._broken_by_fixed)):
            rows[name]["chance_broken"] = {rule: chance.share for rule, chance in chances.items()}
        return {
            "objective": rows["replanning"]["mean"],
            "costs": {name: float(values.mean()) for name, values in _by_name(records, "costs").items()},
            "outcomes": {name: float(values.mean()) for name, values in _by_name(records, "outcomes").items()},
            **rows,
            "saving": asdict(self._saving),
            "gap_closed": asdict(self._closed) if self._closed else None,
            "value_of_perfect_information": asdict(self._perfect),
            "value_of_perfect_information_left": asdict(self._left),
        }

    def lead(self) -> list[str]:
        currency = objective_currency(self._problem)
        ours, fixed, best = (self._shown(values) for values in self._means.values())
        aim = objective_aim(self._problem).text
        sentences = [f"On average {aim} is {ours} with re-planning."]
        if not math.isnan(self._saving.mean):
            sentences[0] += f" With the best fixed plan it is {fixed}."
        if not math.isnan(self._left.mean):
            sentences[0] += f" With foresight it is {best}."
        if self._closed:
            sentences.append(
                f"Re-planning closes {self._closed.as_percentage()} of the gap between the fixed plan and foresight."
            )
        sentences += [f"Re-planning breaks {name} in {one.in_words('truth')}." for name, one in self._broken.items()]
        if not math.isnan(self._perfect.mean):
            sentences.append(
                f"Perfect information would be worth {self._perfect.in_words(currency)} if the plan is fixed, and "
                f"{self._left.in_words(currency)} with re-planning."
            )
        return sentences

    def block(self) -> Block:
        rows = [["", "Re-planning", "Best fixed plan", "Foresight"]]
        rows.append(["Objective: mean ± standard error", *map(self._shown, self._means.values())])
        for name, chance in self._broken.items():
            theirs = self._broken_by_fixed[name].in_brief() if self._broken_by_fixed else "not known"
            rows.append([f"Truths that break {name} ({CONFIDENCE:.0%} interval)", chance.in_brief(), theirs, ""])
        lines = []
        if not math.isnan(self._saving.mean):
            saving = self._saving.in_words(objective_currency(self._problem))
            lines.append(f"Compared in the same truths, re-planning gains {saving} on the fixed plan.")
        return Block("answer", lines, rows=rows)

    def _shown(self, values: Array) -> str:
        return _known(shown_sign(self._problem) * values).in_words(objective_currency(self._problem))


def _known(values: Array) -> SampleMean:
    return SampleMean.of(values[np.isfinite(values)])


def _by_name(records: list[Record], kind: str) -> dict[str, Array]:
    return {name: np.array([getattr(one, kind)[name] for one in records]) for name in getattr(records[0], kind)}


def broken_chances(problem: Definition, broken: list[list[str]]) -> dict[str, Chance]:
    """For each constraint, in how many of the truths it is among those broken."""
    names = [rule.name for rule in problem.graph.constraints]
    return {name: Chance(sum(name in own for own in broken), len(broken)) for name in names}


def _verdict(rehearsal: Rehearsal, records: list[Record]) -> str:
    settings = rehearsal.settings
    origin = "drawn from [uncertainty]" if rehearsal.drawn else "from the given table"
    if rehearsal.true_problem:
        origin += f", with the equations of {rehearsal.true_problem.name}"
    unit = settings.problem.clock.unit
    every = unit if settings.every == 1 else f"{settings.every:g} {unit}s"
    return (
        f"Rehearsed in {counted(len(records), 'simulated epidemic')} (truths) {origin}, with a review every "
        f"{every}. The planner saw only noisy counts of "
        f"{listed(one.name for one in settings.scheduled())}, and the simulator gave the costs of what it did."
    )


def _totals_block(problem: Definition, records: list[Record]) -> Block:
    minimised = problem.sign * _column(records, "objective")
    totals = total_rows(problem, minimised, _by_name(records, "costs"), _by_name(records, "outcomes"))
    rows = [[total.label, SampleMean.of(total.value).in_words(total.currency)] for total in totals]
    return Block("costs", rows=[["With re-planning", "Mean ± standard error"], *rows])


def _activity(rehearsal: Rehearsal, records: list[Record]) -> Summary:
    truths = np.array([truth.values for truth in rehearsal.truths if truth.record])
    last = np.array([record.beliefs[-1] for record in records])
    true_values = dict(zip(rehearsal.names, truths.T, strict=True))
    coverage = {
        name: float(np.mean((low <= true_values[name]) & (true_values[name] <= high)))
        for name, (low, _, high) in zip(rehearsal.settings.sampler.names, last.T, strict=True)
        if name in true_values
    }
    return {
        "reviews": len(rehearsal.settings.reviews()) * len(records),
        "solves": sum(record.solves for record in records),
        "failed_reviews": sum(record.failures for record in records),
        "least_breach_reviews": sum(record.breaches for record in records),
        "coverage": coverage,
    }


def _activity_lines(summary: Summary) -> list[str]:
    covered = listed(f"{name} in {percent(share)}" for name, share in summary["coverage"].items())
    lines = [
        f"Of {counted(summary['reviews'], 'review')}, {summary['solves']:,} made a new plan and "
        f"{summary['failed_reviews'] or 'none'} failed. At the others, the plan was kept because little had changed.",
    ]
    if covered:
        lines.append(f"At the last review, the 90% interval contains the true {covered} of the truths.")
    if breaches := summary["least_breach_reviews"]:
        lines.append(
            f"At {counted(breaches, 'review')} no plan kept the constraints with the stated chance, so the one that "
            "broke them least was taken."
        )
    return lines


def rehearsal_warnings(problem: Definition, records: list[Record], chance: float, drawn: bool) -> list[dict[str, str]]:
    """The warnings about what the controller did in these truths."""
    notices = []
    among = counted(len(records), "truth")
    if unfit := [record for record in records if record.misfits]:
        where = f"For example, {problem.clock.when(unfit[0].misfit_time)}: {'; '.join(unfit[0].misfits)}."
        notices.append(misfit_warning(f"The model stopped fitting the data in {len(unfit):,} of {among}. {where}"))
    if failures := sum(record.failures for record in records):
        message = f"The solve failed at {counted(failures, 'review')}, where the last plan was kept."
        notices.append(Notice("failed-reviews", message))
    held = Chance(sum(not record.broken for record in records), len(records))
    if drawn and held.interval[1] < chance:
        message = (
            f"The constraints hold in only {held.in_words('truth')}, and not the {percent(chance)} that was asked "
            "for. The data may come too late or too seldom, the controls be too weak, or the model be wrong."
        )
        notices.append(Notice("chance-not-met", message))
    if not (gap := float(np.max(_column(records, "gap")))) <= MOST_PLANNER_GAP:
        message = (
            f"The planner's integrator and the simulator differ by up to {gap:.1%}, so the plans and the counts have "
            "errors of that size. The figures are the simulator's. Try a shorter solver.step."
        )
        notices.append(Notice("rough-plans", message))
    return [*map(asdict, notices), *gathered_warnings([{"warnings": one.warnings} for one in records], "truth")]


def _missing_rivals(rehearsal: Rehearsal, records: list[Record]) -> list[Notice]:
    notices = []
    if rehearsal.fixed and not rehearsal.fixed.summary["verified"]:
        message = f"There is no fixed plan, so `fixed` is empty. {rehearsal.fixed.summary['reason']}"
        notices.append(Notice("no-fixed-plan", message))
    if missing := int(np.isnan(_column(records, "foresight")).sum()):
        message = (
            f"In {missing:,} of {counted(len(records), 'truth')} no policy was verified even with foresight, so "
            "`foresight` is empty there. Its mean, and every comparison with it, is over the other truths."
        )
        notices.append(Notice("no-foresight", message))
    return notices


def _table(rehearsal: Rehearsal) -> Columns:
    """The columns of `replan.csv`."""
    truths = rehearsal.truths
    table: Columns = {"truth": np.array([truth.number for truth in truths])}
    table |= dict(zip(rehearsal.names, np.array([one.values for one in truths]).T, strict=True))
    figures = [_figures(truth) for truth in truths]
    for name in dict.fromkeys(["objective", *(name for row in figures for name in row)]):
        table[name] = np.array([row.get(name, math.nan) for row in figures], dtype=float)
    table["policy"] = np.array([f"{truth.kept.key}/{POLICY_FILE}" if truth.record else "" for truth in truths])
    return table


def _figures(truth: Truth) -> dict[str, float]:
    if (record := truth.record) is None:
        return {}
    return {
        "objective": record.objective,
        **{f"margin.{name}": margin for name, margin in record.margins.items()},
        FIXED: record.fixed,
        "foresight": record.foresight,
        **{f"costs.{name}": cost for name, cost in record.costs.items()},
        **{f"outcomes.{name}": outcome for name, outcome in record.outcomes.items()},
        "solves": record.solves,
        "failed_reviews": record.failures,
        "least_breach_reviews": record.breaches,
        "misfit_time": record.misfit_time,
    }
