"""The search for a problem's best policy, in the form of collocation that suits it.

Both forms begin with the compiled integrator, which can try many policies quickly. A large problem is also finished
there. A small one is finished in the full form, which resolves switches exactly.
"""

import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from policyopt.errors import SimulationError
from policyopt.interrupts import stop_if_interrupted
from policyopt.jobs import Jobs
from policyopt.optimize import condensed
from policyopt.optimize.candidate import Candidate, differ_in_kind
from policyopt.optimize.forms import form_of, is_very_large
from policyopt.optimize.full.attempts import (
    Attempts,
    RoughOptimum,
    for_full_form,
    has_arcs,
    has_brief_measures,
    has_slipped,
    is_tied,
)
from policyopt.optimize.full.solver import FAR_START, NEAR_START, FullSolver
from policyopt.optimize.full.statement import Statement
from policyopt.optimize.local.descent import is_expensive
from policyopt.optimize.local.runner import Incumbent, Runner, jobs_for
from policyopt.optimize.method import Method
from policyopt.optimize.refine.segmentation import on_fine_grid
from policyopt.optimize.search.challengers import unbeaten
from policyopt.optimize.search.starts import random_start
from policyopt.optimize.settings import STARTS, STARTS_IF_SMALL, STARTS_IF_VERY_LARGE, TOLERANCES, SearchSettings
from policyopt.optimize.subject import Subject
from policyopt.optimize.verify import Solved, by_standing, charged, standing
from policyopt.problem.controls.channels import Channel
from policyopt.problem.controls.free import Free
from policyopt.problem.controls.shape import Shape
from policyopt.problem.definition import Definition
from policyopt.progress import Progress
from policyopt.simulation.run import Run, simulate

log = logging.getLogger(__name__)


def usual_runs(problem: Definition, baseline: Run) -> list[Run]:
    """No intervention, and every decision halfway: between them they show how large each quantity can be."""
    halfway = problem.controls.policy(np.full(problem.controls.size, 0.5))
    runs = [baseline]
    with suppress(SimulationError):
        runs.append(simulate(problem, halfway, TOLERANCES.rough_simulation))
    return runs


