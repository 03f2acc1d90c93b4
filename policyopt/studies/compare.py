"""Results side by side, and which of them are worth their cost."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from policyopt.errors import InputError, SimulationError, unknown
from policyopt.files.loaded import LoadedProblem
from policyopt.files.problems import with_totals
from policyopt.files.studies import identity_of
from policyopt.notices import Notice
from policyopt.problem.arrays import Array
from policyopt.problem.controls.policy import Policy
from policyopt.problem.expressions.syntax import parse
from policyopt.progress import Progress
from policyopt.simulation.answer import Answer, simulate_policy
from policyopt.simulation.run import Run, simulate
from policyopt.studies.caveats import Caveats
from policyopt.studies.cost_effectiveness import Ranking, net_benefits, rank
from policyopt.studies.quantities import Aim, counts_lives, gain_warning, looks_like_gain, names_behind
from policyopt.studies.solving import GivenPolicy
from policyopt.studies.uncertain.hedge import EXPECTED_CHANCE
from policyopt.studies.uncertain.information import Analysis, analyse
from policyopt.studies.uncertain.paired import Draws, Sampled, run_paired
from policyopt.studies.uncertain.runs import gap_warnings
from policyopt.wording import NO_INTERVENTION, listed

MAX_OPTIONS = 50
HARMS = ("deaths", "life_years_lost", "infections", "cases")
"""Outcomes that are taken as the effect, if the user names none."""
_NOT_ASSUMPTIONS = ("controls.", "constraints.", "solver.", "minimize", "fit.", "uncertainty.", "the order")
"""The keys in which two problems may differ while their results stay comparable."""


@dataclass(frozen=True, eq=False)
class Entrant:
    """A result to be compared."""

    own: LoadedProblem  # the problem that it came from
    under: LoadedProblem  # the problem to simulate it under
    policy: GivenPolicy
    is_stress: bool  # it is a stress test, so its own figures were means over samples


@dataclass(frozen=True)
class Question:
    """The user's settings for the cost-effectiveness analysis. A cost or effect of None has a default."""

    cost: str | None = None
    effect: str | None = None
    gain: bool = False  # more of the effect is better
    threshold: float | None = None  # what a unit of the effect is worth
    samples: int | None = None  # of `[uncertainty]`, to run every option on
    groups: Mapping[str, Sequence[str]] = field(default_factory=dict)  # of parameters that one study could settle
    seed: int = 0


@dataclass(frozen=True, eq=False)
class Option:
    """A policy, as simulated for the comparison."""

    name: str
    problem: LoadedProblem
    answer: Answer  # under the stated parameters
    sampled: Sampled | None = None

    @property
    def is_idle(self) -> bool:
        """Whether it is no intervention. Over draws a feedback rule never is, since some draw may trigger it."""
        run = self.answer.run
        return run is self.answer.baseline and not (self.sampled and run.policy.rules)

    @property
    def figures(self) -> Run:
        """Its run, with the objective, the costs and the outcomes as means over any draws."""
        if self.sampled is None:
            return self.answer.run
        means = {
            kind: {name: float(values.mean()) for name, values in totals.items()}
            for kind, totals in self.sampled.totals.items()
        }
        objective = means["objective"]["objective"]
        return replace(self.answer.run, objective=objective, costs=means["costs"], outcomes=means["outcomes"])

    @property
    def caveats(self) -> Caveats:
        """Its caveats. Over draws, a constraint counts as broken unless it holds in nearly all of them."""
        stated = Caveats.of_run(self.answer.run, self.answer.warnings)
        if self.sampled is None:
            return stated
        broken = [name for name, flags in self.sampled.broken.items() if (~flags).mean() < EXPECTED_CHANCE]
        return replace(stated, broken=tuple(broken))


@dataclass(frozen=True, eq=False)
class Appraisal:
    """The options' cost-effectiveness."""

    cost: str
    effect: Aim
    left_out: list[str]  # the costs that `cost` does not count
    places: Array  # each option's cost and effect, as means over any draws
    ranking: Ranking
    comparator: int  # no intervention, or else the cheapest option
    threshold: float | None
    benefits: Array | None  # net, over the comparator, at the threshold


@dataclass(frozen=True, eq=False)
class Comparison:
    """The options, with no intervention last if they share one."""

    options: list[Option]
    differences: dict[str, list[object]]  # by key, the value in each problem that a result came from
    unlike: dict[str, list[str]]  # by option, the assumptions that set its figures apart from the first's
    appraisal: Appraisal | None
    analysis: Analysis | None  # over draws
    warnings: list[Notice]


