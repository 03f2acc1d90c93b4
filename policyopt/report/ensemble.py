"""The presentation of stochastic runs."""

from dataclasses import asdict, replace

import numpy as np

from policyopt.files.loaded import LoadedProblem
from policyopt.files.results import dated
from policyopt.report import spread
from policyopt.report.blocks import Block
from policyopt.report.caveats import price_list_caveat
from policyopt.report.chances import Chance
from policyopt.report.presentation import Presentation, drawing, present_answer
from policyopt.report.text import policy_block
from policyopt.simulation.answer import Answer
from policyopt.simulation.stochastic.ensemble import Ensemble
from policyopt.wording import counted


def present_ensemble(problem: LoadedProblem, answer: Answer, ensemble: Ensemble) -> Presentation:
    """Stochastic runs, whose summary and trajectory are means over them. `answer` is that of the equations."""
    definition = problem.definition
    totals = ensemble.totals
    reported = spread.as_reported(definition, totals)

    runs = len(ensemble.infections)
    plain = present_answer("simulate", problem, answer)
    early, gone = Chance.of(ensemble.died_early), Chance.of(ensemble.died_out)
    extinction = {**early.as_keys("early"), **gone.as_keys("by_horizon"), "most_infections_if_early": ensemble.outbreak}
    summary = spread.spread_summary(plain.summary, reported, ensemble.broken, "equations") | {
        "warnings": [*plain.summary["warnings"], *map(asdict, ensemble.warnings)],
        "method": {"name": "stochastic simulation", "form": "exact" if ensemble.exact else "leaping", "runs": runs},
        "extinction": extinction,
    }
    fates = {"infections": ensemble.infections, "died_out": ensemble.died_out}
    tables = plain.tables | {
        "trajectory": dated(ensemble.mean, definition.clock),
        "bands": spread.bands_table(definition, ensemble.times, ensemble.bands),
        "runs": {"run": np.arange(1, runs + 1), **spread.columns_of(reported), **fates},
    }
    how = "event by event" if ensemble.exact else "by tau-leaping, and event by event where events are rare"
    dying_out = [
        f"The infection dies out early, with at most {ensemble.outbreak:,.0f} more people infected, in "
        f"{early.in_words('run')}.",
        f"It is gone by the horizon in {gone.in_words('run')}.",
    ]
    chances = spread.chances_broken(definition, ensemble.broken, "run")
    policy = policy_block(definition, answer.run)
    if answer.run.policy.rules:
        policy = replace(
            policy, heading="The policy in the deterministic run (in each stochastic run, its rules act at other times)"
        )
    blocks = [
        Block("answer", [f"Simulated in {counted(runs, 'stochastic run')} with whole people, {how}."]),
        spread.spread_table(definition, totals, "Deterministic", answer.run),
        price_list_caveat(problem),
        Block("answer", [*dying_out, *chances]),
        policy,
    ]
    lead = " ".join([*(spread.spread_lead(definition, totals, answer.baseline, "run") or dying_out), *chances])
    return Presentation(problem, summary, tables, lead, blocks, drawing("ensemble", definition, answer, ensemble))
