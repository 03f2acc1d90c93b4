"""A published figure beside ours, and the curves that redraw a paper's plot."""

from dataclasses import dataclass, field
from typing import NamedTuple

from policyopt.files.loaded import LoadedProblem
from policyopt.files.problems import load_problem
from policyopt.problem.arrays import Array
from policyopt.problem.section import Document
from policyopt.simulation.run import Run, simulate

REPRODUCED = "reproduced"
MISPRINT = "misprint"
NOT_REPRODUCED = "not reproduced"


@dataclass(frozen=True)
class Finding:
    """A published figure, and ours beside it.

    A figure with no `doubt` must be reproduced. One with no `tolerance` is only shown, since ours is another quantity.
    """

    figure: str
    published: float | tuple[float, float]  # or a range
    ours: float
    tolerance: float | None
    doubt: str = ""  # why it may not be reproduced
    meant: float | None = None  # where the published figure is a misprint, with `doubt` saying how we know

    def _meets(self, target: float | tuple[float, float]) -> bool:
        low, high = target if isinstance(target, tuple) else (target, target)
        return self.tolerance is not None and bool(low - self.tolerance <= self.ours <= high + self.tolerance)

    @property
    def verdict(self) -> str:
        """Whether the figure is reproduced, is a misprint of one that is, or is not reproduced."""
        if self.meant is not None and self._meets(self.meant):
            return MISPRINT
        return REPRODUCED if self._meets(self.published) else NOT_REPRODUCED

    @property
    def missed(self) -> bool:
        """Whether a figure that should be reproduced is not."""
        return self.verdict == NOT_REPRODUCED and (not self.doubt or self.meant is not None)

    @property
    def reason(self) -> str:
        """Why it is not reproduced. Empty if it is."""
        if self.missed:
            return "This figure should be reproduced, but is not."
        return "" if self.verdict == REPRODUCED else self.doubt


class PlottedLine(NamedTuple):
    """The points of one line."""

    x: Array
    y: Array


@dataclass(frozen=True, eq=False)
class Sketch:
    """One of a paper's plots, as panels of labelled curves."""

    name: str
    title: str
    across: str
    up: str
    panels: dict[str, dict[str, PlottedLine]] = field(default_factory=dict)
    log: bool = False

    def add(self, panel: str, label: str, run: Run, column: str, until: float, scale: float = 1.0) -> None:
        """Add a column of a run's trajectory to a panel, up to a time."""
        rows = run.trajectory["time"] <= until
        curve = PlottedLine(run.trajectory["time"][rows], scale * run.trajectory[column][rows])
        self.panels.setdefault(panel, {})[label] = curve


class Checked(NamedTuple):
    """What the check of a paper, or of a part of one, gives."""

    findings: list[Finding]
    sketches: list[Sketch]

    @classmethod
    def joined(cls, *parts: "Checked") -> "Checked":
        findings = [finding for part in parts for finding in part.findings]
        return cls(findings, [sketch for part in parts for sketch in part.sketches])


def loaded(name: str, settings: Document) -> LoadedProblem:
    """A bundled problem, with settings."""
    return load_problem(name, settings, (), "the reproduction")


def simulated(name: str, settings: Document) -> Run:
    """The run of a bundled problem, under the policy that it fixes."""
    problem = loaded(name, settings).definition
    return simulate(problem, problem.controls.fixed())
