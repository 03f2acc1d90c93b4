"""The verbs for one problem and one policy."""

from __future__ import annotations

import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from policyopt.api.arguments import (
    AnyPolicy,
    AnyProblem,
    given_hedge,
    given_policy,
    loaded,
    optional_path,
    unwrapped,
    whole_number,
)
from policyopt.errors import InputError, import_extra
from policyopt.interrupts import deferred_interrupts

if TYPE_CHECKING:
    from policyopt.files.loaded import LoadedProblem, Problem
    from policyopt.optimize.candidate import Candidate
    from policyopt.problem.model import Model
    from policyopt.result import Result


def load(problem: AnyProblem, settings: Mapping[str, Any] | None = None, *, unset: Iterable[str] = ()) -> Problem:
    """Load and check a problem.

    Args:
        problem: A bundled name, a file, a result folder, a `Model` or a loaded `Problem`.
        settings: New values, by dotted key.
        unset: Dotted keys to remove.

    Examples:
        >>> load("uk-exit", {"parameters.beds": 15_000}).parameters["beds"]
        15000.0
    """
    from policyopt.files.problems import load_problem

    if not isinstance(settings, Mapping | None):
        raise InputError(f'must map keys to values, as in {{"horizon": 100}}; got {settings!r}', "settings")
    removed = [unset] if isinstance(unset, str) else unset
    return load_problem(unwrapped(problem), settings or {}, removed, "settings").public


