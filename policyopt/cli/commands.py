"""What each command does with its arguments."""

import shlex
import sys
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from policyopt import api
from policyopt.cli.arguments import read_groups, read_options, read_settings, read_sweep
from policyopt.interrupts import deferred_interrupts

if TYPE_CHECKING:
    from policyopt.files.loaded import Problem
    from policyopt.result import Result

DONE, NO_ANSWER, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130
STUDIES = ("search", "tradeoff", "sweep", "replan")


def solve(arguments: Namespace) -> int:
    problem, folder = _prepare(arguments)
    with deferred_interrupts():
        result = api.solve(problem, **_keys(arguments, "start_from", "scenarios", "risk", "chance", "seed"))
        _deliver(result, folder)
    return _exit_status(result)


def simulate(arguments: Namespace) -> int:
    problem, folder = _prepare(arguments)
    _deliver(api.simulate(problem, arguments.policy, runs=arguments.runs, seed=arguments.seed), folder)
    return DONE


def search(arguments: Namespace) -> int:
    keys = _keys(arguments, "trials", "sampler", "storage", "gain", "scenarios", "risk", "chance")
    return _study(arguments, api.search, objectives=arguments.objective, polish=not arguments.no_polish, **keys)


def tradeoff(arguments: Namespace) -> int:
    keys = _keys(arguments, "x", "y", "gain", "points", "x_range", "y_range")
    return _study(arguments, api.tradeoff, policies=arguments.policy, **keys)


def sweep(arguments: Namespace) -> int:
    return _study(arguments, api.sweep, over=read_sweep(arguments.over), **_keys(arguments, "policy", "truths"))


def forecast(arguments: Namespace) -> int:
    from policyopt.studies.today import range_in

    name = "backtest" if range_in(arguments.today) else "forecast"
    keys = _keys(arguments, "today", "ahead", "policy", "step")
    return _from_data(arguments, api.forecast, name, options=read_options(arguments.option), **keys)


def replan(arguments: Namespace) -> int:
    keys = _keys(arguments, "truths", "true_model", "policy", "today")
    if arguments.today is None:
        return _study(arguments, api.replan, **keys)
    return _from_data(arguments, api.replan, "advice", **keys)


def _from_data(arguments: Namespace, verb: Callable[..., "Result"], name: str, **keys: Any) -> int:
    """Run a forecast or advice, which saves its own result. `name` ends its default folder."""
    problem = _load(arguments)
    folder = (arguments.out or Path("results", problem.name, name)).expanduser()
    result = verb(problem, folder=folder, seed=arguments.seed, **keys)
    _deliver(result, None)
    _say_where(folder)
    return _exit_status(result)


def _study(arguments: Namespace, verb: Callable[..., "Result"], **keys: Any) -> int:
    """Run a command that keeps its own folder as it goes."""
    problem, folder = _prepare(arguments)
    with deferred_interrupts():
        result = verb(problem, folder=folder, seed=arguments.seed, **keys)
        _deliver(result, None)
    print(f"\nThe study and its report.html are in {folder}")
    if (folder / "explore.html").exists():
        print("Open explore.html there to browse the results.")
    return _exit_status(result)


def stress(arguments: Namespace) -> int:
    problem, folder = _prepare(arguments)
    _deliver(api.stress(problem, **_keys(arguments, "policy", "samples", "count_from", "seed")), folder)
    return DONE


def compare(arguments: Namespace) -> int:
    folder = _folder(arguments, "comparison")
    settings = ({"costs.use": arguments.costs} if arguments.costs else {}) | read_settings(arguments.set)
    keys = _keys(arguments, "results", "problem", "unset", "cost", "effect", "gain", "threshold", "samples", "seed")
    _deliver(api.compare(settings=settings, groups=read_groups(arguments.group), **keys), folder)
    return DONE


def fit(arguments: Namespace) -> int:
    problem, folder = _prepare(arguments)
    result = api.fit(problem, seed=arguments.seed)
    _deliver(result, folder)
    return DONE if result.verified else NO_ANSWER


