"""What any command has to show: a summary, tables, words and plots."""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from policyopt.files.problems import Problem
from policyopt.files.results import Tables, summarise, tables_of
from policyopt.report.blocks import Block
from policyopt.report.text import answer_blocks, plain_answer
from policyopt.report.words import policy_in_words
from policyopt.simulation.answer import Answer


@dataclass(frozen=True, eq=False)
class Choice:
    """A point of a plot, and the policy that the page shows when it is chosen."""

    title: str
    words: list[str]
    picture: bytes


@dataclass(frozen=True, eq=False)
class Presentation:
    problem: Problem | None  # which is saved with it
    summary: dict[str, Any]
    tables: Tables
    lead: str  # the answer in a sentence or two, which opens the page
    blocks: list[Block]  # the verdict first
    draw: Callable[..., dict[str, Any]]  # given a maker of figures, the plots by name
    keeper: Callable[[Path], None] | None = None  # for a study: makes a folder its own, or refuses it
    choices: Sequence[Choice] = ()

    def __post_init__(self) -> None:
        """Put the problem's own warnings first, so that every command gives them."""
        own = [asdict(notice) for notice in self.problem._notices] if self.problem else []
        others = [warning for warning in self.summary.get("warnings", []) if warning not in own]
        self.summary["warnings"] = own + others

    @property
    def text(self) -> str:
        return f"{self.summary['title']}\n" + "\n\n".join(str(block) for block in self.blocks if block)


def drawing(module: str, *arguments: Any) -> Callable[..., dict[str, Any]]:
    """The `draw` of a module of plots, which is imported only if it is called: Matplotlib takes a second to load."""
    return partial(_draw, module, arguments)


def _draw(module: str, arguments: tuple[Any, ...], new_figure: Any) -> dict[str, Any]:
    figures: dict[str, Any] = import_module(f"policyopt.report.plots.{module}").draw(*arguments, new_figure)
    return figures


def present_answer(command: str, problem: Problem, answer: Answer) -> Presentation:
    definition = problem._definition
    words = policy_in_words(definition.controls, answer.run.policy, definition.clock)
    return Presentation(
        problem,
        summarise(command, problem, answer) | {"words": words},
        tables_of(problem, answer),
        plain_answer(definition, answer),
        answer_blocks(definition, answer),
        drawing("answer", definition, answer),
    )
