"""The presentation of a forecast."""

from collections.abc import Iterator
from dataclasses import asdict, replace

import numpy as np

from policyopt.files.loaded import LoadedProblem
from policyopt.files.results import Columns, Summary, dated, policy_table
from policyopt.inference.scores import at_level
from policyopt.problem.arrays import Array
from policyopt.problem.dynamics.transmission import REPRODUCTION
from policyopt.problem.expressions.values import Kind
from policyopt.report.blocks import Block, Brief, thinned
from policyopt.report.brief import brief_of, date_of, measures_in_words, misfit_alert, reproduction_today
from policyopt.report.hub import Output, joined, model_output
from policyopt.report.posterior import INTERVAL, PosteriorSummary, as_keys, chance_in_words, interval_in_words
from policyopt.report.presentation import Presentation, drawing
from policyopt.studies.forecasting.backtest import horizons_of
from policyopt.studies.forecasting.checks import SHARE, missed
from policyopt.studies.forecasting.forecast import Forecast
from policyopt.studies.forecasting.projection import Quantiles, spacing_of
from policyopt.studies.forecasting.request import COMMAND, NO_CHANGE
from policyopt.wording import counted, listed, number

ROWS_SHOWN, MISSES_SHOWN, SERIES_IN_THE_LEAD = 4, 5, 3


def present_forecast(problem: LoadedProblem, forecast: Forecast) -> Presentation:
    """A forecast. Its `policy` is the measures so far, held from today on."""
    request = forecast.request
    clock = request.problem.clock
    summary: Summary = {
        "command": COMMAND,
        "problem": problem.name,
        "title": problem.title,
        "status": "failed" if forecast.reason else "simulated",
        "verified": not forecast.reason,
        "reason": forecast.reason,
        "today": request.today,
        "ahead": request.end - request.today,
        "time_unit": clock.unit,
        **({"start_date": str(clock.start), "reference_date": str(clock.date(request.today))} if clock.start else {}),
        "rows_used": {one.name: len(rows) for one, rows in zip(forecast.series, forecast.values, strict=True)},
        "warnings": list(map(asdict, forecast.warnings)),
        "method": forecast.method,
    }
    if forecast.reason:
        lead = "No reliable forecast can be given."
        brief = Brief(date_of(request.problem, request.today), [f"{lead} The full report says why."])
        blocks = [Block("answer", [forecast.reason])]
        return Presentation(problem, summary, {}, lead, blocks, lambda _: {}, prints_lead=True, brief=brief)
    posterior = PosteriorSummary(forecast.names, forecast.posterior, forecast.prior, forecast.series)
    usual = forecast.outlooks[NO_CHANGE]
    summary |= {"belief": posterior.summary, REPRODUCTION: None}
    summary["options"] = {name: {"chance_broken": one.chance_broken} for name, one in forecast.outlooks.items()}
    tables = {
        "forecast": model_output(_outputs(forecast), clock),
        "belief": posterior.table,
        "fit": dated(_fit_table(forecast), clock),
    }
    if request.problem.controls.channels:
        tables["policy"] = policy_table(request.policies[NO_CHANGE], clock)
    if REPRODUCTION in usual.quantities:
        past = usual.quantities[REPRODUCTION]
        past = past.only(past.times <= request.today + 1e-9)
        summary[REPRODUCTION] = as_keys(reproduction_today(forecast))
        tables[REPRODUCTION] = dated(
            {"time": past.times} | dict(zip(("low", "median", "high"), _interval(past), strict=True)), clock
        )
    blocks = [Block("answer", _verdict(forecast)), *_series_blocks(forecast), _chances_block(forecast)]
    blocks += [Block("more", heading="Estimates from the data so far", rows=posterior.rows), _misses_block(forecast)]
    lead = "\n".join(_lead(forecast, summary))
    draw = drawing("forecast", forecast)
    return Presentation(problem, summary, tables, lead, blocks, draw, prints_lead=True, brief=_brief(forecast))


def _is_misfit(forecast: Forecast) -> bool:
    return any(notice.code == "model-misfit" for notice in forecast.warnings)


def _brief(forecast: Forecast) -> Brief:
    request = forecast.request
    measures = measures_in_words(request.problem, request.policies[NO_CHANGE], request.today, request.end)
    assumed = "these measures stay as they are" if measures else "no measures are taken"
    lines = [f'This is a forecast, and not advice. Under "no change", {assumed}.']
    alerts = [misfit_alert("this forecast")] if _is_misfit(forecast) else []
    return brief_of(forecast, alerts, Block("answer", lines + measures, "What is being done"), "this forecast")


def _interval(quantiles: Quantiles) -> Array:
    return np.array([at_level(quantiles.values, share) for share in INTERVAL])


def _outputs(forecast: Forecast) -> Iterator[Output]:
    """Each series' rows that are not yet known, and each other target from today on."""
    today = forecast.request.today
    texts = {f"constraints.{rule.name}": rule.quantity_text for rule in forecast.request.problem.graph.constraints}
    for scenario, outlook in forecast.outlooks.items():
        targets = {}
        for one, values, own in zip(forecast.series, forecast.values, outlook.series, strict=True):
            targets[one.name] = own.only(np.arange(len(own.times)) >= len(values)), spacing_of(one)
        for name, own in outlook.quantities.items():
            target = name if texts.get(name, name) in targets else texts.get(name, name)
            targets[target] = own.only(own.times >= today - 1e-9), forecast.spacing
        for target, (own, spacing) in targets.items():
            yield Output(today, scenario, target, own.times, horizons_of(own.times, today, spacing), own.values)


