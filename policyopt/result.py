"""The result of `solve` or `simulate`."""

import copy
from pathlib import Path
from typing import TYPE_CHECKING, Any

from policyopt.files.folders import replacing
from policyopt.files.problems import Problem
from policyopt.files.results import summarise, tables_of, write_result
from policyopt.interrupts import deferred_interrupts
from policyopt.report.text import answer_text
from policyopt.simulation.answer import Answer
from policyopt.wording import number

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Result:
    """A policy and what it buys. Every number is the simulator's. `print` it for the answer in words."""

    def __init__(self, problem: Problem, answer: Answer, seed: int, seconds: float) -> None:
        self.problem = problem
        self._answer = answer
        self._summary = summarise(problem, answer, seed, seconds)

    @property
    def summary(self) -> dict[str, Any]:
        """What `summary.json` holds."""
        return copy.deepcopy(self._summary)

    @property
    def status(self) -> str:
        """One of optimal, feasible, infeasible, failed, interrupted and simulated."""
        return self._answer.status

    @property
    def verified(self) -> bool:
        """Whether the simulator confirms the optimiser's objective, and every constraint, to 0.1%."""
        return self._answer.verified

    @property
    def objective(self) -> float:
        return self._answer.run.objective

    @property
    def costs(self) -> dict[str, float]:
        return dict(self._answer.run.costs)

    @property
    def outcomes(self) -> dict[str, float]:
        return dict(self._answer.run.outcomes)

    @property
    def decisions(self) -> dict[str, float]:
        """The times and levels chosen for shapes, such as `"activity[80+].start"`."""
        return dict(self._answer.decisions)

    @property
    def constraints(self) -> dict[str, dict[str, Any]]:
        """For each constraint, its `margin`, `time`, `price`, and whether it is `met`."""
        return dict(self.summary["constraints"])

    @property
    def warnings(self) -> list[dict[str, str]]:
        """Each has a `code` and a `message`."""
        return list(self.summary["warnings"])

    @property
    def policy(self) -> "pd.DataFrame":
        """`time`, then a column for each control. Straight lines join the rows, and a repeated time is a jump."""
        return self._frame("policy")

    @property
    def trajectory(self) -> "pd.DataFrame":
        """`time`, then the compartments and observables, in all and by band."""
        return self._frame("trajectory")

    @property
    def costates(self) -> "pd.DataFrame":
        """`time`, then what one more member of each compartment would add to the optimal cost. Empty unless optimal."""
        return self._frame("costates")

    @property
    def sensitivities(self) -> dict[str, float]:
        """The change in the optimal objective for each unit by which a parameter rises. Empty unless optimal."""
        return dict(self._answer.sensitivities)

    def plot(self) -> "dict[str, Figure]":
        """Draw the plots with pyplot, and return them by name. In a script, `pyplot.show()` then opens them."""
        from matplotlib import pyplot

        from policyopt.report.plots import make_plots

        return make_plots(self.problem._definition, self._answer, pyplot.figure)

    def save(self, folder: str | Path) -> Path:
        """Write a result folder. It replaces an earlier result of the same command, and refuses anything else."""
        folder = Path(folder).expanduser()
        with deferred_interrupts(), replacing(folder, self._answer.command) as new:
            from policyopt.report.plots import save_plots

            save_plots(self.problem._definition, self._answer, new)
            write_result(new, self.problem, self._answer, self._summary)
        return folder

    def _frame(self, name: str) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(tables_of(self.problem, self._answer)[name])

    def __str__(self) -> str:
        return answer_text(self.problem.title, self.problem._definition, self._answer)

    def __repr__(self) -> str:
        return f"<Result {self.problem.name}: {self.status}, objective {number(self.objective)}>"
