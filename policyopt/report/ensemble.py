"""Present stochastic runs."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from policyopt.files.problems import Problem
from policyopt.files.results import dated
from policyopt.problem.arrays import Array
from policyopt.report.presentation import Presentation, drawing, present_answer
from policyopt.report.text import aligned, policy_block, total_rows
from policyopt.simulation.answer import Answer
from policyopt.simulation.stochastic.ensemble import QUANTILES, Ensemble
from policyopt.wording import number, percent

LABELS = [f"q{round(100 * share):02}" for share in QUANTILES]


def present_ensemble(problem: Problem, answer: Answer, ensemble: Ensemble) -> Presentation:
    """The summary's figures and the trajectory are means over the runs. `answer` is the equations'."""
    plain, totals, clock = present_answer("simulate", problem, answer), ensemble.totals, problem._definition.clock
    runs = len(ensemble.infections)
    constraints = {
        name: entry | {"chance_broken": float(ensemble.broken[name].mean())}
        for name, entry in plain.summary["constraints"].items()
    }
    summary = plain.summary | _each(totals, lambda values: float(values.mean()))
    summary |= {
        "constraints": constraints,
        "warnings": [*plain.summary["warnings"], *map(asdict, ensemble.warnings)],
        "method": {"name": "stochastic simulation", "form": "exact" if ensemble.exact else "leaping", "runs": runs},
        "equations": {key: plain.summary[key] for key in ("objective", "costs", "outcomes")},
        "quantiles": _each(
            totals, lambda values: dict(zip(LABELS, np.quantile(values, QUANTILES).tolist(), strict=True))
        ),
        "extinction": {
            "early": float(ensemble.died_early.mean()),
            "by_horizon": float(ensemble.died_out.mean()),
            "most_infections_if_early": ensemble.outbreak,
        },
    }
    bands = {
        f"{name}.{label}": row for name, rows in ensemble.bands.items() for label, row in zip(LABELS, rows, strict=True)
    }
    each_run: dict[str, Any] = {"run": np.arange(1, runs + 1), **totals["objective"]}
    each_run |= {
        f"{kind}.{name}": row for kind in ("costs", "outcomes", "margins") for name, row in totals[kind].items()
    }
    tables = plain.tables | {
        "trajectory": dated(ensemble.mean, clock),
        "bands": dated({"time": ensemble.times} | bands, clock),
        "runs": each_run | {"infections": ensemble.infections, "died_out": ensemble.died_out},
    }
    draw = drawing("ensemble", problem._definition, answer, ensemble)
    return replace(plain, summary=summary, tables=tables, text=_text(problem, answer, ensemble), draw=draw)


def _each(totals: dict[str, dict[str, Array]], reduce: Any) -> dict[str, Any]:
    tables = {kind: {name: reduce(values) for name, values in totals[kind].items()} for kind in ("costs", "outcomes")}
    return {"objective": reduce(totals["objective"]["objective"])} | tables


def _text(problem: Problem, answer: Answer, ensemble: Ensemble) -> str:
    definition, totals, runs = problem._definition, ensemble.totals, len(ensemble.infections)
    equations = total_rows(definition, answer.run.objective, answer.run.costs, answer.run.outcomes)
    sampled = total_rows(definition, totals["objective"]["objective"], totals["costs"], totals["outcomes"])
    rows = [
        [label, *(number(value, unit) for value in (values.mean(), *np.quantile(values, [0.05, 0.5, 0.95]), theirs))]
        for (label, values, unit), (_, theirs, _) in zip(sampled, equations, strict=True)
    ]
    how = "event by event" if ensemble.exact else "by leaps, and event by event where events are few"
    chances = [
        f"The infection dies out early, with at most {ensemble.outbreak:,.0f} more people infected, in "
        f"{percent(ensemble.died_early.mean())} of runs. "
        f"It is gone by the horizon in {percent(ensemble.died_out.mean())}.",
        *(
            f"{rule.name} ({rule.text}) is broken in {percent(ensemble.broken[rule.name].mean())} of runs."
            for rule in definition.graph.constraints
        ),
    ]
    policy = policy_block(definition, answer.run)
    if answer.run.policy.rules:
        policy[0] += ", in the equations. In each run, its rules act at their own times."
    blocks = [
        [problem.title, f"Simulated {runs:,} time{'s' * (runs > 1)} in whole people, {how}."],
        aligned([["", "Mean", "5%", "Median", "95%", "The equations"], *rows]) if rows else [],
        chances,
        policy,
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)
