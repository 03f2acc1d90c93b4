"""The presentation of results side by side."""

import math
from dataclasses import asdict

import numpy as np

from policyopt.files.results import Columns, Summary, Tables
from policyopt.problem.section import shown
from policyopt.report.appraisal import AppraisalText
from policyopt.report.blocks import Block
from policyopt.report.caveats import caveat_columns, caveat_notes, price_list_caveat
from policyopt.report.chances import Chance
from policyopt.report.decision import DecisionText
from policyopt.report.decision_files import (
    chance_columns,
    constraint_chances,
    decision_summary,
    decision_tables,
    option_columns,
)
from policyopt.report.presentation import Presentation, drawing
from policyopt.report.text import as_subject, in_a_sentence
from policyopt.report.totals import objective_aim, objective_in_words, totals_of
from policyopt.report.understood import sources
from policyopt.report.words import policy_in_words
from policyopt.studies.compare import Appraisal, Comparison, Option
from policyopt.studies.uncertain.information import Analysis
from policyopt.wording import NO_INTERVENTION, counted, listed, number

MOST_DIFFERENCES = 25


def present_comparison(comparison: Comparison) -> Presentation:
    """A comparison, which leads with the options that keep within the limits."""
    options, appraisal, analysis = comparison.options, comparison.appraisal, comparison.analysis
    table = _table(comparison)
    tables: Tables = {"comparison": table}
    lead = _unlike(comparison) if analysis else [*_unlike(comparison), *_lead(options)]
    summary: Summary = {
        "command": "compare",
        "title": "Policies side by side",
        "status": "simulated",
        "verified": False,
        "options": {one.name: _entry(one, comparison) for one in options},
        "differences": comparison.differences,
        "warnings": list(map(asdict, comparison.warnings)),
    }
    blocks = [Block("answer", _verdict(options)), _totals_block(options)]
    if appraisal:
        text = AppraisalText(comparison, appraisal)
        blocks.append(text.block())
        _add_appraisal(appraisal, None if text.best is None else options[text.best].name, summary, table)
        if analysis:
            decision = DecisionText(comparison, appraisal, analysis)
            blocks = [Block("answer", decision.verdict()), *decision.blocks(), text.block(), _totals_block(options)]
            _add_analysis(options, appraisal, analysis, summary, tables)
        lead += decision.headline() if analysis else text.headline()
    table |= _caveat_columns(comparison)
    blocks.append(price_list_caveat(*(one.problem for one in options)))
    for one in options:
        problem = one.problem.definition
        if one.name != NO_INTERVENTION:
            words = policy_in_words(problem.controls, one.answer.run.policy, problem.clock)
            blocks.append(Block("policy", words, one.name))
    credits = list(dict.fromkeys(line for one in options for line in sources(one.problem)))
    blocks += [_differences_block(comparison), Block("assumptions", credits, "Sources")]
    draw = drawing("comparison", comparison)
    return Presentation(None, summary, tables, "\n".join(lead), blocks, draw, prints_lead=True)


def _verdict(options: list[Option]) -> list[str]:
    if not any(one.problem.definition.uncertainty for one in options):
        return ["Each policy is simulated again."]
    return [
        "Each policy is simulated again, with the stated parameters. To draw them from [uncertainty], add --samples N."
    ]


def _unlike(comparison: Comparison) -> list[str]:
    if not comparison.unlike:
        return []
    return [
        f"The figures of {listed(comparison.unlike)} are based on other assumptions than those of "
        f"{comparison.options[0].name}, so the differences below are not due to the policies alone."
    ]


def _lead(options: list[Option]) -> list[str]:
    """Each option's caveats, and then the best of the options that have none."""
    sentences = [f"{as_subject(one.name)} {' and '.join(one.caveats.phrases)}." for one in options if one.caveats]
    allowed = [one for one in options if not one.caveats.broken]
    sound = sorted([one for one in allowed if not one.caveats] or allowed, key=lambda one: one.answer.run.objective)
    problem = options[0].problem.definition
    if not allowed:
        sentences.append("No option keeps within the limits.")
    elif len(allowed) == 1:
        sentences.append(f"Only {in_a_sentence(allowed[0].name)} keeps within the limits.")
    if len({one.problem.definition.minimize for one in options}) > 1 or not (problem.minimize or problem.graph.costs):
        return sentences
    aim = objective_aim(problem)
    values = [objective_in_words(problem, one.answer.run.objective) for one in sound]
    names = [in_a_sentence(one.name) for one in sound]
    if len(sound) == 1:
        sentences.append(f"For {names[0]}, {aim.text} is {values[0]}.")
    elif sound:
        best = as_subject(sound[0].name) if len(sound) == len(options) else f"Of the others, {names[0]}"
        sentences.append(f"{best} does best on {aim.text}, at {values[0]}; {names[1]} comes next, at {values[1]}.")
    return sentences


