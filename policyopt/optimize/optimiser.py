"""The search for a problem's best policy, seen through in the form of collocation that suits it.

Both forms begin with the compiled step, which can try many policies quickly. A large problem is also finished there.
A small one is finished in the full form, which resolves switches exactly.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from policyopt.codegen.jit import LANES
from policyopt.errors import SimulationError
from policyopt.interrupts import stop_if_interrupted
from policyopt.jobs import Jobs
from policyopt.optimize.candidate import Candidate, differ_in_kind
from policyopt.optimize.condensed import slp
from policyopt.optimize.condensed.free_timing import on_fine_grid
from policyopt.optimize.condensed.multistart import SAME_VALUE, Effort
from policyopt.optimize.condensed.solver import STARTS, CondensedSolver, Rough
from policyopt.optimize.envelope import prices_of
from policyopt.optimize.forms import form_of, is_vast
from policyopt.optimize.full.solver import FAR, NEAR, ROUGH, FullSolver
from policyopt.optimize.full.statement import Statement
from policyopt.optimize.ipopt import backend_record
from policyopt.optimize.starts import random_start
from policyopt.optimize.verify import Verdict, constraint_sizes, judge, standing
from policyopt.problem.controls.channels import Channel
from policyopt.problem.controls.free import Free
from policyopt.problem.controls.policy import sample
from policyopt.problem.controls.shape import Shape
from policyopt.problem.definition import Definition
from policyopt.progress import Progress
from policyopt.simulation.answer import Method
from policyopt.simulation.run import Run, simulate

SMALL_STARTS, VAST_STARTS = 32, 16
FULL_ATTEMPTS = 3
HEAVY = 1e6  # operations, in one evaluation
CLOSE = 0.01  # a rough optimum of another kind that is this near the best may yet be better
Solved = tuple[Candidate, Verdict]


def usual_runs(problem: Definition, baseline: Run) -> list[Run]:
    """No intervention, and every decision halfway: between them they show how large each quantity can be."""
    runs = [baseline]
    with suppress(SimulationError):
        runs.append(simulate(problem, problem.controls.policy(np.full(problem.controls.size, 0.5)), ROUGH))
    return runs


def _is_tied(start: Candidate, others: list[Candidate]) -> bool:
    """Whether a rough optimum has the value of another. If they differ at all, it is where a control has no effect."""
    return any(abs(start.objective - one.objective) <= SAME_VALUE / 2 * abs(one.objective) for one in others)


def _slipped(start: Candidate, verdict: Verdict, share: float) -> bool:
    """Whether a rough optimum has ended dearer than it promised, by more than that share."""
    return start.feasible and verdict.run.objective > start.objective + share * abs(start.objective)


def _may_beat(rival: Candidate, rough: Candidate) -> bool:
    """Whether one round's optimum could still end cheaper. Further rounds seldom gain more than a little."""
    gain = 2 * SAME_VALUE if differ_in_kind(rough.outline(), rival.outline()) else 0.0
    return rough.objective < rival.objective + gain * abs(rival.objective)


@dataclass(frozen=True, eq=False)
class _Attempt:
    solved: Solved
    start: Rough
    method: dict[str, int]


