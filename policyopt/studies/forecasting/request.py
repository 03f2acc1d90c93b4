"""What a forecast is asked for, checked: today, how far ahead, the measures so far, and the options."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from policyopt.errors import InputError
from policyopt.files.policies import read_given
from policyopt.files.sources import table_notices
from policyopt.integrators import is_continuous
from policyopt.notices import Notice
from policyopt.problem.controls.policy import Policy
from policyopt.problem.definition import Definition, define
from policyopt.problem.observed import observed_sections
from policyopt.problem.section import Section
from policyopt.studies.observing import NO_SERIES, Observing
from policyopt.studies.today import CONTINUED_RUN, so_far

COMMAND = "forecast"
NO_CHANGE = "no change"
USUAL_AHEAD = 28.0


@dataclass(frozen=True, eq=False)
class Request:
    """One forecast. Its problem's horizon is no earlier than its end."""

    problem: Definition
    today: float
    end: float
    policies: dict[str, Policy]  # that of no change first
    seed: int
    warnings: list[Notice]

    def observing(self) -> Observing:
        """Its series: those of `[observed]` and `[replan]` or, if there are none, those of `[fit]`."""
        top = Section(self.problem.document)
        sections = observed_sections(top, "replan") or observed_sections(top)
        if not sections:
            raise InputError(f"{NO_SERIES} and a `source`", "observed")
        found = Observing(self.problem, sections, self.today)
        found.refuse_structural("a forecast")
        return found


def request_of(
    problem: Definition, today: float, ahead: float | None, policy: object, options: Mapping[str, object], seed: int
) -> Request:
    """The request with these arguments. Each policy is a path or a DataFrame."""
    if problem.controls.ends_freely:
        raise InputError("a forecast needs one horizon, and not a range; set it to a number", "horizon")
    if problem.begin:
        raise InputError(f"{CONTINUED_RUN} --policy", "start.continue")
    end = rounded_end(problem, today + (USUAL_AHEAD if ahead is None else ahead))
    if end > problem.horizon:
        problem = define(problem.document | {"horizon": end})
    past, warnings = so_far(problem, policy, today)
    policies = {NO_CHANGE: past}
    for name, given in options.items():
        if not isinstance(name, str) or not name.strip() or name == NO_CHANGE:
            raise InputError(f'each option needs a name other than "{NO_CHANGE}"; got {name!r}', "options", COMMAND)
        policies[name] = _option(problem, past, today, name, given, warnings)
    return Request(problem, today, end, policies, seed, warnings)


def rounded_end(problem: Definition, end: float) -> float:
    """The end of a forecast, rounded up if the problem counts in whole days."""
    if problem.graph.has_ledger or not is_continuous(problem.graph):
        return float(math.ceil(end - 1e-9))
    return end


def _option(
    problem: Definition, past: Policy, today: float, name: str, given: object, warnings: list[Notice]
) -> Policy:
    """An option takes over today, or with its first row if that is later. Any earlier rows must be what was done."""
    clock, controls = problem.clock, problem.controls
    table = read_given(given, clock, may_start_late=True)[0]
    warnings += table_notices(table.source, table.notes)
    policy = controls.given(table)
    edges = np.unique(np.clip([table.begin, today, *policy.times, *past.times], min(table.begin, today), today))
    edges = edges[np.append(True, np.diff(edges) > 1e-9 * problem.horizon)]
    times = (edges[:-1, None] + np.diff(edges)[:, None] * [0.01, 0.99]).ravel()
    spans = np.array([channel.span or 1.0 for channel in controls.channels])
    differs = np.abs(policy.at(times) - past.at(times)) > 1e-6 * spans
    for place, channel in enumerate(controls.channels):
        if differs[:, place].any():
            row = int(differs[:, place].argmax())
            levels = [one.at(times[row])[0, place] for one in (policy, past)]
            raise InputError(
                f"changes the past: from {clock.moment(edges[row // 2])} it has {channel.column} at {levels[0]:.4g}, "
                f"and the measures so far have {levels[1]:.4g}. Begin its table today, or give the past with --policy",
                f"options.{name}",
                table.source,
            )
    return policy.after(past, max(table.begin, today))
