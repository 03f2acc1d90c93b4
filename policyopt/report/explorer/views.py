"""What the page says of one cell. Every figure is worded here, from the cell's summary; the page computes none."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import casadi as ca
import numpy as np

from policyopt.files.loaded import LoadedProblem
from policyopt.files.results import Summary
from policyopt.problem.arrays import Array
from policyopt.problem.constraints import CONSTRAINT_TOLERANCE, Constraint
from policyopt.problem.controls.policy import Policy
from policyopt.problem.definition import Definition
from policyopt.report.explorer.assumptions import Assumption, assumptions_of
from policyopt.report.explorer.panels import Panel, epidemic_panels, policy_panels
from policyopt.report.totals import Total, total_rows
from policyopt.report.understood import sources
from policyopt.studies.caveats import Caveats
from policyopt.wording import capitalised, listed, number

MOST_TOTALS = 60
_VERDICTS = {
    "optimal": "Locally optimal, and verified by the simulator.",
    "feasible": "Verified by the simulator, but a better policy may lie close by.",
    "simulated": "A given policy, simulated and not optimised.",
}


@dataclass(frozen=True)
class Row:
    """A figure in words, beside its exact value and the same with no intervention."""

    label: str
    text: str
    value: float
    baseline: str = ""


@dataclass(frozen=True)
class View:
    """One position of the page's sliders."""

    at: tuple[int, ...]
    title: str
    verdict: str
    mark: str = ""  # "failed", "broken" or "postponed"
    caveats: list[str] = field(default_factory=list)
    result: str = ""  # where in the study's folder its figures are
    lead: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    words: list[str] = field(default_factory=list)
    totals: list[Row] = field(default_factory=list)
    constraints: list[Row] = field(default_factory=list)
    panels: list[Panel] = field(default_factory=list)
    time_label: str = ""
    assumptions: list[Assumption] = field(default_factory=list)
    sources: list[str] = field(default_factory=list)

    def marked(self, caveats: Caveats) -> "View":
        """The same with its caveats, of which the worst gives the mark."""
        kinds = [kind for kind in ("failed", "broken", "postponed") if getattr(caveats, kind)]
        return replace(self, mark=kinds[0] if kinds else "", caveats=caveats.phrases)

    def under(self, problem: LoadedProblem | None) -> "View":
        """The same with a problem's assumptions."""
        return replace(self, assumptions=assumptions_of(problem), sources=sources(problem)) if problem else self

    def with_plots(self, problem: Definition, policy: Policy, trajectory: Mapping[str, Array]) -> "View":
        panels = policy_panels(problem, policy) + (epidemic_panels(problem, policy, trajectory) if trajectory else [])
        clock = problem.clock
        start = "" if clock.start is None else f"s from {clock.start.day} {clock.start:%B %Y}"
        return replace(self, panels=panels, time_label=clock.unit.capitalize() + start)


def failed_view(at: tuple[int, ...], title: str, reason: str) -> View:
    """A cell with no verified answer, whose figures are withheld."""
    return View(at, title, f"No verified answer, so no figure is shown. {reason}").marked(Caveats(failed=True))


def solved_view(
    at: tuple[int, ...], title: str, problem: Definition, summary: Summary, aims: Sequence[Row] = ()
) -> View:
    """A cell's figures and words. A front's `aims` take the place of the objective, which is one of them."""
    pairs = zip(_totals(problem, summary), _totals(problem, summary["no_intervention"]), strict=True)
    rows = [
        Row(
            labelled(problem, ours.label),
            number(ours.value, ours.currency),
            ours.value,
            number(idle.value, idle.currency),
        )
        for ours, idle in pairs
    ]
    if aims:
        others = rows[1:] if problem.minimize else rows
        rows = [*aims, *(row for row in others if row.label not in [aim.label for aim in aims])]
    headline = aims or [row for row in rows if not row.label.startswith(" ")][:2]
    lead = [f"{capitalised(row.label)}: {row.text}, against {row.baseline} with no intervention." for row in headline]
    if len(rows) > MOST_TOTALS:
        lead.append(f"The table has the first {MOST_TOTALS} figures, and summary.json all {len(rows):,}.")
    return View(
        at,
        title,
        _VERDICTS[summary["status"]],
        lead=lead,
        warnings=[warning["message"] for warning in summary["warnings"]],
        words=summary.get("words", []),
        totals=rows[:MOST_TOTALS],
        constraints=_constraints(problem, summary),
    )


def _totals(problem: Definition, figures: Summary) -> list[Total[float]]:
    outcomes = {name: value for name, value in figures["outcomes"].items() if name in problem.graph.outcomes}
    return total_rows(problem, problem.sign * figures["objective"], figures["costs"], outcomes)


def labelled(problem: Definition, label: str) -> str:
    """What a reader is to call a figure. Any indent is kept."""
    name = label.strip()
    return label.replace(name, problem.labels.in_words(name) if name.isidentifier() else problem.labels(name), 1)


def _least_bound(rule: Constraint) -> float:
    bounds = [np.abs(ca.evalf(bound).full()).min() for _, bound in rule.sides if bound.is_constant()]
    return float(min(bounds, default=0.0))


def _constraints(problem: Definition, summary: Summary) -> list[Row]:
    rows = []
    for rule in problem.graph.constraints:
        entry = summary["constraints"][rule.name]
        margin = entry["margin"]
        room = (
            f"with {number(margin)} to spare" if margin > CONSTRAINT_TOLERANCE * _least_bound(rule) else "at its limit"
        )
        text = f"met, {room}" if entry["met"] else f"broken, by {number(-margin)}"
        where = [entry["label"]] if entry.get("label") else []
        where += [] if entry["time"] is None else [problem.clock.moment(entry["time"])]
        text += f" ({listed(where)})" if where else ""
        rows.append(Row(f"{problem.labels(rule.name)} ({rule.text})", text, margin))
    return rows
