"""What every local solver takes and returns: a descent, with the reason why it stopped."""

import math
from dataclasses import dataclass, replace
from enum import Enum

import numpy as np

from policyopt.optimize.settings import TOLERANCES
from policyopt.problem.arrays import Array, Indices
from policyopt.shooting.base import NEARLY_FEASIBLE, Point, Program

EXPENSIVE_OPERATIONS = 1e6  # in one evaluation. With fewer, most of the time goes to the optimiser itself
FIRST_SMOOTHING, LAST_SMOOTHING = 0.05, 0.002
WARM_PENALTY = 10.0  # a policy that is already good needs a stiff penalty, or it would first slide into the infeasible


class Termination(Enum):
    """Why a local solver stopped. Each value ends a sentence that begins "The solver stopped because"."""

    NOT_RUN = "it was never run"
    STATIONARY = "it reached a stationary point"
    ITERATION_LIMIT = "it used all its iterations"
    WORK_LIMIT = "it reached its limit on computation"
    OUTPACED = "it was improving too slowly to be worth continuing"
    STALLED = "its last steps made almost no progress"
    INFEASIBLE = "no nearby policy comes closer to keeping the constraints"
    TRUST_REGION_COLLAPSED = "even its shortest steps did not give the improvement that the gradient predicted"
    LINEAR_PROGRAM_FAILED = "a linear program had no solution"
    NOT_FINITE = "the objective or its gradient is not a finite number"
    IPOPT_FAILED = "it did not converge"

    @property
    def is_final(self) -> bool:
        """Whether more of the same method would be of no use."""
        return self not in (Termination.NOT_RUN, Termination.ITERATION_LIMIT, Termination.OUTPACED)


@dataclass(frozen=True)
class LocalOptions:
    """What a local solver is asked for."""

    iterations: int
    least_scale: float = 1.0  # an objective's scale is its own size, or at least this
    rival: float | None = None  # an objective to compare with. The solver then goes only far enough for a ranking
    confirms: bool = False  # it goes on until it can show that the point is stationary, even on a kink


@dataclass(frozen=True, eq=False)
class Descent:
    """The state of a local solver for one start."""

    here: Point
    best: Point  # of all the points passed, by `rank`
    multipliers: Array  # of the rows, in the objective's units
    smoothing: float  # of the corners
    penalty: float = WARM_PENALTY
    estimate: float = math.inf  # of the objective, once the constraints are met
    termination: Termination = Termination.NOT_RUN
    solver: str = ""  # that stopped there
    iterations: int = 0  # of IPOPT
    scaling: Array | float = 1.0  # of each variable, to even out their effects
    loose: Indices | None = None  # the variables that the augmented Lagrangian method may move next, if not all
    held: Indices | None = None  # the variables that the first-order solvers leave as they are
    starts: int = 1  # how many independent starts have merged into this one
    diverged: Array | None = None  # the latest point, if any, at which the integrator gave no number
    origin: str = ""  # which start it is, for the log

    @classmethod
    def cold(cls, program: Program, point: Point, penalty: float) -> "Descent":
        """A descent from a point that may be far from any optimum."""
        return cls(point, point, np.zeros(program.rows), FIRST_SMOOTHING, penalty)

    @classmethod
    def warm(cls, point: Point, multipliers: Array, smoothing: float = LAST_SMOOTHING) -> "Descent":
        """A descent from a point that is close to an optimum."""
        return cls(point, point, multipliers, smoothing, estimate=point.objective)

    def carried_to(self, program: Program, point: Point) -> "Descent":
        """A warm descent from a point that stands for nearly the same policy, perhaps in another program."""
        multipliers = self.multipliers if len(self.multipliers) == program.rows else np.zeros(program.rows)
        return replace(Descent.warm(point, multipliers), starts=self.starts, origin=self.origin)

    def restarted(self) -> "Descent":
        """The same descent, for a solver to take up again."""
        return replace(self, termination=Termination.NOT_RUN)

    def movable(self, variables: Indices) -> Indices:
        """Those of some variables that are not held."""
        return variables if self.held is None else np.setdiff1d(variables, self.held)

    def scale(self, least: float) -> float:
        return max(abs(self.here.objective), least)

    @property
    def is_stationary(self) -> bool:
        return self.termination is Termination.STATIONARY

    @property
    def is_hopeless(self) -> bool:
        return not self.here.violation < TOLERANCES.hopeless

    @property
    def standing(self) -> float:
        """A key to sort by: the estimate, with a margin if it is infeasible, since it then usually ends higher."""
        outside = max(min(self.here.violation, 10) - NEARLY_FEASIBLE, 0)
        standing = self.estimate + abs(self.estimate) * 0.1 * outside
        return standing if math.isfinite(standing) else math.inf

    @property
    def promise(self) -> float:
        """The estimate, or infinity if the descent is far from feasible."""
        return math.inf if self.is_hopeless else self.estimate

    def is_as_good_as(self, other: "Descent", share: float = 0.0) -> bool:
        return self.promise <= other.promise + share * abs(other.promise)

    def __str__(self) -> str:
        here = self.here
        return f"objective {here.objective:.7g}, constraint violation {here.violation:.2g}; {self.termination.value}"


def is_expensive(program: Program) -> bool:
    """Whether evaluating a program takes most of a local solver's time."""
    return program.operations > EXPENSIVE_OPERATIONS


def ranked(descents: list[Descent]) -> list[Descent]:
    """The descents by their `standing`, the best first."""
    return sorted(descents, key=lambda descent: descent.standing)


def distinct(descents: list[Descent]) -> list[Descent]:
    """Of some ranked descents, the first for each distinct objective."""
    found: list[Descent] = []
    for descent in descents:
        if not (found and descent.is_as_good_as(found[-1], TOLERANCES.same_value)):
            found.append(descent)
    return found
