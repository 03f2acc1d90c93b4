"""Present stochastic runs."""

from dataclasses import asdict, replace

import numpy as np

from policyopt.files.problems import Problem
from policyopt.files.results import dated
from policyopt.report import spread
from policyopt.report.blocks import Block
from policyopt.report.presentation import Presentation, drawing, present_answer
from policyopt.report.text import policy_block
from policyopt.simulation.answer import Answer
from policyopt.simulation.stochastic.ensemble import Ensemble
from policyopt.wording import percent


def present_ensemble(problem: Problem, answer: Answer, ensemble: Ensemble) -> Presentation:
    """The summary's figures and the trajectory are means over the runs. `answer` is the equations'."""
    plain, totals, definition = present_answer("simulate", problem, answer), ensemble.totals, problem._definition
    runs, early, gone = len(ensemble.infections), float(ensemble.died_early.mean()), float(ensemble.died_out.mean())
    summary = spread.spread_summary(plain.summary, totals, ensemble.broken, "equations") | {
        "warnings": [*plain.summary["warnings"], *map(asdict, ensemble.warnings)],
        "method": {"name": "stochastic simulation", "form": "exact" if ensemble.exact else "leaping", "runs": runs},
        "extinction": {"early": early, "by_horizon": gone, "most_infections_if_early": ensemble.outbreak},
    }
    each = {"infections": ensemble.infections, "died_out": ensemble.died_out}
    tables = plain.tables | {
        "trajectory": dated(ensemble.mean, definition.clock),
        "bands": spread.bands_table(definition, ensemble.times, ensemble.bands),
        "runs": {"run": np.arange(1, runs + 1)} | spread.columns_of(totals) | each,
    }
    how = "event by event" if ensemble.exact else "by leaps, and event by event where events are few"
    extinction = (
        f"The infection dies out early, with at most {ensemble.outbreak:,.0f} more people infected, in "
        f"{percent(early)} of runs. It is gone by the horizon in {percent(gone)}."
    )
    policy = policy_block(definition, answer.run)
    if answer.run.policy.rules:
        policy = replace(policy, heading="The policy in the equations. In each run, its rules act at their own times")
    blocks = [
        Block("answer", [f"Simulated {runs:,} time{'s' * (runs > 1)} in whole people, {how}."]),
        spread.spread_table(definition, totals, {"The equations": answer.run}),
        Block("answer", [extinction, *spread.chances_broken(definition, ensemble.broken, "runs")]),
        policy,
    ]
    lead = spread.spread_lead(definition, totals, answer.baseline, "runs") or extinction
    return Presentation(problem, summary, tables, lead, blocks, drawing("ensemble", definition, answer, ensemble))
