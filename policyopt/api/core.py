"""The verbs for one problem and one policy."""

from __future__ import annotations

import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from policyopt.api.arguments import AnyPolicy, AnyProblem, loaded, policy_and_rules, whole
from policyopt.errors import InputError, import_extra
from policyopt.interrupts import deferred_interrupts

if TYPE_CHECKING:
    from policyopt.files.problems import Problem
    from policyopt.result import Result


def load(problem: AnyProblem, settings: Mapping[str, Any] | None = None, *, unset: Iterable[str] = ()) -> Problem:
    """Load and check a problem: a bundled name, a file, a result folder, a `Model`, or another `Problem`.

    `settings` maps dotted keys to new values, and `unset` names keys to remove.

    >>> load("uk-exit", {"parameters.beds": 15_000}).parameters["beds"]
    15000.0
    """
    from policyopt.files.problems import load_problem

    if not isinstance(settings, Mapping | None):
        raise InputError(f'must map keys to values, as in {{"horizon": 100}}; got {settings!r}', "settings")
    return load_problem(problem, settings or {}, [unset] if isinstance(unset, str) else unset, "settings")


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

    Look at the result's `status`: where there is no verified answer it says so, and nothing is raised. Ctrl-C returns
    the best policy so far. `progress` reports on standard error.

    `start_from` is an earlier result, whose own basin is then searched and no other. With `scenarios` drawn from
    `[uncertainty]`, one policy minimises the `risk` (mean, cvar or worst) over them, and keeps the constraints with
    that `chance`.
    """
    from policyopt.optimize.solve import optimise
    from policyopt.progress import Progress
    from policyopt.report.presentation import present_answer
    from policyopt.report.totals import objective_currency
    from policyopt.result import Result

    began, problem, seed = time.monotonic(), loaded(problem), whole(seed)
    if scenarios is None and (risk is not None or chance is not None):
        raise InputError("a risk or a chance needs scenarios, as in --scenarios 16")
    if scenarios is not None and start_from is not None:
        raise InputError("a solve over scenarios starts from the optimum as stated, and from no earlier result")
    seeds = [] if start_from is None else [_earlier_point(problem, start_from)]
    with (
        deferred_interrupts(),
        problem._blamed(),
        Progress(progress, objective_currency(problem._definition)) as report,
    ):
        if scenarios is None:
            shown = present_answer(
                "solve", problem, optimise(problem._definition, seed, report, seeds, len(seeds) or None)
            )
        else:
            from policyopt.report.uncertain import present_robust
            from policyopt.studies.uncertain.robust import Plan, solve_robustly

            plan = Plan(whole(scenarios, "scenarios", 1), risk or "mean", chance, seed)
            shown = present_robust(problem, solve_robustly(problem._definition, plan, report))
    return Result(shown, seed, time.monotonic() - began)


def _earlier_point(problem: Problem, result: AnyPolicy) -> Any:
    from policyopt.files.policies import read_given
    from policyopt.optimize.candidate import point_near
    from policyopt.result import Result

    table, summary = read_given(policy_and_rules(result)[0])
    controls, shares = (
        problem._definition.controls,
        (result.summary if isinstance(result, Result) else summary).get("shares", {}),
    )
    if not set(table.policy.columns) & set(controls.columns):
        raise InputError(f"has none of this problem's controls, such as {controls.columns[:1]}", source=table.source)
    return point_near(controls, table.policy, shares)


def simulate(
    problem: AnyProblem,
    policy: AnyPolicy | None = None,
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
    from policyopt.simulation.answer import simulate_policy

    began, seed = time.monotonic(), whole(seed)
    problem, schedule = with_policy(loaded(problem), *policy_and_rules(policy))
    with deferred_interrupts(then_raise=True), problem._blamed(), Progress(progress) as report:
        answer = simulate_policy(problem._definition, schedule)
        if runs is None:
            return Result(present_answer("simulate", problem, answer), seed, time.monotonic() - began)
        from policyopt.report.ensemble import present_ensemble
        from policyopt.simulation.stochastic.ensemble import run_ensemble

        ensemble = run_ensemble(problem._definition, answer.run, whole(runs, "runs", 1), seed, report)
    return Result(present_ensemble(problem, answer, ensemble), seed, time.monotonic() - began)


def check(problem: AnyProblem, folder: str | Path | None = None) -> str:
    """Say what was understood, without solving. The equations are run once, with no intervention, to try them.

    With a `folder`, pictures of the population and of each contact matrix are written there too.
    """
    from policyopt.report.understood import problem_text
    from policyopt.simulation.diagnostics import epidemic_warnings
    from policyopt.simulation.run import simulate as run

    problem = loaded(problem)
    definition = problem._definition
    with deferred_interrupts(then_raise=True), problem._blamed():
        of_the_run = epidemic_warnings(definition, run(definition, definition.controls.fixed()), optimised=False)
        notices = [*problem._notices, *of_the_run]
        text = "\n\n".join(
            [problem_text(problem), *(f"warning ({notice.code}): {notice.message}" for notice in notices)]
        )
        if folder is not None:
            from policyopt.report.output import write_check

            write_check(Path(folder).expanduser(), problem, text)
    return text


def new(path: str | Path | None = None) -> str:
    """The text of a commented starter problem. It is also written to `path`, which must not exist yet."""
    from policyopt.files.starter import starter_text, write_starter

    if path is not None:
        write_starter(Path(path).expanduser())
    return starter_text()


def export(problem: AnyProblem, folder: str | Path | None = None, *, seed: int = 0, progress: bool = True) -> Any:
    """The problem as a native Pyomo model, in the full form. Needs the extra `pyomo`.

    With a `folder`, this also writes `model.nl`, and a `model.py` that builds the model with Pyomo alone.
    """
    problem, seed = loaded(problem), whole(seed)
    import_extra("pyomo.environ", "pyomo", "export")
    from policyopt.files.exports import build_model, write_export
    from policyopt.files.folders import check_folder
    from policyopt.optimize.export import describe
    from policyopt.progress import Progress

    if folder is not None:
        check_folder(folder := Path(folder).expanduser(), "export")
    with Progress(progress) as report:
        with deferred_interrupts(then_raise=True), problem._blamed():
            program = describe(problem._definition, seed, report)
        report("building the Pyomo model")
        model = build_model(program)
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
