"""The records of a Pareto front: what was asked for, its points, and the policies beside it."""

from dataclasses import dataclass, field

import numpy as np

from policyopt.files.loaded import LoadedProblem
from policyopt.files.result_store import ResultStore, StoredResult
from policyopt.problem.arrays import Array
from policyopt.problem.controls.policy import Policy
from policyopt.simulation.answer import simulate_policy
from policyopt.studies.caveats import Caveats
from policyopt.studies.compare import totals_under
from policyopt.studies.fronts.geometry import on_front
from policyopt.studies.quantities import Aim

X, Y, LIMIT = "front_x", "front_y", "front"
"""The names of the two outcomes and the constraint that are added to each point's problem."""
RANGE_TOLERANCE = 2e-3  # the share by which a point may pass the end of a range
Range = tuple[float | None, float | None]


@dataclass(frozen=True)
class FrontRequest:
    """The settings of a front. Both axes are minimised internally, so a gain has its sign changed there."""

    x: Aim
    y: Aim
    points: int
    x_range: Range
    y_range: Range
    seed: int

    @property
    def signs(self) -> Array:
        return np.array([self.x.sign, self.y.sign])

    @property
    def ranges(self) -> tuple[Range, Range]:
        """The ranges of X and Y, as minimised."""
        return _as_minimised(self.x, self.x_range), _as_minimised(self.y, self.y_range)


def _as_minimised(aim: Aim, ends: Range) -> Range:
    low, high = (None if end is None else aim.sign * end for end in ends)
    return (high, low) if aim.gain else (low, high)


@dataclass(frozen=True, eq=False)
class SolvedPoint:
    """One solved problem of a front."""

    kept: StoredResult
    limit: float | None  # on X as minimised; None at the end where Y is best
    request: FrontRequest

    @property
    def values(self) -> Array:
        """X and Y."""
        return np.array([self.kept.summary["outcomes"][axis] for axis in (X, Y)])

    @property
    def place(self) -> list[float]:
        """X and Y as minimised: a gain has its sign changed."""
        return [float(value) for value in self.values * self.request.signs]

    @property
    def rate(self) -> float:
        """The marginal rate: how much Y worsens for each unit that X improves. NaN if there is no shadow price."""
        price = self.kept.summary["constraints"].get(LIMIT, {}).get("price")
        return np.nan if price is None else price

    @property
    def caveats(self) -> Caveats:
        return Caveats.of_summary(self.kept.summary)


@dataclass(frozen=True, eq=False)
class Mark:
    """A policy that is shown beside the front."""

    values: Array  # X and Y
    caveats: Caveats

    @classmethod
    def of(cls, problem: LoadedProblem, policy: Policy, request: FrontRequest) -> "Mark":
        values = totals_under(problem, policy, (request.x.text, request.y.text), "tradeoff")
        answer = simulate_policy(problem.definition, policy)
        return cls(values, Caveats.of_run(answer.run, answer.warnings))


@dataclass(eq=False)
class Front:
    """A front, so far as it has been traced."""

    problem: LoadedProblem
    request: FrontRequest
    store: ResultStore
    solved: dict[float | None, SolvedPoint] = field(default_factory=dict)  # the best verified result for each limit
    failures: dict[float | None, str] = field(default_factory=dict)
    own: SolvedPoint | None = None  # the optimum of the problem as it stands
    stopped: bool = False

    @property
    def points(self) -> list[SolvedPoint]:
        """The points in range that nothing dominates, from the best X to the worst."""
        inside = list(self.solved.values())
        for axis, (low, high) in enumerate(self.request.ranges):
            low = -np.inf if low is None else low - RANGE_TOLERANCE * abs(low)
            high = np.inf if high is None else high + RANGE_TOLERANCE * abs(high)
            inside = [point for point in inside if low <= point.place[axis] <= high] or inside
        return [inside[k] for k in on_front(np.array([point.place for point in inside]))] if inside else []
