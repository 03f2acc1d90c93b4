"""Run the local solvers on many descents, over the workers, and keep the best policy so far."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from policyopt.jobs import Jobs, Shared
from policyopt.optimize.candidate import Candidate
from policyopt.optimize.local.augmented_lagrangian import MANY_VARIABLES, augmented_lagrangian
from policyopt.optimize.local.descent import Descent, LocalOptions, is_expensive, ranked
from policyopt.optimize.local.quiet_time import shortened
from policyopt.optimize.local.slp import slp
from policyopt.problem.controls.channels import Controls
from policyopt.problem.definition import Definition
from policyopt.progress import Progress
from policyopt.shooting.base import Point, Program, best_of

LINEAR_PROGRAMS = 14  # that take a descent to the bottom of its basin, or near it
MOST_MISLED = 4  # descents, after which a cost-to-go is used only if it has held more often
STARTS_FOR_A_WORKER = 8
Solver = Callable[[Program, list[Descent], LocalOptions], list[Descent]]


def jobs_for(starts: int, problem: Definition) -> Jobs:
    """As many workers as a multistart with so many starts can keep busy."""
    return Jobs(starts // STARTS_FOR_A_WORKER, __name__, problem.solver.workers, brief=True)


class Incumbent:
    """The best policy so far, so that an interruption loses nothing. It is the only state that the stages share."""

    def __init__(self) -> None:
        self.controls: Controls | None = None
        self.point: Point | None = None

    @property
    def candidate(self) -> Candidate | None:
        if self.controls is None or self.point is None:
            return None
        found = Candidate.at(self.controls, self.point.x)
        return replace(found, objective=self.point.objective, feasible=self.point.feasible)

    def feasible_in(self, controls: Controls) -> Point | None:
        """Its point, if that is feasible and is one of these controls."""
        return self.point if self.point and self.point.feasible and self.controls is controls else None

    def offer(self, controls: Controls, point: Point) -> None:
        if point.is_finite and (self.point is None or point.rank < self.point.rank):
            self.controls = controls
            self.point = point


@dataclass(frozen=True, eq=False)
class Runner:
    """What every stage needs to run a local solver."""

    jobs: Jobs
    progress: Progress
    incumbent: Incumbent
    least_scale: float = 1.0  # an objective's scale is its own size, or at least this
    exact: Program | None = None  # where the descents run on a draft: the program that judges the incumbent
    _sent: list[Shared] = field(default_factory=list)  # the latest program, which workers keep
    _cost_to_go: Counter[str] = field(default_factory=Counter)  # the descents for which it has held, and misled

    def descended_briefly(self, program: Program, descents: list[Descent], stage: str) -> list[Descent]:
        """The descents after two subproblems of the augmented Lagrangian method, or a few linear programs.

        Linear programs are far quicker where very many decisions share a supply, whose rows need no simulation.
        """
        if program.size >= MANY_VARIABLES and program.rows and program.direct.all():
            return self.run(slp, program, descents, LINEAR_PROGRAMS // 2, stage)
        if is_expensive(program):  # most policies have a quiet tail only after their first subproblem
            descents = self.run(augmented_lagrangian, program, descents, 1, stage)
            return self.run(augmented_lagrangian, program, descents, 1, stage)
        return self.run(augmented_lagrangian, program, descents, 2, stage)

    def finished(
        self, program: Program, descents: list[Descent], stage: str, rival: float | None = None
    ) -> list[Descent]:
        """The descents at the bottom of their basins, or near it."""
        if program.rows or program.order.count:
            return self.run(slp, program, descents, LINEAR_PROGRAMS, stage, rival)
        return self.run(augmented_lagrangian, program, descents, 4, stage)

    def finish(self, program: Program, descent: Descent, stage: str, rival: float | None = math.inf) -> Descent:
        """`finished` for one descent. By default it goes on only while it improves quickly."""
        return self.finished(program, [descent], stage, rival)[0]

    def run(
        self,
        solver: Solver,
        program: Program,
        descents: list[Descent],
        iterations: int,
        stage: str,
        rival: float | None = None,
    ) -> list[Descent]:
        """Run a solver for so many iterations on each descent. The progress line counts those that have had them."""
        count = 0

        def take(batch: list[Descent]) -> None:
            nonlocal count
            if batch:
                count += len(batch)
                self.offer(program, [point for descent in batch for point in (descent.best, descent.here)])
                self.report(stage, float(ranked(batch)[0].multipliers.sum()), _counted(count, len(descents)))

        self.report(stage, count=_counted(0, len(descents)))
        options = LocalOptions(iterations, self.least_scale, rival)
        done: dict[int, Descent] = {}
        pays = self._cost_to_go["misled"] < max(self._cost_to_go["held"], MOST_MISLED)
        if pays and (short := shortened(program, descents, self.incumbent.feasible_in(program.controls))):
            own = [descents[place] for place in short.places]
            ends = short.checked_ends(own, self._shared_out(solver, short.program, own, options), self.least_scale)
            done = {place: end for place, end in zip(short.places, ends, strict=True) if end is not None}
            self._cost_to_go.update(held=len(done), misled=len(own) - len(done))
            take(list(done.values()))
        rest = [place for place in range(len(descents)) if place not in done]
        done |= zip(rest, self._shared_out(solver, program, [descents[k] for k in rest], options, take), strict=True)
        return [done[place] for place in range(len(descents))]

    def _shared_out(
        self,
        solver: Solver,
        program: Program,
        descents: list[Descent],
        options: LocalOptions,
        take: Callable[[list[Descent]], None] = lambda _: None,
    ) -> list[Descent]:
        if descents and (not self._sent or self._sent[0].value is not program):
            self._sent[:] = [Shared(program)]
        batches = [[one] for one in descents] if solver is slp else program.batches(descents)
        for index, batch in self.jobs.run(solver, [(self._sent[0], batch, options) for batch in batches]):
            batches[index] = batch
            take(batch)
        return [descent for batch in batches for descent in batch]

    def on_a_draft_of(self, program: Program) -> "Runner":
        return replace(self, exact=program)

    def offer(self, program: Program, points: list[Point]) -> None:
        """Offer the best point to the incumbent, judged with no draft or smoothing, which may hide a violation."""
        if self.exact is not None or program.has_smoothing:
            program = self.exact or program
            leading = program.batches(sorted(points, key=lambda point: point.rank))[:1]
            points = program.points([point.x for batch in leading for point in batch])
        if points:
            self.incumbent.offer(program.controls, best_of(points))

    def report(self, stage: str, price: float = 0.0, count: str = "") -> None:
        """Show the best objective. Its small constraint violation is charged at `price`, as the answer has none."""
        best = self.incumbent.point
        self.progress(stage, best.objective + price * best.violation if best and best.feasible else None, count)


def _counted(done: int, total: int) -> str:
    """A count for the progress line. That of a single descent would say nothing."""
    return f"{done:,} of {total:,}" if total > 1 else ""
