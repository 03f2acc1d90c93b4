"""A derivative-free policy search: its trials, a local polish of the best, and the simulator's verdict."""

from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from policyopt.errors import InputError, unknown
from policyopt.files.loaded import LoadedProblem
from policyopt.files.problems import with_totals
from policyopt.files.studies import identity_of, open_study
from policyopt.interrupts import interrupt_handled
from policyopt.jobs import one_thread
from policyopt.notices import Notice
from policyopt.optimize.solve import answer_from, checked_baseline, lacks_gradient, local_optima
from policyopt.optimize.tiers.solver import has_tiers
from policyopt.optimize.verify import Solved, by_standing
from policyopt.problem.arrays import Array
from policyopt.problem.definition import Definition
from policyopt.progress import Progress
from policyopt.simulation.answer import Answer, Details, answer_for
from policyopt.simulation.diagnostics import epidemic_warnings
from policyopt.simulation.run import Run, simulate
from policyopt.studies.caveats import Caveats
from policyopt.studies.fronts.geometry import undominated
from policyopt.studies.quantities import Aim
from policyopt.studies.search.hedged import Hedged, best_over_scenarios
from policyopt.studies.search.samplers import SAMPLERS, Trials
from policyopt.studies.search.scenarios import ScenarioSimulator
from policyopt.studies.search.storage import Layout, Store, database, journal, quiet_optuna
from policyopt.studies.search.trials import TrialRunner
from policyopt.studies.search.winners import Checker, differ, distinct
from policyopt.studies.uncertain.hedge import Hedge
from policyopt.wording import without_passwords

MAX_TRIALS = 10_000_000
TRIALS_PER_START = 6  # for the multistart that polishes the best trials
FEWEST_STARTS, MOST_STARTS = 16, 800
MOST_RANKED = 20_000  # trials, from which the winners are chosen
MOST_OPTIMA = 5
MOST_TRIAL_GAP = 0.01  # between a trial's objective and the simulator's, without a warning
_OTHER_NAMES = {"cma": "cmaes", "nsgaii": "nsga2", "sobol": "qmc", "quasirandom": "qmc"}


@dataclass(frozen=True)
class SearchRequest:
    """The settings of a search."""

    trials: int
    sampler: str | None
    aims: tuple[Aim, ...]  # in place of the problem's own objective
    polish: bool
    seed: int
    storage: str | None
    hedge: Hedge | None = None


@dataclass(frozen=True, eq=False)
class SimulatedOptimum:
    """One of the best policies found."""

    run: Run
    decisions: dict[str, float]
    converged: bool  # IPOPT confirmed it
    caveats: Caveats


@dataclass(frozen=True, eq=False)
class FrontPoint:
    """A trial that no other beats on every aim, as the simulator finds it."""

    trial: int
    run: Run
    values: Array  # of each aim
    caveats: Caveats


@dataclass(frozen=True, eq=False)
class SearchRecord:
    """A finished search. Its `trials` hold what was minimised, so a gain has its sign changed there."""

    problem: LoadedProblem
    solved: Definition  # the problem, with the first of any aims as its objective
    aims: tuple[Aim, ...]
    answer: Answer
    layout: Layout
    trials: Trials
    decisions: list[dict[str, float]]  # of each trial
    optima: list[SimulatedOptimum]  # that differ in kind, the best first
    front: list[FrontPoint]  # for several aims
    hedged: Hedged | None = None  # for a search over scenarios

    @property
    def objective_names(self) -> list[str]:
        return [aim.text for aim in self.aims] or ["objective"]

    @property
    def signs(self) -> Array:
        return np.array([aim.sign for aim in self.aims] or [self.solved.sign])