def solve(
    problem: AnyProblem,
    *,
    start_from: AnyPolicy | None = None,
    scenarios: int | None = None,
    risk: str | None = None,
    chance: float | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Result:
    """Find the best policy by collocation and IPOPT, and verify it with the simulator.

    Check the result's `status`. If there is no verified answer, the status says so and no exception is raised. Ctrl-C
    returns the best policy so far.

    Args:
        problem: A bundled name, a file, a result folder, a `Model` or a loaded `Problem`.
        start_from: An earlier result or policy to start from (a warm start). If it was an optimum, and the search
            finds no similar optimum near it, the usual starting points are tried as well.
        scenarios: How many draws of `[uncertainty]` to find one policy for.
        risk: What to optimise over the scenarios: "mean" (the default), "cvar" or "worst".
        chance: The probability with which the constraints are to hold. By default they hold in every scenario.
        seed: The seed of every random draw.
        progress: Whether to report progress on standard error.
    """
    from policyopt.optimize.solve import optimise, optimise_again
    from policyopt.progress import Progress
    from policyopt.report.fragility import with_fragility
    from policyopt.report.presentation import present_answer
    from policyopt.report.totals import objective_currency
    from policyopt.result import Result

    began = time.monotonic()
    problem = loaded(problem)
    seed = whole_number(seed)
    hedge = given_hedge(scenarios, risk, chance, seed)
    if hedge is not None and start_from is not None:
        raise InputError("--scenarios cannot go with --from: it starts from the optimum for the stated parameters")
    earlier = None if start_from is None else _earlier_point(problem, start_from)
    with (
        deferred_interrupts(),
        problem.blamed(),
        Progress(progress, objective_currency(problem.definition), problem.definition.sign) as report,
    ):
        if hedge is not None:
            from policyopt.report.uncertain import present_robust
            from policyopt.studies.uncertain.robust import solve_robustly

            robust = solve_robustly(problem.definition, hedge, report)
            shown = with_fragility(present_robust(problem, robust), robust.answer, hedged=True)
        else:
            if earlier is None:
                answer = optimise(problem.definition, seed, report, look_around=True)
            else:
                answer = optimise_again(problem.definition, seed, report, *earlier)
            shown = with_fragility(present_answer("solve", problem, answer), answer)
    return Result(shown, seed, time.monotonic() - began)


def _earlier_point(problem: LoadedProblem, result: AnyPolicy) -> tuple[Candidate, bool]:
    """The problem's decisions that come nearest to an earlier result, and whether that was an optimum."""
    from policyopt.files.policies import read_given
    from policyopt.optimize.candidate import candidate_near
    from policyopt.result import Result

    table, summary = read_given(given_policy(result).table, problem.definition.clock)
    summary = result.summary if isinstance(result, Result) else summary
    controls = problem.definition.controls
    if not set(table.policy.columns) & set(controls.columns):
        raise InputError(f"has none of this problem's controls, such as {controls.columns[:1]}", source=table.source)
    return candidate_near(controls, table.policy, summary.get("shares", {})), summary.get("status") == "optimal"


def simulate(
    problem: AnyProblem,
    policy: AnyPolicy | None = None,
    *,
    runs: int | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Result:
    """Simulate a policy, for its costs, outcomes and constraints.

    Args:
        problem: A bundled name, a file, a result folder, a `Model` or a loaded `Problem`.
        policy: A `policy.csv`, a result or its folder, or a DataFrame. A result's feedback rules stay rules. By
            default, whatever the problem fixes, and otherwise no intervention.
        runs: How many stochastic runs to make, in whole people. The figures are then their means.
        seed: The seed of every random draw.
        progress: Whether to report progress on standard error.

    Examples:
        >>> round(simulate("uk-do-nothing").outcomes["deaths"])
        109174
    """
    from policyopt.progress import Progress
    from policyopt.report.defaults import without_policy
    from policyopt.report.presentation import present_answer
    from policyopt.result import Result
    from policyopt.simulation.answer import simulate_policy

    began = time.monotonic()
    seed = whole_number(seed)
    problem, schedule = given_policy(policy).under(loaded(problem))
    with deferred_interrupts(then_raise=True), problem.blamed(), Progress(progress) as report:
        answer = simulate_policy(problem.definition, schedule)
        if runs is None:
            shown = present_answer("simulate", problem, answer)
        else:
            from policyopt.report.ensemble import present_ensemble
            from policyopt.simulation.stochastic.ensemble import run_ensemble

            ensemble = run_ensemble(problem.definition, answer.run, whole_number(runs, "runs", 1), seed, report)
            shown = present_ensemble(problem, answer, ensemble)
        if policy is None:
            shown = without_policy(shown, problem, answer)
    return Result(shown, seed, time.monotonic() - began)


def check(problem: AnyProblem, folder: str | Path | None = None) -> str:
    """Describe how a problem was read, without solving it. The equations are run once, as a test.

    Args:
        problem: A bundled name, a file, a result folder, a `Model` or a loaded `Problem`.
        folder: Where to write pictures of the population and of each contact matrix too.
    """
    from policyopt.report.understood import problem_text
    from policyopt.simulation.diagnostics import epidemic_warnings
    from policyopt.simulation.run import simulate as run

    problem = loaded(problem)
    definition = problem.definition
    with deferred_interrupts(then_raise=True), problem.blamed():
        of_the_run = epidemic_warnings(definition, run(definition, definition.controls.fixed()), optimised=False)
        notices = [*problem.notices, *of_the_run]
        text = "\n\n".join(
            [problem_text(problem), *(f"warning ({notice.code}): {notice.message}" for notice in notices)]
        )
        if folder is not None:
            from policyopt.report.output import write_check

            write_check(Path(folder).expanduser(), problem, text)
    return text


def new(path: str | Path | None = None, *, problem: str | Path | Model | None = None) -> str:
    """Return the text of a problem file to start from.

    Args:
        path: Where to write it too. This must not exist yet. A bundled problem's name means a copy of that problem, in
            `NAME.toml`.
        problem: In place of the commented starter: the name of a bundled problem to copy, an SBML file to import, or a
            `Model` to write out. SBML needs the extra `sbml`, and any warning about it heads the text.

    Examples:
        >>> "cap = 0.075" in new(problem="sir-cap")
        True
    """
    from policyopt.files.starter import copy_asked_for, is_model_file, original_file, tables_beside, write_new

    path, problem = copy_asked_for(optional_path(path), problem)
    tables = []
    if problem is None or (isinstance(problem, str) and not is_model_file(problem)):
        original = original_file(problem)
        text = original.read_text(encoding="utf-8")
        tables = tables_beside(original, text)
    else:
        from policyopt.files.imported import text_of

        text = text_of(problem)
    if path is not None:
        write_new(path, text, tables)
    return text


def export(problem: AnyProblem, folder: str | Path | None = None, *, seed: int = 0, progress: bool = True) -> Any:
    """Build the problem as a native Pyomo model, in the full form. Needs the extra `pyomo`.

    Args:
        problem: A bundled name, a file, a result folder, a `Model` or a loaded `Problem`.
        folder: Where to write `model.nl`, and a `model.py` that builds the model with Pyomo alone.
        seed: The seed of the solve that chooses the mesh of a small problem.
        progress: Whether to report progress on standard error.
    """
    problem = loaded(problem)
    seed = whole_number(seed)
    import_extra("pyomo.environ", "pyomo", "export")
    from policyopt.files.exports import build_model, write_export
    from policyopt.files.folders import check_folder
    from policyopt.optimize.export import describe
    from policyopt.progress import Progress

    if folder is not None:
        check_folder(folder := Path(folder).expanduser(), "export")
    with Progress(progress) as report:
        with deferred_interrupts(then_raise=True), problem.blamed():
            program = describe(problem.definition, seed, report)
        report("building the Pyomo model")
        model = build_model(program)
        if folder is not None:
            report("writing the .nl file")
            write_export(folder, problem, program, model, seed)
    return model


def list() -> dict[str, dict[str, str]]:
    """The bundled `problems`, `models`, `costs` and `data`: for each, names and titles.

    Examples:
        >>> "uk-exit" in list()["problems"]
        True
    """
    from policyopt.epidemics import MODELS
    from policyopt.tables.bundled import titles

    models = {name: model.title for name, model in MODELS.items()}
    return {"problems": titles("problems"), "models": models, "costs": titles("costs"), "data": titles("data")}
