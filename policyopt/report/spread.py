"""What stochastic runs and samples of parameters have in common: totals that vary, and bands over time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from policyopt.files.results import dated
from policyopt.problem.arrays import Array, Flags
from policyopt.problem.definition import Definition
from policyopt.report.blocks import Block
from policyopt.report.text import total_rows
from policyopt.simulation.run import Run
from policyopt.simulation.stochastic.ensemble import QUANTILES
from policyopt.wording import number, percent

LABELS = [f"q{round(100 * share):02}" for share in QUANTILES]
Totals = dict[str, dict[str, Array]]


def spread_summary(summary: dict[str, Any], totals: Totals, broken: dict[str, Flags], plain: str) -> dict[str, Any]:
    """The summary with means for its figures. Its own go under the key `plain`."""
    quantiles = _each(totals, lambda values: dict(zip(LABELS, np.quantile(values, QUANTILES).tolist(), strict=True)))
    constraints = {
        name: entry | {"chance_broken": float(broken[name].mean())} for name, entry in summary["constraints"].items()
    }
    own = {key: summary[key] for key in ("objective", "costs", "outcomes")}
    return (
        summary
        | _each(totals, lambda values: float(values.mean()))
        | {"constraints": constraints, plain: own, "quantiles": quantiles}
    )


def _each(totals: Totals, reduce: Callable[[Array], Any]) -> dict[str, Any]:
    tables = {kind: {name: reduce(values) for name, values in totals[kind].items()} for kind in ("costs", "outcomes")}
    return {"objective": reduce(totals["objective"]["objective"])} | tables


def columns_of(totals: Totals) -> dict[str, Any]:
    named = {f"{kind}.{name}": row for kind in ("costs", "outcomes", "margins") for name, row in totals[kind].items()}
    return totals["objective"] | named


def bands_table(problem: Definition, times: Array, bands: dict[str, Array]) -> dict[str, Any]:
    columns = {f"{name}.{label}": row for name, rows in bands.items() for label, row in zip(LABELS, rows, strict=True)}
    return dated({"time": times} | columns, problem.clock)


def spread_table(problem: Definition, totals: Totals, others: dict[str, Run]) -> Block:
    sampled = total_rows(problem, totals["objective"]["objective"], totals["costs"], totals["outcomes"])
    beside = [total_rows(problem, run.objective, run.costs, run.outcomes) for run in others.values()]
    rows = [
        [
            label,
            *(
                number(value, unit)
                for value in (values.mean(), *np.quantile(values, [0.05, 0.5, 0.95]), *(row[1] for row in rest))
            ),
        ]
        for (label, values, unit), *rest in zip(sampled, *beside, strict=True)
    ]
    return Block("answer", rows=[["", "Mean", "5%", "Median", "95%", *others], *rows])


def chances_broken(problem: Definition, broken: dict[str, Flags], what: str) -> list[str]:
    rules = problem.graph.constraints
    return [f"{rule.name} ({rule.text}) is broken in {percent(broken[rule.name].mean())} of {what}." for rule in rules]


def spread_lead(problem: Definition, totals: Totals, baseline: Run, what: str) -> str:
    sampled = total_rows(problem, totals["objective"]["objective"], totals["costs"], totals["outcomes"])
    if not sampled:
        return ""
    (label, values, unit), (_, nothing, _) = (
        sampled[0],
        total_rows(problem, baseline.objective, baseline.costs, baseline.outcomes)[0],
    )
    low, high = (number(value, unit) for value in np.quantile(values, [0.05, 0.95]))
    return (
        f"{label} is {number(values.mean(), unit)} on average, and from {low} to {high} in nine {what} out of ten. "
        f"With no intervention, the problem as stated gives {number(nothing, unit)}."
    )
