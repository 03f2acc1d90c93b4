"""The public verbs. Each imports what it needs when it is called, so that `policyopt list` starts at once."""

from __future__ import annotations

import time
from collections.abc import Iterable, Mapping
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

from policyopt.errors import InputError, import_extra
from policyopt.interrupts import deferred_interrupts

if TYPE_CHECKING:
    import pandas as pd

    from policyopt.files.problems import Problem
    from policyopt.problem.model import Model
    from policyopt.result import Result


def load(
    problem: str | Path | Model | Problem, settings: Mapping[str, Any] | None = None, *, unset: Iterable[str] = ()
) -> Problem:
    """Load and check a problem: a bundled name, a file, a result folder, a `Model`, or another `Problem`.

    `settings` maps dotted keys to new values, and `unset` names keys to remove.

    >>> load("uk-exit", {"parameters.beds": 15_000}).parameters["beds"]
    15000.0
    """
    from policyopt.files.problems import load_problem

    if not isinstance(settings, Mapping | None):
        raise InputError(f'must map keys to values, as in {{"horizon": 100}}; got {settings!r}', "settings")
    return load_problem(problem, settings or {}, [unset] if isinstance(unset, str) else unset, "settings")


def solve(problem: str | Path | Model | Problem, *, seed: int = 0, progress: bool = True) -> Result:
    """Find the best policy by collocation and IPOPT, and verify it with the simulator.

    Look at the result's `status`: where there is no verified answer it says so, and nothing is raised. Ctrl-C returns
    the best policy so far. `progress` reports on standard error.
    """
    from policyopt.optimize.solve import optimise
    from policyopt.progress import Progress
    from policyopt.report.presentation import present_answer
    from policyopt.report.text import objective_currency
    from policyopt.result import Result

    began, problem, seed = time.monotonic(), _loaded(problem), _checked(seed)
    with (
        deferred_interrupts(),
        problem._blamed(),
        Progress(progress, objective_currency(problem._definition)) as report,
    ):
        answer = optimise(problem._definition, seed, report)
        return Result(present_answer("solve", problem, answer), seed, time.monotonic() - began)


