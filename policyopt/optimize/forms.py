"""Choose the form of collocation by the problem's size, and see the search through in it.

Both forms begin with the compiled step, which can try many policies quickly. A large problem is also finished there.
A small one is finished in the full form, which resolves switches exactly.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from policyopt.codegen.jit import LANES
from policyopt.errors import InputError, SimulationError
from policyopt.interrupts import stop_if_interrupted
from policyopt.jobs import Jobs
from policyopt.optimize.candidate import Candidate
from policyopt.optimize.condensed import slp
from policyopt.optimize.condensed.solver import STARTS, CondensedSolver
from policyopt.optimize.full.solver import ROUGH, FullSolver
from policyopt.optimize.full.statement import Statement
from policyopt.optimize.ipopt import backend_record
from policyopt.optimize.starts import at_rest, random_start
from policyopt.optimize.verify import Verdict, constraint_sizes, standing
from policyopt.problem.arrays import Array
from policyopt.problem.definition import Definition
from policyopt.progress import Progress
from policyopt.simulation.run import Run, simulate

MOST_STATES_FOR_FULL = 50
SMALL_STARTS = 16
FULL_ATTEMPTS = 3


def form_of(problem: Definition) -> str:
    if problem.solver.form == "full":
        check_full_form(problem, "solver.form")
    if problem.solver.form != "auto":
        return problem.solver.form
    if problem.graph.watches or problem.graph.daily_scheme:
        return "condensed"
    states = problem.graph.states
    small = states.size - states.width <= MOST_STATES_FOR_FULL and problem.controls.size <= 4_000
    return "full" if small and not problem.graph.has_ledger else "condensed"


def check_full_form(problem: Definition, key: str) -> None:
    if problem.graph.watches:
        raise InputError(f"the full form cannot hold a feedback rule, as {next(iter(problem.graph.watches))} has", key)
    if problem.graph.daily_scheme:
        raise InputError('the full form needs model.scheme = "continuous"', key)


def usual_runs(problem: Definition, baseline: Run) -> list[Run]:
    """No intervention, and every decision halfway: between them they show how large each quantity can be."""
    runs = [baseline]
    with suppress(SimulationError):
        runs.append(simulate(problem, problem.controls.policy(np.full(problem.controls.size, 0.5)), ROUGH))
    return runs


class Optimiser:
    def __init__(
        self, problem: Definition, baseline: Run, seed: int, progress: Progress, seeds: Sequence[Array] = ()
    ) -> None:
        """`seeds` are decisions to try among the starts."""
        self._seeds, self._runners_up = seeds, list[Candidate]()
        self.problem, self.baseline, self.seed, self.progress = problem, baseline, seed, progress
        self.form = form_of(problem)
        self.method: dict[str, Any] = {"name": "collocation", "form": self.form, "solver": "ipopt"}
        self.method |= backend_record(problem.solver)
        self._condensed = CondensedSolver(problem, baseline, seed, progress)
        self._full: FullSolver | None = None

    def give_up_above(self, objective: float | None) -> None:
        self._condensed.to_beat = objective

    def best(self) -> Candidate:
        """The best policy so far."""
        if self._full is not None and self._full.best is not None:
            return self._full.best[0]
        return self._condensed.best() or Candidate.at(self.problem.controls, at_rest(self.problem.controls))

    def solve(self) -> tuple[Candidate, Verdict]:
        if self.form == "condensed":
            return self._solve_condensed()
        found, verdict = self._solve_full()
        if self.problem.solver.form == "auto" and not verdict.verified and (found.feasible or not found.converged):
            method = self.method
            self.method = method | {"form": "condensed"}
            second = self._solve_condensed()
            if self._standing(second) < self._standing((found, verdict)):
                return second
            self.method = method
        return found, verdict

    def others(self, count: int) -> list[tuple[Candidate, Verdict]]:
        """Once it is solved: the optima of the next most promising basins."""
        results = []
        for start in self._runners_up[1 : count + 1]:
            with suppress(SimulationError):
                results.append(self.solve_from(start))
        return results

    def solve_from(self, start: Candidate) -> tuple[Candidate, Verdict]:
        """The optimum of one policy's own basin."""
        if self.method["form"] == "condensed":
            with Jobs(1, "") as jobs:
                return self._condensed.solve_from(jobs, start)
        return self._full_solver().solve(start)

    def _full_solver(self) -> FullSolver:
        self._full = self._full or FullSolver(
            Statement(self.problem, usual_runs(self.problem, self.baseline)), self.progress
        )
        return self._full

    def starting_policies(self) -> list[tuple[Candidate, int]]:
        """The most promising policies for the full form, each with the number of starts that led to it."""
        starts = self.problem.solver.starts or SMALL_STARTS
        with self._jobs(starts // 4) as jobs:
            found = self._condensed.sketch(jobs, starts, self._seeds)
        self.method["starts"] = starts if self._condensed.multistart is None else self._condensed.multistart.tried
        return found or self._screened(starts)

    def _solve_condensed(self) -> tuple[Candidate, Verdict]:
        starts = self.problem.solver.starts or STARTS
        with self._jobs(starts) as jobs:
            result = self._condensed.solve(jobs, starts, self._seeds)
        self._runners_up = self._condensed.runners_up
        self.method |= self._condensed.method
        return result

    def _solve_full(self) -> tuple[Candidate, Verdict]:
        """Go on to the next starting policy only while there is no verified optimum."""
        starts = self.starting_policies()
        self._runners_up, starts = [start for start, _ in starts], starts[:FULL_ATTEMPTS]
        full, results, error = self._full_solver(), [], None
        for start, count in starts:
            try:
                found, verdict = full.solve(start)
            except SimulationError as caught:
                error = caught
                continue
            results.append(((found, verdict), full.method | {"starts_at_best": count}))
            if found.converged and (verdict.verified or len(results) > 1):
                break
        if not results:
            assert error is not None
            raise error
        best, method = min(results, key=lambda result: self._standing(result[0]))
        self.method |= method
        return best

    def _standing(self, result: tuple[Candidate, Verdict]) -> tuple[float, ...]:
        """A policy that IPOPT did not certify must win clearly."""
        found, verdict = result
        excess, objective = standing(verdict.run, constraint_sizes(self.baseline))
        return excess, not verdict.verified, objective + 1e-3 * abs(objective) * (not found.converged)

    def _screened(self, count: int) -> list[tuple[Candidate, int]]:
        """For equations too stiff for the compiled step: random policies, ranked by the simulator."""
        controls, random, ranked = self.problem.controls, np.random.default_rng(self.seed), []
        for z in [*self._seeds, at_rest(controls), *(random_start(controls, random) for _ in range(count - 1))][:count]:
            stop_if_interrupted()
            self.progress("screening policies")
            with suppress(SimulationError):
                run = simulate(self.problem, controls.policy(z), 1e-5)
                ranked.append((standing(run, constraint_sizes(self.baseline)), Candidate.at(controls, z)))
        return [(found, 1) for _, found in sorted(ranked, key=lambda pair: pair[0])]

    def _jobs(self, starts: int) -> Jobs:
        """As many workers as the widest field of these starts can keep busy."""
        return Jobs(starts // 2 // LANES, slp.__name__, self.problem.solver.workers)
