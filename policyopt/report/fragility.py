"""What a reader must know before acting on an optimum: how fragile it is, and how many it lets be infected."""

from dataclasses import replace
from functools import partial

import numpy as np

from policyopt.files.results import Columns, Summary
from policyopt.problem.definition import Definition
from policyopt.report.blocks import Block
from policyopt.report.presentation import Addendum, Presentation
from policyopt.report.totals import objective_aim
from policyopt.simulation.answer import Answer
from policyopt.simulation.run import Run, simulate
from policyopt.studies.fragility import SHARES, Change, Fragility, fragility_of
from policyopt.wording import listed, number, rough

NEAR_THE_PEAK = 0.8  # of the most that are infected at one time
NO_WAVE = 0.01  # of the peak with no intervention
LIFTED = 1 / 3  # of a control's greatest strength
HEADING = "Before you act on it"


def with_fragility(shown: Presentation, answer: Answer, hedged: bool = False) -> Presentation:
    """A solve's presentation with these facts after its verdict. A `hedged` answer is one for many scenarios."""
    if shown.problem is None or answer.status in ("interrupted", "failed"):
        return shown
    problem = shown.problem.definition
    run = simulate(problem, answer.run.policy) if hedged else answer.run
    shares = [share_infected(problem, one) for one in (run, answer.baseline)]
    summary = shown.summary
    lines = []
    if None not in shares:
        summary = summary | {"share_infected": shares[0]}
        ours, theirs = (_percent(share or 0.0) for share in shares)
        as_stated = " with the parameters as stated" if hedged else ""
        lines.append(
            f"Total infections{as_stated} are {ours} of the population, against {theirs} with no intervention."
        )
    lines += _lifting(answer.ended or problem, run, answer.baseline)
    verdict, *others = shown.blocks
    blocks = [verdict, Block("answer", lines, HEADING), *others]
    addendum = partial(_addendum, problem, run.figures(), answer.sensitivities, answer.verified, hedged)
    return replace(shown, summary=summary, blocks=blocks, addendum=addendum)


def share_infected(problem: Definition, run: Run) -> float | None:
    """All the infections of a run, as a share of the population at its start. None if nobody is ever infected."""
    graph = problem.graph
    people = problem.people_per_unit()
    weights = np.ones(graph.states.width) if people is None else people
    population = float(graph.start[graph.states.population] @ weights)
    infections = float(run.infections @ weights) if graph.states.infected else 0.0
    return infections / population if infections > 0 and population > 0 else None


def _lifting(problem: Definition, run: Run, baseline: Run) -> list[str]:
    """A sentence on the controls that lose much of their strength while infections are near their peak."""
    if (
        not problem.graph.states.infected
        or run.infected.sum(axis=1).max() <= NO_WAVE * baseline.infected.sum(axis=1).max()
    ):
        return []
    people = problem.people_per_unit()
    times = run.trajectory["time"]
    infected = run.infected.sum(axis=1) if people is None else run.infected @ people
    is_high = (infected[1:] >= NEAR_THE_PEAK * infected.max()) & (times[1:] > problem.begin)
    levels = run.policy.at(times)
    levels[-1] = run.policy.at(times[-1], "left")
    rows = {}
    for channels in problem.controls.measures().values():
        places = [run.policy.columns.index(one.column) for one in channels]
        departures = np.abs(levels[:, places] - [one.normal for one in channels])
        strength = (departures / [one.span or np.inf for one in channels]).mean(axis=1)
        falls = np.maximum(-np.diff(strength), 0) * is_high
        if strength.max() > 0.01 and falls.sum() >= LIFTED * strength.max():
            rows[channels[0].title] = 1 + int(np.argmax(np.cumsum(falls) >= LIFTED * strength.max()))
    if not rows:
        return []
    row = min(rows.values())
    count = f"{_percent(infected[row])} of people" if people is None else f"{rough(infected[row])} people"
    return [
        f"It lifts measures ({listed(rows)}) while infections are near their peak: {problem.clock.when(times[row])}, "
        f"{count} are infected."
    ]


