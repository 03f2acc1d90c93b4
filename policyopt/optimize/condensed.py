"""The condensed form: single shooting with an exponential collocation integrator (Sargent and Sullivan 1978).

It compiles the integrator, finds the best basin by multistart, optimises the best policy's switching times, confirms an
optimum there, and refines the mesh until the simulator agrees.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from policyopt.integrators import integrators_for
from policyopt.integrators.mesh import MAX_STEPS, RESIDUAL_TOLERANCE, Mesh, Refined, make_mesh
from policyopt.integrators.rollout import Options
from policyopt.optimize.candidate import Candidate
from policyopt.optimize.local.descent import WARM_PENALTY, Descent, distinct
from policyopt.optimize.local.runner import Incumbent, Runner
from policyopt.optimize.method import Method
from policyopt.optimize.refine.mesh import CORRECTIONS, HALVINGS, on_a_fine_enough_mesh
from policyopt.optimize.refine.refinement import Refinement, RefineOptions
from policyopt.optimize.refine.segmentation import on_fine_grid
from policyopt.optimize.refine.selection import best_optimum
from policyopt.optimize.refine.timing import timed
from policyopt.optimize.search.multistart import Search, Starts, multistart
from policyopt.optimize.search.probes import accurate_on_probes, probes
from policyopt.optimize.search.starts import simplifications
from policyopt.optimize.settings import FEW_STEPS, TOLERANCES, SearchSettings
from policyopt.optimize.subject import Subject
from policyopt.optimize.verify import Solved
from policyopt.problem.arrays import Array
from policyopt.problem.controls.channels import Controls
from policyopt.problem.graph import Graph
from policyopt.progress import Staged
from policyopt.shooting.base import Point, Program
from policyopt.shooting.program import ShootingProgram
from policyopt.simulation.run import Run

SKETCH_RESIDUAL = 2e-3  # a sketch is a program that is only accurate enough to rank basins
SKETCH_STEPS = 60_000
SKETCH_CELLS = 100
MANY_STEPS = 7_000  # of a sketch. The full form would need about as many, and IPOPT is slow on those
DRAFT_STATES = 50  # with fewer, a cheaper integrator saves little time
MOST_RETRIED = 8  # of the policies on which the integrator failed
RETRIES = 2  # of the whole search, with a more stable integrator
LARGE_VIOLATION = 1.0  # the constraint violation of a value that is twice its bound
MANY_PROBES = 15
FEWEST_FOR_GUIDES = 8  # decisions; and starts, besides the given ones
STEPS_TOO_LONG = (
    "It is not confirmed as a local optimum: the optimiser's time steps are too long to follow the equations "
    "accurately under this policy. Try a shorter solver.step."
)
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Compiled:
    """A subject's program on a mesh that suits most policies, and any quicker or smoother draft of it."""

    subject: Subject
    program: Program
    draft: Program | None = None


@dataclass(frozen=True, eq=False)
class Searched:
    """A multistart, and what it ran on."""

    built: Compiled
    search: Search

    @property
    def diverged(self) -> dict[str, Candidate]:
        """A few policies on which the compiled integrator failed, as challengers for the simulator."""
        controls = self.built.program.controls
        return {
            f"Policy {k} on which the compiled integrator failed": Candidate.at(controls, z)
            for k, z in enumerate(self.search.diverged[:2], start=1)
        }

    @property
    def method(self) -> Method:
        search = self.search
        at_best = search.starts_at(search.finalists[0].estimate)
        return Method(starts=search.tried, independent_starts=search.independent, starts_at_best=at_best)


def compiled(subject: Subject, seed: int, with_draft: bool = False) -> Compiled:
    """Compile a subject's program. `with_draft` adds a draft where that pays: for a large model or a brief measure."""
    graph = subject.problem.graph
    drafts = integrators_for(graph)[1:]
    is_plain = not (graph.states.lags or graph.watches or graph.sloped)
    is_wanted = with_draft and bool(drafts) and is_plain and graph.states.size > DRAFT_STATES

    def build(mesh: Mesh) -> Compiled:
        program = subject.program(mesh)  # which compiles aside, while the draft is made
        return Compiled(subject, program, subject.program(mesh, drafts[0]) if is_wanted and not mesh.stiff else None)

    found = _on_probes(subject, seed, build, RESIDUAL_TOLERANCE, MAX_STEPS).built
    return _with_usable_draft(found, seed) if with_draft else found


