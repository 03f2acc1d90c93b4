"""The presentation of advice: one page to hand over at a review."""

from dataclasses import asdict

import numpy as np

from policyopt.files.results import Summary, dated, summarise, tables_of
from policyopt.problem.arrays import Array
from policyopt.problem.controls.channels import Channel
from policyopt.problem.controls.pieces import pieces_of
from policyopt.problem.controls.policy import Policy, sample, simplified, since, until
from policyopt.report.blocks import Block, Brief
from policyopt.report.brief import (
    brief_of,
    called,
    date_of,
    main_limit,
    measures_in_words,
    misfit_alert,
    reproduction_today,
)
from policyopt.report.caveats import price_list_caveat
from policyopt.report.posterior import INTERVAL, PosteriorSummary, as_keys, chance_in_words, interval_in_words
from policyopt.report.presentation import Presentation, drawing
from policyopt.report.text import UNFINISHED
from policyopt.report.totals import totals_of
from policyopt.report.words import UNUSED, in_use, policy_in_words
from policyopt.simulation.bands import QUANTILES
from policyopt.simulation.run import REPRODUCTION
from policyopt.studies.replanning.advice import Advice
from policyopt.studies.replanning.options import ADVISED
from policyopt.wording import counted, listed, number, rough

NEGLIGIBLE_PIECE = 0.01  # of the time to the next review; a shorter piece of a policy is not mentioned
MOST_PIECES = 3
MOST_SHOWN = 12
RISK_NOTES = (
    '"Unavoidable by then": the constraint would be broken under every later policy that was tried, even with the '
    "strongest measures from the next review on.",
    "With regular reviews, the chance lies between the last two columns. The plan aims at {:g}% or less overall.",
)


def present_advice(advice: Advice) -> Presentation:
    """The advice. Its `policy` is the measures so far, and then the likely course to the horizon."""
    problem, answer, belief = advice.problem, advice.answer, advice.review.posterior
    posterior = PosteriorSummary(advice.names, belief, advice.prior, advice.series)
    state = {name: _at(advice, name) for name in advice.central.graph.states.names}
    measures = _measures(advice)
    summary: Summary = summarise("replan", problem, answer, advice.central.sign) | {
        "today": advice.today,
        "next_review": advice.next_review,
        "chance": advice.chance,
        "belief": posterior.summary,
        "state": {name: as_keys(ends) for name, ends in state.items()},
        "rows_used": {one.name: len(rows) for one, rows in zip(advice.series, advice.review.counts, strict=True)},
        "measures": dict(zip(measures.columns, measures.means(measures.times[[0, -1]])[0].tolist(), strict=True)),
        "chance_broken": {name: asdict(risk) for name, risk in advice.risks.items()},
        REPRODUCTION: None,
    }
    if forecast := advice.forecast:
        summary["options"] = {name: {"chance_broken": one.chance_broken} for name, one in forecast.outlooks.items()}
        summary["ahead"] = forecast.request.end - advice.today
        if REPRODUCTION in forecast.outlooks[ADVISED].quantities:
            summary[REPRODUCTION] = as_keys(reproduction_today(forecast))
    next_table = {"time": measures.times, **dict(zip(measures.columns, measures.values.T, strict=True))}
    tables = tables_of(problem, answer) | {"next": dated(next_table, advice.central.clock), "belief": posterior.table}
    blocks = [
        Block("answer", _verdict(advice)),
        _posterior_block(advice, posterior, state, summary[REPRODUCTION]),
        _risk_block(advice),
        _course_block(advice),
        _totals_block(advice),
        price_list_caveat(problem),
    ]
    lead = "\n".join(_lead(advice, measures))
    draw = drawing("advice", advice)
    return Presentation(problem, summary, tables, lead, blocks, draw, prints_lead=True, brief=_brief(advice))


