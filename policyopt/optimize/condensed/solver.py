"""Solve a problem in the condensed form: compile, scout, polish, and refine until the simulator agrees."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from policyopt.codegen.jit import in_every_lane
from policyopt.integrators.mesh import MAX_STEPS, first_step, make_mesh
from policyopt.jobs import Jobs
from policyopt.optimize.candidate import Candidate
from policyopt.optimize.condensed.active_set import Polished, polish
from policyopt.optimize.condensed.augmented_lagrangian import LAST_SOFTNESS, NEARLY_FEASIBLE, Descent, Point
from policyopt.optimize.condensed.batch import RESIDUAL_TOLERANCE, probes, usual_residual
from policyopt.optimize.condensed.multistart import SAME_VALUE, Multistart
from policyopt.optimize.condensed.program import Program, Scales, resembles
from policyopt.optimize.verify import Verdict, constraint_sizes, judge
from policyopt.problem.arrays import Array
from policyopt.problem.controls.channels import Controls
from policyopt.problem.controls.policy import Policy
from policyopt.problem.definition import Definition
from policyopt.progress import Progress
from policyopt.simulation.run import Run, simulate

STARTS = 64
SKETCH_RESIDUAL, SKETCH_STEPS = 2e-3, 7_000
DRAFT_STATES = 50  # with fewer, the time goes to the optimiser and not to the step
MANY_FREE = 40  # with more decisions off their bounds, IPOPT's Hessians repay tuning the code
MESH_HALVINGS = 4
CONTROL_HALVINGS = 4
SETTLED = 2e-4
"""A free control with no `every` is refined until that lowers the objective by less than this share."""
ROUNDING_ERROR = 5e-5
"""The share by which rounded corners may move the objective or a constraint."""
SHARPENING_ITERATIONS = 50
"""Once there is an optimum, sharper corners only trim it, and are not worth a long struggle."""
HOPELESS = 0.05
"""IPOPT is not asked to finish a descent that ended this far outside the constraints."""


class CondensedSolver:
    """Once there is a `scout`, its `best` is the best policy so far at every moment."""

    def __init__(self, problem: Definition, baseline: Run, seed: int, progress: Progress) -> None:
        self.problem, self.seed, self.progress = problem, seed, progress
        self.scales = Scales(constraint_sizes(baseline), baseline.reductions)
        self.step = first_step(problem)
        self.multistart: Multistart | None = None
        self.method: dict[str, Any] = {}
        self.to_beat: float | None = None  # a descent that promises no better than this is not worth polishing
        self.runners_up: list[Candidate] = []
        self._tuned = True

    def best(self) -> Candidate | None:
        return (
            None
            if self.multistart is None or self.multistart.best is None
            else Candidate.at(self.multistart.controls, self.multistart.best.x)
        )

    def sketch(self, jobs: Jobs, starts: int, seeds: Sequence[Array]) -> list[tuple[Candidate, int]]:
        """Rough optima, the best first, with how many starts led to each. None if the equations are too stiff."""
        program, accurate = self._accurate_program(SKETCH_RESIDUAL, SKETCH_STEPS)
        if not accurate:
            return []
        multistart = self.multistart = Multistart(
            program, self.problem.controls, jobs, self.seed, self.progress, rough=True
        )
        return [
            (
                Candidate.at(multistart.controls, descent.here.x),
                multistart.starts_at(descent.estimated_objective, finalists, 10 * SAME_VALUE),
            )
            for finalists in [multistart.search(starts, seeds, self.problem.solver.starts is None)]
            for descent in finalists
        ]

    def solve(self, jobs: Jobs, starts: int, seeds: Sequence[Array]) -> tuple[Candidate, Verdict]:
        finalists, multistart = self.scouted(jobs, starts, seeds), self.multistart
        assert multistart is not None
        self.runners_up = [
            Candidate.at(multistart.controls, one.here.x) for one in finalists if one.here.violation < HOPELESS
        ]
        beaten = self.to_beat is not None and finalists[0].estimated_objective > self.to_beat + SAME_VALUE * abs(
            self.to_beat
        )
        result = self._finish(multistart, [] if beaten else finalists)
        self.method = {
            "starts": multistart.tried,
            "starts_at_best": multistart.starts_at(result.point.objective, finalists, SAME_VALUE),
        }
        return self._refined(multistart, result)

    def scouted(self, jobs: Jobs, starts: int, seeds: Sequence[Array]) -> list[Descent]:
        graph, controls = self.problem.graph, self.problem.controls
        long_race = starts > len(seeds)  # their own basins are searched before tuning or a draft would pay
        plain = not (graph.states.lags or graph.watches or graph.daily_scheme)
        drafting = long_race and plain and graph.states.size > DRAFT_STATES
        self._tuned = long_race and not drafting
        program, _ = self._accurate_program(RESIDUAL_TOLERANCE, MAX_STEPS)
        draft = self._program(controls, draft=True) if drafting else None
        if draft and not resembles(draft, program, probes(controls, self.seed).T):
            self._tuned = True
            draft, program = None, self._program(controls)
        self.multistart = Multistart(program, controls, jobs, self.seed, self.progress, draft=draft)
        return self.multistart.search(starts, seeds, self.problem.solver.starts is None)

    def settled(self, program: Program, z: Array) -> Descent:
        """Go on from these decisions, to the bottom of their basin in another program."""
        assert self.multistart is not None
        point = self.multistart.move_to(program, self.multistart.controls, z)
        descents = [Descent(point, point, np.zeros(program.rows), penalty=10.0, softness=LAST_SOFTNESS)]
        return self.multistart.finished(self.multistart.finished(descents, "adjusting"), "adjusting")[0]

    def finished(self, descent: Descent) -> tuple[Candidate, Verdict]:
        assert self.multistart is not None
        return self._refined(self.multistart, self._finish(self.multistart, [descent]))

    def simulated(self, policy: Policy) -> Run:
        return simulate(self.problem, policy)

    def solve_from(self, jobs: Jobs, start: Candidate) -> tuple[Candidate, Verdict]:
        """The optimum of this policy's own basin, on the program that was last used if there is one."""
        if self.multistart is None:
            program, _ = self._accurate_program(RESIDUAL_TOLERANCE, MAX_STEPS)
            self.multistart = Multistart(program, self.problem.controls, jobs, self.seed, self.progress)
        multistart = self.multistart
        multistart.jobs = jobs
        return self._refined(multistart, self._descended(multistart, multistart.program, multistart.controls, start))

    def _refined(self, multistart: Multistart, result: Polished) -> tuple[Candidate, Verdict]:
        if result.feasible:
            result = self._refine_controls(multistart, result)
        for halvings in range(MESH_HALVINGS + 1):
            self.progress("checking with the simulator")
            run = self.simulated(multistart.controls.policy(result.point.x))
            verdict = judge(run, result.point.objective, multistart.least_scale)
            residual = self._residual(multistart.program, result.point.x)
            accurate = verdict.agrees and residual <= RESIDUAL_TOLERANCE and (run.feasible or not result.feasible)
            if accurate or halvings == MESH_HALVINGS or not self._halve_step(multistart.program):
                break
            result = self._resumed(multistart, result, multistart.controls)
        self.method |= {"steps": multistart.program.steps, "decisions": multistart.controls.size, "residual": residual}
        self.method["ipopt_iterations"] = result.iterations
        found = replace(
            Candidate.at(multistart.controls, result.point.x),
            objective=result.point.objective,
            feasible=result.feasible,
            converged=result.converged and residual <= RESIDUAL_TOLERANCE,
            pressures=multistart.program.pressures(result.multipliers),
            softness=result.softness,
        )
        return found, verdict

    def _program(self, controls: Controls, draft: bool = False) -> Program:
        self.progress("compiling")
        mesh = replace(make_mesh(self.problem.graph, controls, self.step), draft=draft)
        return Program(self.problem.graph, controls, mesh, self.scales, self._tuned or draft)

    def _accurate_program(self, tolerance: float, most_steps: int) -> tuple[Program, bool]:
        """Shorten the step until the sweeps solve the collocation equations, for no intervention and most policies."""
        controls = self.problem.controls
        while True:
            program = self._program(controls)
            program.evaluate(program.with_ceilings(probes(controls, self.seed).T), 0.0)
            accurate = usual_residual(program.residual()) <= tolerance
            if accurate or 2 * program.steps > most_steps or not self._halve_step(program):
                return program, accurate

    def _halve_step(self, program: Program) -> bool:
        if 2 * program.steps > MAX_STEPS or self.problem.graph.daily_scheme:
            return False
        self.step = min(self.step, program.longest_step) / 2
        return True

    def _residual(self, program: Program, x: Array) -> float:
        program.evaluate(in_every_lane(x), 0.0)
        return float(np.nan_to_num(program.residual()[0], nan=1.0))

    def _finish(self, multistart: Multistart, finalists: list[Descent]) -> Polished:
        """Polish the winner, and the runners-up too if it ends dearer than they promise."""
        results: list[Polished] = []
        for descent in finalists[:3]:
            best = min((result.point.objective for result in results if result.converged), default=math.inf)
            if (
                descent.here.violation < HOPELESS
                and descent.estimated_objective + SAME_VALUE / 2 * abs(descent.estimated_objective) < best
            ):
                results.append(self._polish(multistart, descent))
                if results[-1].worn_out and results[-1].feasible:  # the runners-up would be as hard
                    break
        assert multistart.best is not None
        exact = multistart.points([multistart.best.x])[0]
        results.append(Polished(exact, np.zeros(multistart.program.rows), converged=False, iterations=0))
        # A point that IPOPT did not certify may lean on the tolerance of the constraints, so it must win clearly.
        lean = max(result.multipliers.sum() for result in results) * NEARLY_FEASIBLE

        def rank(result: Polished) -> tuple[float, float]:
            violation, objective = result.point.rank
            return violation, objective + (0.0 if result.converged else lean + SAME_VALUE * abs(objective))

        return min(results, key=rank)

    def _polish(self, multistart: Multistart, descent: Descent) -> Polished:
        """IPOPT, with corners made sharper until their rounding no longer matters."""
        x, multipliers, softness = descent.here.x, descent.multipliers, descent.softness
        if not self._tuned and np.count_nonzero((x > 0) & (x < 1)) > MANY_FREE:
            self._tuned = True
            multistart.program = self._program(multistart.controls)
        self.progress("IPOPT")
        scale, result = max(abs(descent.here.objective), 1e-3 * multistart.least_scale), None
        for _ in range(4):
            passed: list[Point] = []
            safe = result is not None and result.converged and result.feasible
            settings = self.problem.solver
            settings = (
                replace(settings, options={"max_iter": SHARPENING_ITERATIONS} | settings.options) if safe else settings
            )
            rounded = polish(multistart.program, x, multipliers, softness, scale, passed.append, settings)
            multistart.note(passed)
            exact = multistart.points([rounded.point.x])[0]
            if safe and not rounded.converged:
                break
            result = replace(rounded, point=exact, iterations=rounded.iterations + (result.iterations if result else 0))
            gap = max(abs(exact.objective - rounded.point.objective) / scale, exact.violation - rounded.point.violation)
            if gap <= ROUNDING_ERROR or not rounded.feasible or rounded.worn_out:
                break
            x, multipliers, softness = (
                rounded.point.x,
                rounded.multipliers,
                softness * max(ROUNDING_ERROR / gap / 2, 0.1),
            )
        assert result is not None
        return result

    def _refine_controls(self, multistart: Multistart, result: Polished) -> Polished:
        for _ in range(CONTROL_HALVINGS):
            finer = multistart.controls.refined()
            if finer.size == multistart.controls.size:
                break
            before = result.point.objective
            result = self._resumed(multistart, result, finer)
            if before - result.point.objective <= SETTLED * abs(before):
                break
        return result

    def _resumed(self, multistart: Multistart, result: Polished, controls: Controls) -> Polished:
        """Compile again, for a shorter step or finer controls, and descend from the same policy."""
        return self._descended(
            multistart, self._program(controls), controls, Candidate.at(multistart.controls, result.point.x)
        )

    def _descended(self, multistart: Multistart, program: Program, controls: Controls, start: Candidate) -> Polished:
        point = multistart.move_to(program, controls, start.point_in(controls))
        descent = Descent(point, point, np.zeros(multistart.program.rows), penalty=10.0)
        return self._finish(multistart, multistart.finished([descent], "refining"))