def sketched(subject: Subject, seed: int) -> Compiled | None:
    """A program that is just accurate enough to tell basins apart. None if it would take too many steps."""
    found = _on_probes(
        subject, seed, lambda mesh: Compiled(subject, subject.program(mesh)), SKETCH_RESIDUAL, SKETCH_STEPS
    )
    return found.built if found.accurate else None


def _with_usable_draft(built: Compiled, seed: int) -> Compiled:
    """Keep a draft only if it resembles the true program.

    Brief measures are widened in the draft, since their cost ripples as they move across time steps, which traps a
    descent.
    """
    program = built.program
    drafts = [built.draft] if built.draft else []
    least = FEW_STEPS * float(program.mesh.lengths.max())
    if any(one.shape.widened(least) for one in program.controls.channels):
        widened = program.controls.reshaped(lambda one: one.shape.widened(least))
        drafts.insert(0, (built.draft or program).with_controls(widened))
    for draft in drafts:
        if resembles(draft, program, probes(program.controls, seed)):
            return replace(built, draft=draft)
        log.info("The quicker draft of the problem is too inaccurate, so the search does not use it")
    return replace(built, draft=None)


def _on_probes(
    subject: Subject, seed: int, build: Callable[[Mesh], Compiled], tolerance: float, most_steps: int
) -> Refined[Compiled]:
    def residuals(built: Compiled, z: Array) -> Array:
        points = [built.program.completed(own) for own in z]
        return np.array([one.residual for one in built.program.evaluate_all(points, 0.0, on_peaks=True)])

    def matters(built: Compiled, z: Array) -> bool:
        return _any_nearly_feasible(built.program.points(list(z)))

    mesh = make_mesh(subject.problem, subject.controls)
    found = accurate_on_probes(mesh, subject.controls, seed, build, residuals, tolerance, most_steps, matters)
    return (
        _halved_until_converged(found, build, probes(subject.controls, seed, MANY_PROBES))
        if found.mesh.stiff
        else found
    )


def _halved_until_converged(found: Refined[Compiled], build: Callable[[Mesh], Compiled], z: Array) -> Refined[Compiled]:
    """Halve the time steps until that hardly changes the objective of these policies.

    The stiff integrator converges even on steps that are far too long to tell which basin is best.
    """

    def objectives(built: Compiled) -> Array:
        return np.array([point.objective for point in built.program.points(list(z))])

    for _ in range(HALVINGS):
        if (finer := found.mesh.halved(MANY_STEPS)) is None:
            break
        other = build(finer)
        if np.isclose(objectives(found.built), objectives(other), TOLERANCES.same_value, 0, equal_nan=True).all():
            break
        log.info("Halving the time steps changes the objective, so %d steps are used", finer.steps)
        found = replace(found, built=other, mesh=finer)
    return found


def _any_nearly_feasible(points: list[Point]) -> bool:
    """Whether any of these points is near enough to feasible to justify the cost of the stiff integrator."""
    if any(point.is_finite and point.violation <= LARGE_VIOLATION for point in points):
        return True
    log.info("The stiff integrator is not used: the policies that need it are far from feasible, or fail on it too")
    return False


def resembles(draft: Program, program: Program, z: Array) -> bool:
    """Whether a draft agrees with its program for most of the policies `z`.

    The objectives must agree to 2%, and the greatest constraint excess to 10% of the bound or of its own size.
    """
    points = [point.x for point in program.points(list(z))]
    close = 0
    for rough, exact in zip(draft.evaluate_all(points, 0.0), program.evaluate_all(points, 0.0), strict=True):
        rough_worst, worst = (float(one.excess.max(initial=-1)) for one in (rough, exact))
        rows_agree = abs(rough_worst - worst) <= 0.1 * max(abs(worst), 1)
        if rows_agree and abs(rough.point.objective - exact.point.objective) <= 0.02 * abs(exact.point.objective):
            close += 1
    return 2 * close > len(points)


