"""Read the date of a forecast or of advice, and the measures taken until then."""

import datetime
import math
from collections.abc import Iterable
from dataclasses import replace
from numbers import Real

from policyopt.errors import InputError
from policyopt.files.policies import read_given
from policyopt.files.sources import table_notices
from policyopt.integrators import is_continuous
from policyopt.notices import Notice
from policyopt.problem.clock import DAYS_IN
from policyopt.problem.controls.policy import Policy, until
from policyopt.problem.definition import Definition

MOST_IN_A_RANGE = 100_000  # dates that are worked out, which is far more than a back-test takes
CONTINUED_RUN = "a continued run cannot be used, because its past is fixed; state the whole run, and give the past with"


def _as_given(today: object) -> str:
    """A date or a time, as it was given."""
    return f"{today:g}" if isinstance(today, Real) else str(today)


def time_of(today: object, problem: Definition, command: str, key: str = "today") -> float:
    """A date or a time, as a time since the start. Errors name the `command` and its argument `key`."""
    clock = problem.clock
    if isinstance(today, str):
        today = _parsed(today.strip())
    if isinstance(today, datetime.date):
        if clock.start is None:
            raise InputError("is a date, so the problem needs a start_date; or give a time, such as 30", key, command)
        days = float(today.toordinal() - clock.start.toordinal())
        if isinstance(today, datetime.datetime) and DAYS_IN[clock.unit] < 1:
            days += (today.hour * 3_600 + today.minute * 60 + today.second) / 86_400
        time = round(days / DAYS_IN[clock.unit], 9)
    elif isinstance(today, Real) and not isinstance(today, bool) and math.isfinite(today):
        time = float(today)
    else:
        raise InputError(f"must be a date such as 2020-04-20, or a time such as 30; got {today!r:.80}", key, command)
    if time < 0:
        raise InputError(f"must not be before the start, {clock.moment(0)}; got {_as_given(today)}", key, command)
    if time % 1 and not is_continuous(problem.graph):
        raise InputError(
            f"must be a whole number, because the model moves in whole days; got {_as_given(today)}", key, command
        )
    return time


def time_in_run(today: object, problem: Definition, command: str, key: str = "today") -> float:
    """A date or a time, as a time that must lie within the run."""
    time = time_of(today, problem, command, key)
    if time >= problem.horizon:
        horizon = problem.clock.moment(problem.horizon)
        raise InputError(f"must be before the horizon, {horizon}; got {_as_given(today)}", key, command)
    if time < problem.begin:
        begin = problem.clock.moment(problem.begin)
        raise InputError(f"must not be before the continued run begins, {begin}; got {_as_given(today)}", key, command)
    return time


def times_of(today: object, step: float | None, problem: Definition) -> float | list[float]:
    """The time of one forecast, or the rising times of a back-test, which is given as a list or as "FIRST:LAST"."""
    ends = range_in(today) if isinstance(today, str) else None
    if step is not None and ends is None:
        raise InputError('goes only with a range of dates, as in --today "FIRST:LAST"', "step", "forecast")
    if ends is None:
        if isinstance(today, str) or not isinstance(today, Iterable):
            return time_of(today, problem, "forecast")
        return sorted({time_of(one, problem, "forecast") for one in today})
    first, last = (time_of(end, problem, "forecast") for end in ends)
    if last < first:
        raise InputError(f'must have the earlier date first; got "{today}"', "today", "forecast")
    step = step or (7.0 if problem.clock.unit == "day" else 1.0)
    count = min(math.floor((last - first) / step + 1e-9) + 1, MOST_IN_A_RANGE)
    return [time_of(round(first + k * step, 9), problem, "forecast") for k in range(count)]


def range_in(text: str) -> tuple[str, str] | None:
    """The two ends of "FIRST:LAST". None for one date or time, which may have colons of its own."""
    if not isinstance(_parsed(text.strip()), str) or ":" not in text:
        return None
    splits = [(text[:place].strip(), text[place + 1 :].strip()) for place, mark in enumerate(text) if mark == ":"]
    return next((ends for ends in splits if not any(isinstance(_parsed(end), str) for end in ends)), splits[0])


def _parsed(text: str) -> object:
    for read in (float, datetime.date.fromisoformat, datetime.datetime.fromisoformat):
        try:
            return read(text)
        except ValueError:
            continue
    return text


def so_far(problem: Definition, policy: object, today: float) -> tuple[Policy, list[Notice]]:
    """The measures until today, with today's levels held from then on, and the warnings from reading them."""
    controls, clock = problem.controls, problem.clock
    if policy is None:
        return _held(controls.fixed(), today, problem.horizon), []
    table = read_given(policy, clock)[0]
    if (end := float(table.policy.times[-1])) < today - 1e-9 * problem.horizon:
        message = f"the policy stops {clock.when(end)}, short of today, {clock.moment(today)}; add a row for today"
        raise InputError(message, table.places[-1], table.source)
    given = controls.given(table)
    return _held(given if today else controls.fixed(), today, problem.horizon), table_notices(table.source, table.notes)


def _held(policy: Policy, today: float, horizon: float) -> Policy:
    """A policy until today, with its levels held from then on. Any feedback rules go on acting."""
    if not today:
        return policy
    paths = {column: until(policy.path(column), today) for column in policy.columns}
    return replace(Policy.joined(paths, horizon), rules=policy.rules)
