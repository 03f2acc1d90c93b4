"""Solve a problem in the condensed form: compile, scout, polish, and refine until the simulator agrees."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from policyopt.errors import InputError
from policyopt.jobs import Jobs
from policyopt.optimize.descent import NEARLY_FEASIBLE, Descent
from policyopt.optimize.machine import LANES, in_every_lane
from policyopt.optimize.mesh import make_mesh
from policyopt.optimize.polish import Polished, polish
from policyopt.optimize.program import Program, Scales
from policyopt.optimize.scouting import SAME_VALUE, Scout
from policyopt.optimize.starts import at_rest, carried_over, random_start
from policyopt.optimize.verify import Verdict, judge
from policyopt.problem.arrays import Array
from policyopt.problem.controls import Controls
from policyopt.problem.definition import Definition
from policyopt.progress import Progress
from policyopt.simulation.run import Run, simulate

STARTS = 64
FIRST_STEPS = 200
MAX_STEPS = 200_000
RESIDUAL_TOLERANCE = 1e-4
MESH_HALVINGS = 4
CONTROL_HALVINGS = 4
SETTLED = 2e-4
"""A free control with no `every` is refined until that lowers the objective by less than this share."""
ROUNDING_ERROR = 5e-5
"""The share by which rounded corners may move the objective or a constraint."""
HOPELESS = 0.05
"""IPOPT is not asked to finish a descent that ended this far outside the constraints."""


class CondensedSolver:
    """Once there is a `scout`, its `best` is the best policy so far at every moment."""

    def __init__(self, problem: Definition, baseline: Run, seed: int, progress: Progress) -> None:
        self.problem, self.seed, self.progress = problem, seed, progress
        sizes = {name: margin.scale or 1.0 for name, margin in baseline.margins.items()}
        self.scales = Scales(sizes, baseline.reductions)
        self.step = problem.solver.step or (1.0 if problem.graph.has_ledger else problem.horizon / FIRST_STEPS)
        if problem.horizon / self.step > MAX_STEPS:
            raise InputError(f"must be at least {problem.horizon / MAX_STEPS:g}; got {self.step:g}", "solver.step")
        self.scout: Scout | None = None
        self.method: dict[str, Any] = {"name": "collocation", "form": "condensed", "solver": "ipopt"}

    def solve(self, jobs: Jobs) -> tuple[Polished, Verdict]:
        scout = self.scout = Scout(self._accurate_program(), self.problem.controls, jobs, self.seed, self.progress)
        finalists = scout.search(self.problem.solver.starts or STARTS)
        result = self._finish(scout, finalists)
        scale = max(abs(result.point.objective), 1e-6 * scout.least_scale)
        self.method["starts"] = scout.tried
        self.method["starts_at_best"] = max(
            sum(
                d.starts
                for d in finalists + scout.dropped
                if abs(d.promise - result.point.objective) <= SAME_VALUE * scale
            ),
            1,
        )
        if result.feasible:
            result = self._refine_controls(scout, result)
        for halvings in range(MESH_HALVINGS + 1):
            self.progress("checking with the simulator")
            run = simulate(self.problem, scout.controls.policy(result.point.x))
            verdict = judge(run, result.point.objective, scout.least_scale)
            residual = self._residual(scout.program, result.point.x)
            accurate = verdict.agrees and residual <= RESIDUAL_TOLERANCE and (run.feasible or not result.feasible)
            if accurate or halvings == MESH_HALVINGS or not self._halve_step(scout.program):
                break
            result = self._resumed(scout, result, scout.controls)
        self.method |= {"steps": scout.program.steps, "decisions": scout.controls.size, "residual": residual}
        self.method["ipopt_iterations"] = result.iterations
        return replace(result, converged=result.converged and residual <= RESIDUAL_TOLERANCE), verdict

    def prices(self, result: Polished) -> dict[str, float]:
        """Easing a bound eases it at every sample, so its price is the sum of their multipliers."""
        rows_of = self.scout.program.rows_of if self.scout and result.converged else {}
        return {
            name: float(result.multipliers[rows].sum()) / self.scales.constraints[name]
            for name, rows in rows_of.items()
        }

    def _program(self, controls: Controls) -> Program:
        self.progress("compiling")
        mesh = make_mesh(controls, self.step, self.problem.graph.has_ledger)
        return Program(self.problem.graph, controls, mesh, self.scales)

    def _accurate_program(self) -> Program:
        """Shorten the step until the sweeps solve the collocation equations, for no intervention and most policies."""
        controls, random = self.problem.controls, np.random.default_rng(self.seed)
        z = np.column_stack([at_rest(controls), *(random_start(controls, random) for _ in range(LANES - 1))])
        while True:
            program = self._program(controls)
            program.evaluate(program.with_ceilings(z), 0.0)
            residuals = np.nan_to_num(program.residual(), nan=np.inf)
            if max(residuals[0], np.sort(residuals)[LANES // 2]) <= RESIDUAL_TOLERANCE or not self._halve_step(program):
                return program

    def _halve_step(self, program: Program) -> bool:
        if 2 * program.steps > MAX_STEPS:
            return False
        self.step = min(self.step, program.longest_step) / 2
        return True

    def _residual(self, program: Program, x: Array) -> float:
        program.evaluate(in_every_lane(x), 0.0)
        return float(np.nan_to_num(program.residual()[0], nan=1.0))

    def _finish(self, scout: Scout, finalists: list[Descent]) -> Polished:
        """Polish the winner, and the runners-up too if it ends dearer than they promise."""
        results: list[Polished] = []
        for descent in finalists[:3]:
            best = min((result.point.objective for result in results if result.converged), default=math.inf)
            if descent.here.violation < HOPELESS and descent.promise + SAME_VALUE / 2 * abs(descent.promise) < best:
                results.append(self._polish(scout, descent))
        assert scout.best is not None
        exact = scout.points([scout.best.x])[0]
        results.append(Polished(exact, np.zeros(scout.program.rows), converged=False, iterations=0))
        # A point that IPOPT did not certify may lean on the tolerance of the constraints, so it must win clearly.
        lean = max(result.multipliers.sum() for result in results) * NEARLY_FEASIBLE

        def rank(result: Polished) -> tuple[float, float]:
            violation, objective = result.point.rank
            return violation, objective + (0.0 if result.converged else lean + SAME_VALUE * abs(objective))

        return min(results, key=rank)

    def _polish(self, scout: Scout, descent: Descent) -> Polished:
        """IPOPT, with corners made sharper until their rounding no longer matters."""
        self.progress("IPOPT")
        x, multipliers, softness = descent.here.x, descent.multipliers, descent.softness
        scale, result = max(abs(descent.here.objective), 1e-3 * scout.least_scale), None
        for _ in range(4):
            rounded = polish(scout.program, x, multipliers, softness, scale, lambda point: scout.note([point]))
            exact = scout.points([rounded.point.x])[0]
            if result is not None and result.converged and result.feasible and not rounded.converged:
                break
            result = replace(rounded, point=exact, iterations=rounded.iterations + (result.iterations if result else 0))
            gap = max(abs(exact.objective - rounded.point.objective) / scale, exact.violation - rounded.point.violation)
            if gap <= ROUNDING_ERROR or not rounded.feasible:
                break
            x, multipliers, softness = (
                rounded.point.x,
                rounded.multipliers,
                softness * max(ROUNDING_ERROR / gap / 2, 0.1),
            )
        assert result is not None
        return result

    def _refine_controls(self, scout: Scout, result: Polished) -> Polished:
        for _ in range(CONTROL_HALVINGS):
            finer = scout.controls.refined()
            if finer.size == scout.controls.size:
                break
            before = result.point.objective
            result = self._resumed(scout, result, finer)
            if before - result.point.objective <= SETTLED * abs(before):
                break
        return result

    def _resumed(self, scout: Scout, result: Polished, controls: Controls) -> Polished:
        """Compile again, for a shorter step or finer controls, and descend from the same policy."""
        point = scout.move_to(self._program(controls), controls, carried_over(scout.controls, result.point.x, controls))
        descent = Descent(point, point, np.zeros(scout.program.rows), penalty=10.0)
        return self._finish(scout, scout.finished([descent], "refining"))