def searched(
    built: Compiled, given: Sequence[Candidate], settings: SearchSettings, seed: int, runner: Runner
) -> Searched:
    """Run the multistart. It is repeated with a more stable integrator if some useful policies need one."""
    search = _multistart(built, given, settings, seed, runner)
    for _ in range(RETRIES):
        if not (diverged := search.diverged[:MOST_RETRIED]):
            break
        mesh = built.program.mesh
        log.info("The compiled integrator gave no finite result for at least %d policies", len(search.diverged))
        if (other := mesh.stabilised() or mesh.halved()) is None:
            break
        program = built.subject.program(other)
        if not _any_nearly_feasible(program.points(diverged)):
            break
        log.info("The stiff integrator can run them, on %d time steps, so the search starts again", other.steps)
        built = Compiled(built.subject, program)
        runner.incumbent.point = None
        search = _multistart(built, given, settings, seed, runner)
    return Searched(built, search)


def _multistart(
    built: Compiled, given: Sequence[Candidate], settings: SearchSettings, seed: int, runner: Runner
) -> Search:
    """Run one multistart. Shapes with few changes have many optima, so optima with free timing are added as guides."""
    controls = built.program.controls
    guides = []
    is_worthwhile = settings.starts >= len(given) + FEWEST_FOR_GUIDES and controls.size >= FEWEST_FOR_GUIDES
    if is_worthwhile and any(one.shape.relaxed() for one in controls.channels):
        log.info("Searching with free timing first, to find good starting policies (guides)")
        relaxed = on_fine_grid(built.subject.problem, controls.reshaped(lambda one: one.shape.relaxed()))
        program = (built.draft or built.program).with_controls(relaxed)
        # The problem does not allow these policies, so none of them is the best so far.
        apart = replace(runner, incumbent=Incumbent(), progress=Staged(runner.progress, "trying free timing"))
        half = replace(settings, starts=settings.starts // 2)
        optima = multistart(program, Starts(seed), half, apart)
        settings = half if settings.adapts and not settings.rough else settings
        for one in distinct(optima.finalists)[:2]:
            guides += simplifications(estimated_candidate(program, one), controls)
    starts = Starts(seed, [one.point_in(controls) for one in given], guides)
    return multistart(built.program, starts, settings, runner, built.draft)


def concluded(result: Searched, runner: Runner, to_beat: float | None = None) -> Solved:
    """Refine a search's finalists into an answer, which is never worse than the best policy seen in the search."""
    runner = replace(runner, least_scale=result.search.least_scale)
    program = result.built.program
    leader, *others = result.search.finalists
    thorough = to_beat is None or leader.estimate <= to_beat + TOLERANCES.same_value / 2 * abs(to_beat)
    if (best := runner.incumbent.point) is not None:
        leader = replace(leader, best=best)
        if (
            thorough
            and best.feasible
            and best.objective + 3 * TOLERANCES.same_value * abs(best.objective) < leader.promise
        ):
            log.info("A policy seen earlier in the search is better than every finalist, so it is refined first")
            options = RefineOptions(result.built.subject.problem, runner)
            leader = Refinement(program, leader).settled_on(program, best.x, options).descent
    solved = finished(result.built, [leader, *others], runner, thorough)
    at_best = max(result.method.starts_at_best or 0, solved.method.starts_at_best or 0)
    return replace(solved, method=replace(solved.method.after(result.method), starts_at_best=at_best))


def estimated_candidate(program: Program, descent: Descent) -> Candidate:
    """A descent's policy, with its estimated objective."""
    found = Candidate.at(program.controls, descent.here.x)
    return replace(found, objective=descent.estimate, feasible=not descent.is_hopeless)


def finished(built: Compiled, finalists: list[Descent], runner: Runner, thorough: bool = True) -> Solved:
    """Refine the best of these descents to an optimum, and check it with the simulator."""
    subject = built.subject
    options = RefineOptions(subject.problem, runner, thorough)
    leader, *others = (Refinement(built.program, descent) for descent in finalists)
    rivals: list[Refinement] = []
    if not leader.descent.is_hopeless:
        leader, *rivals = timed([leader, *others], options)
        others = others if leader.program is built.program else []
    judged = on_a_fine_enough_mesh(best_optimum([leader, *others], options), subject, options)
    program, descent = judged.found.program, judged.found.descent
    earlier_optima = tuple(_as_candidate(subject, program, earlier) for earlier in judged.found.earlier_optima)
    found = replace(_as_candidate(subject, program, descent), earlier_optima=earlier_optima)
    if judged.residual > RESIDUAL_TOLERANCE:
        found = found.doubted(STEPS_TOO_LONG)
    agreeing = [one for one in (leader, *rivals) if one.descent.is_as_good_as(leader.descent, TOLERANCES.same_value)]
    method = Method(
        starts_at_best=sum(one.descent.starts for one in agreeing),
        steps=program.mesh.steps,
        integrator=integrators_for(subject.problem.graph, program.mesh.stiff)[0].name,
        decisions=int(program.controls.size),
        residual=judged.residual,
        ipopt_iterations=descent.iterations,
    )
    others_timed = tuple(estimated_candidate(one.program, one.descent) for one in rivals)
    return Solved(found, judged.verdict, method, others_timed)


def finished_from(built: Compiled, start: Candidate, runner: Runner, thorough: bool = True) -> Solved:
    """The optimum of one policy's own basin."""
    program = built.program
    descent = Descent.warm(program.point(start.point_in(program.controls)), np.zeros(program.rows))
    if thorough:
        descent = runner.finish(program, descent, "refining", None)
    return finished(built, [descent], runner, thorough)


def with_free_timing(built: Compiled, start: Candidate, controls: Controls, runner: Runner) -> Run | None:
    """The run after a short descent in less restricted `controls`, if it is feasible. It may be far from optimal."""
    stage = "trying free timing"
    runner = replace(runner, incumbent=Incumbent(), progress=Staged(runner.progress, stage))
    program = built.program.with_controls(controls)
    quick = built.draft.with_controls(controls) if built.draft else program
    z = controls.nearest_to(start.paths, start.point_in(controls))
    (descent,) = runner.descended_briefly(quick, [Descent.cold(quick, quick.point(z), WARM_PENALTY)], stage)
    descent = replace(descent.carried_to(program, program.point(descent.here.x)), smoothing=descent.smoothing)
    for _ in range(CORRECTIONS):
        descent = runner.finish(program, descent.restarted(), stage)
        run, runs = built.subject.simulated(controls.policy(descent.here.x), TOLERANCES.rough_simulation)
        if run.feasible:
            return run
        program = program.corrected(descent.here.x, runs)
    return None


def _as_candidate(subject: Subject, program: Program, descent: Descent) -> Candidate:
    at = program.evaluate(descent.here.x, descent.smoothing)
    return replace(
        Candidate.at(program.controls, descent.here.x).stopped_at_by(descent.solver, descent.termination),
        objective=descent.here.objective,
        feasible=descent.here.feasible,
        multipliers=program.multipliers(subject.graph, descent.multipliers),
        smoothing=descent.smoothing,
        graph=subject.graph,
        lagrangian=partial(_lagrangian, subject, program, descent),
        switching_function=at.switching_function(descent.multipliers),
    )


def _lagrangian(subject: Subject, program: Program, descent: Descent, graph: Graph) -> float:
    other = ShootingProgram.of(graph, program.controls, program.mesh, subject.scales, Options())
    at = other.evaluate(descent.here.x, descent.smoothing)
    return float(at.point.objective + descent.multipliers @ at.excess)
