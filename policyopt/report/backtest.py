"""The presentation of a back-test."""

from collections import Counter
from dataclasses import asdict

import numpy as np

from policyopt.files.results import Columns, Summary
from policyopt.inference.scores import at_level, interval_holds, on_log_scale, weighted_interval_score
from policyopt.notices import Notice
from policyopt.problem.arrays import Flags
from policyopt.problem.clock import Clock
from policyopt.report.blocks import Block
from policyopt.report.caveats import STOPPED
from policyopt.report.hub import Output, dates_of, joined, model_output
from policyopt.report.presentation import Presentation, drawing
from policyopt.studies.forecasting.backtest import Backtest, Foretold
from policyopt.studies.forecasting.request import COMMAND, NO_CHANGE
from policyopt.wording import counted, number

MEASURES = ("wis", "log_wis", "held_50", "held_95")
HORIZONS_TOLD = 4
SCORES_NOTE = (
    "The score is the weighted interval score, and less is better. The baseline says that each series stays where it "
    "is, and a ratio under 1 beats it. The log scale weighs small counts like large ones."
)


def present_backtest(backtest: Backtest) -> Presentation:
    """A back-test. Its summary has each series' mean scores."""
    problem = backtest.problem
    clock = problem.definition.clock
    foretold = backtest.foretold()
    lost = {today: kept.summary["reason"] for today, kept in backtest.results.items() if not kept.summary["verified"]}
    scores = joined([_scores(one, clock) for one in foretold])
    targets = list(dict.fromkeys(scores.get("target", np.empty(0)).tolist()))
    means = {target: _means(scores, scores["target"] == target) for target in targets}
    summary: Summary = {
        "command": COMMAND,
        "problem": problem.name,
        "title": problem.title,
        "status": "interrupted" if backtest.stopped else "failed" if lost else "simulated",
        "verified": not (lost or backtest.stopped),
        "forecasts": len(backtest.results) - len(lost),
        "withheld": len(lost),
        "ahead": backtest.ahead,
        "scores": means,
        "warnings": list(map(asdict, [*backtest.warnings, *_misfits(backtest)])),
    }
    made = (
        f"{summary['forecasts']:,} of {counted(backtest.asked, 'forecast')} made, each from the rows known by its date."
    )
    failures = [f"From {clock.moment(today)}: {reason}" for today, reason in lost.items()]
    blocks = [Block("answer", [made, *([STOPPED] if backtest.stopped else [])])]
    blocks += [_block(scores, target) for target in targets]
    blocks += [
        Block("answer", [SCORES_NOTE] if targets else []),
        Block("answer", failures, "Withheld, and left out of every score"),
    ]
    outputs = (Output(one.today, NO_CHANGE, one.target, one.times, one.horizons, one.quantiles) for one in foretold)
    tables = {"scores": scores if targets else {}, "forecast": model_output(outputs, clock, with_today=True)}
    lead = "\n".join(_sentence(*pair) for pair in means.items()) or "No row has yet come to score a forecast against."
    draw = drawing("backtest", backtest, foretold)
    return Presentation(problem, summary, tables, lead, blocks, draw, backtest.store, prints_lead=True)


def _scores(one: Foretold, clock: Clock) -> Columns:
    """The rows of `scores.csv` for what has come."""
    kept = ~np.isnan(one.observed)
    observed, count = one.observed[kept], int(kept.sum())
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
    scored = (
        f"score {ratio} times the flat baseline, where less is better" if ratio else f"score {number(means['wis'])}"
    )
    return f"The forecasts of {target} {scored}. Their 95% intervals held {means['held_95']:.0%} of the time."


def _block(scores: Columns, target: str) -> Block:
    own = scores["target"] == target
    horizons = np.unique(scores["horizon"][own])
    parts = {
        str(one): own & (scores["horizon"] == one)
        for one in horizons[::-1][:: -(-len(horizons) // HORIZONS_TOLD)][::-1]
    }
    rows = [["Rows ahead", "Score", "Against the baseline", "On the log scale", "50% held", "95% held"]]
    for label, kept in (parts | {"All": own}).items():
        means = _means(scores, kept)
        ratios = [_ratio(means[name]) for name in ("relative_wis", "relative_log_wis")]
        rows.append([label, number(means["wis"]), *ratios, f"{means['held_50']:.0%}", f"{means['held_95']:.0%}"])
    return Block("answer", heading=target, rows=rows)


def _misfits(backtest: Backtest) -> list[Notice]:
    """The warning that some of the forecasts did not fit their own data."""
    codes = Counter(one["code"] for kept in backtest.results.values() for one in kept.summary.get("warnings", []))
    count = codes["model-misfit"]
    message = f"In {count:,} of the forecasts, the model did not fit the rows so far. They are scored all the same."
    return [Notice("model-misfit", message)] if count else []
