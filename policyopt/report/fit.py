"""Present a fit."""

import math
from typing import Any

import numpy as np

from policyopt.files.results import dated, summarise, tables_of
from policyopt.report.blocks import Block
from policyopt.report.presentation import Presentation, drawing
from policyopt.report.text import starts_sentence
from policyopt.studies.fitting.fit import Fit
from policyopt.studies.fitting.series import Series
from policyopt.wording import number

SPREADS = {"least_squares": "standard_deviation", "negative_binomial": "dispersion"}


def present_fit(fit: Fit) -> Presentation:
    """The objective is the error of a single series by least squares, and otherwise the negative log-likelihood."""
    problem, series = fit.problem, fit.series
    described = [_described(*each) for each in zip(series, fit.curves, fit.spreads, strict=True)]
    summary = summarise("fit", problem, fit.answer)
    del summary["no_intervention"]
    summary["objective"] = (
        described[0]["error"] if len(series) == 1 and not series[0].counted else fit.negative_log_likelihood
    )
    summary |= {"intervals": fit.intervals, "series": described, "log_likelihood": -fit.negative_log_likelihood}
    table: dict[str, Any] = {
        "time": np.concatenate([one.times for one in series]),
        "series": np.repeat([one.expression for one in series], [len(one.times) for one in series]),
        "observed": np.concatenate([one.values for one in series]),
        "fitted": np.concatenate(fit.curves),
    }
    table |= dict(zip(("low", "high"), np.hstack(fit.bands), strict=True)) if fit.bands else {}
    tables = tables_of(problem, fit.answer) | {"fit": dated(table, problem._definition.clock), "samples": fit.samples}
    values = ", ".join(f"{name} = {number(value)}" for name, value in list(fit.answer.decisions.items())[:6])
    lead = f"The data are best met with {values}{', and others' * (len(fit.answer.decisions) > 6)}."
    return Presentation(problem, summary, tables, lead, _blocks(fit, described), drawing("fit", fit))


def _described(series: Series, curve: Any, spread: float) -> dict[str, Any]:
    found = {"expression": series.expression, "likelihood": series.likelihood, "points": len(series.times)}
    found |= {"left_out": series.left_out, "error": series.error(curve)}
    return found | ({SPREADS[series.likelihood]: spread} if math.isfinite(spread) else {})


def _blocks(fit: Fit, described: list[dict[str, Any]]) -> list[Block]:
    answer, intervals = fit.answer, fit.intervals
    verdict = f"Failed: not a verified fit. {answer.reason}"
    if answer.verified:
        verdict = f"Fitted, and verified by the simulator. {starts_sentence(answer)}"
    rows = [["", "Fitted", *[f"95% interval, from {answer.method['samples']:,} refits"] * bool(intervals)]]
    for name, value in answer.decisions.items():
        rows.append([name, number(value), *([" to ".join(map(number, intervals[name]))] if intervals else [])])
    series = [
        f"{one['expression']}: {one['points']:,} points, by {one['likelihood'].replace('_', ' ')}"
        + (f" with dispersion {number(one['dispersion'])}" if "dispersion" in one else "")
        + f". The error is {one['error']:.2%} of the series."
        + f" Left out, as empty or outside the horizon: {one['left_out']:,} of the rows." * bool(one["left_out"])
        for one in described
    ]
    return [Block("answer", [verdict]), Block("answer", rows=rows), Block("answer", series)]