def _reported(option: Option) -> float:
    return option.problem.definition.sign * option.figures.objective


def _entry(option: Option, comparison: Comparison) -> Summary:
    run = option.figures
    return {
        "objective": _reported(option),
        "costs": run.costs,
        "outcomes": run.outcomes,
        "broken": list(option.caveats.broken),
        "postponed": option.caveats.postponed,
        "unlike": comparison.unlike.get(option.name, []),
    }


def _table(comparison: Comparison) -> Columns:
    """The columns of `comparison.csv`, without those of the appraisal."""
    options = comparison.options
    runs = [one.figures for one in options]
    table = {"option": np.array([one.name for one in options]), "objective": np.array([*map(_reported, options)])}
    for kind, figures in (("costs", [run.costs for run in runs]), ("outcomes", [run.outcomes for run in runs])):
        for name in dict.fromkeys(name for own in figures for name in own):
            table[f"{kind}.{name}"] = np.array([own.get(name, math.nan) for own in figures])
    return table


def _add_appraisal(appraisal: Appraisal, best: str | None, summary: Summary, table: Columns) -> None:
    ranking = appraisal.ranking
    table |= {"cost": appraisal.places[:, 0], "effect": appraisal.places[:, 1]}
    table |= {"icer": ranking.ratios, "verdict": np.array(ranking.verdicts)}
    summary |= {"cost": appraisal.cost, "effect": appraisal.effect.text}
    summary |= {"gain": appraisal.effect.gain, "left_out": appraisal.left_out}
    entries = list(summary["options"].values())
    for entry, ratio, verdict in zip(entries, ranking.ratios.tolist(), ranking.verdicts, strict=True):
        entry |= {"icer": None if math.isnan(ratio) else ratio, "verdict": verdict}
    if appraisal.benefits is not None:
        table["net_benefit"] = appraisal.benefits
        summary |= {"threshold": appraisal.threshold, "best": best}
        for entry, benefit in zip(entries, appraisal.benefits.tolist(), strict=True):
            entry["net_benefit"] = benefit


def _add_analysis(
    options: list[Option], appraisal: Appraisal, analysis: Analysis, summary: Summary, tables: Tables
) -> None:
    columns = option_columns(appraisal, analysis)
    chances = constraint_chances(analysis)
    summary |= decision_summary(options, analysis)
    tables["comparison"] |= columns | chance_columns(chances)
    tables |= decision_tables(options, analysis)
    for row, one in enumerate(options):
        run = one.answer.run
        entry = summary["options"][one.name]
        entry |= {name: float(column[row]) for name, column in columns.items()}
        for key in Chance(0, 1).as_keys("chance_broken"):
            entry[key] = {name: chance.as_keys("chance_broken")[key] for name, chance in chances[row].items()}
        objective = one.problem.definition.sign * run.objective
        entry["as_stated"] = {"objective": objective, "costs": run.costs, "outcomes": run.outcomes}


def _caveat_columns(comparison: Comparison) -> Columns:
    unlike = ["; ".join(comparison.unlike.get(one.name, [])) for one in comparison.options]
    return caveat_columns([one.caveats for one in comparison.options]) | {"unlike": np.array(unlike)}


def _totals_block(options: list[Option]) -> Block:
    columns = []
    for one in options:
        run = one.figures
        cells = {total.label: number(total.value, total.currency) for total in totals_of(one.problem.definition, run)}
        if one.sampled:
            for name, flags in one.sampled.broken.items():
                cells[f"{name} is broken in"] = counted(int(flags.sum()), "draw")
        else:
            cells |= {f"{name} (limit)": "met" if margin.met else "broken" for name, margin in run.margins.items()}
        columns.append(cells)
    labels = dict.fromkeys(label for column in columns for label in column)
    rows = [["Means" if options[0].sampled else "", *(one.name for one in options)]]
    rows += [[label, *(column.get(label, "") for column in columns)] for label in labels]
    if notes := caveat_notes(one.caveats for one in options):
        rows.append(["Postpones a wave", *("yes" if one.caveats.postponed else "no" for one in options)])
    return Block("answer", notes, rows=rows)


def _differences_block(comparison: Comparison) -> Block:
    rows = [
        [key, *("" if value is None else shown(value)[:30] for value in values)]
        for key, values in comparison.differences.items()
    ]
    if not rows:
        return Block("assumptions")
    header = ["", *(one.name for one in comparison.options)][: len(rows[0])]
    more = [f"And {len(rows) - MOST_DIFFERENCES} more, in summary.json."] if len(rows) > MOST_DIFFERENCES else []
    heading = "What differs in their problems"
    return Block("assumptions", more, heading, [header, *rows[:MOST_DIFFERENCES]], left=range(len(header)))
