"""Read a policy that the user gives, as a table, a result folder or a DataFrame."""

import json
from dataclasses import replace
from pathlib import Path

from policyopt.errors import InputError, unknown
from policyopt.files.folders import SUMMARY_FILE
from policyopt.files.loaded import LoadedProblem
from policyopt.files.problems import load_problem
from policyopt.files.sources import policy_file, table_notices
from policyopt.problem.clock import Clock
from policyopt.problem.controls.constants import CLOCK
from policyopt.problem.controls.policy import Policy, PolicyTable
from policyopt.problem.section import Document
from policyopt.tables.grids import is_frame
from policyopt.tables.policies import read_policy
from policyopt.tables.reader import read_cells
from policyopt.tables.text import read_text


def with_policy(problem: LoadedProblem, policy: object, rules: Document) -> tuple[LoadedProblem, Policy]:
    """The problem under a given policy, and that policy: a path, a DataFrame, or None for what the problem fixes.

    Feedback rules, given here or stored in a result folder, become part of the problem that is returned. So do the
    warnings from reading the table.
    """
    if policy is None:
        return problem, problem.definition.controls.fixed()
    table, summary = read_given(policy, problem.definition.clock)
    rules = rules or summary.get("rules", {})
    controls = problem.definition.controls.by_control()
    if unknown_names := rules.keys() - controls.keys():
        raise InputError(unknown("control", min(unknown_names), controls), source=table.source)
    if CLOCK in table.policy.columns and CLOCK not in controls:  # its horizon was free, and this one is fixed
        kept = [place for place, column in enumerate(table.policy.columns) if column != CLOCK]
        columns = tuple(table.policy.columns[place] for place in kept)
        table = replace(table, policy=replace(table.policy, values=table.policy.values[:, kept], columns=columns))
    if rules:
        problem = load_problem(problem, {"controls": rules}, (), "the policy's rules")
    if notices := table_notices(table.source, table.notes):
        problem = replace(problem, notices=(*problem.notices, *notices))
    return problem, problem.definition.controls.given(table, rules)


def read_given(
    policy: object, clock: Clock | None = None, may_start_late: bool = False
) -> tuple[PolicyTable, Document]:
    """The table in a path or a DataFrame and, if the path is a result folder, the `rules` and `shares` of its summary.

    A table by date needs the problem's `clock`.
    """
    if is_frame(policy):
        return read_policy(read_cells(policy, key="the policy"), clock, may_start_late), {}
    if not isinstance(policy, str | Path):
        raise InputError(f"must be a path, a Result or a DataFrame; got {type(policy).__name__}", "policy")
    path = Path(policy).expanduser()
    table = read_policy(read_cells(policy_file(path)), clock, may_start_late)
    try:
        summary = dict(json.loads(read_text(path / SUMMARY_FILE))) if (path / SUMMARY_FILE).is_file() else {}
        return table, {key: dict(summary.get(key, {})) for key in ("rules", "shares")}
    except (ValueError, TypeError):
        raise InputError("this is not the summary of a result", source=str(path / SUMMARY_FILE)) from None
