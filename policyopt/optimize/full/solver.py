"""Take a starting policy to an optimum in the full form: solve, adapt the mesh and the knots, and solve again."""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from policyopt.errors import InputError, SimulationError
from policyopt.optimize.candidate import Candidate
from policyopt.optimize.full.channels import Draft, adapts
from policyopt.optimize.full.sharpening import with_refined_knots
from policyopt.optimize.full.statement import Statement
from policyopt.optimize.full.transcription import Accuracy, RoundResult, Transcription
from policyopt.optimize.ipopt import run_ipopt
from policyopt.optimize.method import Method
from policyopt.optimize.settings import TOLERANCES
from policyopt.optimize.verify import Solved, greatest_excess, judge, standing
from policyopt.progress import Progress
from policyopt.simulation.ode import RELATIVE_TOLERANCE
from policyopt.simulation.run import Run, simulate

ROUNDS = 14
ROUNDS_OF_KNOTS = 7  # the first rounds, in which knots and jumps may be added
MOST_FAILURES = 3
FIRST_CELLS = 64
FIRST_ACCURACY, LAST_ACCURACY = Accuracy(tolerance=1e-3, smoothing=1e-2), Accuracy(tolerance=1e-5, smoothing=1e-6)
SIMULATOR_AGREEMENT = 1e-5
"""Refinement ends when the simulator confirms the objective and the constraints to this share."""
SETTLED = 2e-4
"""Smooth stretches of a control get more knots until that moves the objective by less than this share."""
MANY_KNOTS = 120
NO_GAIN = 5e-6  # with many knots, refinement ends once a round moves the objective by less than this share
FIRST_CURVES, LAST_CURVES = 2e-3, 3e-4  # how far a line between knots may miss a curve, as a share of its range
UNVERIFIABLE = 2e-3
"""Constraints that must be relaxed by more than this share cannot be verified, so only that share is refined."""
FAR_START, NEAR_START = 1e-2, 1e-5  # IPOPT's first barrier parameter, and how far it pushes the start from the bounds
FIRST_CHARGE, LAST_CHARGE = 1e2, 1e6  # the penalty on relaxing the constraints
LEFT_EARLY = "It is not confirmed as a local optimum: it was not refined, since it was unlikely to be the best."
MAX_VARIABLES = 400_000
WEIGHT = 100.0  # of the objective, which brings the multipliers of single points near 1
OPTIONS = {
    "tol": 1e-9,
    "constr_viol_tol": 1e-8,
    "acceptable_tol": 1e-6,
    "acceptable_constr_viol_tol": 1e-7,
    "acceptable_compl_inf_tol": 1e-8,
    "acceptable_iter": 8,
    "tiny_step_tol": 0.0,  # where rounding stops it short of `tol`, it must go on to find that acceptable
    "max_iter": 300,
    "nlp_scaling_method": "none",
    "bound_relax_factor": 1e-10,
    "bound_mult_init_method": "mu-based",
    "mumps_pivot_order": 6,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
}
log = logging.getLogger(__name__)


def _near(distance: float) -> dict[str, float]:
    """Options for a start that is about this close to the optimum."""
    pushes = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac")
    return {"mu_init": distance} | dict.fromkeys(pushes, distance)


def first_draft(statement: Statement, found: Candidate, run: Run, cells: int, accuracy: Accuracy) -> Draft:
    """Give the controls with no `every` evenly spread knots, and more wherever the epidemic moves fast."""
    if not any(map(adapts, found.controls.channels)):
        return Draft(found, np.empty(0), np.empty(0))
    even = Draft(found, np.linspace(found.controls.begin, found.controls.horizon, cells + 1), np.empty(0))
    program = Transcription(statement, even, run, accuracy, None)
    return replace(even, knots=program.channels.timeline.now(program.places[::3]))


@dataclass(frozen=True, eq=False)
class Simulated:
    """A candidate, with the simulator's run of it."""

    found: Candidate
    run: Run


