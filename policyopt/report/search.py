"""The presentation of a search."""

from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import numpy as np

from policyopt.files.results import Columns, Summary, Tables, policy_table
from policyopt.files.studies import open_study
from policyopt.problem.arrays import Array
from policyopt.problem.controls.policy import Policy
from policyopt.problem.definition import Definition
from policyopt.report.blocks import Block
from policyopt.report.caveats import caveat_columns, caveat_notes
from policyopt.report.explorer.studies import of_search
from policyopt.report.hedged import with_scenarios
from policyopt.report.presentation import Presentation, drawing, present_answer
from policyopt.report.totals import objective_in_words
from policyopt.report.words import policy_in_words
from policyopt.studies.quantities import currency_of, gain_warning, looks_like_gain
from policyopt.studies.search.importance import importances
from policyopt.studies.search.search import SearchRecord
from policyopt.studies.search.storage import JOURNAL_FILE, journal, quiet_optuna
from policyopt.wording import listed, number

MOST_POINTS_SHOWN = 12


def present_search(search: SearchRecord) -> Presentation:
    """A search: its best policy, the other optima, its trials, and any front."""
    problem = search.solved
    weights = importances(search)
    plain = present_answer("search", search.problem, search.answer, problem)
    tables: Tables = plain.tables | {"trials": _trials(search)}
    optima = []
    for rank, optimum in enumerate(search.optima, start=1):
        run = optimum.run
        name = f"optimum-{rank}" if rank > 1 else "policy"
        tables[name] = _policy_table(problem, run.policy)
        entry: Summary = {"objective": problem.sign * run.objective, "costs": run.costs, "outcomes": run.outcomes}
        entry |= {"decisions": optimum.decisions, "status": "optimal" if optimum.converged else "feasible"}
        optima.append(entry | {"policy": f"{name}.csv", "postponed": optimum.caveats.postponed})
    doubts = [
        asdict(gain_warning(aim.text)) for aim in search.aims if not aim.gain and looks_like_gain(problem, aim.text)
    ]
    summary = plain.summary | {
        "optima": optima,
        "importance": weights,
        "gain": [aim.text for aim in search.aims if aim.gain],
        "warnings": [*doubts, *plain.summary["warnings"]],
    }
    lead = plain.lead
    blocks = [*plain.blocks, _other_optima(search)]
    if search.front:
        tables["front"] = _front_table(search)
        tables |= {f"trial-{point.trial}": _policy_table(problem, point.run.policy) for point in search.front}
        lead = f"{_front_headline(search)} {lead}"
        blocks.append(_front_block(search))
    draw = drawing("search", search, weights)
    shown = replace(plain, summary=summary, tables=tables, lead=lead, blocks=blocks, draw=draw, keeper=_Keeper(search))
    shown = replace(shown, explored=partial(of_search, search)) if search.front else shown
    return with_scenarios(shown, problem, search.hedged) if search.hedged else shown


def _policy_table(problem: Definition, policy: Policy) -> Columns:
    return policy_table(problem.controls.as_stated(policy), problem.clock)


def _other_optima(search: SearchRecord) -> Block:
    problem, best = search.solved, search.answer.run
    own = policy_in_words(problem.controls, best.policy, problem.clock)
    lines = []
    for rank, optimum in enumerate(search.optima[1:], start=2):
        run = optimum.run
        share = f" ({run.objective / best.objective - 1:+.1%})" if best.objective else ""
        lines.append(optimum.caveats.after(f"optimum-{rank}.csv: {objective_in_words(problem, run.objective)}{share}"))
        words = policy_in_words(problem.controls, run.policy, problem.clock)
        lines += [f"  {line}" for line in words if line not in own]
    return Block("more", lines, "Other local optima, and where their policies differ")


def _front_table(search: SearchRecord) -> Columns:
    values = np.array([point.values for point in search.front])
    return {
        **{aim.text: column for aim, column in zip(search.aims, values.T, strict=True)},
        "trial": np.array([point.trial for point in search.front]),
        "policy": np.array([f"trial-{point.trial}.csv" for point in search.front]),
        "postponed": caveat_columns([point.caveats for point in search.front])["postponed"],
    }


def _front_headline(search: SearchRecord) -> str:
    count = len(search.front)
    postponed = sum(point.caveats.postponed for point in search.front)
    doubt = (
        f", of which {postponed} postpone{'s' if postponed == 1 else ''} a wave past the horizon" if postponed else ""
    )
    return (
        f"The front of {listed(aim.text for aim in search.aims)} has {count} {'policy' if count == 1 else 'policies'}"
        f"{doubt}. What follows is the one with the {search.aims[0].best}."
    )


def _front_block(search: SearchRecord) -> Block:
    currencies = [currency_of(search.solved, aim.text) for aim in search.aims]
    shown = search.front[:: -(-len(search.front) // MOST_POINTS_SHOWN)]
    rows = [[*(aim.text for aim in search.aims), ""]]
    rows += [[*map(number, point.values, currencies), "; ".join(point.caveats.phrases)] for point in shown]
    heading = "The front" if len(shown) == len(search.front) else f"Some of the {len(search.front)} rows of front.csv"
    return Block("answer", caveat_notes(point.caveats for point in shown), heading, rows, left=(len(currencies),))


def _trials(search: SearchRecord) -> Columns:
    """The columns of `trials.csv`."""
    trials, layout = search.trials, search.layout

    def named(prefix: str, names: list[str], rows: Array) -> Columns:
        finite = np.where(np.isinf(rows), np.nan, rows)
        return {prefix + name: column for name, column in zip(names, finite.T, strict=True)}

    decisions = {name: np.array([row[name] for row in search.decisions]) for name in search.decisions[0]}
    return {
        "trial": np.arange(len(trials)),
        **named("", search.objective_names, trials.values * search.signs),
        "feasible": trials.violation == 0,
        **named("excess.", layout.constraints, trials.excess),
        **named("", layout.totals, trials.totals),
        **decisions,
        **named("share.", layout.parameters, trials.points),
    }


class _Keeper:
    """Makes a folder into this search's study, unless it already is."""

    def __init__(self, search: SearchRecord) -> None:
        self._search = search

    def __call__(self, folder: Path) -> None:
        search, layout = self._search, self._search.layout
        with open_study(folder, "search", search.problem, layout.identity, layout.name) as study:
            study.begin()
            if layout.identity["storage"] == "the folder" and not (folder / JOURNAL_FILE).exists():
                with quiet_optuna(), journal(folder, layout) as store:
                    store.add(search.trials, search.decisions)
