"""The verbs that take many runs or solves."""

from __future__ import annotations

import datetime
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from policyopt.api.arguments import (
    AnyPolicy,
    AnyProblem,
    amount,
    expressions,
    given_hedge,
    given_policy,
    loaded,
    names_of,
    optional_path,
    same_expression,
    whole_number,
)
from policyopt.errors import InputError
from policyopt.interrupts import deferred_interrupts

if TYPE_CHECKING:
    from policyopt.report.presentation import Presentation
    from policyopt.result import Result

USUAL_TRUTHS = 20  # of each cell, in a sweep of rehearsals


def search(
    problem: AnyProblem,
    trials: int,
    *,
    folder: str | Path | None = None,
    sampler: str | None = None,
    objectives: Iterable[str] = (),
    gain: str | Iterable[str] = (),
    polish: bool = True,
    storage: str | None = None,
    scenarios: int | None = None,
    risk: str | None = None,
    chance: float | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Result:
    """Search for a policy without gradients, polish the best few with IPOPT, and verify the winner.

    Args:
        problem: A bundled name, a file, a result folder, a `Model` or a loaded `Problem`.
        trials: The total number of trials, including any that the folder already holds.
        folder: Where the study and its result are kept, so that the same call resumes it.
        sampler: "cmaes", "tpe", "nsga2", "qmc" or "random". By default CMA-ES, or NSGA-II for several aims.
        objectives: Expressions to minimise in place of the problem's own objective. Several give a front.
        gain: Expressions to maximise. Any that is not among the `objectives` comes after them.
        polish: Whether to refine the best trials with IPOPT.
        storage: A PostgreSQL URL, to keep the trials there and not in the folder.
        scenarios: Evaluate each trial over this many draws of `[uncertainty]`. No trial is then polished.
        risk: What to optimise over them: "mean" (the default), "cvar" or "worst".
        chance: The probability that the constraints must hold, such as 0.9. By default they hold in every scenario.
        seed: The seed of every random draw.
        progress: Whether to report progress on standard error.
    """
    from policyopt.progress import Progress
    from policyopt.report.search import present_search
    from policyopt.report.totals import objective_currency
    from policyopt.studies.quantities import Aim
    from policyopt.studies.search.search import SearchRequest, run_search

    began = time.monotonic()
    problem = loaded(problem)
    folder = optional_path(folder)
    texts, gains = expressions(objectives, "objectives"), expressions(gain, "gain")
    texts += [one for one in gains if not any(same_expression(one, text) for text in texts)]
    aims = tuple(Aim(text, any(same_expression(text, one) for one in gains)) for text in texts)
    chance = None if chance is None else amount(chance, "chance")
    hedge = given_hedge(scenarios, risk, chance, seed)
    request = SearchRequest(
        whole_number(trials, "trials", 1), sampler, aims, polish, whole_number(seed), storage, hedge
    )
    currency = "" if aims else objective_currency(problem.definition)
    sign = 1.0 if aims else problem.definition.sign
    with deferred_interrupts():
        with problem.blamed(), Progress(progress, currency, sign) as report:
            shown = present_search(run_search(problem, request, folder, report))
        return saved_result(shown, request.seed, began, folder)


def fit(problem: AnyProblem, *, seed: int = 0, progress: bool = True) -> Result:
    """Fit what `[fit]` names to its series. The values are the result's `decisions`, and are in its `problem`.

    Args:
        problem: A bundled name, a file, a result folder, a `Model` or a loaded `Problem`.
        seed: The seed of the starting points and the bootstrap.
        progress: Whether to report progress on standard error.
    """
    from policyopt.progress import Progress
    from policyopt.report.fit import present_fit
    from policyopt.result import Result
    from policyopt.studies.fitting.fit import fit_problem

    began = time.monotonic()
    problem = loaded(problem)
    seed = whole_number(seed)
    with deferred_interrupts(then_raise=True), problem.blamed(), Progress(progress) as report:
        return Result(present_fit(fit_problem(problem, seed, report)), seed, time.monotonic() - began)


def reproduce(paper: str | None = None, *, seed: int = 0, progress: bool = True) -> Result:
    """Compute a paper's figures, and set them beside the published ones in `tables["reproduction"]`.

    The result is `verified` if every figure is reproduced, except those with a known reason to differ.

    Args:
        paper: "rogers", "staged-seir", "seirq" or "shielding", or a first author's name. By default, all four.
        seed: The seed of every random draw.
        progress: Whether to report progress on standard error.
    """
    from policyopt.progress import Progress
    from policyopt.report.reproduction import present_reproductions
    from policyopt.result import Result
    from policyopt.studies.reproduce import papers_named, reproduce_paper

    began = time.monotonic()
    papers = papers_named(paper)
    seed = whole_number(seed)
    with deferred_interrupts(then_raise=True), Progress(progress) as report:
        found = [reproduce_paper(name, seed, report) for name in papers]
    return Result(present_reproductions(found), seed, time.monotonic() - began)


def tradeoff(
    problem: AnyProblem,
    x: str,
    y: str,
    *,
    gain: str | Iterable[str] = (),
    points: int = 12,
    x_range: tuple[float | None, float | None] = (None, None),
    y_range: tuple[float | None, float | None] = (None, None),
    policies: Sequence[AnyPolicy] = (),
    folder: str | Path | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Result:
    """Trace the Pareto front between two expressions, in `tables["front"]`.

    Args:
        problem: A bundled name, a file, a result folder, a `Model` or a loaded `Problem`.
        x: An expression in the costs and outcomes, which is held to a series of limits.
        y: Another, which is made as good as it can be under each limit.
        gain: `x`, `y` or both, if they are to be maximised. By default both are minimised.
        points: How many points to find.
        x_range: The lowest and the highest `x`. Either may be None.
        y_range: The same for `y`.
        policies: Other policies, to show beside the front.
        folder: Where each point is kept as a result of its own, so that the same call resumes the front.
        seed: The seed of every random draw.
        progress: Whether to report progress on standard error.
    """
    from policyopt.progress import Progress
    from policyopt.report.front import present_front
    from policyopt.report.output import rendered
    from policyopt.studies.fronts.front import FrontRequest, Mark
    from policyopt.studies.fronts.tradeoff import run_tradeoff
    from policyopt.studies.quantities import Aim
    from policyopt.wording import NO_INTERVENTION

    began = time.monotonic()
    problem = loaded(problem)
    folder = optional_path(folder)
    axes = (str(x), str(y))
    gains = expressions(gain, "gain")
    for one in gains:
        if not any(same_expression(one, text) for text in axes):
            raise InputError(f'must be X or Y, that is "{x}" or "{y}"; got "{one}"', "gain", "tradeoff")
    across, up = (Aim(text, any(same_expression(text, one) for one in gains)) for text in axes)
    request = FrontRequest(across, up, whole_number(points, "points"), x_range, y_range, whole_number(seed))
    beside = {NO_INTERVENTION: (problem, problem.definition.controls.no_intervention())}
    for name, policy in zip(names_of(list(policies)), policies, strict=True):
        beside[name] = given_policy(policy).under(problem)
    with deferred_interrupts():
        with problem.blamed(), Progress(progress) as report:
            marks = {name: Mark.of(under, schedule, request) for name, (under, schedule) in beside.items()}
            shown = present_front(run_tradeoff(problem, request, folder, rendered, report), marks)
        return saved_result(shown, request.seed, began, folder)


def sweep(
    problem: AnyProblem,
    over: Mapping[str, Iterable[Any]],
    *,
    policy: AnyPolicy | None = None,
    truths: int | None = None,
    folder: str | Path | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Result:
    """Solve for every combination of some settings, or simulate one policy in each. See `tables["sweep"]`.

    Args:
        problem: A bundled name, a file, a result folder, a `Model` or a loaded `Problem`.
        over: By dotted key, the values to try.
        policy: A policy to simulate in each cell (each combination), in place of solving.
        truths: Rehearse re-planning in each cell, in this many truths. By default 20, if a key is under `replan`.
        folder: Where each cell is kept as a result of its own, so that the same call resumes the sweep.
        seed: The seed of every random draw.
        progress: Whether to report progress on standard error.
    """
    from policyopt.progress import Progress
    from policyopt.report.output import rendered
    from policyopt.report.sweep import present_sweep
    from policyopt.studies.sweep import run_sweep

    began = time.monotonic()
    problem = loaded(problem)
    folder = optional_path(folder)
    seed = whole_number(seed)
    if truths is None and isinstance(over, Mapping) and any(str(key).split(".")[0] == "replan" for key in over):
        truths = USUAL_TRUTHS
    if truths is not None and policy is not None:
        raise InputError("cannot go with a sweep of rehearsals, which makes its own policies", "policy", "sweep")
    with deferred_interrupts():
        with problem.blamed(), Progress(progress) as report:
            if truths is None:
                shown = present_sweep(run_sweep(problem, over, given_policy(policy), folder, seed, rendered, report))
            else:
                from policyopt.report.rehearsed_sweep import present_rehearsed_sweep
                from policyopt.studies.replanning.sweeping import run_rehearsals

                count = whole_number(truths, "truths", 1)
                shown = present_rehearsed_sweep(run_rehearsals(problem, over, count, folder, seed, report))
        return saved_result(shown, seed, began, folder)


def stress(
    problem: AnyProblem,
    policy: AnyPolicy | None = None,
    *,
    samples: int = 1_000,
    count_from: float | str | datetime.date | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Result:
    """Run one policy under quasi-random samples of `[uncertainty]`. `tables["samples"]` has each of them.

    Args:
        problem: A bundled name, a file, a result folder, a `Model` or a loaded `Problem`.
        policy: As for `simulate`. By default, whatever the problem fixes, and otherwise no intervention.
        samples: How many to draw.
        count_from: A date or a time. A constraint over time then counts as broken only from there on.
        seed: The seed of the samples.
        progress: Whether to report progress on standard error.
    """
    from policyopt.progress import Progress
    from policyopt.report.defaults import without_policy
    from policyopt.report.uncertain import present_stress
    from policyopt.simulation.answer import simulate_policy
    from policyopt.simulation.run import counted_from
    from policyopt.studies.today import time_in_run
    from policyopt.studies.uncertain.sampling import ParameterSampler
    from policyopt.studies.uncertain.stress import Stresser

    began = time.monotonic()
    seed = whole_number(seed)
    problem, schedule = given_policy(policy).under(loaded(problem))
    with deferred_interrupts(then_raise=True), problem.blamed(), Progress(progress) as report:
        sampler = ParameterSampler(problem.definition)
        drawn = sampler.draw(whole_number(samples, "samples", 2), seed, 0)
        since = 0.0 if count_from is None else time_in_run(count_from, problem.definition, "stress", "from")
        answer = simulate_policy(problem.definition, schedule)
        answer = replace(answer, run=counted_from(answer.run, since)) if since else answer
        shown = present_stress(problem, answer, Stresser(sampler, answer.run, report, since)(drawn), since)
        if policy is None:
            shown = without_policy(shown, problem, answer)
        return saved_result(shown, seed, began, None)


def saved_result(shown: Presentation, seed: int, began: float, folder: Path | None) -> Result:
    """The result of a presentation, saved if there is a folder."""
    from policyopt.result import Result

    result = Result(shown, seed, time.monotonic() - began)
    if folder is not None:
        result.save(folder)
    return result
