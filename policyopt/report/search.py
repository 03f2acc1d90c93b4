"""Present a search."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from policyopt.files.results import Tables, policy_table
from policyopt.files.studies import open_study
from policyopt.report.blocks import Block
from policyopt.report.presentation import Presentation, drawing, present_answer
from policyopt.report.totals import objective_currency
from policyopt.report.words import policy_in_words
from policyopt.studies.search.importance import importances
from policyopt.studies.search.search import Search
from policyopt.studies.search.storage import JOURNAL_FILE, journal, quiet_optuna
from policyopt.wording import number

MOST_POINTS_SHOWN = 12


def present_search(search: Search) -> Presentation:
    problem, layout = search.problem._definition, search.layout
    plain, weights = present_answer("search", search.problem, search.answer), importances(search)
    tables: Tables = plain.tables | {"trials": _trials(search)}
    optima = []
    for rank, (found, verdict) in enumerate(search.optima, start=1):
        run, name = verdict.run, f"optimum-{rank}" if rank > 1 else "policy"
        tables[name] = policy_table(run.policy, problem.clock)
        entry = {"objective": run.objective, "costs": run.costs, "outcomes": run.outcomes, "decisions": found.named}
        optima.append(entry | {"status": "optimal" if found.converged else "feasible", "policy": f"{name}.csv"})
    blocks = [*plain.blocks, _other_optima(search)]
    if search.front:
        values = np.array([values for *_, values in search.front])
        tables["front"] = dict(zip(layout.objectives, values.T, strict=True))
        tables["front"] |= {"trial": np.array([row for row, *_ in search.front])}
        tables["front"] |= {"policy": np.array([f"trial-{row}.csv" for row, *_ in search.front])}
        tables |= {f"trial-{row}": policy_table(run.policy, problem.clock) for row, run, _ in search.front}
        rows = [list(map(number, row)) for row in values[:: -(-len(values) // MOST_POINTS_SHOWN)]]
        heading = f"The front has {len(values)} policies; see front.csv"
        blocks.append(Block("answer", heading=heading, rows=[layout.objectives, *rows], left=()))
    summary = plain.summary | {"optima": optima, "importance": weights}
    draw = drawing("search", search, weights)
    return replace(plain, summary=summary, tables=tables, blocks=blocks, draw=draw, keeper=_Keeper(search))


def _other_optima(search: Search) -> Block:
    problem, best, lines = search.problem._definition, search.answer.run, []
    own = policy_in_words(problem.controls, best.policy, problem.clock)
    for rank, (_, verdict) in enumerate(search.optima[1:], start=2):
        share = f" ({verdict.run.objective / best.objective - 1:+.1%})" if best.objective > 0 else ""
        lines.append(f"optimum-{rank}.csv: {number(verdict.run.objective, objective_currency(problem))}{share}")
        words = policy_in_words(problem.controls, verdict.run.policy, problem.clock)
        lines += [f"  {line}" for line in words if line not in own]
    return Block("more", lines, "Other policies that differ in kind, and where they differ")


def _trials(search: Search) -> dict[str, Any]:
    trials, layout = search.trials, search.layout

    def named(prefix: str, names: list[str], rows: Any) -> dict[str, Any]:
        return {
            prefix + name: np.where(np.isinf(column), np.nan, column)
            for name, column in zip(names, rows.T, strict=True)
        }

    decisions = {name: np.array([row[name] for row in search.decisions]) for name in search.decisions[0]}
    return (
        {"trial": np.arange(len(trials))}
        | named("", layout.objectives, trials.values)
        | {"feasible": trials.violation == 0}
        | named("excess.", layout.constraints, trials.excess)
        | named("", layout.totals, trials.totals)
        | decisions
        | named("share.", layout.parameters, trials.points)
    )


class _Keeper:
    """Makes a folder into this search's study, unless it already is."""

    def __init__(self, search: Search) -> None:
        self._search = search

    def __call__(self, folder: Path) -> None:
        search, layout = self._search, self._search.layout
        with open_study(folder, "search", search.problem, layout.identity, layout.name) as study:
            study.begin()
            if layout.identity["storage"] == "the folder" and not (folder / JOURNAL_FILE).exists():
                with quiet_optuna(), journal(folder, layout) as store:
                    store.add(search.trials, search.decisions)
