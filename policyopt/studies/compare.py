"""Results side by side, and which of them are worth their cost."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from policyopt.errors import InputError
from policyopt.files.policies import with_policy
from policyopt.files.problems import Problem, with_totals
from policyopt.files.studies import identity_of
from policyopt.notices import Notice
from policyopt.problem.arrays import Array
from policyopt.simulation.answer import Answer, simulate_policy
from policyopt.simulation.run import simulate

NOTHING = "No intervention"
MAX_OPTIONS = 50
HARMS = ("deaths", "life_years_lost", "infections", "cases")
"""Outcomes that are taken as the effect, if the user names none."""
_OF_THE_POLICY = ("controls.", "constraints.", "solver.", "minimize", "outcomes.", "fit.", "uncertainty.", "the order")


@dataclass(frozen=True, eq=False)
class Option:
    name: str
    problem: Problem  # under which it is priced
    answer: Answer


@dataclass(frozen=True, eq=False)
class Ratios:
    """A ratio is an option's extra cost for each unit of the effect averted, over the last option worth having."""

    cost: str
    effect: str
    places: Array
    verdicts: list[str]
    ratios: Array


@dataclass(frozen=True, eq=False)
class Comparison:
    options: list[Option]  # no intervention last, if they share one
    differences: dict[str, list[Any]]  # in the problems that they came from
    ratios: Ratios | None
    warnings: list[Notice]


def run_comparison(
    given: Mapping[str, tuple[Problem, Problem, tuple[Any, Any]]], cost: str | None, effect: str | None
) -> Comparison:
    """By name: the problem that a result came from, the one to price it under, and its policy for `with_policy`."""
    if not 2 <= len(given) <= MAX_OPTIONS:
        raise InputError(f"needs 2 to {MAX_OPTIONS} results; got {len(given)}", source="compare")
    _check_comparable({name: under for name, (_, under, _) in given.items()})
    options = []
    for name, (_, under, policy) in given.items():
        try:
            problem, schedule = with_policy(under, *policy)
            with problem._blamed():
                options.append(Option(name, problem, simulate_policy(problem._definition, schedule)))
        except InputError as error:
            raise InputError(f"cannot be priced under this problem: {error}", source=name) from None
    warnings = [
        Notice(notice.code, f"{one.name}: {notice.message}") for one in options for notice in one.answer.warnings
    ]
    unlike = [key for key in _differences([one.problem for one in options]) if not key.startswith(_OF_THE_POLICY)]
    if unlike:
        message = (
            f"These results are priced under different assumptions ({', '.join(unlike[:4])}), so their differences are "
            "not due to the policies alone. --problem prices them all under one."
        )
        warnings.insert(0, Notice("unlike-problems", message))
    elif not any(one.answer.run is one.answer.baseline for one in options):
        first = options[0].problem
        options.append(
            Option(NOTHING, first, simulate_policy(first._definition, first._definition.controls.no_intervention()))
        )
    return Comparison(
        options, _differences([own for own, _, _ in given.values()]), _ratios(options, cost, effect), warnings
    )


def _differences(problems: list[Problem]) -> dict[str, list[Any]]:
    stated = [identity_of(problem, {}, defaults=True) for problem in problems]
    rows = {key: [one.get(key) for one in stated] for key in dict.fromkeys(key for one in stated for key in one)}
    return {key: row for key, row in rows.items() if any(value != row[0] for value in row)}


def _check_comparable(problems: dict[str, Problem]) -> None:
    (first, one), *others = ((name, problem._definition) for name, problem in problems.items())
    for name, other in others:
        for what, mine, theirs in (
            ("time_unit", one.clock.unit, other.clock.unit),
            ("horizon", one.horizon, other.horizon),
            ("currency", one.currency, other.currency),
        ):
            if mine != theirs:
                raise InputError(
                    f"{first} and {name} cannot be compared: {what} is {mine!r} in one and {theirs!r} in the other. "
                    "--problem prices both policies under one problem"
                )
    if not set.intersection(*({*p._definition.graph.costs, *p._definition.graph.outcomes} for p in problems.values())):
        raise InputError("these results cannot be compared: no cost or outcome is common to them all")


def _ratios(options: Sequence[Option], cost: str | None, effect: str | None) -> Ratios | None:
    """By default the cost is what is spent: all the costs that no intervention does not have."""
    runs, baseline = [one.answer.run for one in options], options[0].answer.baseline
    costs = [name for name in baseline.costs if all(name in run.costs for run in runs)]
    outcomes = [name for name in baseline.outcomes if name.isidentifier() and all(name in run.outcomes for run in runs)]
    spent = [name for name in costs if abs(baseline.costs[name]) <= 1e-9 * max(abs(run.costs[name]) for run in runs)]
    harms = [name for name in HARMS if name in outcomes] + [name for name in costs if name not in spent]
    harms += [name for name in outcomes if baseline.outcomes[name] > min(run.outcomes[name] for run in runs)]
    cost, effect = cost or " + ".join(spent or costs), effect or next(iter(harms), "")
    if not (cost and effect) or cost == effect:
        return None
    places = np.array([totals_under(one.problem, one.answer.run.policy, (cost, effect), "compare") for one in options])
    return Ratios(cost, effect, places, *incremental_ratios(places))


def totals_under(problem: Problem, policy: Any, texts: Sequence[str], origin: str) -> Array:
    definition, totals = with_totals(problem, texts, origin)
    return np.asarray(
        definition.graph.of_totals(list(totals.values()))(simulate(definition, policy).reductions, 0).full().ravel()
    )


def incremental_ratios(places: Array) -> tuple[list[str], Array]:
    """Given each option's cost and harm. One that a mix of two others beats is dominated by extension."""
    verdicts, ratios, kept = ["dominated"] * len(places), np.full(len(places), np.nan), list[int]()

    def ratio(dearer: int, cheaper: int) -> float:
        return float((places[dearer, 0] - places[cheaper, 0]) / (places[cheaper, 1] - places[dearer, 1]))

    for index in np.lexsort(places.T[::-1]).tolist():
        if kept and places[index, 1] >= places[kept[-1], 1]:
            verdicts[index] = "the same as another" if (places[index] == places[kept[-1]]).all() else "dominated"
            continue
        while len(kept) > 1 and ratio(index, kept[-1]) < ratios[kept[-1]]:
            verdicts[kept[-1]], ratios[kept[-1]] = "dominated by extension", np.nan
            kept.pop()
        verdicts[index], ratios[index] = ("efficient", ratio(index, kept[-1])) if kept else ("cheapest", np.nan)
        kept.append(index)
    return verdicts, ratios
