"""Check the optimiser's policy with the simulator."""

from dataclasses import dataclass, field

from policyopt.optimize.candidate import Candidate
from policyopt.optimize.envelope import prices_of
from policyopt.optimize.method import Method
from policyopt.optimize.settings import TOLERANCES
from policyopt.problem.definition import Definition
from policyopt.simulation.run import Run


@dataclass(frozen=True, eq=False)
class Verdict:
    """The simulator's run of a candidate, and how far its objective is from the optimiser's."""

    run: Run
    gap: float  # between the two objectives, as a share of the simulator's

    @property
    def agrees(self) -> bool:
        return self.gap <= TOLERANCES.agreement

    @property
    def verified(self) -> bool:
        return self.agrees and self.run.feasible


@dataclass(frozen=True, eq=False)
class Solved:
    """A candidate, with the simulator's verdict on it."""

    found: Candidate
    verdict: Verdict
    method: Method = field(default_factory=Method)
    rivals: tuple[Candidate, ...] = ()  # the next finalists, where they too were given their switching times

    @property
    def run(self) -> Run:
        return self.verdict.run

    @property
    def objective(self) -> float:
        return self.verdict.run.objective

    @property
    def verified(self) -> bool:
        return self.verdict.verified

    @property
    def is_optimum(self) -> bool:
        return self.verified and self.found.confirmed

    def standing(self, baseline: Run) -> tuple[float, bool, float]:
        """A key to sort by: feasible, then verified, then cheap. One that is not confirmed must win clearly."""
        violation, objective = standing(self.run, baseline.constraint_sizes)
        handicap = 0.0 if self.found.confirmed else TOLERANCES.same_value * abs(objective)
        return violation, not self.verified, objective + handicap


def by_standing(results: list[Solved], baseline: Run) -> list[Solved]:
    """The results, the best first."""
    return sorted(results, key=lambda one: one.standing(baseline))


def charged(problem: Definition, run: Run, optimum: Candidate) -> float:
    """A run's objective with a margin against it, and its constraint violations priced at an optimum's prices."""
    prices = prices_of(problem, optimum) if optimum.multipliers else {}
    violations = sum(abs(price) * max(-run.margins[name].margin, 0) for name, price in prices.items())
    return run.objective + violations + TOLERANCES.same_value * abs(run.objective)


def judge(run: Run, claimed: float, typical: float) -> Verdict:
    """Compare a claimed objective with a run's. A billionth of its `typical` size counts as rounding error."""
    return Verdict(run, abs(float(claimed) - run.objective) / max(abs(run.objective), 1e-9 * (typical or 1.0)))


def greatest_excess(run: Run, sizes: dict[str, float]) -> float:
    """The greatest share by which a constraint is violated."""
    return max((-margin.margin / sizes[name] for name, margin in run.margins.items()), default=0.0)


def standing(run: Run, sizes: dict[str, float]) -> tuple[float, float]:
    """A key to sort by: feasible runs, the cheapest first, and then the rest, the nearest to feasible first."""
    return 0.0 if run.feasible else greatest_excess(run, sizes), run.objective