def run_search(problem: LoadedProblem, request: SearchRequest, folder: Path | None, progress: Progress) -> SearchRecord:
    """Run a search, or go on with the one in the folder. After Ctrl-C, the best policy so far is returned."""
    if not 1 <= request.trials <= MAX_TRIALS:
        raise InputError(f"must be from 1 to {MAX_TRIALS:,}; got {request.trials:,}", "trials", "search")
    name = _sampler_name(request)
    definition = problem.definition
    objectives = {"objective": definition.graph.objective}
    minimised = [aim.minimised for aim in request.aims]
    if minimised:
        definition, objectives = with_totals(problem, minimised, "objectives")
    settings = {"sampler": name, "seed": request.seed, "objectives": minimised}
    if request.hedge:
        request.hedge.check(definition, "search")
        if (aims := len(request.aims)) > 1:
            raise InputError(f"goes with one objective, and not with a front of {aims}", "scenarios", "search")
        settings |= {"scenarios": request.hedge.scenarios, "risk": request.hedge.risk, "chance": request.hedge.chance}
    identity = identity_of(problem, settings | {"storage": without_passwords(request.storage or "the folder")})
    with one_thread(), quiet_optuna():
        baseline = checked_baseline(definition, gradients=False)
        progress("compiling")
        runner = TrialRunner(definition, baseline, objectives, problem.name, identity, request.hedge)
        stopped = False
        with open_study(folder, "search", problem, identity, runner.layout.name) as study:
            runner.layout = replace(runner.layout, name=study.name)
            kept: AbstractContextManager[Store | None] = nullcontext()
            if request.storage:
                kept = database(request.storage, runner.layout)
            elif folder is not None:
                study.begin()
                kept = journal(folder, runner.layout)
            with kept as store:
                runner.layout = store.layout if store else runner.layout  # a database may have it under another name
                study.begin()
                try:
                    runner.run(SAMPLERS[name](len(runner.space.names), request.seed), request.trials, store, progress)
                except KeyboardInterrupt:
                    if not runner.batches:
                        raise
                    stopped = True
        return _conclude(problem, request, runner, baseline, {"name": "search", "sampler": name}, stopped, progress)


def _sampler_name(request: SearchRequest) -> str:
    several = len(request.aims) > 1
    name = "".join(filter(str.isalnum, str(request.sampler or ("nsga2" if several else "cmaes")).lower()))
    if (name := _OTHER_NAMES.get(name, name)) not in SAMPLERS:
        raise InputError(unknown("sampler", str(request.sampler), SAMPLERS))
    if several and name in ("cmaes", "tpe"):
        raise InputError(f"the sampler {name} takes one objective; for several, choose nsga2, qmc or random")
    return name


