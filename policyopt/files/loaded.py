"""A loaded problem: the record that files, studies and reports read, and the `Problem` that users see of it."""

from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from policyopt.files.layers import Layer
from policyopt.notices import Notice
from policyopt.problem.definition import Definition


@dataclass(frozen=True)
class Statement:
    """A problem's layers, from the top down. Keeping them apart lets it be changed and saved as it was stated."""

    stated: Layer
    prices: Layer = field(default_factory=Layer)
    model: Layer = field(default_factory=Layer)
    model_name: str = ""

    def defaults(self) -> Layer:
        return self.prices.without("title").over(self.model)

    def merged(self) -> Layer:
        return self.stated.over(self.defaults())


@dataclass(eq=False, repr=False)
class LoadedProblem:
    """A definition with its name, the layers and the file that state it, and the warnings from reading them."""

    name: str
    source: str
    statement: Statement
    definition: Definition
    notices: tuple[Notice, ...]

    @property
    def title(self) -> str:
        return self.definition.title or self.name

    @cached_property
    def public(self) -> "Problem":
        return Problem(self)

    def blamed(self) -> AbstractContextManager[None]:
        """Name, in any error about a key, the file that stated that key."""
        return self.statement.merged().blamed(self.source)


class Problem:
    """A checked problem: an epidemic model with its controls, costs and constraints. `policyopt.load` makes one."""

    def __init__(self, loaded: LoadedProblem) -> None:
        self._loaded = loaded
        self._definition = loaded.definition

    @property
    def name(self) -> str:
        """The short name, by default that of the problem's file. It can be set."""
        return self._loaded.name

    @name.setter
    def name(self, name: str) -> None:
        self._loaded.name = name

    @property
    def title(self) -> str:
        """The problem's `title`, or its name if it has none."""
        return self._loaded.title

    @property
    def horizon(self) -> float:
        """The time at which the run ends, in the problem's unit of time."""
        return self._definition.horizon

    @property
    def parameters(self) -> dict[str, Any]:
        """The value of each constant parameter that has an effect: a number, or nested lists by band and group."""
        definition = self._definition
        shapes = {name: [len(axis.labels) for axis in axes] for name, axes in definition.axes.items()}
        return {name: value.reshape(shapes[name]).tolist() for name, value in definition.parameters.items()}

    def __repr__(self) -> str:
        return f"<Problem {self.name}: {self.title}>"