def run_comparison(entrants: Mapping[str, Entrant], question: Question, progress: Progress) -> Comparison:
    """Simulate each policy afresh, and rank them all."""
    fewest = 1 if question.samples else 2
    if not fewest <= len(entrants) <= MAX_OPTIONS:
        raise InputError(f"needs 2 to {MAX_OPTIONS} results; got {len(entrants)}", source="compare")
    _check_comparable({name: entrant.under for name, entrant in entrants.items()})
    draws = _draws(entrants, question)
    options = [_simulate_option(name, entrant) for name, entrant in entrants.items()]
    first = options[0].problem
    unlike = {
        one.name: keys for one in options[1:] if (keys := _differing_assumptions(one, entrants[one.name].policy, first))
    }
    warnings = list(dict.fromkeys(notice for one in options for notice in one.problem.notices))
    warnings += [Notice(own.code, f"{one.name}: {own.message}") for one in options for own in one.answer.warnings]
    if unlike:
        keys = list(dict.fromkeys(key for own in unlike.values() for key in own))
        message = (
            f"These results are based on different assumptions ({', '.join(keys[:4])}), so their differences are not "
            "due to the policies alone. Use --problem to simulate every policy under the same problem."
        )
        warnings.insert(0, Notice("unlike-problems", message))
    elif not any(one.is_idle and not (draws and one.answer.run.policy.rules) for one in options):
        nothing = first.definition.controls.no_intervention()
        options.append(Option(NO_INTERVENTION, first, simulate_policy(first.definition, nothing)))
    if len(options) < 2:
        raise InputError("the only result given has no intervention; add another to compare it with", source="compare")
    if not draws and (stressed := [name for name, entrant in entrants.items() if entrant.is_stress]):
        warnings.insert(0, _point_values_warning(stressed))
    appraisal = analysis = None
    measures = _cost_and_effect(options, question)
    if measures and draws:
        cost, aim = measures
        for problem in dict.fromkeys(one.problem for one in options):  # report a bad expression as the command's
            with_totals(problem, (cost, aim.text), "compare")
        paired = run_paired([(one.problem, one.answer.run) for one in options], draws, cost, aim.text, progress)
        options = [replace(one, sampled=own) for one, own in zip(options, paired.options, strict=True)]
        appraisal = _appraise(options, cost, aim, paired.places.mean(axis=0), question.threshold)
        analysis = analyse(paired, aim.sign, appraisal.ranking.ratios, question.threshold, question.groups, progress)
        warnings += gap_warnings(paired.gap)
    elif measures:
        cost, aim = measures
        places = [totals_under(one.problem, one.answer.run.policy, (cost, aim.text), "compare") for one in options]
        appraisal = _appraise(options, cost, aim, np.array(places), question.threshold)
    if appraisal and not question.gain and _effect_looks_like_gain(options, appraisal):
        warnings.insert(0, gain_warning(appraisal.effect.text))
    differences = _differences([entrant.own for entrant in entrants.values()])
    return Comparison(options, differences, unlike, appraisal, analysis, warnings)


def totals_under(problem: LoadedProblem, policy: Policy, texts: Sequence[str], origin: str) -> Array:
    """The values of some expressions under a policy. An error names `origin` as their source."""
    definition, totals = with_totals(problem, texts, origin)
    evaluate = definition.graph.of_totals(list(totals.values()))
    return np.asarray(evaluate(simulate(definition, policy).reductions, 0).full().ravel())


def _draws(entrants: Mapping[str, Entrant], question: Question) -> Draws | None:
    """The draws, if any are asked for."""
    if question.groups and (question.samples is None or question.threshold is None):
        raise InputError("the value of information needs --samples and --threshold", "groups", "compare")
    if question.samples is None:
        return None
    problems = {name: entrant.under.definition for name, entrant in entrants.items()}
    with next(iter(entrants.values())).under.blamed():
        draws = Draws.of(problems, question.samples, question.seed)
    for group, members in question.groups.items():
        if group in draws.names:
            raise InputError("is the name of a parameter; rename the group", f"groups.{group}", "compare")
        for name in (name for name in members if name not in draws.names):
            raise InputError(unknown("uncertain parameter", name, draws.names), f"groups.{group}", "compare")
    return draws


def _point_values_warning(stressed: list[str]) -> Notice:
    return Notice(
        "point-values",
        f"The samples of {listed(stressed)} are not used. Every figure here is for the stated value of each parameter, "
        "so it differs from the mean of a stress test. Use --samples N to compare the options under [uncertainty].",
    )


def _simulate_option(name: str, entrant: Entrant) -> Option:
    try:
        problem, policy = entrant.policy.under(entrant.under)
        with problem.blamed():
            return Option(name, problem, simulate_policy(problem.definition, policy))
    except InputError as error:
        raise InputError(f"cannot be simulated under this problem: {error}", source=name) from None


