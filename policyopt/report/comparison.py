"""Present results side by side."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from policyopt.problem.section import shown
from policyopt.report.blocks import Block
from policyopt.report.front import currency_of
from policyopt.report.presentation import Presentation, drawing
from policyopt.report.totals import totals_of
from policyopt.report.understood import sources
from policyopt.report.words import policy_in_words
from policyopt.studies.compare import NOTHING, Comparison, Ratios
from policyopt.wording import number

MOST_DIFFERENCES = 25


def present_comparison(comparison: Comparison) -> Presentation:
    options, ratios = comparison.options, comparison.ratios
    names, runs = [one.name for one in options], [one.answer.run for one in options]
    first = options[0].problem
    figures = [
        {total.label: (total.value, total.currency) for total in totals_of(one.problem._definition, run)}
        for one, run in zip(options, runs, strict=True)
    ]
    labels = dict.fromkeys(label for column in figures for label in column)
    rows = [
        ["", *names],
        *([label, *(number(*column[label]) if label in column else "" for column in figures)] for label in labels),
    ]
    for limit in dict.fromkeys(name for run in runs for name in run.margins):
        rows.append(
            [
                limit,
                *("" if limit not in run.margins else "met" if run.margins[limit].met else "broken" for run in runs),
            ]
        )
    entries = {
        name: {"objective": run.objective, "costs": run.costs, "outcomes": run.outcomes}
        for name, run in zip(names, runs, strict=True)
    }
    table: dict[str, Any] = {"option": np.array(names), "objective": np.array([run.objective for run in runs])}
    for kind in ("costs", "outcomes"):
        for name in dict.fromkeys(name for run in runs for name in getattr(run, kind)):
            table[f"{kind}.{name}"] = np.array([getattr(run, kind).get(name, math.nan) for run in runs])
    summary: dict[str, Any] = {
        "command": "compare",
        "title": "Policies side by side",
        "status": "simulated",
        "verified": False,
    }
    summary |= {
        "options": entries,
        "differences": comparison.differences,
        "warnings": list(map(asdict, comparison.warnings)),
    }
    blocks = [Block("answer", ["Each policy is priced afresh by the simulator."]), Block("answer", rows=rows)]
    order, unit = (
        np.argsort(table["objective"], kind="stable"),
        first._definition.currency * (not first._definition.minimize),
    )
    lead = f"{names[order[0]]} has the lowest objective, {number(runs[order[0]].objective, unit)}; "
    lead += f"{names[order[1]]} comes next, at {number(runs[order[1]].objective, unit)}."
    units = [currency_of(first, text) for text in (ratios.cost, ratios.effect)] if ratios else []
    if ratios:
        table |= {
            "cost": ratios.places[:, 0],
            "effect": ratios.places[:, 1],
            "icer": ratios.ratios,
            "verdict": np.array(ratios.verdicts),
        }
        summary |= {"cost": ratios.cost, "effect": ratios.effect}
        for entry, ratio, verdict in zip(entries.values(), ratios.ratios.tolist(), ratios.verdicts, strict=True):
            entry |= {"icer": None if math.isnan(ratio) else ratio, "verdict": verdict}
        blocks.append(_ratios(names, ratios, units))
    blocks += [
        Block(
            "policy",
            policy_in_words(one.problem._definition.controls, run.policy, one.problem._definition.clock),
            one.name,
        )
        for one, run in zip(options, runs, strict=True)
        if one.name != NOTHING
    ]
    differences = [
        [key, *("" if value is None else shown(value)[:30] for value in row)]
        for key, row in comparison.differences.items()
    ]
    more = [f"And {len(differences) - MOST_DIFFERENCES} more, in summary.json."] * (len(differences) > MOST_DIFFERENCES)
    header = [
        "",
        *(
            name
            for name in names
            if name != NOTHING or len(names) == len(next(iter(comparison.differences.values()), names))
        ),
    ]
    blocks.append(
        Block(
            "assumptions",
            more,
            "What differs in their problems",
            [header, *differences[:MOST_DIFFERENCES]],
            range(len(header)),
        )
    )
    blocks.append(
        Block("assumptions", list(dict.fromkeys(line for one in options for line in sources(one.problem))), "Sources")
    )
    return Presentation(None, summary, {"comparison": table}, lead, blocks, drawing("comparison", comparison, units))


def _ratios(names: list[str], ratios: Ratios, units: list[str]) -> Block:
    rows = [["", ratios.cost, ratios.effect, "For each one averted", ""]]
    for index in np.argsort(ratios.places[:, 0], kind="stable"):
        ratio = "" if math.isnan(ratios.ratios[index]) else number(ratios.ratios[index], units[0])
        rows.append([names[index], *map(number, ratios.places[index], units), ratio, ratios.verdicts[index]])
    note = "Each ratio is against the next cheaper option that is not dominated."
    return Block("answer", [note], "Incremental cost-effectiveness", rows, (0, 4))
