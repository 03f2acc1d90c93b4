"""Take a starting policy to an optimum in the full form: solve, adapt the mesh and the knots, and solve again."""

from dataclasses import replace
from typing import Any

import numpy as np

from policyopt.errors import InputError, SimulationError
from policyopt.optimize.found import Found
from policyopt.optimize.full.levers import Draft, adapts
from policyopt.optimize.full.sharpening import sharpened
from policyopt.optimize.full.statement import Statement
from policyopt.optimize.full.transcription import Accuracy, Outcome, Transcription
from policyopt.optimize.ipopt import run_ipopt
from policyopt.optimize.verify import Verdict, greatest_excess, judge, standing
from policyopt.progress import Progress
from policyopt.simulation.ode import RELATIVE_TOLERANCE
from policyopt.simulation.run import Run, simulate

ROUNDS, ROUNDS_OF_KNOTS = 14, 7
FIRST_CELLS = 64
FIRST, LAST = Accuracy(tolerance=1e-3, softness=1e-2), Accuracy(tolerance=1e-5, softness=1e-6)
AGREEMENT = 1e-5
"""Refinement ends when the simulator confirms the objective and the constraints to this share."""
SETTLED = 2e-4
"""Smooth stretches of a control get more knots until that moves the objective by less than this share."""
FIRST_CHARGE, LAST_CHARGE = 1e2, 1e6
ROUGH = 1e-7  # the simulator's tolerance, for a run that is only a starting point
MAX_VARIABLES = 400_000
WEIGHT = 100.0  # of the objective, which brings the multipliers of single points near 1
OPTIONS = {
    "tol": 1e-9,
    "constr_viol_tol": 1e-8,
    "acceptable_tol": 1e-6,
    "acceptable_constr_viol_tol": 1e-7,
    "acceptable_compl_inf_tol": 1e-8,
    "acceptable_iter": 8,
    "max_iter": 300,
    "nlp_scaling_method": "none",
    "bound_relax_factor": 1e-10,
    "bound_mult_init_method": "mu-based",
    "mumps_pivot_order": 6,
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
}


def _near(distance: float) -> dict[str, float]:
    """Options for a start that is about this close to the optimum."""
    pushes = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac")
    return {"mu_init": distance} | dict.fromkeys(pushes, distance)


def first_draft(statement: Statement, found: Found, run: Run, cells: int, accuracy: Accuracy) -> Draft:
    """Give the controls with no `every` evenly spread knots, and more wherever the epidemic moves fast."""
    if not any(map(adapts, found.controls.levers)):
        return Draft(found, np.empty(0), np.empty(0))
    even = Draft(found, np.linspace(0, found.controls.horizon, cells + 1), np.empty(0))
    program = Transcription(statement, even, run, accuracy, None)
    return replace(even, knots=program.levers.timeline.now(program.places[::3]))


class FullSolver:
    """`best` is the best policy that the simulator has priced so far, so that an interruption loses nothing."""

    def __init__(self, statement: Statement, progress: Progress) -> None:
        self.statement, self.problem, self.progress = statement, statement.problem, progress
        self._sizes = statement.constraint_sizes
        self.best: tuple[Found, Run] | None = None
        self.method: dict[str, Any] = {}
        self.draft: Draft  # the last one solved

    def solve(self, start: Found) -> tuple[Found, Verdict]:
        """The last policy that the simulator verified, or else the last one found."""
        run = self._priced(start, ROUGH)
        draft = first_draft(self.statement, start, run, FIRST_CELLS, replace(FIRST, tolerance=10 * FIRST.tolerance))
        accuracy, charge, kept, last, failures = FIRST, FIRST_CHARGE, None, np.inf, 0
        self.method = {"ipopt_iterations": 0}
        for round_ in range(ROUNDS):
            self.progress("IPOPT", self.best[1].objective if self.best and self.best[1].feasible else None)
            outcome = self._solved(draft, run, accuracy, charge, 1e-2 if round_ == 0 or failures else 1e-5)
            found = replace(outcome.draft.found, feasible=outcome.excess < 1e-4)
            failures = 0 if found.converged else failures + 1
            gain, early, sharper = (
                (last - found.objective) / (abs(found.objective) or 1.0),
                round_ < ROUNDS_OF_KNOTS,
                None,
            )
            if found.converged and round_ < ROUNDS - 2:
                sharper = sharpened(
                    outcome.draft, jumps=early and round_ > 0, corners=early, curves=abs(gain) > SETTLED
                )
            pressed = outcome.excess > 1e-7 and charge < LAST_CHARGE
            moving = outcome.held_back and abs(gain) > 1e-7
            self.draft = outcome.draft
            draft, last = sharper or outcome.draft, found.objective
            final = sharper is None and not (pressed or moving) and accuracy.tolerance <= LAST.tolerance
            try:
                run = self._priced(draft.found, RELATIVE_TOLERANCE if final else ROUGH)
            except SimulationError:
                if kept is None:
                    raise
                break
            verdict = judge(run, found.objective, self.statement.typical)
            if kept is None or verdict.verified or not kept[1].verified:
                kept = replace(found, paths=draft.found.paths, converged=found.converged and final), verdict
            error = max(
                verdict.gap, greatest_excess(run, self._sizes) - max(outcome.excess, self._excess_at_start(run))
            )
            if (final and error <= AGREEMENT and found.converged) or failures == 3:
                break
            charge *= 100 if pressed else 1
            tighter = accuracy.tolerance > LAST.tolerance or (final and accuracy.tolerance > 1e-3 * LAST.tolerance)
            accuracy = Accuracy(
                accuracy.tolerance / (10 if tighter else 1),
                max(accuracy.softness / (10 if found.converged else 1), LAST.softness),
            )
        assert kept is not None
        found, verdict = kept
        if not found.converged:
            verdict = judge(self._priced(found, RELATIVE_TOLERANCE), found.objective, self.statement.typical)
        return found, verdict

    def _solved(self, draft: Draft, run: Run, accuracy: Accuracy, charge: float, distance: float) -> Outcome:
        program = Transcription(self.statement, draft, run, accuracy, charge)
        if len(program.nlp.free) > MAX_VARIABLES:
            raise InputError(
                f"the full form takes at most {MAX_VARIABLES:,} variables, and this problem needs "
                f'{len(program.nlp.free):,}; use "condensed"',
                "solver.form",
            )
        weight = WEIGHT * min(FIRST_CHARGE / charge, 1) ** 0.5
        solution = run_ipopt(program.nlp.task(weight), OPTIONS | _near(distance), self.problem.solver)
        self.method |= {"steps": program.steps, "variables": len(solution.x)}
        self.method["ipopt_iterations"] += solution.iterations
        return program.read(solution, weight)

    def _priced(self, found: Found, tolerance: float) -> Run:
        run = simulate(self.problem, found.policy, tolerance)
        if self.best is None or standing(run, self._sizes) < standing(self.best[1], self._sizes):
            self.best = found, run
        return run

    def _excess_at_start(self, run: Run) -> float:
        """No policy can mend a constraint that the start itself breaks."""
        return max(
            (-margin.margin / self._sizes[name] for name, margin in run.margins.items() if margin.time == 0),
            default=0.0,
        )
