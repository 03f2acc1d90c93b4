"""Judge the optimiser's policy by the simulator."""

from dataclasses import dataclass

from policyopt.simulation.run import Run

OBJECTIVE_TOLERANCE = 1e-3


@dataclass(frozen=True, eq=False)
class Verdict:
    """The simulator's run of a candidate, and how far its objective is from the optimiser's."""

    run: Run
    gap: float  # between the two objectives, as a share of the simulator's

    @property
    def agrees(self) -> bool:
        return self.gap <= OBJECTIVE_TOLERANCE

    @property
    def verified(self) -> bool:
        return self.agrees and self.run.feasible


def judge(run: Run, claimed: float, typical: float) -> Verdict:
    """The verdict on a claimed objective. `typical` is its size under any policy, and a billionth is rounding."""
    return Verdict(run, abs(float(claimed) - run.objective) / max(abs(run.objective), 1e-9 * (typical or 1.0)))


def constraint_sizes(baseline: Run) -> dict[str, float]:
    """What the optimiser measures each constraint's excess against."""
    return {name: margin.size or 1.0 for name, margin in baseline.margins.items()}


def greatest_excess(run: Run, sizes: dict[str, float]) -> float:
    """The greatest share by which a constraint is broken."""
    return max((-margin.margin / sizes[name] for name, margin in run.margins.items()), default=0.0)


def standing(run: Run, sizes: dict[str, float]) -> tuple[float, float]:
    """A key to sort by: feasible runs, the cheapest first, and then the rest, the nearest to feasible first."""
    return 0.0 if run.feasible else greatest_excess(run, sizes), run.objective
