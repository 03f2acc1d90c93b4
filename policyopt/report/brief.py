"""The brief: one page, for a reader who has never seen the model. It has no symbol and no word of method."""

import re

import numpy as np

from policyopt.inference.scores import at_level
from policyopt.problem.arrays import Array
from policyopt.problem.constraints import Constraint
from policyopt.problem.controls.channels import Channel
from policyopt.problem.controls.policy import Policy
from policyopt.problem.definition import Definition
from policyopt.problem.dynamics.transmission import REPRODUCTION
from policyopt.report.blocks import Block, Brief
from policyopt.report.posterior import INTERVAL, chance_in_words
from policyopt.report.words import in_use, labels_in_words
from policyopt.studies.forecasting.forecast import Forecast
from policyopt.studies.replanning.curves import limited
from policyopt.wording import capitalised, listed, number, rough

MOST_OPTIONS, MOST_MEASURES, MOST_SERIES = 5, 4, 2
LONGEST_NAME, LONGEST_LINE = 48, 230  # characters, with which the page cannot run over
LEAST_CORRELATION = 0.2  # between the next counts and the risk, to say which way a surprise would point
SYMBOL = re.compile(r".{1,2}|.*\d.*|(alpha|beta|gamma|delta|epsilon|theta|kappa|lambda|rho|sigma|tau|phi|omega)(_.*)?")


def cut(text: str, longest: int) -> str:
    """Text that is no longer than this."""
    return text if len(text) <= longest else text[: longest - 1].rstrip() + "…"


def called(problem: Definition, name: str, otherwise: str) -> str:
    """A name's label, or the name itself if it is a word and not a symbol."""
    if problem.labels(name) == name and (SYMBOL.fullmatch(name) or not name.partition("[")[0].isidentifier()):
        return otherwise
    return cut(problem.labels.in_words(name), LONGEST_NAME)


def date_of(problem: Definition, time: float) -> str:
    """The date of a time, if the problem has dates."""
    clock = problem.clock
    return f"{clock.date(time).day} {clock.date(time):%B %Y}" if clock.start else clock.moment(time)


def main_limit(forecast: Forecast) -> Constraint | None:
    """The constraint over time that is likeliest to be broken under any option."""
    outlooks = forecast.outlooks.values()
    rules = limited(forecast.request.problem.graph)
    return max(rules, key=lambda rule: max(one.chance_broken[rule.name] for one in outlooks), default=None)


def _is_ceiling(rule: Constraint) -> bool:
    sign, _ = rule.sides[0]
    return sign > 0


def quantity_name(problem: Definition, rule: Constraint) -> str:
    """What a constraint limits, in words."""
    otherwise = f"demand on {called(problem, rule.name, 'the limit')}" if _is_ceiling(rule) else "the level"
    return called(problem, rule.quantity_text, otherwise)


def series_name(forecast: Forecast, place: int) -> str:
    """What one of the series counts, in words."""
    return called(forecast.request.problem, forecast.series[place].name, f"series {place + 1}" if place else "reports")


def brief_of(forecast: Forecast, alerts: list[str], action: Block, outcome: str) -> Brief:
    """The brief of a forecast whose first option is the one in question. `outcome` is what the news could change."""
    blocks = [_standing(forecast), action, _options(forecast), _news(forecast, outcome)]
    blocks = [Block("answer", [cut(line, LONGEST_LINE) for line in one.lines], one.heading, one.rows) for one in blocks]
    return Brief(date_of(forecast.request.problem, forecast.request.today), alerts, blocks)


def misfit_alert(what: str) -> str:
    """The alert that opens the brief when the model does not fit the data."""
    return (
        f"The model does not fit the latest figures, so do not rely on {what}. Ask for the model to be revised first."
    )


def measures_in_words(problem: Definition, policy: Policy, begin: float, end: float) -> list[str]:
    """A line for the mean level of each measure that is in use between two times, or was just before."""
    before = policy.at(begin, "left")[0] if begin else problem.controls.at_start()
    levels = policy.means(np.array([begin, end]))[0]
    lines = []
    for count, (name, channels) in enumerate(problem.controls.measures().items()):
        alike: dict[str, list[str]] = {}
        for one in channels:
            now, earlier = (own[policy.columns.index(one.column)] for own in (levels, before))
            if in_use(one, np.array([now, earlier])).any():
                strength, was = _strength(one, now), _strength(one, earlier)
                change = "as now" if strength == was else f"at present: {was}"
                alike.setdefault(f"{strength} ({change})", []).append(one.band)
        title = called(problem, name, channels[0].phrase or (f"measure {count + 1}" if count else "measures"))
        for words, bands in alike.items():
            whom = f", {cut(labels_in_words(bands, channels), LONGEST_NAME)}" if channels[0].band else ""
            lines.append(f"{capitalised(title)}{whom}: {words}.")
    if len(lines) > MOST_MEASURES:
        return [*lines[: MOST_MEASURES - 1], f"The full report has {len(lines) - MOST_MEASURES + 1} more."]
    return lines


def _strength(channel: Channel, level: float) -> str:
    tiers = channel.tiered.tiers if channel.tiered else {}
    if tier := next((name for name, own in tiers.items() if abs(own - level) <= 1e-9 * channel.span), ""):
        return f'"{cut(tier, LONGEST_NAME)}"'
    if not in_use(channel, np.array(level)):
        return "none"
    full = channel.bounds.high if level > channel.normal else channel.bounds.low
    share = (level - channel.normal) / ((full - channel.normal) or np.inf)
    return f"{rough(level, figures=2)}, " + ("full strength" if share > 0.995 else f"{share:.0%} of full strength")


