"""The condensed form: single shooting with an exponential collocation integrator (Sargent and Sullivan 1978).

It compiles the step, finds the best basin by multistart, finishes there with IPOPT, and refines until the simulator
agrees.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from policyopt.codegen.jit import in_every_lane
from policyopt.integrators import integrators_for
from policyopt.integrators.mesh import (
    MAX_STEPS,
    RESIDUAL_TOLERANCE,
    Mesh,
    make_mesh,
    refine,
)
from policyopt.integrators.rollout import Options
from policyopt.jobs import Jobs
from policyopt.optimize.candidate import Candidate
from policyopt.optimize.condensed.active_set import Polished
from policyopt.optimize.condensed.augmented_lagrangian import LAST_SOFTNESS, Descent
from policyopt.optimize.condensed.batch import probes, usual_residual
from policyopt.optimize.condensed.finishing import Finisher
from policyopt.optimize.condensed.free_timing import on_fine_grid
from policyopt.optimize.condensed.multistart import SAME_VALUE, Effort, Multistart
from policyopt.optimize.condensed.program import Program, Scales, ShootingProgram, resembles
from policyopt.optimize.condensed.timing import HOPELESS, around_jumps
from policyopt.optimize.full.solver import ROUGH
from policyopt.optimize.smoothing import Smoothing
from policyopt.optimize.starts import simplifications
from policyopt.optimize.verify import Verdict, greatest_excess, judge
from policyopt.problem.arrays import Array
from policyopt.problem.controls.channels import Controls
from policyopt.problem.controls.policy import Policy
from policyopt.problem.definition import Definition
from policyopt.problem.graph import Graph
from policyopt.progress import Progress
from policyopt.simulation.run import Run, simulate

STARTS = 64
SKETCH_RESIDUAL, SKETCH_STEPS, SKETCH_CELLS = 2e-3, 7_000, 100
DRAFT_STATES = 50  # with fewer, the time goes to the optimiser and not to the step
MESH_HALVINGS, CORRECTIONS = 4, 3
LEANING = 2e-4  # the excess that is corrected, though verification would allow it


@dataclass(frozen=True, eq=False)
class Rough:
    """A policy near a local optimum, with its objective and the number of independent starts that led to it."""

    found: Candidate
    starts: int


class CondensedSolver:
    """Once there is a `multistart`, `best` gives the best policy so far at every moment."""

    moves_steps = True  # whether `program` keeps to a mesh with steps of its own choosing

    def __init__(self, problem: Definition, baseline: Run, seed: int, progress: Progress) -> None:
        self.problem = problem
        self.seed = seed
        self.progress = progress
        self.scales = Scales.of(baseline)
        self.multistart: Multistart | None = None
        self.method: dict[str, float] = {}
        self.to_beat: float | None = None  # a descent that promises no better than this is not worth finishing
        self.runners_up: list[Candidate] = []
        self._smoothing = Smoothing(problem)
        self._smoothing.observe([baseline])
        self._controls = on_fine_grid(problem, problem.controls)
        self._draft: Program | None = None

    def best(self) -> Candidate | None:
        """The best policy so far."""
        search = self.multistart
        if search is None or search.best is None:
            return None
        found = Candidate.at(search.program.controls, search.best.x)
        return replace(found, objective=search.best.objective, feasible=not search.best.rank[0])

    def rough_program(self) -> Program | None:
        """A program that is accurate enough to tell basins apart. None if the equations are too stiff."""
        self._controls = on_fine_grid(self.problem, self.problem.controls, SKETCH_CELLS)
        program, accurate = self._accurate_program(SKETCH_RESIDUAL, SKETCH_STEPS)
        return program if accurate else None

    def sketch(self, program: Program, jobs: Jobs, effort: Effort, seeds: Sequence[Candidate]) -> list[Rough]:
        """Rough optima, the best first."""
        search, finalists = self._searched(program, jobs, replace(effort, rough=True), seeds)
        return [
            Rough(self._roughly(one), search.starts_at(one.estimated_objective, finalists, 10 * SAME_VALUE))
            for one in finalists
        ]

    def solve(self, jobs: Jobs, effort: Effort, seeds: Sequence[Candidate]) -> tuple[Candidate, Verdict]:
        """The best policy that a multistart leads to."""
        search, finalists = self.searched(jobs, effort, seeds)
        self.runners_up = [self._roughly(one) for one in finalists if one.here.violation < HOPELESS]
        leader = finalists[0].estimated_objective
        self.method = {
            "starts": search.tried,
            "independent_starts": search.independent,
            "starts_at_best": search.starts_at(leader, finalists, SAME_VALUE),
        }
        beaten = self.to_beat is not None and leader > self.to_beat + SAME_VALUE / 2 * abs(self.to_beat)
        return self.finished([], thorough=False) if beaten else self.finished(finalists)

    def searched(self, jobs: Jobs, effort: Effort, seeds: Sequence[Candidate]) -> tuple[Multistart, list[Descent]]:
        """The search, and its finalists."""
        graph = self.problem.graph
        long_search = effort.starts > len(seeds)  # their own basins are searched before a draft would pay
        drafts = integrators_for(graph)[1:]
        plain = not (graph.states.lags or graph.watches or graph.sloped)
        drafting = bool(drafts) and long_search and plain and graph.states.size > DRAFT_STATES

        def both(controls: Controls, mesh: Mesh, options: Options) -> Program:
            program = self.program(controls, mesh, options)  # which compiles aside, while the draft is made
            self._draft = self.program(controls, mesh, Options(drafts[0]))
            return program

        program, _ = self._accurate_program(RESIDUAL_TOLERANCE, MAX_STEPS, both if drafting else None)
        if self._draft and not resembles(self._draft, program, probes(self._controls, self.seed).T):
            self._draft = None
        return self._searched(program, jobs, effort, seeds)

    def settled(self, program: Program, z: Array) -> Descent:
        """The bottom of the basin of these decisions, in another program."""
        search = self.multistart
        assert search is not None
        point = search.move_to(program, z)
        descents = [Descent(point, point, np.zeros(program.rows), penalty=10.0, softness=LAST_SOFTNESS)]
        return search.finished(search.finished(descents, "adjusting"), "adjusting")[0]

    def solve_from(self, jobs: Jobs, start: Candidate, thorough: bool = True) -> tuple[Candidate, Verdict]:
        """The optimum of this policy's own basin, on the program that was last used if there is one."""
        if self.multistart is None:
            self.multistart = Multistart(
                self._accurate_program(RESIDUAL_TOLERANCE, MAX_STEPS)[0], jobs, self.seed, self.progress
            )
        self.multistart.jobs = jobs
        return self.finished([self._descended(self.multistart.program, self._controls, start, thorough)], thorough)

    def freed(self, start: Candidate, controls: Controls) -> Run | None:
        """The run of a feasible policy that a short descent leads to, with more freedom. It may be far from optimal."""
        search = self.multistart
        assert search is not None
        program = search.program.with_controls(controls)
        quick = self._draft.with_controls(controls) if self._draft else program
        z = controls.nearest_to(start.paths, start.point_in(controls))
        point = search.move_to(quick, z)
        descent = search.started([Descent(point, point, np.zeros(quick.rows), penalty=10.0)], "trying free timing")[0]
        point = search.move_to(program, descent.here.x)
        multipliers = descent.multipliers if quick.rows == program.rows else np.zeros(program.rows)
        descent = replace(descent, here=point, best=point, multipliers=multipliers, settled=False)
        search.rough = False
        for _ in range(CORRECTIONS):
            descent = search.finished([replace(descent, settled=False)], "trying free timing", np.inf)[0]
            run = simulate(self.problem, controls.policy(descent.here.x), ROUGH)
            if run.feasible:
                return run
            program = program.corrected(descent.here.x, [run])
            search.move_to(program, descent.here.x)
        return None

    def finished(self, finalists: list[Descent], thorough: bool = True) -> tuple[Candidate, Verdict]:
        """The best of these descents, taken to an optimum, on a mesh that is refined until the simulator agrees."""
        search = self.multistart
        assert search is not None
        finisher = Finisher(search, self.problem, thorough)
        result = finisher.best_of(finalists)
        priced = thorough and result.converged and result.multipliers.any() and self.moves_steps
        if priced and (times := around_jumps(self.problem, search.program, result.point.x)):
            mesh = make_mesh(self.problem, self._controls, times=times)
            result = finisher.again(
                self.program(self._controls, mesh, Options()).with_controls(search.program.controls), result
            )
        corrections = halvings = 0
        while True:
            self.progress("checking with the simulator")
            program = search.program
            run, runs = self.simulated(program.controls.policy(result.point.x))
            verdict = judge(run, result.point.objective, search.least_scale)
            program.evaluate(in_every_lane(result.point.x), 0.0)
            residual = min(float(program.residual()[0]), 1.0)
            sound = verdict.agrees and residual <= RESIDUAL_TOLERANCE
            leaning = thorough and not corrections and greatest_excess(run, self.scales.constraints) > LEANING
            if sound and ((run.feasible and not leaning) or not result.feasible):
                break
            if sound and corrections < CORRECTIONS:  # a jump inside a step moves the constraints a little
                corrections += 1
                program = program.corrected(result.point.x, runs)
            elif halvings < MESH_HALVINGS and (finer := program.mesh.halved()):
                halvings += 1
                corrections = 0
                program = self.program(self._controls, finer, Options()).with_controls(program.controls)
            else:
                break
            earlier, judged = result, search.program
            result = finisher.again(program, result)
            if sound and run.feasible and earlier.converged and not result.converged:
                # It was only to lean less on the constraints' tolerance, which is not worth a confirmed optimum.
                result, program = earlier, judged
                search.move_to(program, result.point.x)
                break
        self.method |= {"steps": program.mesh.steps, "decisions": int(program.controls.size), "residual": residual}
        self.method["ipopt_iterations"] = result.iterations
        return replace(self._claimed(result), converged=result.converged and residual <= RESIDUAL_TOLERANCE), verdict

    def simulated(self, policy: Policy) -> tuple[Run, Iterable[Run | None]]:
        """The run that judges a policy, and the run behind each part of the program."""
        run = simulate(self.problem, policy)
        return run, [run]

    def program(self, controls: Controls, mesh: Mesh, options: Options) -> Program:
        """The program on a mesh. Whatever has been compiled for the same structure is used again."""
        self.progress("compiling")
        return ShootingProgram(self._smoothing.graph, controls, mesh, self.scales, options)

    def plain_program(self) -> Program:
        """The program in the problem's own controls, for a search that takes no gradients."""
        self._controls = self.problem.controls

        return self._accurate_program(RESIDUAL_TOLERANCE, MAX_STEPS)[0]

    def _searched(
        self, program: Program, jobs: Jobs, effort: Effort, seeds: Sequence[Candidate]
    ) -> tuple[Multistart, list[Descent]]:
        """Shapes with a few windows or changes have many optima. Those of free timing show which are worth a start."""
        controls = program.controls
        starts = [seed.point_in(controls) for seed in seeds]
        relaxed = on_fine_grid(self.problem, controls.reshaped(lambda one: one.shape.relaxed()))
        guides = []
        if effort.starts >= len(seeds) + 8 and any(one.shape.relaxed() for one in controls.channels):
            draft = self._draft and self._draft.with_controls(relaxed)
            guide = Multistart(draft or program.with_controls(relaxed), jobs, self.seed, _Unquoted(self.progress))
            optima = guide.search(Effort(effort.starts // 2, rough=effort.rough), [])
            guides = [z for one in optima[:2] for z in simplifications(Candidate.at(relaxed, one.here.x), controls)]
        search = self.multistart = Multistart(program, jobs, self.seed, self.progress, self._draft)
        return search, search.search(effort, starts, guides)

    def _accurate_program(
        self, tolerance: float, most_steps: int, build: Callable[[Controls, Mesh, Options], Program] | None = None
    ) -> tuple[Program, bool]:
        """On a mesh whose steps solve their own equations, for no intervention and for most policies."""
        controls = self._controls
        z = probes(controls, self.seed).T

        def accurate(program: Program) -> bool:
            program.evaluate(program.with_ceilings(z), 0.0)
            return usual_residual(program.residual()) <= tolerance

        built = build or self.program
        found = refine(
            make_mesh(self.problem, controls), lambda mesh: built(controls, mesh, Options()), accurate, most_steps
        )
        return found.built, found.accurate

    def _descended(self, program: Program, controls: Controls, start: Candidate, thorough: bool) -> Descent:
        search = self.multistart
        assert search is not None
        program = program if program.controls is controls else program.with_controls(controls)
        point = search.move_to(program, start.point_in(controls))
        descent = Descent(
            point, point, np.zeros(program.rows), 10.0, LAST_SOFTNESS, estimated_objective=point.objective
        )
        return search.finished([descent], "refining")[0] if thorough else descent

    def _roughly(self, descent: Descent) -> Candidate:
        assert self.multistart is not None
        found = Candidate.at(self.multistart.program.controls, descent.here.x)
        return replace(found, objective=descent.estimated_objective, feasible=descent.here.violation < HOPELESS)

    def _claimed(self, result: Polished) -> Candidate:
        assert self.multistart is not None
        program = self.multistart.program
        program.evaluate(in_every_lane(result.point.x), result.softness)
        program.gradient(1.0, in_every_lane(result.multipliers))
        return replace(
            Candidate.at(program.controls, result.point.x),
            objective=result.point.objective,
            feasible=result.feasible,
            converged=result.converged,
            multipliers=program.multipliers(result.multipliers),
            pinned=result.pinned,
            softness=result.softness,
            graph=self._smoothing.graph,
            lagrangian=partial(self._lagrangian, program, result),
            control_slopes=program.control_slopes(),
            rougher=tuple(self._claimed(earlier) for earlier in result.rougher),
        )

    def _lagrangian(self, program: Program, result: Polished, graph: Graph) -> float:
        other = ShootingProgram(graph, program.controls, program.mesh, self.scales, Options())
        objectives, excess = other.evaluate(in_every_lane(result.point.x), result.softness)
        return float(objectives[0] + result.multipliers @ excess[:, 0])


class _Unquoted(Progress):
    """Progress that quotes no objective, for a search whose policies the problem does not allow."""

    def __init__(self, progress: Progress) -> None:
        self._progress = progress

    def __call__(self, stage: str, best: float | None = None, count: str = "") -> None:
        self._progress("trying free timing")