def _differences(problems: list[LoadedProblem]) -> dict[str, list[object]]:
    stated = [identity_of(problem, {}, defaults=True) for problem in problems]
    keys = dict.fromkeys(key for one in stated for key in one)
    rows: dict[str, list[object]] = {key: [one.get(key) for one in stated] for key in keys}
    return {key: row for key, row in rows.items() if any(value != row[0] for value in row)}


def _differing_assumptions(option: Option, policy: GivenPolicy, first: LoadedProblem) -> list[str]:
    """The keys in which an option's problem differs from the first, unless its figures are the same under both."""
    keys = [
        key
        for key, values in _differences([first, option.problem]).items()
        if not key.startswith(_NOT_ASSUMPTIONS) and not (key.startswith("outcomes.") and None in values)
    ]
    if not keys:
        return []
    try:
        problem, schedule = policy.under(first)
        return [] if _same_figures(simulate(problem.definition, schedule), option.answer.run) else keys
    except (InputError, SimulationError):
        return keys


def _same_figures(one: Run, other: Run) -> bool:
    if one.costs.keys() != other.costs.keys():
        return False
    pairs = [(cost, other.costs[name]) for name, cost in one.costs.items()]
    pairs += [(one.outcomes[name], other.outcomes[name]) for name in one.outcomes.keys() & other.outcomes.keys()]
    return all(np.isclose(*pair, rtol=1e-6, atol=0) for pair in pairs)


def _check_comparable(problems: dict[str, LoadedProblem]) -> None:
    (first, one), *others = ((name, problem.definition) for name, problem in problems.items())
    for name, other in others:
        for what, mine, theirs in (
            ("time_unit", one.clock.unit, other.clock.unit),
            ("horizon", one.horizon, other.horizon),
            ("currency", one.currency, other.currency),
        ):
            if mine != theirs:
                raise InputError(
                    f"{first} and {name} cannot be compared: {what} is {mine!r} in one and {theirs!r} in the other. "
                    "Use --problem to simulate both policies under the same problem"
                )
    if not set.intersection(*({*p.definition.graph.costs, *p.definition.graph.outcomes} for p in problems.values())):
        raise InputError("these results cannot be compared: no cost or outcome is common to them all")


def _cost_and_effect(options: Sequence[Option], question: Question) -> tuple[str, Aim] | None:
    """The cost and the effect, or None if the problem has none to set against each other."""
    effect = question.effect or _default_effect(options)
    cost = question.cost or _default_cost(options, effect)
    if cost and effect and cost != effect:
        return cost, Aim(effect, question.gain)
    if question.gain or question.threshold is not None or question.samples:
        raise InputError("needs a cost and an effect that differ; name them with --cost and --effect", "", "compare")
    return None


def _appraise(options: Sequence[Option], cost: str, aim: Aim, places: Array, threshold: float | None) -> Appraisal:
    harms = places * [1, aim.sign]
    nothing = next((row for row, one in enumerate(options) if one.is_idle), None)
    ranking = rank(harms, np.array([not one.caveats.broken for one in options]), nothing)
    comparator = ranking.frontier[0] if nothing is None else nothing
    benefits = None if threshold is None else net_benefits(harms, threshold, comparator)
    counted = names_behind(options[0].problem.definition, cost)
    left_out = list(dict.fromkeys(name for one in options for name in one.answer.run.costs if name not in counted))
    return Appraisal(cost, aim, left_out, places, ranking, comparator, threshold, benefits)


def _default_effect(options: Sequence[Option]) -> str:
    """The first of the `HARMS` that every option has, or else the first cost or outcome that a policy lowers."""
    baseline = options[0].answer.baseline
    figures = [one.answer.run.costs | one.answer.run.outcomes for one in options]
    shared = {
        name: value
        for name, value in (baseline.costs | baseline.outcomes).items()
        if name.isidentifier() and all(name in own for own in figures)
    }
    known = [name for name in HARMS if name in shared]
    lowered = [name for name, value in shared.items() if value > min(own[name] for own in figures)]
    return next(iter(known + lowered), "")


def _default_cost(options: Sequence[Option], effect: str) -> str:
    """The sum of the costs, so that savings count. Any cost that would count the effect twice is left out."""
    if not effect:
        return ""
    problem = options[0].problem.definition
    in_effect = parse(effect, "effect").names()
    of_lives = counts_lives(problem, effect)
    return " + ".join(
        name
        for name in problem.graph.costs
        if all(name in one.answer.run.costs for one in options)
        and name not in in_effect
        and not (of_lives and counts_lives(problem, name))
    )


def _effect_looks_like_gain(options: Sequence[Option], appraisal: Appraisal) -> bool:
    effects = appraisal.places[:, 1]
    rises = np.delete(effects - effects[appraisal.comparator], appraisal.comparator).tolist()
    text = appraisal.effect.text
    informative = options[appraisal.comparator].is_idle and text not in HARMS
    return looks_like_gain(options[0].problem.definition, text, rises if informative else ())
