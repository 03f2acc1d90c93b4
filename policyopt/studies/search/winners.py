"""From trials to verified policies: the best trials as they are, the polished optima, and a front."""

from dataclasses import replace
from functools import cache

import numpy as np

from policyopt.errors import SimulationError
from policyopt.integrators.mesh import make_mesh
from policyopt.integrators.rollout import Options
from policyopt.optimize.candidate import Candidate
from policyopt.optimize.verify import Solved, judge
from policyopt.problem.arrays import Array, Indices
from policyopt.problem.controls.channels import Controls
from policyopt.problem.controls.policy import Policy
from policyopt.shooting.batch import simulate_batch
from policyopt.shooting.problem import CompiledProblem
from policyopt.simulation.run import Run, simulate
from policyopt.studies.fronts.geometry import undominated, use_of
from policyopt.studies.search.samplers import Trials
from policyopt.studies.search.trials import TrialRunner

LEAST_DISTANCE = 0.15  # between two distinct trials, in some coordinate of the unit box
LEAST_CONTRAST = 0.2
"""Two policies differ in kind if some control differs by this share of the most that any control is used."""
MOST_CHECKED = 12  # distinct trials
FINER_MESHES = 2  # that are tried when a trial's objective disagrees with the simulator's
MOST_ON_FRONT = 40
NONE_SIMULATED = "the simulator failed on all of the best trials; run `policyopt check` to look for the cause"


def distinct(decisions: Array, count: int) -> Indices:
    """The first rows that are each well apart from all before them."""
    left = np.arange(len(decisions))
    kept: list[int] = []
    while len(left) and len(kept) < count:
        kept.append(left[0])
        left = left[np.abs(decisions[left] - decisions[left[0]]).max(axis=1) > LEAST_DISTANCE]
    return np.array(kept, dtype=int)


def differ(controls: Controls, one: Policy, other: Policy) -> bool:
    """Whether two policies differ in kind."""
    a, b = use_of(controls, one), use_of(controls, other)
    return bool(np.abs(a - b).mean(axis=0).max() > LEAST_CONTRAST * np.maximum(np.abs(a), np.abs(b)).mean(axis=0).max())


class Checker:
    """The simulator's verdicts on trials. `gaps` are the shares by which their stored objectives were off."""

    def __init__(self, runner: TrialRunner, trials: Trials, baseline: Run) -> None:
        self._runner = runner
        self._trials = trials
        self._baseline = baseline
        self._problem = runner.problem
        self._done: dict[int, Solved | None] = {}
        self._finer = cache(self._finer_simulator)
        self.gaps: list[float] = []

    def __call__(self, row: int) -> Solved | None:
        """One trial with its verdict, or None where the simulator cannot follow its policy."""
        if row not in self._done:
            self._done[row] = self._checked(row)
        return self._done[row]

    def best(self, ranked: Indices) -> Solved:
        """The first of the ranked trials that is verified; or else the first that could be simulated."""
        results: list[Solved] = []
        feasible = self._trials.violation == 0
        # The best are often near copies, which would all fail in the same way.
        apart = ranked[distinct(self._runner.space.decisions(self._trials.points[ranked]), MOST_CHECKED)]
        further = ranked[[4, 16, 64]].tolist() if len(ranked) > 64 else []
        for row in dict.fromkeys([*ranked[:2].tolist(), *further, *apart.tolist()]):
            if results and not feasible[row]:
                break
            if result := self(row):
                results.append(result)
                if result.verified:
                    return result
        if not results:
            raise SimulationError(NONE_SIMULATED)
        return results[0]

    def front(self) -> list[tuple[int, Run]]:
        """The feasible trials that no other beats on every objective, thinned, each with its simulated run."""
        rows = np.flatnonzero(self._trials.violation == 0)
        rows = rows[undominated(self._trials.values[rows])]
        rows = rows[np.unique(np.linspace(0, len(rows) - 1, min(len(rows), MOST_ON_FRONT)).round().astype(int))]
        return [(row, found.run) for row in rows.tolist() if (found := self(row)) and found.run.feasible]

    def _checked(self, row: int) -> Solved | None:
        z = self._runner.space.decisions(self._trials.points[[row]])
        problem = self._problem
        found = Candidate.at(problem.controls, z[0])
        try:
            run = simulate(problem, found.policy)
        except SimulationError:
            return None
        scale = abs(self._baseline.objective)
        verdict = judge(run, self._trials.values[row, 0], scale)
        self.gaps.append(verdict.gap)
        if run.feasible and self._runner.simulator.mesh.refinable:
            for level in range(1, FINER_MESHES + 1):
                if not verdict.agrees:
                    verdict = judge(run, simulate_batch(self._finer(level), z).totals[0, 0], scale)
        return Solved(replace(found, feasible=bool(self._trials.violation[row] == 0)), verdict)

    def _finer_simulator(self, level: int) -> CompiledProblem:
        problem = self._problem
        usual = self._runner.simulator.mesh
        mesh = make_mesh(problem, problem.controls, usual.halvings + 2 * level).as_stable_as(usual)
        return CompiledProblem(problem.parametric, problem.controls, mesh, Options(), [problem.parametric.objective])