def _conclude(
    problem: LoadedProblem,
    request: SearchRequest,
    runner: TrialRunner,
    baseline: Run,
    method: Details,
    stopped: bool,
    progress: Progress,
) -> SearchRecord:
    """Check the best trials with the simulator, polish them if that is asked for, and make the record."""
    definition = runner.problem
    trials = Trials.joined(runner.batches)
    if stopped:
        interrupt_handled()
    progress("checking the best trials")
    method |= {
        "trials": len(trials),
        "feasible_trials": int((trials.violation == 0).sum()),
        "study": runner.layout.name,
    }
    if isinstance(runner.simulator, ScenarioSimulator):
        decisions = runner.space.decisions(trials.points[trials.ranking()[:MOST_RANKED]])
        hedged = best_over_scenarios(definition, runner.simulator, decisions, baseline, method)
        answer = hedged.answer
        if stopped:
            answer = replace(answer, status="interrupted", verified=False, reason=_stopped_after(trials))
        named = runner.named(trials.points)
        return SearchRecord(problem, definition, request.aims, answer, runner.layout, trials, named, [], [], hedged)
    check = Checker(runner, trials, baseline)
    ranked = trials.ranking()
    ranked = ranked[: max(np.isfinite(trials.values[:, 0]).sum(), 1)]
    results = [check.best(ranked[:MOST_RANKED])]
    for row in np.argsort(trials.values[ranked, 0])[[0, len(ranked) // 2, -1]]:
        check(int(ranked[row]))
    method |= {
        "best_trial": definition.sign * results[0].objective,
        "steps": runner.simulator.mesh.steps,
        "spot_check_gap": max(check.gaps),
    }
    several = len(request.aims) > 1
    polished = None
    front = _front(definition, request.aims, runner, check) if several else []
    decisions = runner.space.decisions(trials.points[ranked[:MOST_RANKED]])
    polish = request.polish and not (stopped or several or lacks_gradient(definition))
    if polish:
        starts = definition.solver.starts or min(max(len(trials) // TRIALS_PER_START, FEWEST_STARTS), MOST_STARTS)
        try:
            seeds = list(decisions[distinct(decisions, max(starts // 4, 1))])
            polished = local_optima(definition, baseline, seeds, starts, MOST_OPTIMA, request.seed, progress)
            results = polished.results + results
            method["polish"] = polished.results[0].method.details(definition)
        except KeyboardInterrupt:
            stopped = True
    elif not stopped and not several:
        results += filter(None, map(check, ranked[distinct(decisions, MOST_OPTIMA)].tolist()))
    results = _distinct_results(definition, baseline, results)
    best = results[0]
    if stopped:
        reason = _stopped_after(trials)
        answer = answer_for(definition, "interrupted", best.run, baseline, method, reason, best.found.named)
    else:
        continuous = polished.continuous if polished else None
        answer = answer_from(definition, baseline, best, method, progress, continuous)
    if answer.status == "feasible" and not (polished and has_tiers(definition.controls)):
        answer = replace(answer, reason=f"It is not known to be a local optimum: {_why_not_optimal(request, polish)}.")
    if max(check.gaps) > MOST_TRIAL_GAP:
        message = (
            f"The compiled integrator and the simulator differ by up to {max(check.gaps):.1%} on the trials checked, "
            "so the figures in trials.csv may be wrong by as much. Those of the reported policy come from the "
            "simulator. Try a shorter solver.step."
        )
        answer.warnings.append(Notice("rough-trials", message))
    verified = [] if several else [result for result in results if result.verified][:MOST_OPTIMA]
    listed = [
        SimulatedOptimum(one.run, one.found.named, one.found.confirmed, _caveats(definition, one.run))
        for one in verified
    ]
    decided = runner.named(trials.points)
    return SearchRecord(problem, definition, request.aims, answer, runner.layout, trials, decided, listed, front)


def _stopped_after(trials: Trials) -> str:
    return f"Stopped by Ctrl-C, after {len(trials):,} trials. Run the same command to resume."


def _why_not_optimal(request: SearchRequest, polished: bool) -> str:
    if polished:
        return "IPOPT did not confirm any better policy as an optimum"
    if request.polish and len(request.aims) <= 1:
        return "its thresholds have no gradient, so it cannot be polished"
    return "no trial was polished"


def _caveats(problem: Definition, run: Run) -> Caveats:
    # The warnings need the run's path. A run from a worker has none, and one with a free horizon goes on too long.
    if run.watch is None or problem.controls.ends_freely:
        problem = problem.ended_by(run.policy)
        run = simulate(problem, run.policy)
    return Caveats.of_run(run, epidemic_warnings(problem, run))


def _distinct_results(problem: Definition, baseline: Run, results: list[Solved]) -> list[Solved]:
    """The results that differ in kind, the best first. One that IPOPT did not confirm must win clearly."""
    kept: list[Solved] = []
    for result in by_standing(results, baseline):
        if all(differ(problem.controls, result.run.policy, other.run.policy) for other in kept):
            kept.append(result)
    # If the best result is a confirmed local optimum, unconfirmed trials are not worth listing.
    return [result for result in kept if result.found.confirmed or result is kept[0] or not kept[0].found.confirmed]


def _front(problem: Definition, aims: tuple[Aim, ...], runner: TrialRunner, check: Checker) -> list[FrontPoint]:
    if not (runs := check.front()):
        return []
    evaluate = problem.graph.of_totals(runner.objectives)
    minimised = np.array([evaluate(run.reductions, 0).full().ravel() for _, run in runs])
    values = minimised * [aim.sign for aim in aims]
    front = []
    for index in undominated(minimised):
        trial, run = runs[index]
        front.append(FrontPoint(trial, run, values[index], _caveats(problem, run)))
    return front