class Optimiser:
    """The search for one problem's best policy, in whichever form."""

    def __init__(
        self, problem: Definition, baseline: Run, seed: int, progress: Progress, seeds: Sequence[Candidate] = ()
    ) -> None:
        """`seeds` are policies to try among the starts."""
        self.problem = problem
        self.baseline = baseline
        self.seed = seed
        self.progress = progress
        self.form = form_of(problem)
        self.method: Method = {"name": "collocation", "form": self.form, "solver": "ipopt"}
        self.method |= backend_record(problem.solver)
        self._seeds = seeds
        self._runners_up: list[Candidate] = []
        self._condensed = CondensedSolver(problem, baseline, seed, progress)
        self._full: FullSolver | None = None
        self._finished: list[Solved] = []
        self._attempted: list[Candidate] = []  # the runners-up that led to those

    def give_up_above(self, objective: float | None) -> None:
        """Spare the work of finishing a policy that promises no better than this."""
        self._condensed.to_beat = objective

    def best(self) -> Candidate:
        """The best policy so far."""
        if self._full is not None and self._full.best is not None:
            return self._full.best[0]
        return self._condensed.best() or Candidate.at(self.problem.controls, self.problem.controls.at_rest())

    def solve(self) -> Solved:
        """The best policy. Where the full form verifies none, or loses the best basin, the condensed one is tried."""
        if self.form == "condensed":
            return self._solve_condensed()
        found, verdict = self._solve_full()
        sound = verdict.verified and found.converged
        first = self._runners_up[0]
        lost = _slipped(first, verdict, CLOSE) and differ_in_kind(first.outline(), found.outline())
        doubtful = lost if sound else found.feasible or not found.converged
        if self.problem.solver.form == "auto" and doubtful:
            method = self.method
            self.method = method | {"form": "condensed"}
            second = self._solve_condensed()
            is_clear = not sound or self._charged(second[1].run, found) < verdict.run.objective
            if is_clear and self._standing(second) < self._standing((found, verdict)):
                return second
            self.method = method
        return found, verdict

    def others(self, count: int) -> list[Solved]:
        """Once it is solved: the optima of the next most promising basins."""
        results = []
        for start in self._runners_up[1 : count + 1]:
            with suppress(SimulationError):
                results.append(self.solve_from(start))
        return results

    def alternatives(self, best: Solved, within: float, count: int) -> list[Solved]:
        """Once it is solved: verified policies of other kinds that cost at most so much more, as a share."""
        ceiling = best[1].run.objective + within * abs(best[1].run.objective)
        outlines = [best[0].outline()]
        found: list[Solved] = []

        def is_new(policy: Candidate) -> bool:
            return all(differ_in_kind(policy.outline(), other) for other in outlines)

        def consider(other: Solved) -> None:
            if other[1].verified and other[1].run.objective <= ceiling and is_new(other[0]):
                outlines.append(other[0].outline())
                found.append(other)

        for other in self._finished:
            consider(other)
        tries = count - len(found)
        for start in self._runners_up:
            promising = start.feasible and start.objective <= ceiling and not _is_tied(start, self._attempted)
            if tries > 0 and promising and is_new(start):
                tries -= 1
                with suppress(SimulationError):
                    consider(self.solve_from(start, thorough=False))
        return sorted(found, key=self._standing)

    def freed(self, found: Candidate) -> Run | None:
        """Once it is solved: the run of a policy with free timing that this one leads to, if it is feasible."""
        if self._condensed.multistart is None:
            return None

        def free_shape(channel: Channel) -> Shape | None:
            shape, controls = channel.shape, self.problem.controls
            if not shape.hindrance():
                return None
            if shape.free:
                return replace(shape.free, refines=True)
            return shape.relaxed() or Free.anywhere(channel.bounds, channel.normal, controls.begin, controls.horizon)

        with Jobs(1, "") as self._condensed.multistart.jobs, suppress(SimulationError):
            return self._condensed.freed(found, on_fine_grid(self.problem, self.problem.controls.reshaped(free_shape)))
        return None

    def solve_from(self, start: Candidate, thorough: bool = True) -> Solved:
        """The optimum of one policy's own basin."""
        if self.method["form"] == "condensed":
            with Jobs(1, "") as jobs:
                return self._condensed.solve_from(jobs, start, thorough)
        return self._full_solver().solve(self._for_full_form(start), FAR, None if thorough else lambda _: False)

    def starting_policies(self) -> list[Rough]:
        """The most promising policies for the full form."""
        effort = self._effort(SMALL_STARTS)
        found: list[Rough] = []
        if program := self._condensed.rough_program():
            # A short step does not repay the start of another process.
            with self._jobs(effort.starts // (1 if program.operations > HEAVY else 8)) as jobs:
                found = self._condensed.sketch(program, jobs, effort, self._seeds)
        search = self._condensed.multistart
        self.method["starts"] = effort.starts if search is None else search.tried
        self.method["independent_starts"] = effort.starts if search is None else search.independent
        return [replace(one, found=self._for_full_form(one.found)) for one in found or self._screened(effort.starts)]

    def _effort(self, usual: int) -> Effort:
        stated = self.problem.solver.starts
        return Effort(stated or usual, adapts=stated is None)

    def _for_full_form(self, found: Candidate) -> Candidate:
        """The policy in the problem's own free shapes, which the full form gives knots, and with no idle part."""
        stated = {channel.column: channel.shape for channel in self.problem.controls.channels}
        shapes, decisions, paths = {}, [], dict(found.paths)
        for channel, z in zip(found.controls.channels, found.decisions, strict=True):
            own = stated[channel.column]
            shapes[channel.column], z = (own, np.empty(0)) if own.free else channel.shape.pruned(z)
            decisions.append(z)
            if own.free and own.free.linear and (grid := channel.shape.free) and not (grid.linear or grid.tethered):
                # The mesh would follow every step of a staircase that only stands in for a slope.
                paths[channel.column] = grid.times, sample(found.paths[channel.column], grid.times)
        controls = found.controls.reshaped(lambda channel: shapes[channel.column])
        return replace(found, controls=controls, paths=paths, decisions=decisions)

    def _full_solver(self) -> FullSolver:
        if self._full is None:
            self._full = FullSolver(Statement(self.problem, usual_runs(self.problem, self.baseline)), self.progress)
        return self._full

    def _solve_condensed(self) -> Solved:
        effort = self._effort(VAST_STARTS if is_vast(self.problem) else STARTS)
        with self._jobs(effort.starts) as jobs:
            result = self._condensed.solve(jobs, effort, self._seeds)
        self._runners_up = self._condensed.runners_up
        self.method |= self._condensed.method
        return result

    def _solve_full(self) -> Solved:
        """Go on to the next starting policy while there is no verified optimum, or while it may yet be better."""
        starts = self.starting_policies()
        self._runners_up = [start.found for start in starts]
        attempts: list[_Attempt] = []
        error = None
        for start in starts[:FULL_ATTEMPTS]:
            if attempts and not self._worth_trying(start.found, attempts):
                continue
            try:
                attempts += self._attempts(start, [one.solved for one in attempts])
            except SimulationError as caught:
                error = caught
        if not attempts:
            assert error is not None
            raise error
        self._finished = [attempt.solved for attempt in attempts]
        self._attempted = [attempt.start.found for attempt in attempts]
        best = min(attempts, key=lambda attempt: self._standing(attempt.solved))
        self.method |= best.method | {"starts_at_best": best.start.starts}
        return self._no_worse_than_shown(best.solved)

    def _attempts(self, start: Rough, earlier: list[Solved]) -> list[_Attempt]:
        """IPOPT's first steps may leave a narrow basin. It is then started again, closer to where it was put."""
        full = self._full_solver()
        found = []
        sound = [pair for pair in earlier if pair[1].verified and pair[0].converged]
        rival = min(sound, key=self._standing)[0] if sound else None
        for distance in (FAR, NEAR):
            solved = full.solve(start.found, distance, None if rival is None else partial(_may_beat, rival))
            found.append(_Attempt(solved, start, dict(full.method)))
            if rival is not None or not _slipped(start.found, solved[1], CLOSE / 2):
                break
        return found

    def _worth_trying(self, start: Candidate, attempts: list[_Attempt]) -> bool:
        found, verdict = min((attempt.solved for attempt in attempts), key=self._standing)
        if not (found.converged and (verdict.verified or len(attempts) > 1)):
            return True
        if _is_tied(start, [attempt.start.found for attempt in attempts]):
            return False
        objective = verdict.run.objective
        near = CLOSE if differ_in_kind(start.outline(), found.outline()) else -CLOSE / 2
        return verdict.verified and start.feasible and start.objective < objective + near * abs(objective)

    def _no_worse_than_shown(self, solved: Solved) -> Solved:
        """The result, unless a feasible policy that was met on the way is clearly cheaper."""
        objective = solved[1].run.objective
        full = self._full_solver()
        sketched = self._condensed.best()
        met = [full.best[0]] if full.best and full.best[1].feasible and full.best[1].objective < objective else []
        if sketched and sketched.feasible and (sketched.objective < objective or not solved[1].verified):
            met.append(sketched)
        for found in met:
            claimed = found.objective if found is sketched or not full.best else full.best[1].objective
            if solved[1].verified and claimed > objective - 3 * SAME_VALUE * abs(objective):
                continue
            with suppress(SimulationError):
                verdict = judge(simulate(self.problem, found.policy), found.objective, full.statement.typical)
                if not solved[1].verified or self._charged(verdict.run, solved[0]) < objective:
                    solved = min(solved, (replace(found, converged=False), verdict), key=self._standing)
        return solved

    def _charged(self, run: Run, optimum: Candidate) -> float:
        """A run's objective, and what an optimum's prices would charge it for leaning on the constraints' tolerance."""
        prices = prices_of(self.problem, optimum) if optimum.multipliers else {}
        leaning = sum(abs(price) * max(-run.margins[name].margin, 0) for name, price in prices.items())
        return run.objective + leaning + SAME_VALUE * abs(run.objective)

    def _standing(self, result: Solved) -> tuple[float, ...]:
        """A policy that IPOPT did not certify must win clearly."""
        found, verdict = result
        excess, objective = standing(verdict.run, constraint_sizes(self.baseline))
        return excess, not verdict.verified, objective + (0.0 if found.converged else 1e-3 * abs(objective))

    def _screened(self, count: int) -> list[Rough]:
        """For equations too stiff for the compiled step: random policies, ranked by the simulator."""
        controls = self.problem.controls
        random = np.random.default_rng(self.seed)
        drawn = [controls.at_rest(), *(random_start(controls, random, kind) for kind in range(count - 1))]
        ranked = []
        for found in [*self._seeds, *(Candidate.at(controls, z) for z in drawn)][:count]:
            stop_if_interrupted()
            self.progress("screening policies")
            with suppress(SimulationError):
                run = simulate(self.problem, found.policy, 1e-5)
                ranked.append((standing(run, constraint_sizes(self.baseline)), found))
        return [Rough(found, 1) for _, found in sorted(ranked, key=lambda pair: pair[0])]

    def _jobs(self, starts: int) -> Jobs:
        """As many workers as the widest field of these starts can keep busy."""
        return Jobs(starts // 2 // LANES, slp.__name__, self.problem.solver.workers, brief=True)