def _range(values: Array) -> str:
    """The middle of some `LEVELS`, with their `INTERVAL`."""
    low, middle, high = (rough(float(at_level(values, share)), figures=2) for share in INTERVAL)
    return f"{middle} ({low} to {high})"


def _trend(chance_growing: float) -> str:
    if abs(chance_growing - 0.5) < 0.2:
        return "may be growing or shrinking"
    direction = "growing" if chance_growing >= 0.5 else "shrinking"
    return f"is {direction}" if max(chance_growing, 1 - chance_growing) >= 0.95 else f"is probably {direction}"


def _standing(forecast: Forecast) -> Block:
    problem, today = forecast.request.problem, forecast.request.today
    outlook = next(iter(forecast.outlooks.values()))
    lines = []
    if outlook.chance_growing is not None:
        low, middle, high = reproduction_today(forecast)
        chance = outlook.chance_growing
        lines.append(
            f"The epidemic {_trend(chance)}. Each case leads to about {middle:.2f} more: this is R, the reproduction "
            f"number ({low:.2f} to {high:.2f}). The chance that R is above 1 is {chance_in_words(chance)}."
        )
    for place, (one, values) in enumerate(list(zip(forecast.series, forecast.values, strict=True))[:MOST_SERIES]):
        if len(values):
            when = date_of(problem, one.times[len(values) - 1])
            lines.append(f"The latest figure for {series_name(forecast, place)} is {number(values[-1])}, for {when}.")
    if rule := main_limit(forecast):
        own = outlook.quantities[f"constraints.{rule.name}"]
        now = int(np.abs(own.times - today).argmin())
        limit = number(forecast.limits[f"constraints.{rule.name}"][now])
        what = capitalised(quantity_name(problem, rule))
        lines.append(f"{what}: about {_range(own.values[:, now])} today. The limit is {limit}.")
    return Block("answer", lines, "Where things stand")


def reproduction_today(forecast: Forecast) -> Array:
    """The `INTERVAL` of the reproduction number, under the measures so far. The forecast must have one."""
    own = next(iter(forecast.outlooks.values())).quantities[REPRODUCTION]
    return np.array(
        [at_level(own.values, share)[np.abs(own.times - forecast.request.today).argmin()] for share in INTERVAL]
    )


def _options(forecast: Forecast) -> Block:
    problem, end = forecast.request.problem, forecast.request.end
    rule = main_limit(forecast)
    times = forecast.series[0].times
    has_rows = len(times) > len(forecast.values[0])
    header = ["", *([f"{capitalised(series_name(forecast, 0))}, {date_of(problem, times[-1])}"] if has_rows else [])]
    if rule:
        is_ceiling = _is_ceiling(rule)
        header.append(f"{capitalised(quantity_name(problem, rule))}, at its {'highest' if is_ceiling else 'lowest'}")
        header.append(f"Chance of going {'over' if is_ceiling else 'under'} {called(problem, rule.name, 'the limit')}")
    # An option may end low only because its wave is over by then.
    shows_peak = not rule and times[-1] > forecast.request.today and len(forecast.outlooks) > 1
    if shows_peak:
        header.append(f"{capitalised(series_name(forecast, 0))}, at the peak")
    rows = [header]
    for name, outlook in list(forecast.outlooks.items())[:MOST_OPTIONS]:
        row = [capitalised(cut(name, LONGEST_NAME)), *([_range(outlook.series[0].values[:, -1])] if has_rows else [])]
        if rule:
            row += [_range(outlook.worst[rule.name]), chance_in_words(outlook.chance_broken[rule.name])]
        if shows_peak:
            row.append(_range(outlook.highest[0]))
        rows.append(row)
    lines = []
    if (more := len(forecast.outlooks) - MOST_OPTIONS) > 0:
        lines.append(f"The full report has {more} more.")
    chances = next(iter(forecast.outlooks.values())).chance_broken
    others = [one.name for one in limited(problem.graph) if one is not rule and chances[one.name] >= 0.01]
    if others:
        told = (f"{called(problem, name, 'another limit')} ({chance_in_words(chances[name])})" for name in others)
        lines.append(f"The first option may also break {listed(told)}.")
    return Block("answer", lines, f"What each option is likely to bring by {date_of(problem, end)}", rows)


def _news(forecast: Forecast, outcome: str) -> Block:
    problem = forecast.request.problem
    lines = []
    for place, news in enumerate(next(iter(forecast.outlooks.values())).news[:MOST_SERIES]):
        if news is None:
            continue
        low, high = (rough(float(at_level(news.values, share)), figures=2) for share in INTERVAL[::2])
        figures = "The next figure" if news.rows == 1 else f"The average of the next {news.rows} figures"
        due = date_of(problem, news.by)
        line = f"{figures} for {series_name(forecast, place)}, due by {due}, should be {low} to {high}."
        if abs(news.correlation) < LEAST_CORRELATION:
            lines.append(f"{line} If it is not, {outcome} should be worked out again.")
        else:
            worse, better = ("higher", "lower") if news.correlation > 0 else ("lower", "higher")
            lines.append(f"{line} If it is {worse}, more may need to be done; if {better}, less may be enough.")
    allowed = (
        "Gradual changes in how the disease spreads are allowed for, but not"
        if problem.drifts
        else "No allowance is made for"
    )
    lines.append(
        f"{allowed} a sudden change that the model does not state, such as a new variant or a change in reporting."
    )
    return Block("answer", lines, f"What would change {outcome}")
