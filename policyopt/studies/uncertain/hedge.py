"""A hedge against uncertainty: the scenarios, the risk and the chance that a solve or a search is asked for."""

import math
from dataclasses import dataclass, replace

import numpy as np

from policyopt.errors import InputError, unknown
from policyopt.problem.arrays import Array, Flags
from policyopt.problem.definition import Definition
from policyopt.shooting.scenarios import tail_mean
from policyopt.simulation.run import Run

RISKS = {"mean": 1.0, "cvar": 0.1, "worst": 0.0}
"""Each measure of risk is the mean objective over this worst share of the scenarios."""
MAX_SCENARIOS = 256
FRESH = 1_000  # samples that a policy was not tuned on, and on which it is judged
EXPECTED_CHANCE = 0.95
"""With no `chance` given, the constraints are expected to hold this often in samples."""
SCENARIO_STREAM, CALIBRATION_STREAM, FRESH_STREAM = 1, 2, 3


@dataclass(frozen=True)
class Hedge:
    """A risk to minimise over a number of scenarios, and the chance with which the constraints must hold."""

    scenarios: int
    risk: str
    chance: float | None  # None holds the constraints in every scenario
    seed: int

    def check(self, problem: Definition, command: str) -> None:
        """Refuse what the command cannot do for this problem."""
        if not 1 <= self.scenarios <= MAX_SCENARIOS:
            raise InputError(f"must be from 1 to {MAX_SCENARIOS}; got {self.scenarios}", "scenarios", command)
        if self.risk not in RISKS:
            raise InputError(unknown("risk", self.risk, RISKS), source=command)
        if self.chance is not None and not 0 < self.chance <= 1:
            raise InputError(f"must be above 0 and at most 1, as in 0.9; got {self.chance:g}", "chance", command)
        if problem.controls.ends_freely:
            message = "scenarios need one horizon, since each would end at a different time; set it to a number"
            raise InputError(message, "horizon")

    def risk_of(self, objectives: Array) -> float:
        """What is minimised, from the objective in each scenario."""
        return _mean_of_worst(objectives, RISKS[self.risk])

    def together(self, stated: Run, runs: list[Run], enforced: Flags) -> Run:
        """The run under the stated parameters, with the scenarios' risk, their means and their least enforced margins.

        Any runs after the first `scenarios` count for the constraints only.
        """
        counted = runs[: self.scenarios]
        kept = [run for run, is_kept in zip(runs, enforced, strict=True) if is_kept]
        return replace(
            stated,
            objective=self.risk_of(np.array([run.objective for run in counted])),
            costs={name: float(np.mean([run.costs[name] for run in counted])) for name in stated.costs},
            outcomes={name: float(np.mean([run.outcomes[name] for run in counted])) for name in stated.outcomes},
            margins={name: min((run.margins[name] for run in kept), key=lambda m: m.margin) for name in stated.margins},
        )


def figures_by_scenario(problem: Definition, runs: list[Run], enforced: Flags) -> dict[str, Array]:
    """The columns of a table with a row for each scenario's run."""
    margins = {f"margins.{name}": np.array([run.margins[name].margin for run in runs]) for name in runs[0].margins}
    return {"enforced": enforced, "objective": problem.sign * np.array([run.objective for run in runs])} | margins


def risks_of(objectives: Array) -> dict[str, float]:
    """Each of the `RISKS`, from the objective in each scenario."""
    return {name: _mean_of_worst(objectives, share) for name, share in RISKS.items()}


def most_discarded(chance: float, scenarios: int) -> int:
    """How many scenarios may break a constraint that must hold with this chance."""
    return math.floor((1 - chance) * scenarios + 1e-9)


def _mean_of_worst(objectives: Array, share: float) -> float:
    means, _ = tail_mean(objectives[:, None], share)
    return float(means[0])
