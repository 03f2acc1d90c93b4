"""A published figure beside ours, and the curves that redraw a paper's plot."""

from dataclasses import dataclass, field
from typing import Any

from policyopt.files.problems import Problem, load_problem
from policyopt.problem.arrays import Array
from policyopt.simulation.run import Run, simulate

REPRODUCED, MISPRINT, NOT_REPRODUCED = "reproduced", "misprint", "not reproduced"


@dataclass(frozen=True)
class Finding:
    """With no `doubt`, the figure is one that we must meet. With no `tolerance`, ours is not the same quantity."""

    figure: str
    published: float | tuple[float, float]  # or a range
    ours: float
    tolerance: float | None
    doubt: str = ""  # why it may not come out
    meant: float | None = None  # where the published figure is a misprint, with `doubt` saying how we know

    def _meets(self, target: float | tuple[float, float]) -> bool:
        low, high = target if isinstance(target, tuple) else (target, target)
        return self.tolerance is not None and bool(low - self.tolerance <= self.ours <= high + self.tolerance)

    @property
    def verdict(self) -> str:
        if self.meant is not None and self._meets(self.meant):
            return MISPRINT
        return REPRODUCED if self._meets(self.published) else NOT_REPRODUCED

    @property
    def missed(self) -> bool:
        return self.verdict == NOT_REPRODUCED and (not self.doubt or self.meant is not None)

    @property
    def reason(self) -> str:
        if self.missed:
            return "This figure should come out, and does not."
        return "" if self.verdict == REPRODUCED else self.doubt


@dataclass(frozen=True, eq=False)
class Sketch:
    """Panels of labelled curves."""

    name: str
    title: str
    across: str
    up: str
    panels: dict[str, dict[str, tuple[Array, Array]]] = field(default_factory=dict)
    log: bool = False

    def add(self, panel: str, label: str, run: Run, column: str, until: float, scale: float = 1.0) -> None:
        rows = run.trajectory["time"] <= until
        self.panels.setdefault(panel, {})[label] = run.trajectory["time"][rows], scale * run.trajectory[column][rows]


Checked = tuple[list[Finding], list[Sketch]]


def loaded(name: str, settings: dict[str, Any]) -> Problem:
    return load_problem(name, settings, (), "the reproduction")


def simulated(name: str, settings: dict[str, Any]) -> Run:
    problem = loaded(name, settings)._definition
    return simulate(problem, problem.controls.fixed())
