"""The sliders and the views of each kind of study."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from policyopt.files.loaded import LoadedProblem
from policyopt.files.result_store import StoredResult
from policyopt.files.results import summarise
from policyopt.problem.definition import Definition
from policyopt.problem.section import is_number
from policyopt.report.explorer.views import Row, View, failed_view, labelled, solved_view
from policyopt.report.totals import label_of
from policyopt.report.words import policy_in_words
from policyopt.simulation.answer import Answer
from policyopt.studies.caveats import Caveats
from policyopt.studies.compare import totals_under
from policyopt.studies.fronts.front import Front, X, Y
from policyopt.studies.quantities import Aim, currency_of
from policyopt.studies.sweep import SweepRecord
from policyopt.wording import number

if TYPE_CHECKING:
    from policyopt.studies.replanning.sweeping import RehearsedSweep
    from policyopt.studies.search.search import SearchRecord


@dataclass(frozen=True)
class Dial:
    """A slider or a menu."""

    key: str  # in the page's address
    label: str
    values: list[str]
    is_slider: bool


@dataclass(frozen=True)
class Explored:
    """A study as its page shows it."""

    dials: list[Dial]
    views: Iterable[View]  # made one at a time, as each reads a trajectory
    is_front: bool = False  # the first two totals of each view are then its place


class _Grid:
    """The dials of a sweep, on which numbers are in their order."""

    def __init__(self, problem: LoadedProblem, over: Mapping[str, list[object]]) -> None:
        self._values: dict[str, list[object]] = {}
        self.dials = []
        for key, values in over.items():
            numbers = sorted(value for value in values if isinstance(value, int | float) and is_number(value))
            is_numeric = len(numbers) == len(values)
            self._values[key] = [*numbers] if is_numeric else values
            label = problem.definition.labels(key.removeprefix("parameters."))
            self.dials.append(Dial(key, label, _distinct(map(label_of, self._values[key])), is_numeric))

    def place(self, settings: Mapping[str, object]) -> tuple[tuple[int, ...], str]:
        """A cell's position on each dial, and its title."""
        at = tuple(values.index(settings[key]) for key, values in self._values.items())
        return at, ", ".join(f"{dial.label} = {dial.values[own]}" for dial, own in zip(self.dials, at, strict=True))


def of_sweep(sweep: SweepRecord) -> Explored:
    grid = _Grid(sweep.problem, sweep.over)

    def views() -> Iterator[View]:
        for cell in sweep.cells:
            at, title = grid.place(cell.settings)
            if cell.kept and cell.problem and not cell.caveats.failed:
                yield _stored_view(at, title, cell.problem.definition, cell.kept).under(cell.problem)
            else:
                yield failed_view(at, title, cell.reason).under(cell.problem)

    return Explored(grid.dials, views())


def of_rehearsals(sweep: "RehearsedSweep", figures: Sequence[Sequence[Row]], broken: Sequence[int]) -> Explored:
    """`figures` are each cell's means, and `broken` its count of truths that break a limit. No cell has one policy."""
    grid = _Grid(sweep.problem, sweep.over)
    verdict = "Re-planning was rehearsed in many simulated epidemics. Each has its own policy, in the study's folder."
    views = []
    for cell, rows, count in zip(sweep.cells, figures, broken, strict=True):
        at, title = grid.place(cell.settings)
        if math.isnan(rows[0].value):
            view = failed_view(at, title, "No truth of this cell was finished.")
        else:
            caveats = Caveats((f"a limit in {count:,} of the truths",) if count else ())
            view = View(at, title, verdict, result=cell.key, totals=list(rows)).marked(caveats)
        views.append(view.under(cell.problem))
    return Explored(grid.dials, views)


def of_front(front: Front, failures: Sequence[tuple[float, str, str]]) -> Explored:
    """`failures` has each limit on X at which nothing was verified, where that is in words, and the reason."""
    problem, x = front.problem.definition, front.request.x
    placed = []
    for point in front.points:
        summary = point.kept.summary
        aims = [
            _aim_row(problem, aim, summary["outcomes"][name], summary["no_intervention"]["outcomes"][name])
            for aim, name in ((x, X), (front.request.y, Y))
        ]
        placed.append((point.place[0], _stored_view((), _title(aims), problem, point.kept, aims)))
    for limit, where, reason in failures:
        placed.append((math.inf if math.isnan(limit) else x.sign * limit, failed_view((), where, reason)))
    return _along(front.problem, [view for _, view in sorted(placed, key=lambda pair: pair[0])])


def of_search(search: "SearchRecord") -> Explored:
    problem = search.problem.definition
    views = []
    texts = [aim.text for aim in search.aims]
    idle = totals_under(search.problem, problem.controls.no_intervention(), texts, "search").tolist()
    for point in sorted(search.front, key=lambda point: search.aims[0].sign * point.values[0]):
        run = point.run
        answer = Answer("feasible", run, search.answer.baseline, [], {})
        summary = summarise("search", search.problem, answer)
        summary["words"] = policy_in_words(problem.controls, run.policy, problem.clock)
        aims = [_aim_row(problem, *own) for own in zip(search.aims, point.values.tolist(), idle, strict=True)]
        view = solved_view((), _title(aims), problem, summary, aims).with_plots(problem, run.policy, run.trajectory)
        views.append(replace(view, result=f"trial-{point.trial}.csv").marked(point.caveats))
    return _along(search.problem, views)


def _stored_view(
    at: tuple[int, ...], title: str, problem: Definition, kept: StoredResult, aims: Sequence[Row] = ()
) -> View:
    view = solved_view(at, title, problem, kept.summary, aims).with_plots(problem, kept.policy, kept.trajectory())
    return replace(view, result=kept.key).marked(Caveats.of_summary(kept.summary))


def _along(problem: LoadedProblem, views: list[View]) -> Explored:
    """A front, whose points all share one problem."""
    shared = View((), "", "").under(problem)
    dial = Dial("point", "Point", _distinct(view.title for view in views), is_slider=True)
    placed = [
        replace(view, at=(place,), assumptions=shared.assumptions, sources=shared.sources)
        for place, view in enumerate(views)
    ]
    return Explored([dial], placed, is_front=True)


def _aim_row(problem: Definition, aim: Aim, value: float, idle: float) -> Row:
    currency = currency_of(problem, aim.text)
    return Row(labelled(problem, aim.text), number(value, currency), value, number(idle, currency))


def _title(aims: Sequence[Row]) -> str:
    return ", ".join(f"{aim.label} {aim.text}" for aim in aims)


def _distinct(labels: Iterable[str]) -> list[str]:
    """The labels, with a number after any that reads the same as an earlier one, since the address goes by them."""
    found: list[str] = []
    for place, label in enumerate(labels, start=1):
        found.append(f"{label} ({place})" if label in found else label)
    return found
