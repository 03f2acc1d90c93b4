"""What a search over scenarios adds to the presentation of a search."""

from dataclasses import asdict, replace

from policyopt.files.results import Summary
from policyopt.notices import Notice
from policyopt.problem.definition import Definition
from policyopt.report.blocks import Block
from policyopt.report.chances import Chance
from policyopt.report.presentation import Presentation
from policyopt.report.totals import objective_in_words
from policyopt.report.uncertain import MEASURES, risk_in_words
from policyopt.studies.search.hedged import Hedged
from policyopt.studies.uncertain.hedge import EXPECTED_CHANCE, risks_of
from policyopt.wording import counted


def with_scenarios(plain: Presentation, problem: Definition, hedged: Hedged) -> Presentation:
    """The presentation, with the policy's results in fresh samples, since its own scenarios favour it."""
    hedge = hedged.hedge
    enforced = hedged.scenarios["enforced"]
    objectives = hedged.fresh_objectives
    risks = risks_of(objectives)
    broken = {name: Chance.of(flags) for name, flags in hedged.fresh_broken.items()}
    held = Chance(sum(not any(row) for row in zip(*hedged.fresh_broken.values(), strict=True)), len(objectives))
    about = [
        f"{risk_in_words(problem, hedge.risk, hedge.scenarios)}. The costs and outcomes are "
        "means over them, and the plots show the stated parameters."
    ]
    lines = [f"Objective, as {MEASURES[hedge.risk]}: {objective_in_words(problem, risks[hedge.risk])}."]
    fresh: Summary = {name: problem.sign * risk for name, risk in risks.items()}
    fresh["chance_broken"] = {name: chance.share for name, chance in broken.items()}
    notices = []
    if broken:
        about.append(f'The constraints are imposed in {enforced.sum()} of them, and "verified" applies only to those.')
        lines += [f"It breaks {name} in {chance.in_words('sample')}." for name, chance in broken.items()]
        fresh |= held.as_keys("chance_held")
        if held.interval[1] < (hedge.chance or EXPECTED_CHANCE):
            message = f"The constraints hold in only {held.in_words('fresh sample')}. Try more scenarios."
            notices.append(asdict(Notice("chance-not-met", message)))
    verdict, *others = plain.blocks
    summary = plain.summary | {
        "chance": hedge.chance,
        "fresh": {"robust": fresh, "samples": len(objectives)},
        "warnings": [*plain.summary["warnings"], *notices],
    }
    blocks = [
        replace(verdict, lines=[*verdict.lines, " ".join(about)]),
        Block("answer", lines, f"On {counted(len(objectives), 'fresh sample')}, by the compiled integrator"),
        *others,
    ]
    return replace(plain, summary=summary, tables=plain.tables | {"scenarios": hedged.scenarios}, blocks=blocks)