def _brief(advice: Advice) -> Brief:
    problem, policy = advice.central, advice.answer.run.policy
    today, review = date_of(problem, advice.today), date_of(problem, advice.next_review)
    if advice.forecast is None:
        why = "No reliable advice can be given" if advice.answer.status == "failed" else "No outlook can be given"
        return Brief(today, [f"{why}. The full report has the details."])
    alerts = [misfit_alert("this advice")] if advice.review.misfits else []
    if advice.answer.status == "infeasible":
        alerts.append(
            f"No plan was found that stays within the limits with a chance of {100 * advice.chance:g}%. "
            "The advice is the one that exceeds them least."
        )
    measures = measures_in_words(problem, policy, advice.today, advice.next_review)
    decided = problem.controls.decided(policy)
    if decided and not advice.today:
        told = (f"{called(problem, name, 'a choice')} at {rough(value)}" for name, value in decided.items())
        measures = [*measures, f"Decide now, for the whole period: {listed(told)}."]
    lines = measures or ["No measures."]
    if rule := main_limit(advice.forecast):
        limit = called(problem, rule.name, "the limit")
        risk = advice.risks[rule.name]
        lines.append(
            f"This commits you only until the review. The chance that {limit} is broken whatever is done from then on "
            f"is {chance_in_words(risk.past_saving)}. The table shows what happens if no option is ever reviewed."
        )
    action = Block("answer", lines, f"What to do, from {today} until the next review on {review}")
    return brief_of(advice.forecast, alerts, action, "the advice")


def _at(advice: Advice, name: str) -> Array:
    """The `INTERVAL` of a compartment today."""
    fan = advice.fans[name]
    return fan.bands[[QUANTILES.index(share) for share in INTERVAL], np.abs(fan.times - advice.today).argmin()]


def _measures(advice: Advice) -> Policy:
    """The policy from today to the next review."""
    policy = advice.answer.run.policy
    paths = {
        name: simplified(until(since(policy.path(name), advice.today), advice.next_review)) for name in policy.columns
    }
    joined = Policy.joined(paths, advice.next_review)
    kept = joined.times >= advice.today
    return Policy(joined.times[kept], joined.values[kept], joined.columns)


def _lead(advice: Advice, measures: Policy) -> list[str]:
    if advice.answer.status == "failed":
        return ["No reliable advice can be given."]
    clock = advice.central.clock
    lines = []
    if advice.review.misfits:
        lines.append(f"The model no longer fits the data, so do not rely on this advice: {advice.review.misfits[0]}.")
    channels = advice.central.controls.channels
    timed = [one for one in channels if one.shape.timed]
    used = [one for one in timed if in_use(one, measures.path(one.column)[1]).any()]
    steps = [f"{advice.central.labels(one.column)} {_levels(advice, one, measures)}" for one in used[:MOST_SHOWN]]
    if len(used) > MOST_SHOWN:
        steps.append(f"and {len(used) - MOST_SHOWN} more, as in next.csv")
    if 0 < len(used) < len(timed):
        steps.append("the rest as normal")
    span = f"From {clock.moment(advice.today)} until the next review, {clock.when(advice.next_review)}"
    if timed:
        lines.append(f"{span}: {'; '.join(steps) or 'no measures'}.")
    if decided := advice.central.controls.decided(measures):
        values = listed(
            f"{advice.central.labels(name)} at {number(value)}" for name, value in list(decided.items())[:MOST_SHOWN]
        )
        more = ", and the others as in next.csv" if len(decided) > MOST_SHOWN else ""
        lines.append(f"{'Already decided' if advice.today else 'To decide now'}, for the whole run: {values}{more}.")
    if advice.answer.status == "infeasible":
        lines.append(advice.answer.reason)
    return lines


def _levels(advice: Advice, channel: Channel, measures: Policy) -> str:
    """One channel's levels until the next review, in words."""
    path = simplified(measures.path(channel.column))
    tiers = channel.tiered.tiers if channel.tiered else {}
    tolerance = UNUSED * channel.span

    def level(value: float) -> str:
        return next((f'"{name}"' for name, own in tiers.items() if own == value), rough(value))

    span = advice.next_review - advice.today
    pieces = [one for one in pieces_of(path, advice.today, advice.next_review) if one.length > NEGLIGIBLE_PIECE * span]
    first, last = path[1][[0, -1]]
    if np.ptp(path[1]) <= tolerance:
        return f"at {level(first)}"
    if len(path[0]) == 2:
        return f"moving steadily from {level(first)} to {level(last)}"
    if 0 < len(pieces) <= MOST_PIECES and all(
        abs(sample(path, one.begin)[0] - one.level) <= tolerance for one in pieces
    ):
        later = [f", from {advice.central.clock.moment(one.begin)} at {level(one.level)}" for one in pieces[1:]]
        return f"at {level(pieces[0].level)}{''.join(later)}"
    return f"between {level(path[1].min())} and {level(path[1].max())}, as in next.csv"


