"""Take a policy from wherever the user has it."""

import json
from pathlib import Path
from typing import Any

from policyopt.errors import InputError, unknown
from policyopt.files.folders import SUMMARY_FILE
from policyopt.files.problems import Problem, load_problem
from policyopt.files.sources import policy_file
from policyopt.problem.policy import Policy
from policyopt.tables.policies import read_policy
from policyopt.tables.reader import frame_cells, read_cells, read_text


def with_policy(problem: Problem, policy: Any, rules: dict[str, Any]) -> tuple[Problem, Policy]:
    """The policy is a path, a DataFrame, or None for what the problem fixes.

    Feedback rules, given here or stored in a result folder, become part of the problem that is returned.
    """
    if policy is None:
        return problem, problem._definition.controls.fixed()
    if isinstance(policy, str | Path):
        path = Path(policy).expanduser()
        cells, rules = read_cells(policy_file(path)), _stored_rules(path / SUMMARY_FILE)
    elif hasattr(policy, "itertuples"):
        cells = frame_cells(policy, "the policy")
    else:
        raise InputError(f"must be a path, a Result or a DataFrame; got {type(policy).__name__}", "policy")
    for name in rules.keys() - (controls := problem._definition.controls.by_control()).keys():
        raise InputError(unknown("control", name, controls), source=cells.source)
    if rules:
        problem = load_problem(problem, {"controls": rules}, (), "the policy's rules")
    return problem, problem._definition.controls.given(read_policy(cells), rules)


def _stored_rules(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(read_text(path)).get("rules", {})) if path.is_file() else {}
    except (ValueError, TypeError, AttributeError):
        raise InputError("this is not the summary of a result", source=str(path)) from None
