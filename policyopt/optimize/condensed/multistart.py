"""Multistart with successive halving (Karnin, Koren and Somekh 2013), and then variations on the best optima.

The best basin often looks poor early on. So each cut keeps the best start of every kind before a second of any.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from policyopt.codegen.jit import LANES, in_every_lane
from policyopt.jobs import Jobs, Shared
from policyopt.memory import check_memory
from policyopt.optimize.candidate import Candidate, differ_in_kind
from policyopt.optimize.condensed.augmented_lagrangian import (
    FIRST_SOFTNESS,
    LAST_SOFTNESS,
    MANY_VARIABLES,
    NEARLY_FEASIBLE,
    Descent,
    Point,
    advance,
    exact_points,
)
from policyopt.optimize.condensed.program import Program
from policyopt.optimize.condensed.slp import settle
from policyopt.optimize.nudges import nudges
from policyopt.optimize.starts import KINDS, plain_starts, random_start
from policyopt.optimize.variations import Parent, variation
from policyopt.problem.arrays import Array
from policyopt.progress import Progress

SCREENED_FOR_EACH_START = 8
LINEAR_STEPS = 14
SAME_VALUE = 1e-3
"""Starts whose objectives are this close count as having ended at the same value."""
MOST_NUDGES = 6
FEW_DECISIONS = 100
PATIENCE = 2  # rounds of variations that find nothing better, after which a search that chooses its own effort ends
MOST_EFFORT = 4  # times its usual number of starts


@dataclass(frozen=True)
class Effort:
    """How many starts to make. One that `adapts` makes fewer where they agree, and more while they find better."""

    starts: int
    adapts: bool = False
    rough: bool = False  # the last of each descent is left to the full form


class Multistart:
    """A search on one program. `best` is always the best point so far, so that an interruption loses nothing."""

    def __init__(
        self, program: Program, jobs: Jobs, seed: int, progress: Progress, draft: Program | None = None
    ) -> None:
        """A `draft` is a quicker program for the same problem. The starts run on that, but it never judges `best`."""
        self.program = program
        self.jobs = jobs
        self.progress = progress
        self.random = np.random.default_rng(seed)
        self.best: Point | None = None
        self.least_scale = 1.0
        self.tried = 0
        self.independent = 0  # of those, the starts that owe nothing to another
        self.dropped: list[Descent] = []
        self._draft = draft
        self._running = draft or program
        self.rough = self._guided = False
        self._price = 0.0  # of a unit of excess, in the objective
        self._shared = Shared(self._running)
        self._outlines: dict[bytes, Array] = {}

    def search(self, effort: Effort, seeds: Sequence[Array], guides: Sequence[Array] = ()) -> list[Descent]:
        """The finalists, the most promising first. Half the starts are fresh, and half are variations, in rounds.

        The `seeds` are decisions to take as the first of the fresh ones. As many starts as seeds asks for their own
        basins alone. The `guides` come next, and do not count as independent.
        """
        self.rough = effort.rough
        self._guided = bool(len(guides))
        rounds = max(2, round(math.sqrt(effort.starts) / 4))
        varied = effort.starts // (2 * rounds) if effort.starts > len(seeds) else 0
        field = self._screened(effort.starts - rounds * varied, [*seeds, *guides])
        for place in range(len(seeds), min(len(seeds) + len(guides), len(field))):
            field[place] = replace(field[place], starts=0)
        self.tried += len(field)
        self.independent = sum(descent.starts for descent in field)
        near = []
        known = len(seeds) + len(guides)
        if (0 < len(seeds) <= LANES or guides) and self.program.rows and not effort.rough:
            # The first bold steps may leave a seed's own basin, so a few seeds are also followed with short ones.
            given = [replace(descent, softness=LAST_SOFTNESS, starts=0) for descent in field[:known]]
            near = self.finished(given, "the given policies", math.inf)
        if len(seeds) == len(near) == effort.starts and all(one.here.violation < 10 * NEARLY_FEASIBLE for one in near):
            return self._ranked([replace(descent, starts=1) for descent in near])
        field = self._ranked(near + self._halving(field, "fresh starts"))
        if varied and not (effort.adapts and self._agreed(field)):
            field = self._varied(field, varied, rounds, effort.adapts)
        field = self._cut(field, 2 * LANES if effort.starts > 100 else LANES)
        if self._running is self.program:
            return self._ranked(self.finished(field, "finalists", _standing(field[0])))
        return self._ranked(self._off_the_draft(field))

    def starts_at(self, objective: float, finalists: list[Descent], within: float) -> int:
        """How many independent starts ended at this value, to that share."""
        near = within * max(abs(objective), 1e-6 * self.least_scale)
        return sum(one.starts for one in finalists + self.dropped if abs(one.estimated_objective - objective) <= near)

    def finished(self, descents: list[Descent], what: str, rival: float | None = None) -> list[Descent]:
        """The descents at the bottom of their basins, or near it."""
        if self.rough:
            return self._in_batches(advance, descents, 2, LANES, what)
        if self.program.rows:
            return self._in_batches(partial(settle, rival=rival), descents, LINEAR_STEPS, 1, what)
        return self._in_batches(advance, descents, 4, LANES, what)

    def started(self, descents: list[Descent], what: str) -> list[Descent]:
        """The descents after two legs of the augmented Lagrangian method, or a few linear programs.

        Those are far quicker to share a supply among very many decisions, and its rows cost them no simulation.
        """
        if self.program.size >= MANY_VARIABLES and self.program.rows and self.program.direct.all():
            return self._in_batches(settle, descents, LINEAR_STEPS // 2, 1, what)

        return self._in_batches(advance, descents, 2, LANES, what)

    def nudged(self, leader: Descent) -> Descent:
        """The best that moving its shared changes by whole steps leads to, again and again. It runs on any draft."""
        program, size, what = self.program, self.program.controls.size, "moving the changes"
        if not nudges(program.controls, leader.here.x[:size], program.mesh.edges):
            return leader
        self._running = self._draft.with_controls(program.controls) if self._draft else program
        best = first = self.finished(self._beside(leader, [leader.here.x]), what, math.inf)[0]
        method, effort = (settle, 2) if program.rows else (advance, 1)
        for _ in range(MOST_NUDGES):
            field = self._beside(best, nudges(program.controls, best.here.x[:size], program.mesh.edges))
            field = sorted(self._in_batches(method, field, effort, LANES, what), key=_standing)
            found = min([best, *self.finished(field[:LANES], what, _standing(best))], key=_standing)
            gain = _standing(best) - _standing(found)
            best = found
            if gain < SAME_VALUE / 2 * abs(_standing(best)):
                break
        self._running = program
        if best is first:
            return leader
        return min(leader, *self.finished(self._beside(best, [best.here.x]), what, math.inf), key=_standing)

    def _beside(self, near: Descent, policies: list[Array]) -> list[Descent]:
        """Descents from these decisions, which are close to the bottom of another's basin."""
        rows = self._running.rows
        multipliers = near.multipliers if len(near.multipliers) == rows else np.zeros(rows)
        points = exact_points(self._running, policies)
        return [Descent(point, point, multipliers, 10.0, LAST_SOFTNESS, starts=near.starts) for point in points]

    def note(self, points: list[Point]) -> None:
        """Keep the best. A point that only a draft or a rounded corner makes feasible must not displace one that is."""
        if self._running is not self.program or self.program.rounds_corners:
            leading = sorted(points, key=lambda point: point.rank)[:LANES]
            points = exact_points(self.program, [point.x for point in leading])
        self.best = min([*points, *filter(None, [self.best])], key=lambda point: point.rank)

    def move_to(self, program: Program, z: Array) -> Point:
        """Carry on with another program, from these decisions."""
        self.program = self._running = program
        self.best = exact_points(program, [z])[0]
        self._outlines = {}
        return self.best

    def outline(self, descent: Descent) -> Array:
        """The outline of a descent's policy, by which its kind is told."""
        if (key := descent.here.x.tobytes()) not in self._outlines:
            self._outlines[key] = Candidate.at(self.program.controls, descent.here.x).outline()
        return self._outlines[key]

    def _varied(self, field: list[Descent], count: int, rounds: int, adapts: bool) -> list[Descent]:
        idle = 0
        # On a fine grid, small gains are those of timing, which is seen to later.
        news = SAME_VALUE * (5 if self.program.size >= MANY_VARIABLES else 1)
        cheap = self.program.size < FEW_DECISIONS and not self._guided
        for round_ in range((MOST_EFFORT + cheap) * rounds if adapts else rounds):
            before = _standing(field[0])
            children = [self._child(field) for _ in range(count)]
            self.tried += count
            field = self._ranked(field + self._halving(children, f"variations, round {round_ + 1}", before))
            idle = 0 if _standing(field[0]) < before - news * abs(before) else idle + 1
            # A lone best start says that there may well be better, and with few decisions it is cheap to look.
            doubtful = self.starts_at(field[0].estimated_objective, field, SAME_VALUE) < 3
            if adapts and idle >= PATIENCE * (3 if doubtful and cheap else 1):
                break
        return field

    def _off_the_draft(self, field: list[Descent]) -> list[Descent]:
        """Go on with the true program. The starts that were dropped are taken to err as the leader did."""
        rows = self.program.rows
        field = field if rows else self.finished(field, "finalists")
        finalists = []
        for descent in field:
            point = exact_points(self.program, [descent.here.x])[0]
            multipliers = descent.multipliers if len(descent.multipliers) == rows else np.zeros(rows)
            carried = replace(descent, here=point, best=point, multipliers=multipliers, settled=False)
            finalists.append(replace(carried, estimated_objective=point.objective))
        self._running = self.program
        finalists = self.finished(finalists, "finalists", _standing(field[0])) if rows else finalists
        error = finalists[0].estimated_objective - field[0].estimated_objective
        self.dropped = [replace(one, estimated_objective=one.estimated_objective + error) for one in self.dropped]
        return finalists

    def _agreed(self, field: list[Descent]) -> bool:
        """Whether half the starts have come to the best value, and no start of another kind comes near it.

        Starts that end with no intervention may only have found no slope, so they prove nothing.
        """
        best = field[0].estimated_objective
        idle = exact_points(self._running, [self.program.controls.at_rest()])[0]
        moved = idle.rank[0] or abs(best - idle.objective) > SAME_VALUE * abs(idle.objective)
        within = 10 * SAME_VALUE if self.rough else SAME_VALUE
        return bool(moved) and 2 * self.starts_at(best, field, within) >= self.independent

    def _in_batches(
        self, method: Callable[..., list[Descent]], descents: list[Descent], effort: int, size: int, what: str
    ) -> list[Descent]:
        batches = [descents[first : first + size] for first in range(0, len(descents), size)]
        self._report(what)
        if self._shared.value is not self._running:
            self._shared = Shared(self._running)
        jobs = [(self._shared, batch, effort, self.least_scale) for batch in batches]
        for index, batch in self.jobs.run(method, jobs):
            batches[index] = batch
            self.note([point for descent in batch for point in (descent.best, descent.here)])
            self._price = float(min(batch, key=_standing).multipliers.sum())
            self._report(what)
        return [descent for batch in batches for descent in batch]

    def _report(self, what: str) -> None:
        """The best point may lean on the constraints' tolerance, unlike the answer, so it is charged for that."""
        best = self.best
        self.progress(what, best.objective + self._price * best.violation if best and not best.rank[0] else None)

    def _screened(self, count: int, seeds: Sequence[Array]) -> list[Descent]:
        """The seeds, the plain starts, and then each kind in turn.

        How good a start looks says little, so only every other one is the best of several of its kind.
        """
        self.progress("screening policies")
        controls, each = self.program.controls, SCREENED_FOR_EACH_START
        what = f"{count:,} starts of {controls.size:,} decisions"
        check_memory(count * each * controls.size, what, "ask for fewer", "solver.starts")
        kinds = [start // 2 for start in range(count) for _ in range(each)]
        points = exact_points(self._running, [random_start(controls, self.random, kind) for kind in kinds])
        plain = exact_points(self._running, plain_starts(controls))
        given = [point for point in exact_points(self._running, list(seeds)) if point.rank[0] < math.inf]
        self.note([*points, *plain])
        self.note(given)
        sizes = [abs(point.objective) for point in (*points, *plain) if point.rank[0] < math.inf]
        self.least_scale = 0.1 * float(np.median(sizes)) if any(sizes) and np.median(sizes) else 1.0
        drawn = []
        for start in range(count):
            sound = [point for point in points[start * each : (start + 1) * each] if point.rank[0] < math.inf]
            if sound and (start + start // (2 * len(KINDS))) % 2 == 0:
                sound.sort(key=lambda point: point.objective + self.least_scale * min(point.violation, 1e3))
            drawn += sound[:1]
        first = plain if count >= 2 * LANES else plain[:1]
        fresh = {point.x.tobytes(): point for point in (*first, *drawn) if point.rank[0] < math.inf}
        penalties = np.append(1.0, np.exp(self.random.uniform(0, np.log(10), count)))
        # A policy that is already good needs a stiff penalty, or it would first slide off into the infeasible.
        pairs = [*((point, 10.0) for point in given), *zip(list(fresh.values()) or plain, penalties, strict=False)]
        return [Descent(point, point, np.zeros(self._running.rows), penalty) for point, penalty in pairs[:count]]

    def _child(self, field: list[Descent]) -> Descent:
        program, size = self._running, self.program.controls.size
        parents = self._diverse(field[: 2 * LANES]) if self.random.random() < 0.4 else field
        parent = parents[min(self.random.geometric(0.4), len(parents)) - 1]
        other = field[self.random.integers(min(len(field), 2 * LANES))]
        program.evaluate(in_every_lane(parent.here.x), parent.softness)
        program.gradient(1.0, in_every_lane(parent.multipliers))
        own = Parent(parent.here.x[:size], program.control_slopes())
        point = exact_points(program, [variation(program.controls, own, other.here.x[:size], self.random)])[0]
        here = replace(point, objective=parent.here.objective)  # the parent's objective is the better measure of scale
        penalty = float(np.exp(self.random.uniform(0, np.log(10))))
        return Descent(here, point, parent.multipliers, penalty, FIRST_SOFTNESS / 2, parent.stretch, starts=0)

    def _halving(self, field: list[Descent], what: str, rival: float = math.inf) -> list[Descent]:
        """Half the field goes on after each of two rungs, and the last quarter is finished."""
        count = len(field)
        for share in (2, 4):
            field = self._cut(self._ranked(self.started(field, what)), LANES * math.ceil(count / share / LANES))
        return self._ranked(self.finished(field, what, min(rival, _standing(field[0]))))

    def _cut(self, field: list[Descent], keep: int) -> list[Descent]:
        """The better half of the places go by merit, and the rest first to kinds that have none yet."""
        order = self._diverse(field, keep // 2) if len(field) > keep else field
        self.dropped += order[keep:]
        return sorted(order[:keep], key=_standing)

    def _diverse(self, field: list[Descent], by_merit: int = 1) -> list[Descent]:
        """A ranked field with, after its first few, the best of each other kind before the rest."""
        first = field[:by_merit]
        rest: list[Descent] = []
        for descent in field[by_merit:]:
            sound = math.isfinite(descent.estimated_objective)
            is_new = sound and all(differ_in_kind(self.outline(descent), self.outline(other)) for other in first)
            (first if is_new else rest).append(descent)
        return first + rest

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
        if not math.isfinite(one.estimated_objective + other.estimated_objective):
            return False
        scale = max(abs(one.estimated_objective), self.least_scale)
        gap = abs(one.estimated_objective - other.estimated_objective) / scale
        return gap < 1e-6 or (gap < SAME_VALUE and bool(np.abs(one.here.x - other.here.x).max() < 0.1))


def _standing(descent: Descent) -> float:
    """A descent that is still outside the constraints usually ends a little dearer than its estimate."""
    outside = max(min(descent.here.violation, 10) - NEARLY_FEASIBLE, 0)
    return descent.estimated_objective + abs(descent.estimated_objective) * 0.1 * outside
