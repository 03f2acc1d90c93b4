"""The summary, tables and words of a fit."""

import math

import numpy as np

from policyopt.files.results import Columns, dated, summarise, tables_of
from policyopt.problem.arrays import Array
from policyopt.report.blocks import Block
from policyopt.report.optimality import starts_sentence
from policyopt.report.presentation import Presentation, drawing
from policyopt.studies.fitting.fit import Fit
from policyopt.studies.fitting.series import Series
from policyopt.wording import counted, number

SPREADS = {"least_squares": "standard_deviation", "lognormal": "standard_deviation", "negative_binomial": "dispersion"}
LIKELIHOOD_NAMES = {
    "least_squares": "least squares",
    "lognormal": "a log-normal likelihood",
    "poisson": "a Poisson likelihood",
    "negative_binomial": "a negative binomial likelihood",
    "binomial": "a binomial likelihood",
}
MOST_IN_THE_LEAD = 6  # fitted values


def present_fit(fit: Fit) -> Presentation:
    """The presentation of a fit.

    Its objective is the error of a single series by least squares, and otherwise the negative log-likelihood.
    """
    problem = fit.problem
    described = [_described(*each) for each in zip(fit.series, fit.curves, fit.spreads, strict=True)]
    summary = summarise("fit", problem, fit.answer)
    del summary["no_intervention"]
    by_error = len(fit.series) == 1 and fit.series[0].likelihood == "least_squares"
    summary["objective"] = described[0]["error"] if by_error else fit.negative_log_likelihood
    summary |= {"intervals": fit.intervals, "series": described, "log_likelihood": -fit.negative_log_likelihood}
    tables = tables_of(problem, fit.answer)
    tables |= {"fit": dated(_fit_table(fit), problem.definition.clock), "samples": fit.samples}
    if fit.tables:
        tables["curves"] = dated(_curves_table(fit), problem.definition.clock)
    return Presentation(problem, summary, tables, _lead(fit), _blocks(fit), drawing("fit", fit))


def _fit_table(fit: Fit) -> Columns:
    """The columns of `fit.csv`."""
    series = fit.series
    table = {
        "time": np.concatenate([one.times for one in series]),
        "series": np.repeat([one.expression for one in series], [len(one.times) for one in series]),
        "observed": np.concatenate([one.values for one in series]),
        "fitted": np.concatenate(fit.curves),
    }
    if any(one.trials is not None for one in series):
        table["out_of"] = np.concatenate(
            [one.trials if one.trials is not None else np.nan * one.times for one in series]
        )
    if fit.bands:
        table["low"], table["high"] = np.hstack(fit.bands)
    return table


def _curves_table(fit: Fit) -> Columns:
    """The columns of `curves.csv`, which has a row for each value of each fitted table."""
    rows = [
        (time, name, label)
        for table in fit.tables
        for name, labels in table.by_band().items()
        for time, label in zip(table.times, labels, strict=True)
    ]
    times, names, labels = zip(*rows, strict=True)
    columns = {"time": np.array(times), "parameter": np.array(names)}
    columns["fitted"] = np.array([fit.answer.decisions[label] for label in labels])
    if intervals := fit.intervals:
        columns["low"], columns["high"] = np.array([intervals[label] for label in labels]).T
    return columns


def _lead(fit: Fit) -> str:
    values = [f"{name} = {number(value)}" for name, value in fit.answer.decisions.items()]
    if len(values) > MOST_IN_THE_LEAD:
        values[MOST_IN_THE_LEAD:] = ["and others"]
    return f"The data are fitted best by {', '.join(values)}."


def _described(series: Series, curve: Array, spread: float) -> dict[str, object]:
    """A series as `summary.json` has it."""
    found = {
        "expression": series.expression,
        "likelihood": series.likelihood,
        "points": len(series.times),
        "left_out": series.left_out,
        "error": series.error(curve),
    }
    if math.isfinite(spread):
        found[SPREADS[series.likelihood]] = spread
    return found


def _blocks(fit: Fit) -> list[Block]:
    answer = fit.answer
    verdict = f"Failed: not a verified fit. {answer.reason}"
    if answer.verified:
        verdict = f"Fitted, and verified by the simulator. {starts_sentence(answer)}"
    rows = [["", "Fitted"], *([name, number(value)] for name, value in answer.decisions.items())]
    if intervals := fit.intervals:
        rows[0].append(f"95% interval, from {answer.method['samples']:,} bootstrap fits")
        for row in rows[1:]:
            row.append(" to ".join(map(number, intervals[row[0]])))
    series = [_sentences(*each) for each in zip(fit.series, fit.curves, fit.spreads, strict=True)]
    return [Block("answer", [verdict]), Block("answer", rows=rows), Block("answer", series)]


def _sentences(series: Series, curve: Array, spread: float) -> str:
    """How well one series is fitted."""
    points = "points" if series.period_starts is None else "periods"
    text = f"{series.expression}: {len(series.times):,} {points}, fitted by {LIKELIHOOD_NAMES[series.likelihood]}"
    if series.likelihood == "negative_binomial":
        text += f" (dispersion {number(spread)})"
    text += f". The relative RMS error is {series.error(curve):.2%}."
    if series.left_out:
        text += f" It leaves out {counted(series.left_out, 'row')} (empty, unusable or outside the horizon)."
    return text
