"""What any command has to show: a summary, tables, words and plots."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from policyopt.files.loaded import LoadedProblem
from policyopt.files.results import Summary, Tables, summarise, tables_of
from policyopt.notices import Notice
from policyopt.problem.definition import Definition
from policyopt.problem.labels import Labels
from policyopt.report.blocks import Block, Brief
from policyopt.report.caveats import price_list_caveat
from policyopt.report.text import detail_blocks, headline, totals_block, verdict_block
from policyopt.report.words import policy_in_words
from policyopt.simulation.answer import Answer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from policyopt.report.explorer.studies import Explored

Draw = Callable[[Callable[..., "Figure"]], dict[str, "Figure"]]
"""Given a maker of figures, the plots by name."""


@dataclass(frozen=True, eq=False)
class Choice:
    """A point of a plot, and the policy that the page shows when it is chosen."""

    title: str
    words: list[str]
    picture: bytes


@dataclass(frozen=True, eq=False)
class Addendum:
    """Findings that take runs of their own. Like the plots, they are worked out only when they are to be shown."""

    summary: Summary
    tables: Tables
    lines: list[str]  # which go at the head of the block that follows the verdict


@dataclass(frozen=True, eq=False)
class Presentation:
    """All that a command shows and saves."""

    problem: LoadedProblem | None  # which is saved with it
    summary: Summary
    tables: Tables
    lead: str  # the answer in a sentence or two, which opens the page
    blocks: list[Block]  # the verdict first
    draw: Draw
    keeper: Callable[[Path], None] | None = None  # for a study: makes a folder its own, or refuses it
    choices: Sequence[Choice] = ()
    prints_lead: bool = False  # in the terminal too, where the tables do not speak for themselves
    addendum: Callable[[], Addendum] | None = None
    brief: Brief | None = None  # with which the report opens too
    explored: "Callable[[], Explored] | None" = None  # for the page on which a study's results can be explored

    def __post_init__(self) -> None:
        """Put the problem's own warnings first, so that every command gives them."""
        own = [asdict(notice) for notice in self.problem.notices] if self.problem else []
        others = [warning for warning in self.summary.get("warnings", []) if warning not in own]
        self.summary["warnings"] = own + others

    @property
    def labels(self) -> Labels:
        return self.problem.definition.labels if self.problem else Labels()

    @property
    def labelled_blocks(self) -> list[Block]:
        return [block.labelled(self.labels) for block in self.blocks]

    def with_addendum(self, found: Addendum) -> "Presentation":
        """The whole presentation, once its addendum has been worked out."""
        verdict, facts, *others = self.blocks
        blocks = [verdict, replace(facts, lines=[*found.lines, *facts.lines]), *others]
        summary, tables = self.summary | found.summary, self.tables | found.tables
        return replace(self, summary=summary, tables=tables, blocks=blocks, addendum=None)

    @property
    def text(self) -> str:
        """The answer as the terminal shows it."""
        parts = [self.lead] if self.prints_lead else []
        parts += [str(block) for block in self.labelled_blocks if block]
        return f"{self.summary['title']}\n" + "\n\n".join(parts)

    def prefaced(self, sentence: str, warnings: Sequence[Notice] = ()) -> "Presentation":
        """The same, with a sentence at the head of the verdict, and with further warnings."""
        verdict, *others = self.blocks
        summary = self.summary | {"warnings": [*map(asdict, warnings), *self.summary["warnings"]]}
        return replace(self, summary=summary, blocks=[replace(verdict, lines=[sentence, *verdict.lines]), *others])


def drawing(module: str, *arguments: object) -> Draw:
    """The `draw` of a module of plots, which is imported only if it is called: Matplotlib takes a second to load."""
    return partial(_draw, module, arguments)


def _draw(module: str, arguments: tuple[object, ...], new_figure: Callable[..., "Figure"]) -> dict[str, "Figure"]:
    figures: dict[str, Figure] = import_module(f"policyopt.report.plots.{module}").draw(*arguments, new_figure)
    return figures


def present_answer(
    command: str, problem: LoadedProblem, answer: Answer, solved: Definition | None = None
) -> Presentation:
    """The presentation of one policy. `solved` is the problem with another objective, if a study put one in."""
    definition = answer.ended or solved or problem.definition
    words = policy_in_words(definition.controls, answer.run.policy, definition.clock)
    blocks = [verdict_block(answer), totals_block(definition, answer), price_list_caveat(problem)]
    return Presentation(
        problem,
        summarise(command, problem, answer, definition.sign) | {"words": words},
        tables_of(problem, answer),
        " ".join(headline(definition, answer)),
        blocks + detail_blocks(definition, answer),
        drawing("answer", definition, answer),
    )