def reproduce(arguments: Namespace) -> int:
    from policyopt.studies.reproduce import papers_named

    papers = papers_named(arguments.paper)
    folder = _folder(arguments, papers[0] if arguments.paper else "papers")
    result = api.reproduce(arguments.paper, seed=arguments.seed)
    _deliver(result, folder)
    return DONE if result.verified else NO_ANSWER


def check(arguments: Namespace) -> int:
    print(api.check(_load(arguments), arguments.out))
    return DONE


def export(arguments: Namespace) -> int:
    problem, folder = _prepare(arguments)
    model = api.export(problem, folder, seed=arguments.seed)
    print(f"{problem.title}\n{model.nvariables():,} variables and {model.nconstraints():,} constraints.")
    print(f"\nmodel.nl, and model.py, which builds the Pyomo model, are in {folder}")
    return DONE


def new(arguments: Namespace) -> int:
    from policyopt.files.starter import WARNING, copy_asked_for, is_model_file

    path = arguments.file
    if (out := arguments.out) is not None:
        path = out if out.suffix == ".toml" else out / "problem.toml"
    path, name = copy_asked_for(path, arguments.problem)
    text = api.new(path, problem=name)
    for line in text.splitlines():
        if line.startswith(WARNING):
            print(f"warning: {line.removeprefix(WARNING)}", file=sys.stderr)
    if path is None:
        print(text.rstrip())
    else:
        what = f"a copy of {name}" if name else "the starter problem"
        what = f"the model of {name}" if name and is_model_file(name) else what
        word = shlex.quote(f"./{path}" if str(path).startswith("-") else path.expanduser().as_posix())
        print(f"Wrote {what} to {path}. Change it, then try: policyopt check {word}")
    return DONE


def list_bundled(arguments: Namespace) -> int:
    headings = {"problems": "Problems", "models": "Models", "costs": "Price lists", "data": "Data"}
    blocks = []
    for kind, titles in api.list().items():
        width = max(map(len, titles))
        blocks.append("\n".join([headings[kind], *(f"  {name:{width}}  {title}" for name, title in titles.items())]))
    print("\n\n".join(blocks))
    return DONE


COMMANDS: dict[str, Callable[[Namespace], int]] = {
    "solve": solve,
    "simulate": simulate,
    "search": search,
    "tradeoff": tradeoff,
    "sweep": sweep,
    "forecast": forecast,
    "replan": replan,
    "stress": stress,
    "compare": compare,
    "fit": fit,
    "reproduce": reproduce,
    "check": check,
    "export": export,
    "new": new,
    "list": list_bundled,
}


def _keys(arguments: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(arguments, name) for name in names}


def _load(arguments: Namespace) -> "Problem":
    settings = read_settings(arguments.set)
    with deferred_interrupts(then_raise=True):
        from policyopt.files.problems import load_problem

        return load_problem(arguments.problem, settings, arguments.unset, "--set").public


def _prepare(arguments: Namespace) -> tuple["Problem", Path]:
    problem = _load(arguments)
    return problem, _folder(arguments, problem.name)


def _folder(arguments: Namespace, name: str) -> Path:
    from policyopt.files.folders import check_folder

    folder = (arguments.out or Path("results", name, arguments.command)).expanduser()
    if arguments.command not in STUDIES:  # a study checks its own, since it may be resumed
        check_folder(folder, arguments.command)
    return folder


def _deliver(result: "Result", folder: Path | None) -> None:
    """Save and print a result. It is printed even if it cannot be saved, and saved even if nobody is reading."""
    try:
        if folder is not None:
            result.save(folder)
    finally:
        print(result, flush=True)
        for warning in result.warnings:
            print(f"\nwarning ({warning['code']}): {warning['message']}", file=sys.stderr)
    if folder is not None:
        _say_where(folder)


def _say_where(folder: Path) -> None:
    brief = "brief.html, " if (folder / "brief.html").exists() else ""
    print(f"\n{brief}report.html, the plots and the tables are in {folder}")


def _exit_status(result: "Result") -> int:
    if result.status == "interrupted":
        return INTERRUPTED
    return DONE if result.verified or result.status == "simulated" else NO_ANSWER
