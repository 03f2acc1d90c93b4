"""The verb that sets results side by side."""

from __future__ import annotations

import time
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from policyopt.api.arguments import (
    AnyProblem,
    amount,
    expressions,
    given_policy,
    loaded,
    names_of,
    same_expression,
    unwrapped,
    whole_number,
)
from policyopt.api.studies import saved_result
from policyopt.errors import InputError
from policyopt.interrupts import deferred_interrupts

if TYPE_CHECKING:
    from policyopt.files.loaded import LoadedProblem
    from policyopt.result import Result


def compare(
    results: Sequence[str | Path | Result] | Mapping[str, str | Path | Result],
    *,
    problem: AnyProblem | None = None,
    settings: Mapping[str, Any] | None = None,
    unset: Iterable[str] = (),
    cost: str | None = None,
    effect: str | None = None,
    gain: str | bool | None = None,
    threshold: float | None = None,
    samples: int | None = None,
    groups: Mapping[str, str | Iterable[str]] | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Result:
    """Set results side by side, with their incremental cost-effectiveness ratios. See `tables["comparison"]`.

    Args:
        results: Results or their folders, as a list or by name. With a `problem`, they may be policy files.
        problem: The problem to simulate every policy under. By default, each result uses its own.
        settings: New values for those problems, by dotted key, such as "costs.use".
        unset: Dotted keys to remove from them.
        cost: The cost in the ratios. By default, the sum of the costs, except any that puts a value on the effect.
        effect: The harm that is averted. By default "deaths", or an outcome with a similar name.
        gain: An effect of which more is better, such as QALYs, in place of `effect`. True means `effect` is one.
        threshold: What a unit of the effect is worth, for each option's net benefit.
        samples: How many draws of `[uncertainty]` to run every option on. The figures are then means, and come
            with acceptability curves and, at a threshold, the value of information. One result is then enough.
        groups: By name, sets of uncertain parameters that one study could measure together. Each gets an EVPPI.
        seed: The seed of the draws.
        progress: Whether to report progress on standard error.
    """
    from policyopt.files.problems import load_problem
    from policyopt.progress import Progress
    from policyopt.report.comparison import present_comparison
    from policyopt.studies.compare import Entrant, Question, run_comparison

    began = time.monotonic()
    if isinstance(results, str | Path):
        raise InputError("needs a list of two or more results", source="compare")
    if gain is True and not effect:
        raise InputError("needs the effect of which more is better, as in --gain qalys", "gain", "compare")
    if gain and gain is not True:
        if effect and not same_expression(str(effect), str(gain)):
            raise InputError(f'there can be only one effect; got "{effect}" and "{gain}"', "gain", "compare")
        effect = str(gain)
    threshold = None if threshold is None else amount(threshold, "threshold")
    samples = None if samples is None else whole_number(samples, "samples", 2)
    question = Question(cost, effect, bool(gain), threshold, samples, _groups(groups), whole_number(seed))
    named = results if isinstance(results, Mapping) else dict(zip(names_of(list(results)), results, strict=True))
    removed = expressions(unset, "unset")
    entrants = {}
    with deferred_interrupts(then_raise=True), Progress(progress) as report:
        common = None if problem is None else load_problem(unwrapped(problem), settings or {}, removed, "--set")
        for name, result in named.items():
            policy = given_policy(result)
            own = _own_problem(result, problem)
            changed = common or load_problem(own, settings or {}, removed, "--set")
            entrants[str(name)] = Entrant(own, changed, policy, _command_of(result) == "stress")
        return saved_result(present_comparison(run_comparison(entrants, question, report)), question.seed, began, None)


def _groups(groups: Mapping[str, str | Iterable[str]] | None) -> dict[str, list[str]]:
    if not isinstance(groups, Mapping | None):
        raise InputError(
            f'must be names by group, as in {{"vaccine": ["a", "b"]}}; got {groups!r}', "groups", "compare"
        )
    found = {str(name): list(dict.fromkeys(expressions(own, "groups"))) for name, own in (groups or {}).items()}
    for name, members in found.items():
        if not members:
            raise InputError("needs one parameter or more", f"groups.{name}", "compare")
    return found


def _command_of(result: str | Path | Result) -> str:
    from policyopt.files.folders import earlier_result

    if isinstance(result, str | Path):
        return earlier_result(Path(result).expanduser()).command
    return str(result.summary["command"])


def _own_problem(result: str | Path | Result, common: AnyProblem | None) -> LoadedProblem:
    """The problem that a result came from. A bare policy file has only the common one."""
    from policyopt.files.sources import policy_file
    from policyopt.result import Result

    if isinstance(result, Result):
        return loaded(result.problem)
    path = Path(result).expanduser()
    if policy_file(path) != path:
        return loaded(path.resolve())
    if not path.exists():
        raise InputError("there is no such file or folder", source=str(path))
    if common is None:
        raise InputError("this is not a result folder; a policy file needs --problem", source=str(path))
    return loaded(common)
