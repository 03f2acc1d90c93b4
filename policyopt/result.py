"""The result of a command."""

import copy
import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from policyopt.files.folders import replacing
from policyopt.files.json_text import finite
from policyopt.files.loaded import Problem
from policyopt.files.results import with_provenance
from policyopt.files.studies import updating
from policyopt.interrupts import deferred_interrupts
from policyopt.jobs import Aside
from policyopt.notices import Notice
from policyopt.report.output import (
    addendum_of,
    draw_pictures,
    figures_of,
    import_matplotlib,
    with_warnings,
    write_files,
)
from policyopt.report.page import page
from policyopt.report.presentation import Addendum, Presentation
from policyopt.wording import number

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Result:
    """What a command found. `policyopt.solve` and the other verbs make one.

    `print` it for the answer in words. In a notebook it shows as its report.
    """

    def __init__(self, shown: Presentation, seed: int, seconds: float) -> None:
        self._shown = shown
        self._summary = with_provenance(shown.summary, seed, seconds)
        self._not_drawn: list[Notice] = []  # when it was last saved

    def _complete(self, found: Addendum | Notice | None = None) -> None:
        """Add what is worked out only when it is to be shown, unless that has been done."""
        if self._shown.addendum is None:
            return
        found = found or addendum_of(self._shown)
        if isinstance(found, Addendum):
            self._shown = self._shown.with_addendum(found)
            self._summary = self._summary | found.summary
        elif found:
            self._shown = replace(self._shown, addendum=None)
            self._summary = with_warnings(self._summary, [found])

    @property
    def problem(self) -> Problem:
        """The problem that it answers. For a fit, it has the fitted values in it."""
        if self._shown.problem is None:
            raise AttributeError(f"a result of `{self._summary['command']}` has no single problem")
        return self._shown.problem.public

    @property
    def summary(self) -> dict[str, Any]:
        """What `summary.json` holds. A number that is not finite is None, as it is null there."""
        self._complete()
        return dict(finite(with_warnings(self._summary, self._not_drawn)))

    @property
    def status(self) -> str:
        """How it ended: optimal, feasible, infeasible, failed, interrupted or simulated."""
        return str(self._summary["status"])

    @property
    def verified(self) -> bool:
        """Whether the simulator confirms the optimiser's objective, and every constraint, to 0.1%."""
        return bool(self._summary["verified"])

    @property
    def objective(self) -> float:
        """The objective under the policy. NaN for a command that has no single policy."""
        return float(self._summary.get("objective", math.nan))

    @property
    def costs(self) -> dict[str, float]:
        """Each cost under the policy, by name."""
        return dict(self._summary.get("costs", {}))

    @property
    def outcomes(self) -> dict[str, float]:
        """Each outcome under the policy, by name."""
        return dict(self._summary.get("outcomes", {}))

    @property
    def decisions(self) -> dict[str, float]:
        """The times and levels chosen for shapes, such as `"activity[80+].start"`, or the fitted values."""
        return dict(self._summary.get("decisions", {}))

    @property
    def constraints(self) -> dict[str, dict[str, Any]]:
        """The constraints by name, each with its `margin`, its `time`, its shadow `price`, and whether it is `met`."""
        return dict(copy.deepcopy(self._summary.get("constraints", {})))

    @property
    def warnings(self) -> list[dict[str, str]]:
        """The warnings, each with a `code` and a `message`."""
        return list(copy.deepcopy(with_warnings(self._summary, self._not_drawn).get("warnings", [])))

    @property
    def policy(self) -> "pd.DataFrame":
        """The policy: `time`, then each control. Straight lines join the rows, and a repeated time is a jump."""
        return self._frame("policy")

    @property
    def trajectory(self) -> "pd.DataFrame":
        """The run: `time`, then the compartments and observables, in all and by band."""
        return self._frame("trajectory")

    @property
    def costates(self) -> "pd.DataFrame":
        """The costates: what one more member of each compartment would add to the cost. Empty unless optimal."""
        return self._frame("costates")

    @property
    def sensitivities(self) -> dict[str, float]:
        """The change in the optimal objective for each unit by which a parameter rises. Empty unless optimal."""
        return dict(self._summary.get("sensitivities", {}))

    @property
    def tables(self) -> "dict[str, pd.DataFrame]":
        """Every table of the result folder, by the name of its file without `.csv`."""
        self._complete()
        return {name: self._frame(name) for name, table in self._shown.tables.items() if table}

    def plot(self) -> "dict[str, Figure]":
        """Draw the plots with pyplot, and return them by name. In a script, `pyplot.show()` then opens them."""
        import_matplotlib()
        from matplotlib import pyplot, rc_context

        from policyopt.report.plots.style import STYLE

        with rc_context(STYLE):
            return figures_of(self._shown, pyplot.figure)

    def save(self, folder: str | Path) -> Path:
        """Write a result folder, and return its path. If a plot cannot be drawn, the rest is saved, with a warning.

        Args:
            folder: A new or empty folder, or one with an earlier result of the same command, which is replaced.
                A study is saved only to an empty folder, or to its own. Anything else is refused.
        """
        folder = Path(folder).expanduser()
        if self._shown.keeper:
            self._shown.keeper(folder)
            writing = updating(folder)
        else:
            writing = replacing(folder, self._summary["command"])
        with deferred_interrupts(), writing as new:
            with Aside(partial(addendum_of, self._shown), worthwhile=bool(self._shown.addendum)) as aside:
                drawn = draw_pictures(self._shown)
                with suppress(KeyboardInterrupt):  # the answer is then saved without it
                    self._complete(aside.result(interruptible=False))
            self._not_drawn = write_files(new, self._shown, self._summary, drawn)
        return folder

    def _frame(self, name: str) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self._shown.tables.get(name, {}))

    def __str__(self) -> str:
        self._complete()
        return self._shown.text

    def _repr_html_(self) -> str:
        self._complete()
        drawn = draw_pictures(self._shown)
        return page(self._shown, with_warnings(self._summary, drawn.failures), drawn.pictures, whole=False)

    def __repr__(self) -> str:
        if "objective" not in self._summary:
            return f"<Result of {self._summary['command']}: {self.status}>"
        return f"<Result {self._summary['problem']}: {self.status}, objective {number(self.objective)}>"