def simulate(
    problem: str | Path | Model | Problem,
    policy: str | Path | pd.DataFrame | Result | None = None,
    *,
    runs: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Result:
    """Price a policy: a `policy.csv`, a result or its folder, or a DataFrame.

    By default the policy is whatever the problem fixes, and otherwise no intervention. A result's feedback rules stay
    rules. With `runs`, the epidemic is run so many times in whole people, and the figures are their means.

    >>> round(simulate("uk-do-nothing").outcomes["deaths"])
    109174
    """
    from policyopt.files.policies import with_policy
    from policyopt.progress import Progress
    from policyopt.report.presentation import present_answer
    from policyopt.result import Result
    from policyopt.simulation.answer import price_policy

    began, seed = time.monotonic(), _checked(seed)
    given = (policy.policy, policy.summary.get("rules", {})) if isinstance(policy, Result) else (policy, {})
    problem, schedule = with_policy(_loaded(problem), *given)
    with deferred_interrupts(then_raise=True), problem._blamed(), Progress(progress) as report:
        answer = price_policy(problem._definition, schedule)
        if runs is None:
            return Result(present_answer("simulate", problem, answer), seed, time.monotonic() - began)
        from policyopt.report.ensemble import present_ensemble
        from policyopt.simulation.stochastic.ensemble import run_ensemble

        ensemble = run_ensemble(problem._definition, answer.run, _checked(runs, "runs", 1), seed, report)
    return Result(present_ensemble(problem, answer, ensemble), seed, time.monotonic() - began)


def search(
    problem: str | Path | Model | Problem,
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
    from policyopt.report.text import objective_currency
    from policyopt.result import Result
    from policyopt.studies.search.search import Plan, run_search

    began, problem, folder = time.monotonic(), _loaded(problem), None if folder is None else Path(folder).expanduser()
    aims = (objectives,) if isinstance(objectives, str) else tuple(map(str, objectives))
    plan = Plan(_checked(trials, "trials", 1), sampler, aims, polish, _checked(seed), storage)
    with deferred_interrupts():
        with problem._blamed(), Progress(progress, objective_currency(problem._definition) * (not aims)) as report:
            result = Result(present_search(run_search(problem, plan, folder, report)), seed, time.monotonic() - began)
        if folder is not None:
            result.save(folder)
    return result


def fit(problem: str | Path | Model | Problem, *, seed: int = 0, progress: bool = True) -> Result:
    """Fit what `[fit]` names to its series. The values are the result's `decisions`, and are in its `problem`."""
    from policyopt.progress import Progress
    from policyopt.report.fit import present_fit
    from policyopt.result import Result
    from policyopt.studies.fitting.fit import fit_problem

    began, problem, seed = time.monotonic(), _loaded(problem), _checked(seed)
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

    began, papers, seed = time.monotonic(), papers_named(paper), _checked(seed)
    with deferred_interrupts(then_raise=True), Progress(progress) as report:
        found = [reproduce_paper(name, seed, report) for name in papers]
    return Result(present_reproductions(found), seed, time.monotonic() - began)


def check(problem: str | Path | Model | Problem) -> str:
    """Say what was understood, without solving. The equations are run once, with no intervention, to try them."""
    from policyopt.report.understood import problem_text
    from policyopt.simulation.flaws import epidemic_warnings
    from policyopt.simulation.run import simulate as run

    problem = _loaded(problem)
    definition = problem._definition
    with deferred_interrupts(then_raise=True), problem._blamed():
        notices = epidemic_warnings(definition, run(definition, definition.controls.fixed()), optimised=False)
        notes = [f"warning ({notice.code}): {notice.message}" for notice in notices]
        return "\n\n".join([problem_text(problem.title, definition), *notes])


def new(path: str | Path | None = None) -> str:
    """The text of a commented starter problem. It is also written to `path`, which must not exist yet."""
    from policyopt.files.starter import starter_text, write_starter

    if path is not None:
        write_starter(Path(path).expanduser())
    return starter_text()


def export(
    problem: str | Path | Model | Problem, folder: str | Path | None = None, *, seed: int = 0, progress: bool = True
) -> Any:
    """The problem as a native Pyomo model, in the full form. Needs the extra `pyomo`.

    With a `folder`, this also writes `model.nl`, and a `model.py` that builds the model with Pyomo alone.
    """
    problem, seed = _loaded(problem), _checked(seed)
    import_extra("pyomo.environ", "pyomo", "export")
    from policyopt.files.exports import write_export
    from policyopt.files.folders import check_folder
    from policyopt.optimize.export import describe
    from policyopt.optimize.full.pyomo_model import build
    from policyopt.progress import Progress

    if folder is not None:
        check_folder(folder := Path(folder).expanduser(), "export")
    with Progress(progress) as report:
        with deferred_interrupts(then_raise=True), problem._blamed():
            program = describe(problem._definition, seed, report)
        report("building the Pyomo model")
        model = build(program)
        if folder is not None:
            report("writing the .nl file")
            write_export(folder, problem, program, model, seed)
    return model


def list() -> dict[str, dict[str, str]]:
    """The bundled `problems`, `models`, `costs` and `data`: for each, names and titles.

    >>> "uk-exit" in list()["problems"]
    True
    """
    from policyopt.epidemics import MODELS
    from policyopt.tables.catalogue import titles

    models = {name: model.title for name, model in MODELS.items()}
    return {"problems": titles("problems"), "models": models, "costs": titles("costs"), "data": titles("data")}


def _loaded(problem: str | Path | Model | Problem) -> Problem:
    from policyopt.files.problems import Problem

    return problem if isinstance(problem, Problem) else load(problem)


def _checked(count: object, name: str = "seed", least: int = 0) -> int:
    if not isinstance(count, Integral) or int(count) < least:
        raise InputError(f"must be a whole number, {least} or more; got {count!r}", name)
    return int(count)