class Optimiser:
    """The search for one problem's best policy. Call `solve` before the methods that build on its answer."""

    def __init__(
        self,
        problem: Definition,
        baseline: Run,
        seed: int,
        progress: Progress,
        given: Sequence[Candidate] = (),
        to_beat: float | None = None,
    ) -> None:
        """The `given` policies are among the starts. An optimum that cannot beat `to_beat` is not refined."""
        self.problem = problem
        self.baseline = baseline
        self.seed = seed
        self.progress = progress
        self.method = Method(form_of(problem))
        """How the answer so far was found."""
        self._given = given
        self._to_beat = to_beat
        self._runner = Runner(Jobs(1, ""), progress, Incumbent())
        self._built: condensed.Compiled | None = None
        self._runners_up: list[Candidate] = []
        self._attempts: Attempts | None = None
        self._diverged: dict[str, Candidate] = {}

    def best(self) -> Candidate:
        """The best policy so far."""
        controls = self.problem.controls
        if self._attempts is not None and self._attempts.solver.best is not None:
            return self._attempts.solver.best.found
        return self._runner.incumbent.candidate or Candidate.at(controls, controls.at_rest())

    def solve(self) -> Solved:
        """Find the best policy. If the full form may have missed it, the condensed form is tried too."""
        solved = self._solve_condensed() if self.method.form == "condensed" else self._solve_full()
        if self._attempts is not None and self.problem.solver.form == "auto" and self._is_doubtful(solved):
            log.info("The full form may have missed the best optimum, so the condensed form is tried too")
            second = self._solve_condensed()
            if not solved.is_optimum or charged(self.problem, second.run, solved.found) < solved.objective:
                solved = by_standing([solved, second], self.baseline)[0]
        self.method = solved.method
        is_needless = self._to_beat is not None and solved.objective >= self._to_beat
        return solved if is_needless else self.challenged(solved, self._diverged | self._met_on_the_way(solved))

    def challenged(self, solved: Solved, others: Mapping[str, Candidate]) -> Solved:
        """An answer that neither the usual challengers nor these `others` beat."""
        return unbeaten(self.problem, solved, partial(simulate, self.problem), self.solve_from, others, self.progress)

    def solve_from(self, start: Candidate, thorough: bool = True) -> Solved:
        """The optimum of one policy's own basin."""
        if self.method.form == "condensed":
            assert self._built is not None
            solved = condensed.finished_from(self._built, start, self._runner, thorough)
        else:
            start = for_full_form(self.problem, start)
            solved = self._full_solver.solve(start, FAR_START, None if thorough else lambda _: False)
        return replace(solved, method=solved.method.after(self.method))

    def others(self, count: int) -> list[Solved]:
        """The optima of the next most promising basins."""
        results = []
        for start in self._runners_up[1 : count + 1]:
            with suppress(SimulationError):
                results.append(self.solve_from(start))
        return results

    def alternatives(self, best: Solved, within: float, count: int) -> list[Solved]:
        """Verified policies of other kinds, which cost more than the best by at most the share `within`."""
        ceiling = best.objective + within * abs(best.objective)
        outlines = [best.found.outline()]
        found: list[Solved] = []

        def is_new(policy: Candidate) -> bool:
            return all(differ_in_kind(policy.outline(), other) for other in outlines)

        def consider(other: Solved) -> None:
            if other.verified and other.objective <= ceiling and is_new(other.found):
                outlines.append(other.found.outline())
                found.append(other)

        made = self._attempts.made if self._attempts else []
        for attempt in made:
            consider(attempt.solved)
        tries = count - len(found)
        for start in self._runners_up:
            is_promising = start.feasible and start.objective <= ceiling
            if tries > 0 and is_promising and not is_tied(start, made) and is_new(start):
                tries -= 1
                with suppress(SimulationError):
                    consider(self.solve_from(start, thorough=False))
        return by_standing(found, self.baseline)

    def with_free_timing(self, found: Candidate) -> Run | None:
        """The run of a policy with free timing that this one leads to, if it is feasible."""
        if self._built is None:
            return None
        controls = self.problem.controls

        def free_shape(channel: Channel) -> Shape | None:
            shape = channel.shape
            if not shape.limiting_key():
                return None
            if channel.free:
                return replace(channel.free, refines=True)
            return shape.relaxed() or Free.anywhere(channel.bounds, channel.normal, controls.begin, controls.horizon)

        with suppress(SimulationError):
            free_controls = on_fine_grid(self.problem, controls.reshaped(free_shape))
            return condensed.with_free_timing(self._built, found, free_controls, self._runner)
        return None

    def starting_policies(self) -> list[RoughOptimum]:
        """The most promising policies for the full form."""
        settings = replace(self._settings(STARTS_IF_SMALL), rough=True)
        if (sketch := self._sketch) is None or sketch.program.mesh.steps > condensed.MANY_STEPS:
            log.info("The compiled integrator would need too many time steps, so the simulator ranks the starts")
            self.method = replace(self.method, starts=settings.starts, independent_starts=settings.starts)
            found = self._screened(settings.starts)
        else:
            # Cheap evaluations seldom repay the start of another process.
            worth_sharing = settings.starts // (1 if is_expensive(sketch.program) else 8)
            with jobs_for(worth_sharing, self.problem) as jobs:
                result = self._searched(sketch, settings, jobs)
            found = []
            for start, one in zip(self._runners_up, result.search.finalists, strict=False):
                starts = result.search.starts_at(one.estimate, TOLERANCES.same_rough_value)
                found.append(RoughOptimum(start, starts, error=abs(one.estimate - one.here.objective)))
        return [replace(one, found=for_full_form(self.problem, one.found)) for one in found]

    @cached_property
    def _sketch(self) -> condensed.Compiled | None:
        subject = Subject(self.problem, self.baseline, self.progress, condensed.SKETCH_CELLS)
        return condensed.sketched(subject, self.seed)

    @cached_property
    def _full_solver(self) -> FullSolver:
        return FullSolver(Statement(self.problem, usual_runs(self.problem, self.baseline)), self.progress)

    def _settings(self, usual: int) -> SearchSettings:
        stated = self.problem.solver.starts
        return SearchSettings(stated or usual, adapts=stated is None)

    def _searched(self, built: condensed.Compiled, settings: SearchSettings, jobs: Jobs) -> condensed.Searched:
        self._runner = Runner(Jobs(1, ""), self.progress, Incumbent())
        result = condensed.searched(built, self._given, settings, self.seed, replace(self._runner, jobs=jobs))
        self._built = result.built
        self._diverged = result.diverged
        self._runner = replace(self._runner, least_scale=result.search.least_scale)
        self._runners_up = [condensed.estimated_candidate(result.built.program, one) for one in result.search.finalists]
        self.method = self.method.after(result.method)
        return result

    def _solve_condensed(self) -> Solved:
        settings = self._settings(STARTS)
        if is_very_large(self.problem):
            settings = self._settings(STARTS_IF_VERY_LARGE)
            settings = replace(settings, finalists=2, omissions=3, patience=1)
        with jobs_for(settings.starts, self.problem) as jobs:
            subject = Subject(self.problem, self.baseline, self.progress)
            built = condensed.compiled(subject, self.seed, with_draft=settings.starts > len(self._given))
            result = self._searched(built, settings, jobs)
            solved = condensed.concluded(result, replace(self._runner, jobs=jobs), self._to_beat)
        if solved.rivals:
            self._runners_up[: len(solved.rivals) + 1] = solved.found, *solved.rivals
        self._runners_up = [start for start in self._runners_up if start.feasible]
        return solved

    def _solve_full(self) -> Solved:
        starts = [] if self._is_too_stiff(self._sketch) else self.starting_policies()
        if self._is_too_stiff(self._built or self._sketch):  # the search may have changed to the stiff integrator
            log.info("The equations are stiff, so the condensed form is used")
            return self._refined_in_full_form(self._solve_condensed())
        self._runners_up = [start.found for start in starts]
        self._attempts = Attempts(self._full_solver, self.baseline)
        best = self._attempts.best_of(starts)
        solved = self._attempts.no_worse_than_shown(best.solved, self._runner.incumbent.candidate)
        return replace(solved, method=replace(solved.method.after(self.method), starts_at_best=best.start.starts))

    def _is_too_stiff(self, built: condensed.Compiled | None) -> bool:
        """Whether the equations are so fast that they need the stiff integrator, or very many time steps."""
        if self.problem.solver.form != "auto" or built is None:
            return False
        return built.program.mesh.stiff or (built is self._sketch and built.program.mesh.steps > condensed.MANY_STEPS)

    def _refined_in_full_form(self, solved: Solved) -> Solved:
        """An optimum of the condensed form, or the full form's from there if that is cheaper.

        The full form has finer knots on an arc, and is exact for a window that is about as brief as a time step.
        """
        has_detail = has_arcs(solved.found, self.problem) or has_brief_measures(solved, self.problem)
        if not (solved.is_optimum and has_detail):
            return solved
        with suppress(SimulationError):
            finer = self._full_solver.solve(
                for_full_form(self.problem, solved.found), NEAR_START, max_drift=abs(solved.objective)
            )
            if finer.is_optimum and finer.objective < solved.objective:
                return replace(finer, method=finer.method.after(solved.method))
        return solved

    def _met_on_the_way(self, solved: Solved) -> dict[str, Candidate]:
        """The multistart's best policy, as a challenger, if it seems better than the full form's answer."""
        met = self._runner.incumbent.candidate
        ceiling = solved.objective - TOLERANCES.improvement * abs(solved.objective)
        is_rival = solved.method.form == "full" and met is not None and met.feasible and met.objective < ceiling
        return {"The best policy seen in the search": met} if met and is_rival else {}

    def _is_doubtful(self, solved: Solved) -> bool:
        """Whether the full form confirmed no optimum, passed a better policy, or left the best basin."""
        if not solved.is_optimum:
            return solved.found.feasible or not solved.found.confirmed
        met = self._full_solver.best
        if met and met.run.feasible and charged(self.problem, met.run, solved.found) < solved.objective:
            return True
        first = self._runners_up[0]
        is_elsewhere = differ_in_kind(first.outline(), solved.found.outline())
        return is_elsewhere and has_slipped(first, solved, TOLERANCES.worth_trying)

    def _screened(self, count: int) -> list[RoughOptimum]:
        """The given policies and random ones, ranked by the simulator."""
        controls = self.problem.controls
        random = np.random.default_rng(self.seed)
        drawn = [controls.at_rest(), *(random_start(controls, random, kind) for kind in range(count - 1))]
        runs = {}
        for done, found in enumerate([*self._given, *(Candidate.at(controls, z) for z in drawn)][:count]):
            stop_if_interrupted()
            self.progress("screening policies", None, f"{done:,} of {count:,}")
            with suppress(SimulationError):
                runs[found] = standing(simulate(self.problem, found.policy, 1e-5), self.baseline.constraint_sizes)
        return [RoughOptimum(found, 1) for found in sorted(runs, key=runs.__getitem__)]
