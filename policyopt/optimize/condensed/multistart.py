"""Look for the best basin: screen many policies, race the promising ones, and then vary the winners."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from policyopt.codegen.jit import LANES
from policyopt.jobs import Jobs, Shared
from policyopt.optimize.condensed.augmented_lagrangian import (
    FIRST_SOFTNESS,
    LAST_SOFTNESS,
    NEARLY_FEASIBLE,
    Descent,
    Point,
    advance,
    exact_points,
)
from policyopt.optimize.condensed.program import Program
from policyopt.optimize.condensed.slp import settle
from policyopt.optimize.starts import at_rest, random_start, variation
from policyopt.problem.arrays import Array
from policyopt.problem.controls.channels import Controls
from policyopt.progress import Progress

SCREENED_FOR_EACH_START = 16
LINEAR_STEPS = 14
SAME_VALUE = 1e-3
"""Starts whose objectives are this close count as having ended at the same value."""


class Multistart:
    """`best` is always the best point so far, so that an interruption loses nothing."""

    def __init__(
        self,
        program: Program,
        controls: Controls,
        jobs: Jobs,
        seed: int,
        progress: Progress,
        rough: bool = False,
        draft: Program | None = None,
    ) -> None:
        """A `rough` search leaves the last of each descent to the full form.

        A `draft` is a quicker program with the same rows. The race is run on that, but `best` is never judged by it.
        """
        self.rough, self._true = rough, program if draft else None
        self.program, self.controls, self.jobs, self.progress = draft or program, controls, jobs, progress
        self.random = np.random.default_rng(seed)
        self.best: Point | None = None
        self.least_scale = 1.0
        self.tried, self._shared = 0, Shared(program)
        self.dropped: list[Descent] = []

    def search(self, starts: int, seeds: Sequence[Array], may_stop: bool = False) -> list[Descent]:
        """The finalists, the most promising first. Half the starts are fresh, and half are variations, in rounds.

        The `seeds` are decisions to take as the first of the fresh ones. If it `may_stop`, there are no variations
        once half of the fresh starts have come to the best value.
        """
        rounds = max(2, round(math.sqrt(starts) / 4))
        varied = starts // (2 * rounds)
        varied *= starts > len(seeds)  # as many starts as seeds asks for their own basins alone
        field = self._screen(starts - rounds * varied, seeds)
        self.tried += len(field)
        # The race's first bold steps may leave a seed's own basin, so a few seeds are also followed with short ones.
        near = [replace(one, softness=LAST_SOFTNESS) for one in field[: len(seeds) * (len(seeds) <= LANES)]]
        near = self.finished(near, "the given policies") if near and self.program.rows and not self.rough else []
        arrived = len(near) == starts and all(one.settled and not one.here.rank[0] for one in near)
        field = self._ranked(near + ([] if arrived else self._race(field, "fresh starts")))
        varied *= not (may_stop and self._agreed(field))
        for round_ in range(rounds if varied else 0):
            if self._true and self._true.rows:  # what just keeps the draft's constraints may break the true ones
                self.note([settle(self._true, [self._carried(field[0])], LINEAR_STEPS, self.least_scale)[0].best])
            children = [self._child(field) for _ in range(varied)]
            self.tried += varied
            field = self._ranked(field + self._race(children, f"variations, round {round_ + 1} of {rounds}"))
        field = self._cut(field, LANES * (1 + (starts > 100)))
        return self._ranked(self._off_the_draft(field) if self._true else self.finished(field, "finalists"))

    def _off_the_draft(self, field: list[Descent]) -> list[Descent]:
        """Go on with the true program. The starts that were dropped are taken to err as the leader did."""
        assert self._true is not None
        rows = self._true.rows
        field = field if rows else self.finished(field, "finalists")
        finalists = [self._carried(descent) for descent in field]
        self.program, self._true = self._true, None
        finalists = self.finished(finalists, "finalists") if rows else finalists
        error = finalists[0].estimated_objective - field[0].estimated_objective
        self.dropped = [
            replace(descent, estimated_objective=descent.estimated_objective + error) for descent in self.dropped
        ]
        return finalists

    def _carried(self, descent: Descent) -> Descent:
        """From the draft to the true program."""
        assert self._true is not None
        point = exact_points(self._true, [descent.here.x])[0]
        return replace(descent, here=point, best=point, estimated_objective=point.objective, settled=False)

    def _agreed(self, field: list[Descent]) -> bool:
        """Starts that end with no intervention may only have found no slope, so they prove nothing."""
        best, idle = field[0].estimated_objective, self.points([at_rest(self.controls)])[0].objective
        return abs(best - idle) > SAME_VALUE * abs(idle) and 2 * self.starts_at(best, field, SAME_VALUE) >= self.tried

    def starts_at(self, objective: float, finalists: list[Descent], within: float) -> int:
        """How many starts ended at this value, to that share."""
        near = within * max(abs(objective), 1e-6 * self.least_scale)
        return max(sum(d.starts for d in finalists + self.dropped if abs(d.estimated_objective - objective) <= near), 1)

    def started(self, descents: list[Descent], what: str) -> list[Descent]:
        """Two legs of the penalty method."""
        return self._in_batches(advance, descents, 2, LANES, what)

    def finished(self, descents: list[Descent], what: str) -> list[Descent]:
        """Go on to the bottom of each basin, or near it."""
        if self.rough:
            return self._in_batches(advance, descents, 1, LANES, what)
        if self.program.rows:
            return self._in_batches(settle, descents, LINEAR_STEPS, 1, what)
        return self._in_batches(advance, descents, 4, LANES, what)

    def _in_batches(
        self, method: Callable[..., list[Descent]], descents: list[Descent], effort: int, size: int, what: str
    ) -> list[Descent]:
        batches = [descents[first : first + size] for first in range(0, len(descents), size)]
        self._report(what)
        shared = self._shared = self._shared if self._shared.value is self.program else Shared(self.program)
        for index, batch in self.jobs.run(method, [(shared, batch, effort, self.least_scale) for batch in batches]):
            batches[index] = batch
            self.note([point for descent in batch for point in (descent.best, descent.here)])
            self._report(what)
        return [descent for batch in batches for descent in batch]

    def note(self, points: list[Point]) -> None:
        """A point that only a draft or a rounded corner makes feasible must not displace one that truly is."""
        if self._true or self.program.rounds_corners:
            leading = sorted(points, key=lambda point: point.rank)[: 2 * LANES]
            points = exact_points(self._true or self.program, [point.x for point in leading])
        self.best = min([*points, *filter(None, [self.best])], key=lambda point: point.rank)

    def points(self, policies: list[Array]) -> list[Point]:
        return exact_points(self.program, policies)

    def move_to(self, program: Program, controls: Controls, z: Array) -> Point:
        """Carry on with another program, from these decisions."""
        point = exact_points(program, [z])[0]
        self.program, self.controls, self.best = program, controls, point
        return point

    def _report(self, what: str) -> None:
        self.progress(what, self.best.objective if self.best and not self.best.rank[0] else None)

    def _screen(self, count: int, seeds: Sequence[Array]) -> list[Descent]:
        """Half the starts are the best policies screened. How good a start looks says little, so half are not."""
        self.progress("screening policies")
        drawn = [random_start(self.controls, self.random) for _ in range(count * SCREENED_FOR_EACH_START)]
        points = self.points([at_rest(self.controls), *drawn])
        self.note(points)
        points = [point for point in points if point.rank[0] < math.inf] or points[:1]
        typical = float(np.median([abs(point.objective) for point in points]))
        self.least_scale = 0.1 * typical if 0 < typical < math.inf else 1.0
        merits = [point.objective + self.least_scale * min(point.violation, 1e3) for point in points]
        order = dict.fromkeys([0, *np.argsort(merits)[: count // 2].tolist(), *range(len(points))])
        penalties = np.append(1.0, np.exp(self.random.uniform(0, np.log(10), count - 1)))
        given = [point for point in self.points(list(seeds)) if point.rank[0] < math.inf]
        self.note(given)
        # A policy that is already good needs a stiff penalty, or it would first slide off into the infeasible.
        pairs = [*((point, 10.0) for point in given), *zip((points[index] for index in order), penalties, strict=False)]
        return [Descent(point, point, np.zeros(self.program.rows), penalty) for point, penalty in pairs[:count]]

    def _child(self, field: list[Descent]) -> Descent:
        parent = field[min(self.random.geometric(0.4), len(field)) - 1]
        other = field[self.random.integers(min(len(field), 8))]
        z = [descent.here.x[: self.program.decisions] for descent in (parent, other)]
        point = self.points([variation(self.controls, z[0], z[1], self.random)])[0]
        here = replace(point, objective=parent.here.objective)  # the parent's objective is the better measure of scale
        penalty = float(np.exp(self.random.uniform(0, np.log(10))))
        return Descent(here, point, parent.multipliers, penalty, FIRST_SOFTNESS / 2, parent.stretch)

    def _race(self, field: list[Descent], what: str) -> list[Descent]:
        """Half the field goes on after each of two heats, and the last quarter is finished."""
        count = len(field)
        for share in (2, 4):
            field = self._cut(self._ranked(self.started(field, what)), LANES * math.ceil(count / share / LANES))
        return self._ranked(self.finished(field, what))

    def _cut(self, field: list[Descent], keep: int) -> list[Descent]:
        self.dropped += field[keep:]
        return field[:keep]

    def _ranked(self, field: list[Descent]) -> list[Descent]:
        """The most promising first, with descents that have met merged into one."""
        kept: list[Descent] = []
        for descent in sorted(field, key=_standing):
            twin = next((index for index, other in enumerate(kept) if self._same(descent, other)), None)
            if twin is None:
                kept.append(descent)
            else:
                kept[twin] = replace(kept[twin], starts=kept[twin].starts + descent.starts)
        return kept

    def _same(self, one: Descent, other: Descent) -> bool:
        gap = abs(one.estimated_objective - other.estimated_objective) / max(
            abs(one.estimated_objective), self.least_scale
        )
        return gap < 1e-6 or (gap < SAME_VALUE and bool(np.abs(one.here.x - other.here.x).max() < 0.1))


def _standing(descent: Descent) -> float:
    """A descent that is still outside the constraints usually ends a little dearer than its promise."""
    return descent.estimated_objective + abs(descent.estimated_objective) * 0.1 * max(
        min(descent.here.violation, 10) - NEARLY_FEASIBLE, 0
    )