def _addendum(problem: Definition, run: Run, sensitivities: dict[str, float], verified: bool, hedged: bool) -> Addendum:
    found = fragility_of(problem, run, sensitivities)
    if not found.rows:
        return Addendum({}, {}, ["Its fragility cannot be tested, since there is no parameter or timing to vary."])
    lines = []
    is_fragile = any(found.violations(change).any() for change in found.rows)
    if verified and is_fragile:
        lines = [_breaking(problem, found), _way_out(problem, hedged)]
    elif verified:
        lines = [_holding(problem, found)]
    summary: Summary = {"fragility": " ".join(lines)}
    return Addendum(summary, {"fragility": _table(problem, found)}, lines)


def _table(problem: Definition, found: Fragility) -> Columns:
    """The columns of `fragility.csv`."""
    objective, *margins = np.array(list(found.rows.values())).T
    table: Columns = {
        "change": np.array([one.name for one in found.rows]),
        "by": np.array([one.by for one in found.rows]),
    }
    table["objective"] = problem.sign * objective
    return table | {f"margin.{name}": own for name, own in zip(found.run.margins, margins, strict=True)}


def _breaking(problem: Definition, found: Fragility) -> str:
    """The smallest change of a parameter that breaks a constraint, its worst change, and the shortest such delay."""
    breaking = [one for one in found.rows if found.violations(one).any()]

    def size(change: Change) -> float:
        return float(found.violations(change).max())

    def result(change: Change) -> str:
        name = list(found.run.margins)[int(found.violations(change).argmax())]
        return f"breaks {problem.labels(name)} by {_percent(size(change))}"

    sentences = ["The policy is fragile."]
    if broken := [problem.labels(name) for name, margin in found.run.margins.items() if not margin.met]:
        sentences.append(f"It breaks {listed(broken)} even with the parameters as stated.")
    if moved := [one for one in breaking if not one.is_delay]:
        first = min(moved, key=lambda one: (abs(one.by), -size(one)))
        worst = max((one for one in moved if one.name == first.name), key=size)
        opposite = replace(first, by=-first.by)
        changes = [first, opposite] if opposite in moved else [first]
        if abs(worst.by) > abs(first.by):
            changes.append(worst)
        sentences += [f"If {_in_words(problem, change)}, it {result(change)}." for change in changes]
    if late := next((one for one in breaking if one.is_delay), None):
        sentences.append(f"If {_in_words(problem, late)}, it {result(late)}.")
    return " ".join(sentences)


def _holding(problem: Definition, found: Fragility) -> str:
    """Sentences for a policy that no change breaks: what was tried, and the worst effect on the objective."""
    names = dict.fromkeys(problem.labels(one.name) for one in found.rows if not one.is_delay)
    tried = [f"{listed(names, 'or')} is {max(SHARES):.0%} off"] if names else []
    tried += [_in_words(problem, one) for one in found.rows if one.is_delay][-1:]
    kept = f"It keeps within the limits if {', or if '.join(tried)}. " if found.run.margins else ""
    worst = max(found.rows, key=found.worsening)
    if found.worsening(worst) <= 1e-6:
        return f"{kept}No change in fragility.csv makes it worse."
    aim = objective_aim(problem)
    effect = f"{'lowers' if aim.gain else 'raises'} {problem.labels(aim.text)} by {_percent(found.worsening(worst))}"
    return f"{kept}The worst change in fragility.csv is that {_in_words(problem, worst)}, which {effect}."


def _way_out(problem: Definition, hedged: bool) -> str:
    first = "ask for a higher --chance" if hedged else "solve with --scenarios 16 --chance 0.9"
    first = first if problem.uncertainty else f"state what is unknown under [uncertainty], and {first}"
    return f"For a safer policy, {first}. Or use `replan`, which plans again as the data arrive."


def _in_words(problem: Definition, change: Change) -> str:
    if change.is_delay:
        return f"the whole policy is {number(change.by)} {problem.clock.unit}{'' if change.by == 1 else 's'} late"
    return f"{problem.labels(change.name)} is {_direction(change)}"


def _direction(change: Change) -> str:
    return f"{abs(change.by):.0%} {'higher' if change.by > 0 else 'lower'}"


def _percent(share: float) -> str:
    return f"{100 * share:,.0f}%" if share >= 0.095 else f"{rough(100 * share, figures=2)}%"