def _held(advice: Advice) -> list[str]:
    """A line for each control that cannot change today, since today lies between its own decision times."""
    lines = []
    for name, (channel, *_) in advice.central.controls.measures().items():
        free = channel.free
        if free and not (free.refines or free.linear) and np.abs(free.edges - advice.today).min() > 1e-9 * free.every:
            until_then = advice.central.clock.moment(free.edges[np.searchsorted(free.edges, advice.today)])
            grid = f"its `every`, {free.every:g}," + (" after its `offset`," if free.offset else "")
            lines.append(f"{name} changes only at multiples of {grid} so it stays as it is until {until_then}.")
    return lines


def _verdict(advice: Advice) -> list[str]:
    answer, clock = advice.answer, advice.central.clock
    if answer.verified:
        lines = ["The simulator confirms the likely course. The chances come from the faster compiled integrator."]
    else:
        lines = [f"{answer.status.capitalize()}: not a verified answer. {answer.reason}"]
    for one, rows in zip(advice.series, advice.review.counts, strict=True):
        if len(rows):
            late = f" Later rows are not used, because of its reporting delay of {one.delay:g}." if one.delay else ""
            last = clock.moment(one.times[len(rows) - 1])
            lines.append(
                f"It is based on {counted(len(rows), 'row')} of {advice.central.labels(one.name)}, up to {last}.{late}"
            )
    return lines + _held(advice)


def _posterior_block(
    advice: Advice, posterior: PosteriorSummary, state: dict[str, Array], reproduction: dict[str, float] | None
) -> Block:
    """The parameters and today's state. A compartment is labelled as one, since R may mean the recovered."""
    labels = advice.central.labels
    rows = list(posterior.rows)
    if reproduction:
        ends = np.array(list(reproduction.values()))
        rows.append(["The reproduction number today", f"{ends[1]:.2f}", f"{ends[0]:.2f} to {ends[2]:.2f}", ""])
    for name, ends in state.items():
        kind = "In compartment" if name in advice.central.graph.states.index else "The state"
        rows.append([f"{labels.texts.get(name, f'{kind} {name}')} today", number(ends[1]), interval_in_words(ends), ""])
    return Block("answer", heading="Estimates from the data so far", rows=rows)


def _risk_block(advice: Advice) -> Block:
    if not advice.risks:
        return Block("answer")
    rows = [["", "By the next review", "Unavoidable by then", "If never reviewed"]]
    for name, risk in advice.risks.items():
        rows.append([name, *map(chance_in_words, (risk.by_next_review, risk.past_saving, risk.if_never_reviewed))])
    lines = [note.format(100 * (1 - advice.chance)) for note in RISK_NOTES]
    margins = advice.answer.run.margins
    if past := [
        name for name, one in margins.items() if not one.met and one.time is not None and one.time <= advice.today
    ]:
        lines.append(f"Already broken before today, by the central estimate: {listed(past)}.")
    return Block("answer", lines, "The chance of breaking each constraint, from today on", rows)


def _course_block(advice: Advice) -> Block:
    problem = advice.central
    policy = advice.answer.run.policy
    future = policy.after(problem.controls.no_intervention(), advice.today)
    paths = {one.column: (future if one.shape.timed else policy).path(one.column) for one in problem.controls.channels}
    lines = policy_in_words(problem.controls, Policy.joined(paths, problem.horizon), problem.clock)
    found = advice.review.plan.scenarios
    if found is not None and (told := found.told_apart.min()) < problem.horizon:
        lines.append(f"New data may change this plan from {problem.clock.moment(told)}.")
    if advice.is_unfinished:
        lines.append(UNFINISHED)
    return Block("policy", lines, "The likely course from today, if the central estimate is right")


def _totals_block(advice: Advice) -> Block:
    ours, idle = (totals_of(advice.central, run) for run in (advice.answer.run, advice.answer.baseline))
    rows = [["The whole run, by the central estimate", "The likely course", "No more measures"]]
    for own, other in zip(ours, idle, strict=True):
        rows.append([own.label, number(own.value, own.currency), number(other.value, own.currency)])
    return Block("costs", rows=rows)