class FullSolver:
    """Solves the full form in rounds. `best` is the best policy simulated so far, which Ctrl-C keeps."""

    def __init__(self, statement: Statement, progress: Progress) -> None:
        self.statement = statement
        self.problem = statement.problem
        self.progress = progress
        self._sizes = statement.constraint_sizes
        self.best: Simulated | None = None
        self._method = Method("full")
        self.draft: Draft  # the last one solved

    def solve(
        self,
        start: Candidate,
        distance: float = FAR_START,
        worth_more: Callable[[Candidate], bool] | None = None,
        max_drift: float = math.inf,
    ) -> Solved:
        """The last policy that the simulator verified, or else the last one found.

        `distance` says how far the start may be from the optimum. The rounds end early at a verified policy that is not
        `worth_more` of them, which is then not claimed as optimal. A `SimulationError` is raised if IPOPT fails with an
        objective that is further than `max_drift` from the start's.
        """
        run = self._simulated(start, TOLERANCES.rough_simulation)
        at_start = run.objective
        draft = first_draft(
            self.statement, start, run, FIRST_CELLS, replace(FIRST_ACCURACY, tolerance=10 * FIRST_ACCURACY.tolerance)
        )
        schedule = _Schedule(max(self.statement.unavoidable, 0), distance)
        self._method = Method("full", ipopt_iterations=0)
        kept: Solved | None = None
        is_kept_final = False  # whether its run has the simulator's full accuracy
        rounds: tuple[Candidate, ...] = ()
        while not schedule.over:
            shown = (
                self.best.run
                if self.best and greatest_excess(self.best.run, self._sizes) <= SIMULATOR_AGREEMENT
                else None
            )
            self.progress("IPOPT", shown.objective if shown else None, f"round {schedule.round + 1}")
            outcome = self._solved(draft, run, schedule.accuracy, schedule.charge, schedule.distance)
            found = replace(outcome.draft.found, feasible=outcome.excess < 1e-4)
            if not found.confirmed and abs(found.objective - at_start) > max_drift:
                raise SimulationError("IPOPT did not converge in the full form, and ended far from its starting policy")
            if not found.confirmed and schedule.step_back():
                continue
            self.draft = outcome.draft
            draft, final = schedule.next_draft(outcome)
            try:
                run = self._simulated(draft.found, RELATIVE_TOLERANCE if final else TOLERANCES.rough_simulation)
            except SimulationError:
                if kept is None:
                    raise
                break
            verdict = judge(run, found.objective, self.statement.typical)
            if kept is None or verdict.verified or not kept.verified:
                kept = Solved(replace(found, paths=draft.found.paths, earlier_optima=rounds), verdict)
                is_kept_final = final
            if worth_more and verdict.verified and found.confirmed and not worth_more(found):
                kept = replace(kept, found=kept.found.doubted(LEFT_EARLY))
                break
            if found.confirmed:
                rounds = (found, *rounds)
            schedule.advance(outcome, final, max(verdict.gap, greatest_excess(run, self._sizes) - outcome.excess))
        assert kept is not None
        found, verdict = kept.found, kept.verdict
        if not is_kept_final:
            verdict = judge(self._simulated(found, RELATIVE_TOLERANCE), found.objective, self.statement.typical)
        return Solved(found, verdict, self._method)

    def _solved(self, draft: Draft, run: Run, accuracy: Accuracy, charge: float, distance: float) -> RoundResult:
        program = Transcription(self.statement, draft, run, accuracy, charge)
        if len(program.nlp.free) > MAX_VARIABLES:
            raise InputError(
                f"the full form takes at most {MAX_VARIABLES:,} variables, and this problem needs "
                f'{len(program.nlp.free):,}; use "condensed"',
                "solver.form",
            )
        weight = WEIGHT * min(FIRST_CHARGE / charge, 1) ** 0.5
        solution = run_ipopt(program.nlp.task(weight), OPTIONS | _near(distance), self.problem.solver)
        iterations = (self._method.ipopt_iterations or 0) + solution.iterations
        self._method = replace(
            self._method, steps=program.steps, variables=len(solution.x), ipopt_iterations=iterations
        )
        outcome = program.read(solution, weight)
        objective, reason = outcome.draft.found.objective, solution.termination.value
        log.info(
            "On %d time steps, by IPOPT: objective %.7g, constraint violation %.2g; %s",
            program.steps,
            objective,
            outcome.excess,
            reason,
        )
        return outcome

    def _simulated(self, found: Candidate, tolerance: float) -> Run:
        run = simulate(self.problem, found.policy, tolerance)
        if self.best is None or standing(run, self._sizes) < standing(self.best.run, self._sizes):
            self.best = Simulated(found, run)
        return run


