"""The verbs that take many runs or solves."""

from __future__ import annotations

import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from policyopt.api.arguments import AnyPolicy, AnyProblem, loaded, names_of, place, policy_and_rules, whole
from policyopt.errors import InputError
from policyopt.interrupts import deferred_interrupts

if TYPE_CHECKING:
    from policyopt.report.presentation import Presentation
    from policyopt.result import Result


def search(
    problem: AnyProblem,
    trials: int,
    *,
    folder: str | Path | None = None,
    sampler: str | None = None,
    objectives: Iterable[str] = (),
    polish: bool = True,
    storage: str | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Result:
    """Search for a policy without gradients, polish the best few with IPOPT, and verify the winner.

    With a `folder`, the study and its result are kept there, and the same call resumes it: `trials` is the total.
    `objectives` are expressions to minimise in place of the problem's own. `storage` is a PostgreSQL URL.
    """
    from policyopt.progress import Progress
    from policyopt.report.search import present_search
    from policyopt.report.totals import objective_currency
    from policyopt.studies.search.search import Plan, run_search

    began, problem, folder = time.monotonic(), loaded(problem), place(folder)
    aims = (objectives,) if isinstance(objectives, str) else tuple(map(str, objectives))
    plan = Plan(whole(trials, "trials", 1), sampler, aims, polish, whole(seed), storage)
    with deferred_interrupts():
        with problem._blamed(), Progress(progress, objective_currency(problem._definition) * (not aims)) as report:
            shown = present_search(run_search(problem, plan, folder, report))
        return _kept(shown, plan.seed, began, folder)


def fit(problem: AnyProblem, *, seed: int = 0, progress: bool = True) -> Result:
    """Fit what `[fit]` names to its series. The values are the result's `decisions`, and are in its `problem`."""
    from policyopt.progress import Progress
    from policyopt.report.fit import present_fit
    from policyopt.result import Result
    from policyopt.studies.fitting.fit import fit_problem

    began, problem, seed = time.monotonic(), loaded(problem), whole(seed)
    with deferred_interrupts(then_raise=True), problem._blamed(), Progress(progress) as report:
        return Result(present_fit(fit_problem(problem, seed, report)), seed, time.monotonic() - began)


def reproduce(paper: str | None = None, *, seed: int = 0, progress: bool = True) -> Result:
    """Compute a paper's figures, by default of all four, and set them beside the published ones.

    They are in `tables["reproduction"]`. The result is `verified` if every figure that should come out does.
    """
    from policyopt.progress import Progress
    from policyopt.report.reproduction import present_reproductions
    from policyopt.result import Result
    from policyopt.studies.reproduce import papers_named, reproduce_paper

    began, papers, seed = time.monotonic(), papers_named(paper), whole(seed)
    with deferred_interrupts(then_raise=True), Progress(progress) as report:
        found = [reproduce_paper(name, seed, report) for name in papers]
    return Result(present_reproductions(found), seed, time.monotonic() - began)


def tradeoff(
    problem: AnyProblem,
    x: str,
    y: str,
    *,
    points: int = 12,
    x_range: tuple[float | None, float | None] = (None, None),
    y_range: tuple[float | None, float | None] = (None, None),
    policies: Sequence[AnyPolicy] = (),
    folder: str | Path | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Result:
    """The Pareto front between two expressions, in `tables["front"]`. The `policies` are plotted beside it.

    With a `folder`, each point is kept there as a result of its own, and the same call resumes the front.
    """
    from policyopt.files.policies import with_policy
    from policyopt.progress import Progress
    from policyopt.report.front import present_front
    from policyopt.report.output import rendered
    from policyopt.studies.compare import NOTHING, totals_under
    from policyopt.studies.fronts.tradeoff import Plan, run_tradeoff

    began, problem, folder = time.monotonic(), loaded(problem), place(folder)
    plan = Plan(str(x), str(y), whole(points, "points"), x_range, y_range, whole(seed))
    beside = {NOTHING: (problem, problem._definition.controls.no_intervention())}
    for name, policy in zip(names_of(list(policies)), policies, strict=True):
        beside[name] = with_policy(problem, *policy_and_rules(policy))
    with deferred_interrupts():
        with problem._blamed(), Progress(progress) as report:
            marks = {name: totals_under(*pair, (plan.x, plan.y), "tradeoff") for name, pair in beside.items()}
            shown = present_front(run_tradeoff(problem, plan, folder, rendered, report), marks)
        return _kept(shown, plan.seed, began, folder)


def sweep(
    problem: AnyProblem,
    over: Mapping[str, Iterable[Any]],
    *,
    policy: AnyPolicy | None = None,
    folder: str | Path | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Result:
    """Solve for every combination of these dotted keys' values, or price one `policy` in each. See `tables["sweep"]`.

    With a `folder`, each cell is kept there as a result of its own, and the same call resumes the sweep.
    """
    from policyopt.progress import Progress
    from policyopt.report.output import rendered
    from policyopt.report.sweep import present_sweep
    from policyopt.studies.sweep import run_sweep

    began, problem, folder, seed = time.monotonic(), loaded(problem), place(folder), whole(seed)
    with deferred_interrupts():
        with problem._blamed(), Progress(progress) as report:
            shown = present_sweep(run_sweep(problem, over, policy_and_rules(policy), folder, seed, rendered, report))
        return _kept(shown, seed, began, folder)


def stress(
    problem: AnyProblem, policy: AnyPolicy | None = None, *, samples: int = 1_000, seed: int = 0, progress: bool = True
) -> Result:
    """Run one policy under quasi-random samples of `[uncertainty]`. `tables["samples"]` has each of them."""
    from policyopt.files.policies import with_policy
    from policyopt.progress import Progress
    from policyopt.report.uncertain import present_stress
    from policyopt.simulation.answer import simulate_policy
    from policyopt.studies.uncertain.sampling import ParameterSampler
    from policyopt.studies.uncertain.stress import Stresser

    began, seed = time.monotonic(), whole(seed)
    problem, schedule = with_policy(loaded(problem), *policy_and_rules(policy))
    with deferred_interrupts(then_raise=True), problem._blamed(), Progress(progress) as report:
        worlds = ParameterSampler(problem._definition)
        drawn, answer = (
            worlds.draw(whole(samples, "samples", 2), seed, 0),
            simulate_policy(problem._definition, schedule),
        )
        return _kept(present_stress(problem, answer, Stresser(worlds, answer.run, report)(drawn)), seed, began, None)


def compare(
    results: Sequence[str | Path | Result] | Mapping[str, str | Path | Result],
    *,
    problem: AnyProblem | None = None,
    settings: Mapping[str, Any] | None = None,
    unset: Iterable[str] = (),
    cost: str | None = None,
    effect: str | None = None,
) -> Result:
    """Results side by side, with incremental ratios of a `cost` to an `effect` averted. See `tables["comparison"]`.

    Each policy is priced under its own problem, or else under `problem`, with any `settings` such as `costs.use`.
    """
    from policyopt.files.problems import load_problem
    from policyopt.files.sources import policy_file
    from policyopt.report.comparison import present_comparison
    from policyopt.result import Result
    from policyopt.studies.compare import run_comparison

    began, given, unset = time.monotonic(), {}, list(unset)
    if isinstance(results, str | Path):
        raise InputError("needs a list of two or more results", source="compare")
    named = results if isinstance(results, Mapping) else dict(zip(names_of(list(results)), results, strict=True))
    with deferred_interrupts(then_raise=True):
        for name, result in named.items():
            policy = policy_and_rules(result)
            if isinstance(result, Result):
                own = result.problem
            elif policy_file(path := Path(result).expanduser()) != path:
                own = loaded(path.resolve())
            elif not path.exists():
                raise InputError("there is no such file or folder", source=str(path))
            elif problem is None:
                raise InputError("this is not a result folder; a policy file needs --problem", source=str(path))
            else:
                own = loaded(problem)
            given[str(name)] = own, load_problem(problem or own, settings or {}, unset, "--set"), policy
        return _kept(present_comparison(run_comparison(given, cost, effect)), 0, began, None)


def _kept(shown: Presentation, seed: int, began: float, folder: Path | None) -> Result:
    from policyopt.result import Result

    result = Result(shown, seed, time.monotonic() - began)
    if folder is not None:
        result.save(folder)
    return result