def _fit_table(forecast: Forecast) -> Columns:
    """The columns of `fit.csv`: each row so far, with the band that the model gives it."""
    parts: list[Columns] = []
    for one, values, own in zip(forecast.series, forecast.values, forecast.outlooks[NO_CHANGE].series, strict=True):
        rows = len(values)
        part: Columns = {"time": one.times[:rows], "series": np.full(rows, one.name), "observed": values}
        part |= dict(zip(("low", "median", "high"), _interval(own)[:, :rows], strict=True))
        parts.append(part | {"missed": missed(own, values)})
    return joined(parts)


def _lead(forecast: Forecast, summary: Summary) -> list[str]:
    clock = forecast.request.problem.clock
    usual = forecast.outlooks[NO_CHANGE]
    labels = forecast.request.problem.labels
    lines = []
    if _is_misfit(forecast):
        lines.append("The model does not fit the data, so do not rely on this forecast.")
    if (now := summary[REPRODUCTION]) and usual.chance_growing is not None:
        today = clock.moment(forecast.request.today)
        growing = chance_in_words(usual.chance_growing)
        lines.append(
            f"Today, {today}, the reproduction number is {now['median']:.2f} (90% interval {now['low']:.2f} to "
            f"{now['high']:.2f}). The chance that it is above 1 is {growing}."
        )
    for one, values, own in list(zip(forecast.series, forecast.values, usual.series, strict=True))[:SERIES_IN_THE_LEAD]:
        if len(one.times) > len(values):
            ends = _interval(own)[:, -1]
            expected = f"{labels(one.name)} at {number(ends[1])} {clock.when(one.times[-1])}"
            lines.append(f"With no change, expect {expected} (90% interval {interval_in_words(ends)}).")
    return lines or [f"The series have no row between today and {clock.moment(forecast.request.end)}."]


def _verdict(forecast: Forecast) -> list[str]:
    clock = forecast.request.problem.clock
    belief = forecast.posterior
    checked = ""
    if belief.convergence:
        checked = f"The sampler has converged: {replace(belief.convergence, effective=belief.effective)}. "
    lines = [
        f"{checked}The simulator confirms the runs that it checked. That checks the calculation, and not the model."
    ]
    for one, rows in zip(forecast.series, forecast.values, strict=True):
        name = forecast.request.problem.labels(one.name)
        last = clock.moment(one.times[len(rows) - 1])
        lines.append(f"It is based on {counted(len(rows), 'row')} of {name}, up to {last}.")
    if not forecast.request.problem.drifts:
        lines.append("No parameter drifts, so the forecast allows for no change that the model does not state.")
    return lines


def _series_blocks(forecast: Forecast) -> Iterator[Block]:
    clock = forecast.request.problem.clock
    for place, (one, values) in enumerate(zip(forecast.series, forecast.values, strict=True)):
        coming = range(len(values), len(one.times))
        intervals = [_interval(outlook.series[place]) for outlook in forecast.outlooks.values()]
        rows = [["", *forecast.outlooks]]
        for row in thinned(coming, ROWS_SHOWN):
            cells = [f"{number(ends[1, row])} ({interval_in_words(ends[:, row])})" for ends in intervals]
            rows.append([clock.moment(one.times[row]), *cells])
        yield Block(
            "answer",
            heading=f"{forecast.request.problem.labels(one.name)}: the median, with its 90% interval",
            rows=rows,
        )


def _chances_block(forecast: Forecast) -> Block:
    problem = forecast.request.problem
    rows = [["", *forecast.outlooks]]
    for rule in problem.graph.constraints:
        chances = (outlook.chance_broken[rule.name] for outlook in forecast.outlooks.values())
        rows.append([f"{problem.labels(rule.name)} ({rule.text})", *map(chance_in_words, chances)])
    totals = [rule.name for rule in problem.graph.constraints if rule.kind == Kind.TOTAL]
    lines = (
        [f"These limit a total, which is counted from the start until that date: {listed(totals)}."] if totals else []
    )
    return Block(
        "prices", lines, f"The chance of breaking each constraint by {problem.clock.moment(forecast.request.end)}", rows
    )


def _misses_block(forecast: Forecast) -> Block:
    clock = forecast.request.problem.clock
    lines = []
    for one, values, own in zip(forecast.series, forecast.values, forecast.outlooks[NO_CHANGE].series, strict=True):
        times = one.times[: len(values)][missed(own, values)]
        line = (
            f"{one.name}: {len(times):,} of {counted(len(values), 'row')} outside the {SHARE:.0%} predictive interval"
        )
        latest = ", ".join(map(clock.moment, times[-MISSES_SHOWN:]))
        lines.append(
            f"{line}{', most recently' if len(times) > MISSES_SHOWN else ''}: {latest}." if latest else f"{line}."
        )
    return Block("more", lines, "How well the model fits the data")
