"""Check the verbs' arguments, and take each in whichever form the user gave it."""

from __future__ import annotations

from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from policyopt.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from policyopt.files.problems import Problem
    from policyopt.problem.model import Model
    from policyopt.result import Result

AnyProblem: TypeAlias = "str | Path | Model | Problem"
AnyPolicy: TypeAlias = "str | Path | pd.DataFrame | Result"


def loaded(problem: AnyProblem) -> Problem:
    from policyopt.files.problems import Problem, load_problem

    return problem if isinstance(problem, Problem) else load_problem(problem, {}, (), "settings")


def whole(count: object, name: str = "seed", least: int = 0) -> int:
    if not isinstance(count, Integral) or int(count) < least:
        raise InputError(f"must be a whole number, {least} or more; got {count!r}", name)
    return int(count)


def place(folder: str | Path | None) -> Path | None:
    return None if folder is None else Path(folder).expanduser()


def policy_and_rules(policy: AnyPolicy | None) -> tuple[Any, dict[str, Any]]:
    """The last two arguments of `with_policy`."""
    from policyopt.result import Result

    if not isinstance(policy, Result):
        return policy, {}
    if policy.policy.empty:
        raise InputError(f"a result of `{policy.summary['command']}` has no one policy", "policy")
    return policy.policy, policy.summary.get("rules", {})


def names_of(policies: list[Any]) -> list[str]:
    """The shortest ends of their paths that tell them apart."""
    from policyopt.result import Result

    def parts(index: int, policy: Any) -> tuple[str, ...]:
        if isinstance(policy, Result):
            return (policy.summary.get("problem", "result"),)
        return Path(policy).parts or (".",) if isinstance(policy, str | Path) else (f"policy {index + 1}",)

    paths = [parts(index, policy) for index, policy in enumerate(policies)]
    for ends in (
        [
            path[:-1] if len(path) > 1 and path[-1] in ("solve", "simulate", "search", "policy.csv") else path
            for path in paths
        ],
        paths,
    ):
        for depth in (1, 2, 3):
            if len(set(names := ["/".join(path[-depth:]) for path in ends])) == len(paths):
                return names
    return [f"{'/'.join(path[-2:])} ({index + 1})" for index, path in enumerate(paths)]
