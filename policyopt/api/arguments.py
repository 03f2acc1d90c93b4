"""Check the verbs' arguments, and take each in whichever form the user gave it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

from policyopt.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from policyopt.files.loaded import LoadedProblem, Problem
    from policyopt.problem.model import Model
    from policyopt.result import Result
    from policyopt.studies.solving import GivenPolicy
    from policyopt.studies.uncertain.hedge import Hedge

AnyProblem: TypeAlias = "str | Path | Model | Problem | LoadedProblem"
AnyPolicy: TypeAlias = "str | Path | pd.DataFrame | Result"
_USUAL_ENDS = ("solve", "simulate", "search", "policy.csv")


def loaded(problem: AnyProblem) -> LoadedProblem:
    """The problem, loaded unless it already is."""
    from policyopt.files.loaded import LoadedProblem
    from policyopt.files.problems import load_problem

    problem = unwrapped(problem)
    return problem if isinstance(problem, LoadedProblem) else load_problem(problem, {}, (), "settings")


def unwrapped(problem: AnyProblem) -> str | Path | Model | LoadedProblem:
    """The problem as the layers below take it."""
    from policyopt.files.loaded import Problem

    return problem._loaded if isinstance(problem, Problem) else problem


def whole_number(count: object, name: str = "seed", least: int = 0) -> int:
    """An argument that must be a whole number."""
    if not isinstance(count, Integral) or int(count) < least:
        raise InputError(f"must be a whole number, {least} or more; got {count!r}", name)
    return int(count)


def amount(value: object, name: str) -> float:
    """An argument that must be a finite number, 0 or more."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise InputError(f"must be a number, 0 or more; got {value!r}", name)
    return float(value)


def positive(value: object, name: str) -> float:
    """An argument that must be a finite number above 0."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise InputError(f"must be a number above 0; got {value!r}", name)
    return float(value)


def expressions(given: str | Iterable[str], name: str) -> list[str]:
    """An argument that is one expression, or several."""
    if not isinstance(given, Iterable):
        raise InputError(f"must be an expression, or a list of them; got {given!r}", name)
    return [given] if isinstance(given, str) else list(map(str, given))


def same_expression(one: str, other: str) -> bool:
    """Whether two texts are the same but for their spacing."""
    return "".join(one.split()) == "".join(other.split())


def optional_path(folder: str | Path | None) -> Path | None:
    """An argument that may name a file or a folder, as a path."""
    return None if folder is None else Path(folder).expanduser()


def given_policy(policy: AnyPolicy | None) -> GivenPolicy:
    """An argument that may be a policy. A result brings its feedback rules."""
    from policyopt.result import Result
    from policyopt.studies.solving import GivenPolicy

    if not isinstance(policy, Result):
        return GivenPolicy(policy)
    if policy.policy.empty:
        raise InputError(f"a result of `{policy.summary['command']}` has no single policy", "policy")
    return GivenPolicy(policy.policy, policy.summary.get("rules", {}))


def given_hedge(scenarios: int | None, risk: str | None, chance: float | None, seed: int) -> Hedge | None:
    """The request for one policy over many scenarios, or None if the arguments make no such request."""
    from policyopt.studies.uncertain.hedge import Hedge

    if scenarios is not None:
        return Hedge(whole_number(scenarios, "scenarios", 1), risk or "mean", chance, whole_number(seed))
    if risk is not None or chance is not None:
        raise InputError("--risk and --chance need scenarios; add, for example, --scenarios 16")
    return None


def names_of(policies: Sequence[AnyPolicy]) -> list[str]:
    """A name for each policy: the shortest ends of their paths that tell them apart."""
    paths = [_parts(policy, index) for index, policy in enumerate(policies)]
    shortened = [path[:-1] if len(path) > 1 and path[-1] in _USUAL_ENDS else path for path in paths]
    for ends in (shortened, paths):
        for depth in (1, 2, 3):
            names = ["/".join(path[-depth:]) for path in ends]
            if len(set(names)) == len(paths):
                return names
    return [f"{'/'.join(path[-2:])} ({index + 1})" for index, path in enumerate(paths)]


def _parts(policy: AnyPolicy, index: int) -> tuple[str, ...]:
    from policyopt.result import Result

    if isinstance(policy, Result):
        return (policy.summary.get("problem", "result"),)
    if isinstance(policy, str | Path):
        return Path(policy).parts or (".",)
    return (f"policy {index + 1}",)
