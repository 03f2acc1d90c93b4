"""The presentation of a back-test."""

from collections import Counter
from dataclasses import asdict

import numpy as np

from policyopt.files.results import Columns, Summary
from policyopt.inference.scores import at_level, interval_holds, on_log_scale, weighted_interval_score
from policyopt.notices import Notice
from policyopt.problem.arrays import Flags
from policyopt.problem.clock import Clock
from policyopt.report.blocks import Block, thinned
from policyopt.report.caveats import STOPPED, simulation_status
from policyopt.report.hub import Output, dates_of, joined, model_output
from policyopt.report.presentation import Presentation, drawing
from policyopt.studies.forecasting.backtest import Backtest, SeriesForecast
from policyopt.studies.forecasting.request import COMMAND, NO_CHANGE
from policyopt.wording import counted, number

MEASURES = ("wis", "log_wis", "held_50", "held_95")
HORIZONS_SHOWN = 4
SCORES_NOTE = (
    "The score is the weighted interval score (WIS), and lower is better. The baseline forecasts that each series "
    "stays at its latest value, and a ratio below 1 beats it. On the log scale, errors are relative, so periods with "
    "small counts matter as much as those with large ones. Coverage is the share of observations inside an interval."
)


def present_backtest(backtest: Backtest) -> Presentation:
    """A back-test. Its summary has each series' mean scores."""
    problem = backtest.problem
    clock = problem.definition.clock
    series_forecasts = backtest.series_forecasts()
    lost = {today: kept.summary["reason"] for today, kept in backtest.results.items() if not kept.summary["verified"]}
    scores = joined([_scores(one, clock) for one in series_forecasts])
    targets = list(dict.fromkeys(scores.get("target", np.empty(0)).tolist()))
    means = {target: _means(scores, scores["target"] == target) for target in targets}
    summary: Summary = {
        "command": COMMAND,
        "problem": problem.name,
        "title": problem.title,
        "status": simulation_status(backtest.stopped, bool(lost)),
        "verified": not (lost or backtest.stopped),
        "forecasts": len(backtest.results) - len(lost),
        "withheld": len(lost),
        "ahead": backtest.ahead,
        "scores": means,
        "warnings": list(map(asdict, [*backtest.warnings, *_misfits(backtest)])),
    }
    made = f"{summary['forecasts']:,} of {counted(backtest.asked, 'forecast')} made, each from the data up to its date."
    failures = [f"From {clock.moment(today)}: {reason}" for today, reason in lost.items()]
    blocks = [Block("answer", [made, *([STOPPED] if backtest.stopped else [])])]
    blocks += [_block(scores, target) for target in targets]
    blocks += [
        Block("answer", [SCORES_NOTE] if targets else []),
        Block("answer", failures, "Withheld, and left out of every score"),
    ]
    outputs = (
        Output(one.today, NO_CHANGE, one.target, one.times, one.horizons, one.quantiles) for one in series_forecasts
    )
    tables = {"scores": scores if targets else {}, "forecast": model_output(outputs, clock, with_today=True)}
    lead = (
        "\n".join(_sentence(*pair) for pair in means.items()) or "There are no later observations yet to score against."
    )
    draw = drawing("backtest", backtest, series_forecasts)
    return Presentation(problem, summary, tables, lead, blocks, draw, backtest.store, prints_lead=True)


def _scores(one: SeriesForecast, clock: Clock) -> Columns:
    """The rows of `scores.csv` for the times that have since been observed."""
    kept = ~np.isnan(one.observed)
    observed = one.observed[kept]
    count = int(kept.sum())
    table: Columns = {"today": np.full(count, one.today), "target": np.full(count, one.target)}
    table |= {"horizon": one.horizons[kept].astype(int), "time": one.times[kept]}
    if clock.start is not None:
        table |= {"reference_date": dates_of(table["today"], clock), "target_end_date": dates_of(table["time"], clock)}
    table |= {"observed": observed, "median": at_level(one.quantiles, 0.5)[kept]}
    for prefix, quantiles in (("", one.quantiles[:, kept]), ("baseline_", one.baseline[:, kept])):
        relative = weighted_interval_score(on_log_scale(quantiles), on_log_scale(observed))
        figures = [weighted_interval_score(quantiles, observed), np.where(observed < 0, np.nan, relative)]
        held = [interval_holds(quantiles, observed, share) for share in (0.5, 0.95)]
        table |= {prefix + name: column for name, column in zip(MEASURES, [*figures, *held], strict=True)}
    return table


def _means(scores: Columns, rows: Flags) -> dict[str, float]:
    found = {
        prefix + name: float(scores[prefix + name][rows].mean()) for prefix in ("", "baseline_") for name in MEASURES
    }
    ratios = {f"relative_{name}": found[name] / (found[f"baseline_{name}"] or np.nan) for name in MEASURES[:2]}
    return {"rows": int(rows.sum())} | found | ratios


def _ratio(value: float) -> str:
    return f"{value:.2f}" if np.isfinite(value) else ""


def _sentence(target: str, means: dict[str, float]) -> str:
    ratio = _ratio(means["relative_wis"])
    scored = f"score {ratio} times the flat baseline (lower is better)" if ratio else f"score {number(means['wis'])}"
    return (
        f"The forecasts of {target} {scored}. Their 95% intervals contain {means['held_95']:.0%} of what was observed."
    )


def _block(scores: Columns, target: str) -> Block:
    own = scores["target"] == target
    horizons = np.unique(scores["horizon"][own])
    parts = {str(one): own & (scores["horizon"] == one) for one in thinned(horizons.tolist(), HORIZONS_SHOWN)}
    rows = [["Steps ahead", "Score", "Ratio to baseline", "On the log scale", "50% coverage", "95% coverage"]]
    for label, kept in (parts | {"All": own}).items():
        means = _means(scores, kept)
        ratios = [_ratio(means[name]) for name in ("relative_wis", "relative_log_wis")]
        rows.append([label, number(means["wis"]), *ratios, f"{means['held_50']:.0%}", f"{means['held_95']:.0%}"])
    return Block("answer", heading=target, rows=rows)


def _misfits(backtest: Backtest) -> list[Notice]:
    """The warning that some of the forecasts did not fit their own data."""
    codes = Counter(one["code"] for kept in backtest.results.values() for one in kept.summary.get("warnings", []))
    count = codes["model-misfit"]
    message = f"In {count:,} of the forecasts, the model did not fit the data so far. They are still scored."
    return [Notice("model-misfit", message)] if count else []