class _Schedule:
    """What each round asks of IPOPT, and when to stop."""

    def __init__(self, unavoidable: float, distance: float) -> None:
        self.accuracy = FIRST_ACCURACY
        self.charge = FIRST_CHARGE
        self.distance = distance
        self.over = False
        self._unavoidable = unavoidable
        self.round = 0
        self._failures = 0
        self._was_accurate = False
        self._last: RoundResult | None = None  # that converged
        self._smoothing = FIRST_ACCURACY.smoothing
        self._least_smoothing = LAST_ACCURACY.smoothing

    def step_back(self) -> bool:
        """After IPOPT fails, prepare a colder start with the smoothing that last worked. False if none has worked."""
        again = self.distance == FAR_START
        self._failures += 1
        self.distance = FAR_START
        if self._last is None:
            return False
        self._least_smoothing = self._smoothing
        self.over = again or self._failures >= MOST_FAILURES
        self.accuracy = replace(self.accuracy, smoothing=self._smoothing)
        return True

    def next_draft(self, outcome: RoundResult) -> tuple[Draft, bool]:
        """The draft to go on from, and whether only the simulator's agreement is still wanted."""
        draft, last = outcome.draft, self._last
        early = self.round < ROUNDS_OF_KNOTS
        if not draft.found.confirmed:
            return draft, False
        gain = self._gain(outcome)
        is_violated = outcome.excess > UNVERIFIABLE
        if last and is_violated and abs(last.excess - outcome.excess) < min(0.05 * outcome.excess, 1e-3):
            return draft, True
        curves = LAST_CURVES if gain > SETTLED else np.inf
        if last is None:
            curves = FIRST_CURVES
        if (
            gain < NO_GAIN
            and len(draft.knots) > MANY_KNOTS
            and not (outcome.switch_is_blocked or self._needs_higher_charge(outcome))
        ):
            return draft, True
        if self.round < ROUNDS - 2 and self._failures < 2:
            sharper = with_refined_knots(draft, jumps=early and last is not None, corners=early, curves=curves)
            if sharper is not None:
                return sharper, False
            if (pruned := draft.found.pruned()).controls.size < draft.found.controls.size:
                return replace(draft, found=pruned), False
        moving = outcome.switch_is_blocked and gain > 1e-6
        return draft, not (
            moving or self._needs_higher_charge(outcome)
        ) and self.accuracy.tolerance <= LAST_ACCURACY.tolerance

    def advance(self, outcome: RoundResult, final: bool, error: float) -> None:
        """Prepare the next round. `error` is how far the simulator differs, on the objective or a constraint."""
        tolerance, smoothing = self.accuracy.tolerance, self.accuracy.smoothing
        enough = (
            SIMULATOR_AGREEMENT
            if self._least_smoothing == LAST_ACCURACY.smoothing and outcome.excess < UNVERIFIABLE
            else 10 * SIMULATOR_AGREEMENT
        )
        self.round += 1
        is_accurate = final and error <= enough
        # The costates are checked against the round before, so that one must have converged too.
        is_steady = self._was_accurate or outcome.excess > UNVERIFIABLE or self._gain(outcome) <= 2 * enough
        self._was_accurate |= is_accurate
        self.over = (is_accurate and is_steady) or self.round == ROUNDS or self._failures >= MOST_FAILURES
        if self._needs_higher_charge(outcome):
            self.charge *= 100
        if outcome.draft.found.confirmed:
            self._last = outcome
            self._smoothing = smoothing
            self.distance = NEAR_START
            smoothing = max(smoothing / 10, self._least_smoothing)
        tighter = tolerance > LAST_ACCURACY.tolerance or (final and tolerance > 1e-3 * LAST_ACCURACY.tolerance)
        self.accuracy = Accuracy(tolerance / (10 if tighter else 1), smoothing)

    def _gain(self, outcome: RoundResult) -> float:
        """The share by which the objective has moved since the last round that converged."""
        if self._last is None:
            return np.inf
        objective = outcome.draft.found.objective
        return abs(self._last.draft.found.objective - objective) / (abs(objective) or 1.0)

    def _needs_higher_charge(self, outcome: RoundResult) -> bool:
        return outcome.excess > self._unavoidable + 1e-7 and self.charge < LAST_CHARGE
