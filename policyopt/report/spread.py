"""What stochastic runs and samples of parameters have in common: totals that vary, and bands over time."""

from collections.abc import Callable

import numpy as np

from policyopt.files.results import Columns, Summary, dated
from policyopt.problem.arrays import Array, Flags
from policyopt.problem.definition import Definition
from policyopt.report.blocks import Block
from policyopt.report.chances import Chance
from policyopt.report.totals import Total, total_rows, totals_of
from policyopt.simulation.bands import QUANTILES, written_rows
from policyopt.simulation.run import Run
from policyopt.studies.uncertain.runs import Totals
from policyopt.wording import counted, number

LABELS = [f"q{round(100 * share):02}" for share in QUANTILES]
FEWEST_FOR_PERCENTILES = 20
"""With fewer samples, none need lie beyond the 5% and 95% points, so those say little."""


def as_reported(problem: Definition, totals: Totals) -> Totals:
    """The totals with the objective's own sign, which differs under `maximize`."""
    return totals | {"objective": {"objective": problem.sign * totals["objective"]["objective"]}}


def spread_summary(summary: Summary, totals: Totals, broken: dict[str, Flags], plain: str) -> Summary:
    """A summary with means for its figures, and the chance of breaking each constraint.

    Its own figures go under the key `plain`.
    """
    means = _reduced(totals, lambda values: float(values.mean()))
    quantiles = _reduced(totals, lambda values: dict(zip(LABELS, np.quantile(values, QUANTILES).tolist(), strict=True)))
    constraints = {
        name: entry | Chance.of(broken[name]).as_keys("chance_broken") for name, entry in summary["constraints"].items()
    }
    own = {key: summary[key] for key in ("objective", "costs", "outcomes")}
    return summary | means | {"constraints": constraints, plain: own, "quantiles": quantiles}


def _reduced(totals: Totals, reduce: Callable[[Array], object]) -> Summary:
    tables = {kind: {name: reduce(values) for name, values in totals[kind].items()} for kind in ("costs", "outcomes")}
    return {"objective": reduce(totals["objective"]["objective"])} | tables


def columns_of(totals: Totals) -> dict[str, Array]:
    """The totals as columns of a table, such as `costs.economy`."""
    named = {f"{kind}.{name}": row for kind in ("costs", "outcomes", "margins") for name, row in totals[kind].items()}
    return totals["objective"] | named


def bands_table(problem: Definition, times: Array, bands: dict[str, Array]) -> Columns:
    """The columns of `bands.csv`."""
    columns = {f"{name}.{label}": row for name, rows in bands.items() for label, row in zip(LABELS, rows, strict=True)}
    kept = written_rows(problem, times)
    return dated({name: column[kept] for name, column in ({"time": times} | columns).items()}, problem.clock)


def spread_table(problem: Definition, totals: Totals, heading: str, run: Run) -> Block:
    """Each total's mean and quantiles, beside its value in one run."""
    rows = [["", "Mean", "5%", "Median", "95%", heading]]
    for sampled, plain in zip(_sampled(problem, totals), totals_of(problem, run), strict=True):
        values = [sampled.value.mean(), *np.quantile(sampled.value, [0.05, 0.5, 0.95]), plain.value]
        rows.append([sampled.label, *(number(value, sampled.currency) for value in values)])
    return Block("answer", rows=rows)


def chances_broken(problem: Definition, broken: dict[str, Flags], sample: str) -> list[str]:
    """A sentence for each constraint. `sample` is the word for one run."""
    return [
        f"{rule.name} ({rule.text}) is broken in {Chance.of(broken[rule.name]).in_words(sample)}."
        for rule in problem.graph.constraints
    ]


def spread_lead(problem: Definition, totals: Totals, baseline: Run, sample: str) -> list[str]:
    """The sentences of a headline on the first total, if there is one."""
    if not (rows := _sampled(problem, totals)):
        return []
    values, currency = rows[0].value, rows[0].currency
    if len(values) < FEWEST_FOR_PERCENTILES:
        ends = np.quantile(values, [0, 1])
        among = f"only {counted(len(values), sample)}"
    else:
        ends = np.quantile(values, [0.05, 0.95])
        among = f"nine {sample}s out of ten"
    low, high = (number(end, currency) for end in ends)
    spread = f"{number(values.mean(), currency)} on average, and from {low} to {high}" if low != high else low
    nothing = number(totals_of(problem, baseline)[0].value, currency)
    return [
        f"{rows[0].label} is {spread} in {among}.",
        f"With no intervention and the stated parameters, it is {nothing}.",
    ]


def _sampled(problem: Definition, totals: Totals) -> list[Total[Array]]:
    return total_rows(problem, totals["objective"]["objective"], totals["costs"], totals["outcomes"])
