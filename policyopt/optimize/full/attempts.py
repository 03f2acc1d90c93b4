"""Solve the full form from the best rough optima in turn, for as long as the next may be better."""

import logging
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from policyopt.errors import SimulationError
from policyopt.optimize.candidate import TRY_AGAIN, Candidate, differ_in_kind
from policyopt.optimize.full.channels import adapts
from policyopt.optimize.full.solver import FAR_START, NEAR_START, FullSolver
from policyopt.optimize.settings import FEW_STEPS, TOLERANCES
from policyopt.optimize.verify import Solved, by_standing, charged, judge
from policyopt.problem.controls.pieces import measures, pieces_of
from policyopt.problem.controls.policy import sample
from policyopt.problem.definition import Definition
from policyopt.simulation.run import Run, simulate

MOST_STARTS = 3
PASSED_ON_THE_WAY = (
    "It is not confirmed as a local optimum: the solver passed through this policy and then ended at a worse one. "
    + TRY_AGAIN
)
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class RoughOptimum:
    """A policy near a local optimum, with the number of independent starts that led to it."""

    found: Candidate
    starts: int
    error: float = 0.0  # that its objective may have, since it is an estimate from outside the constraints

    @property
    def at_worst(self) -> Candidate:
        return replace(self.found, objective=self.found.objective + self.error)


@dataclass(frozen=True, eq=False)
class Attempt:
    """What the full form made of one start."""

    solved: Solved
    start: RoughOptimum


def is_tied(start: Candidate, attempts: list[Attempt]) -> bool:
    """Whether a rough optimum has the same objective as one that was tried, and so is in effect the same policy."""
    tried = [attempt.start.found.objective for attempt in attempts]
    return any(abs(start.objective - value) <= TOLERANCES.same_value / 2 * abs(value) for value in tried)


def has_slipped(start: Candidate, solved: Solved, share: float) -> bool:
    """Whether the final objective exceeds that of the rough optimum by more than that share."""
    return start.feasible and solved.objective > start.objective + share * abs(start.objective)


def has_arcs(found: Candidate, problem: Definition) -> bool:
    """Whether a control with free timing takes several levels between its bounds, as it does along a curve."""
    for channel in filter(adapts, problem.controls.channels):
        shares = np.unique((found.paths[channel.column][1] - channel.bounds.low) / channel.span)
        if np.count_nonzero((shares > 1e-3) & (shares < 1 - 1e-3)) > 2:
            return True
    return False


def has_brief_measures(solved: Solved, problem: Definition) -> bool:
    """Whether a window, or the like, lasts only a few time steps. Its cost then ripples as it moves."""
    brief = FEW_STEPS * (problem.horizon - problem.begin) / (solved.method.steps or np.inf)
    for channel in problem.controls.channels:
        if channel.shape.timed and not channel.free:
            pieces = pieces_of(solved.found.paths[channel.column], problem.begin, problem.horizon)
            if any(measure.length < brief for measure in measures(pieces, channel.rest)):
                return True
    return False


def for_full_form(problem: Definition, found: Candidate) -> Candidate:
    """A start for the full form: the policy in the problem's own free shapes, without any idle part."""
    stated = {channel.column: channel for channel in problem.controls.channels}
    shapes = {}
    decisions = []
    paths = dict(found.paths)
    for channel, z in zip(found.controls.channels, found.decisions, strict=True):
        own = stated[channel.column]
        shapes[channel.column], z = (own.shape, np.empty(0)) if own.free else (channel.shape, z)
        decisions.append(z)
        if own.free and own.free.linear and (grid := channel.free) and not (grid.linear or grid.tethered):
            # The mesh would follow every step of a staircase that only stands in for a slope.
            paths[channel.column] = grid.times, sample(found.paths[channel.column], grid.times)
    controls = found.controls.reshaped(lambda channel: shapes[channel.column])
    return replace(found, controls=controls, paths=paths, decisions=decisions).pruned()


class Attempts:
    """The attempts that have been `made` at one problem."""

    def __init__(self, solver: FullSolver, baseline: Run) -> None:
        self.solver = solver
        self.made: list[Attempt] = []
        self._baseline = baseline

    def best_of(self, starts: list[RoughOptimum]) -> Attempt:
        """Go on to the next start while there is no verified optimum, or while it may yet be better."""
        error = SimulationError("the simulation failed for every starting policy; try `policyopt check`")
        for number, start in enumerate(starts[:MOST_STARTS], start=1):
            if self.made and not self._is_worth_trying(start):
                log.info("Finalist %d is skipped, since it is unlikely to give a better optimum", number)
                continue
            log.info("Solving the full form from finalist %d", number)
            try:
                self._attempt(start)
            except SimulationError as caught:
                log.info("The simulation of finalist %d failed: %s", number, caught)
                error = caught
        if not self.made:
            raise error
        return self._best()

    def no_worse_than_shown(self, solved: Solved, sketched: Candidate | None) -> Solved:
        """The result, unless a feasible policy that was met on the way is clearly cheaper."""
        problem, best = self.solver.problem, self.solver.best
        met = []
        if best and best.run.feasible:
            met.append((best.found, best.run.objective))
        if sketched and sketched.feasible:
            met.append((sketched, sketched.objective))
        objective = solved.objective
        for found, claimed in met:
            if solved.verified and claimed > objective - 3 * TOLERANCES.same_value * abs(objective):
                continue
            with suppress(SimulationError):
                verdict = judge(simulate(problem, found.policy), found.objective, self.solver.statement.typical)
                if not solved.verified or charged(problem, verdict.run, solved.found) < objective:
                    other = Solved(found.doubted(PASSED_ON_THE_WAY), verdict, solved.method)
                    solved = by_standing([solved, other], self._baseline)[0]
        return solved

    def _best(self) -> Attempt:
        return min(self.made, key=lambda attempt: attempt.solved.standing(self._baseline))

    def _attempt(self, start: RoughOptimum) -> None:
        """Solve from one start. If IPOPT's first steps leave a narrow basin, it is run again with shorter ones."""
        optima = by_standing([one.solved for one in self.made if one.solved.is_optimum], self._baseline)
        for distance in (FAR_START, NEAR_START):
            solved = self.solver.solve(start.found, distance, partial(_may_beat, optima[0].found) if optima else None)
            self.made.append(Attempt(solved, start))
            if optima or not has_slipped(start.at_worst, solved, TOLERANCES.worth_trying / 2):
                break

    def _is_worth_trying(self, rough: RoughOptimum) -> bool:
        start, best = rough.found, self._best().solved
        if not (best.found.confirmed and (best.verified or len(self.made) > 1)):
            return True
        if is_tied(start, self.made):
            return False
        near = TOLERANCES.worth_trying * abs(best.objective)
        room = near if differ_in_kind(start.outline(), best.found.outline()) else -near / 2 - rough.error
        return best.verified and start.feasible and start.objective < best.objective + room


def _may_beat(rival: Candidate, rough: Candidate) -> bool:
    """Whether one round's optimum could still end cheaper. Further rounds seldom gain more than a little."""
    gain = 2 * TOLERANCES.same_value if differ_in_kind(rough.outline(), rival.outline()) else 0.0
    return rough.objective < rival.objective + gain * abs(rival.objective)
