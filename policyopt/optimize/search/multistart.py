"""Multistart with successive halving (Karnin, Koren and Somekh 2013), and then variations on the best optima."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from policyopt.memory import check_memory
from policyopt.optimize.local.augmented_lagrangian import FEW_VARIABLES, MANY_VARIABLES, augmented_lagrangian
from policyopt.optimize.local.descent import (
    FIRST_SMOOTHING,
    LAST_SMOOTHING,
    WARM_PENALTY,
    Descent,
    distinct,
    is_expensive,
    ranked,
)
from policyopt.optimize.local.runner import Runner
from policyopt.optimize.refine.segmentation import is_timed_freely
from policyopt.optimize.search.starts import plain_starts, random_start
from policyopt.optimize.search.variations import PERTURBATIONS, omissions, variation
from policyopt.optimize.settings import TOLERANCES, SearchSettings
from policyopt.problem.arrays import Array
from policyopt.shooting.base import NEARLY_FEASIBLE, Point, Program

MOST_OMISSION_ROUNDS = 3
STARTS_FOR_A_DECISION, FEWEST_STARTS = 4, 8  # before the variations
SCREENING_CHARGE = 2.0  # times the objective, for a violation as large as the bound
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Search:
    """What a multistart found."""

    finalists: list[Descent]  # the most promising first
    dropped: list[Descent]
    tried: int
    independent: int  # of those, the starts that were not derived from another
    least_scale: float  # a size that no objective's scale is taken to be under
    diverged: list[Array]  # some of the decisions under which the integrator gave no number

    def starts_at(self, objective: float, within: float = TOLERANCES.same_value) -> int:
        """How many independent starts ended at this value, to that share."""
        near = within * max(abs(objective), 1e-6 * self.least_scale)
        return sum(one.starts for one in self.finalists + self.dropped if abs(one.estimate - objective) <= near)


@dataclass(frozen=True, eq=False)
class Starts:
    """What a multistart begins from, besides its own random policies."""

    seed: int
    given: Sequence[Array] = ()  # decisions. If they are all the starts, only their own basins are searched
    guides: Sequence[Array] = ()  # decisions that come next, and do not count as independent


def multistart(
    program: Program, starts: Starts, settings: SearchSettings, runner: Runner, draft: Program | None = None
) -> Search:
    """The search for a program's best basin: fresh starts, then omissions, and then variations in rounds.

    A `draft` is a quicker or smoother program. The starts run on that, and the finalists on the true one.
    """
    search = _Multistart(draft or program, starts, settings, runner.on_a_draft_of(program) if draft else runner)
    finalists = search.finalists()
    if draft and not search.is_over:
        finalists = search.moved_to(program, finalists)
    elif not search.is_over:
        finalists = search.finished(finalists, "finalists", finalists[0].standing)
    found = search.so_far(search.merged(finalists))
    for place, descent in enumerate(found.finalists, start=1):
        log.info("Finalist %d is %s: %s", place, descent.origin, descent)
    return found


class _Multistart:
    """One multistart in progress: its random numbers, its counts, and the starts that it has dropped."""

    def __init__(self, program: Program, starts: Starts, settings: SearchSettings, runner: Runner) -> None:
        self.program = program
        self.starts = starts
        self.settings = settings
        self.runner = runner
        self.random = np.random.default_rng(starts.seed)
        self._has_few_decisions = program.size < FEW_VARIABLES
        self.tried = 0
        self.independent = 0
        self.dropped: list[Descent] = []
        self.is_over = False  # the finalists need no more work
        self._diverged: dict[bytes, Array] = {}

    def so_far(self, population: list[Descent]) -> Search:
        diverged = [z[: self.program.controls.size] for z in self._diverged.values()]
        return Search(population, self.dropped, self.tried, self.independent, self.runner.least_scale, diverged)

    def finalists(self) -> list[Descent]:
        """The best few descents, which have yet to be finished."""
        settings = self.settings
        given = len(self.starts.given)
        rounds = max(2, round(math.sqrt(settings.starts) / 4))
        varied = settings.starts // (2 * rounds) if settings.varies and settings.starts > given else 0
        fresh = settings.starts - rounds * varied
        enough = given + max(STARTS_FOR_A_DECISION * self.program.controls.size, FEWEST_STARTS)
        population = self._first_starts(min(fresh, enough) if settings.adapts else fresh)
        is_timed_later = not self._has_few_decisions and any(map(is_timed_freely, self.program.controls.channels))
        near = []
        if (0 < given <= settings.finalists or self.starts.guides) and self.program.rows and not settings.rough:
            # The first bold steps may leave a given policy's own basin, so a few are also followed with short ones.
            own = population[: given + len(self.starts.guides)]
            near = [replace(one, smoothing=LAST_SMOOTHING, estimate=one.here.objective, starts=0) for one in own]
            near = self.finished(near, "the given policies", math.inf)
        if given == len(near) == settings.starts and all(one.here.violation < 10 * NEARLY_FEASIBLE for one in near):
            self.is_over = True
            return [replace(descent, starts=1) for descent in near]
        population = self.merged(near + self._successive_halving(population, "fresh starts"))
        if varied:
            population = population if self.starts.guides else self._with_omissions(population)
            if not (settings.adapts and is_timed_later):
                population = self._varied(population, varied, rounds)
        return self._cut(
            population, settings.finalists * (2 if settings.starts > 100 else 1), "when the finalists were chosen"
        )

    def finished(self, descents: list[Descent], stage: str, rival: float | None = None) -> list[Descent]:
        if self.settings.rough and not self._has_few_decisions:
            return self.runner.run(augmented_lagrangian, self.program, descents, 2, stage)
        return self.runner.finished(self.program, descents, stage, rival)

    def moved_to(self, program: Program, population: list[Descent]) -> list[Descent]:
        """Move the finalists from the draft to the true program. Dropped starts are corrected by the leader's error."""
        population = population if program.rows else self.finished(population, "finalists")
        points = program.points([descent.here.x for descent in population])
        pairs = zip(population, points, strict=True)
        finalists = [replace(one.carried_to(program, point), smoothing=one.smoothing) for one, point in pairs]
        self.program = program
        self.runner = replace(self.runner, exact=None)
        finalists = self.finished(finalists, "finalists", population[0].standing) if program.rows else finalists
        error = finalists[0].estimate - population[0].estimate
        self.dropped = [replace(one, estimate=one.estimate + error) for one in self.dropped]
        return finalists

    def merged(self, population: list[Descent]) -> list[Descent]:
        """The most promising first, with descents that have met merged into one."""
        self._diverged |= {one.diverged.tobytes(): one.diverged for one in population if one.diverged is not None}
        kept: list[Descent] = []
        for descent in ranked(population):
            twin = next((index for index, other in enumerate(kept) if self._coincide(descent, other)), None)
            if twin is None:
                kept.append(descent)
            else:
                log.info(
                    "Dropped %s, which reached the same optimum as %s: %s", descent.origin, kept[twin].origin, descent
                )
                kept[twin] = replace(kept[twin], starts=kept[twin].starts + descent.starts)
        return kept

    def _first_starts(self, count: int) -> list[Descent]:
        """The given policies and the guides, the plain starts, and then random ones."""
        self.runner.report("screening policies")
        program = self.program
        points = self._drawn(count)
        plain = program.points(plain_starts(program.controls))
        given, guides = program.points(self.starts.given), program.points(self.starts.guides)
        self.runner.offer(program, [*points, *plain])
        self.runner.offer(program, [*given, *guides])
        self._diverged = {one.x.tobytes(): one.x for one in (*given, *plain, *guides, *points) if not one.is_finite}
        sizes = [abs(point.objective) for point in (*points, *plain) if point.is_finite]
        least_scale = 0.1 * float(np.median(sizes)) if any(sizes) and np.median(sizes) else 1.0
        self.runner = replace(self.runner, least_scale=least_scale)

        first = plain if count >= 2 * self.settings.finalists else plain[:1]
        population = [replace(Descent.cold(program, point, WARM_PENALTY), origin="given policy") for point in given]
        population += [
            replace(Descent.cold(program, point, WARM_PENALTY), origin="guide", starts=0) for point in guides
        ]
        population = [descent for descent in population if descent.here.is_finite]
        return self._numbered((population + self._cold(self._screened(points, first) or plain, count))[:count])

    def _drawn(self, count: int) -> list[Point]:
        """Enough random policies to choose so many starts from."""
        controls = self.program.controls
        each = self.settings.screened_if_few if self._has_few_decisions else self.settings.screened
        what = f"{count:,} starts of {controls.size:,} decisions"
        check_memory(count * each * controls.size, what, "ask for fewer", "solver.starts")
        return self.program.points([random_start(controls, self.random, kind) for kind in range(count * each)])

    def _screened(self, points: list[Point], first: Sequence[Point] = ()) -> list[Point]:
        """Policies in the order in which to start from them, after any that come `first`.

        A start's own cost says little about its basin. So the cheapest alternate with policies in the order of their
        drawing.
        """
        sound = [point for point in points if point.is_finite]
        best = sorted(sound, key=self._screening_value)
        drawn = [point for pair in zip(best, sound, strict=True) for point in pair]
        return list({point.x.tobytes(): point for point in (*first, *drawn) if point.is_finite}.values())

    def _cold(self, points: list[Point], count: int) -> list[Descent]:
        penalties = np.append(1.0, np.exp(self.random.uniform(0, np.log(WARM_PENALTY), count)))
        pairs = zip(points[:count], penalties, strict=False)
        return [replace(Descent.cold(self.program, *pair), origin="start") for pair in pairs]

    def _screening_value(self, point: Point) -> float:
        """What a policy is screened by."""
        charge = SCREENING_CHARGE * max(abs(point.objective), self.runner.least_scale)
        return point.objective + charge * point.violation

    def _numbered(self, population: list[Descent]) -> list[Descent]:
        """The same descents, numbered and counted."""
        population = [
            replace(one, origin=f"{one.origin} {k}") for k, one in enumerate(population, start=self.tried + 1)
        ]
        for one in population:
            log.info(
                "Began %s: objective %.7g, constraint violation %.2g",
                one.origin,
                one.best.objective,
                one.best.violation,
            )
        self.tried += len(population)
        self.independent += sum(one.starts for one in population)
        return population

    def _with_omissions(self, population: list[Descent]) -> list[Descent]:
        """Fix-and-optimise: the leader is solved again without some of its channels, and then with them set free."""
        program = self.program
        stage = "trying fewer measures"
        controls = program.controls
        for _ in range(MOST_OMISSION_ROUNDS):
            leader = population[0]
            z = leader.here.x[: controls.size]
            sets = [] if leader.is_hopeless else omissions(controls, z, self.settings.omissions)
            points = program.points([np.where(held, controls.at_rest(), z) for held in sets])
            children = [
                replace(leader.carried_to(program, point), held=np.flatnonzero(held), starts=0, origin=f"omission {k}")
                for k, (point, held) in enumerate(zip(points, sets, strict=True), start=1)
            ]
            children = self.finished(children, stage, leader.standing)
            children = [replace(child.restarted(), held=None) for child in children]
            population = self.merged(population + self.finished(children, stage, leader.standing))
            if not population[0].standing < leader.standing - TOLERANCES.same_value * abs(leader.standing):
                break
        return population

    def _varied(self, population: list[Descent], count: int, rounds: int) -> list[Descent]:
        settings = self.settings
        # On a fine grid, small gains are those of timing, which is seen to later.
        least_gain = TOLERANCES.same_value * (5 if self.program.size >= MANY_VARIABLES else 1)
        is_cheap = self._has_few_decisions and not self.starts.guides
        longest = settings.patience
        if is_cheap:
            longest *= 3 if is_expensive(self.program) else 6
        longest = min(longest, math.ceil(self.program.controls.size**2 / 4))  # the first starts cover a small space
        idle = 0
        for round_ in range(settings.most_effort * longest if settings.adapts else rounds):
            # The more optima a search has met, the more there are that it has not.
            patience = min(2 * (len(distinct(population)) - 1), longest) if is_cheap else longest
            if settings.adapts and idle >= patience:
                break
            before = population[0].standing
            children = self._restarts(count) if is_cheap and idle % 2 else []
            stage = "fresh starts" if children else "variations"
            children = self._numbered(children or [self._child(population) for _ in range(count)])
            population = self.merged(
                population + self._successive_halving(children, f"{stage}, round {round_ + 1}", before)
            )
            idle = 0 if population[0].standing < before - least_gain * abs(before) else idle + 1
        return population

    def _restarts(self, count: int) -> list[Descent]:
        """Further random starts, for a basin that no variation of the known ones leads to."""
        return self._cold(self._screened(self._drawn(count)), count)

    def _child(self, population: list[Descent]) -> Descent:
        program = self.program
        size = program.controls.size
        leading = population[: 2 * self.settings.finalists]
        parent = population[min(self.random.geometric(0.4), len(population)) - 1]
        other = leading[self.random.integers(len(leading))]
        kind = str(self.random.choice(PERTURBATIONS))
        point = program.point(variation(program.controls, parent.here.x[:size], other.here.x[:size], kind, self.random))
        return Descent(
            here=replace(point, objective=parent.here.objective),  # which is the better measure of scale
            best=point,
            multipliers=parent.multipliers,
            smoothing=FIRST_SMOOTHING / 2,
            penalty=float(np.exp(self.random.uniform(0, np.log(WARM_PENALTY)))),
            scaling=parent.scaling,
            starts=0,
            origin=f"variation ({kind})",
        )

    def _successive_halving(self, population: list[Descent], stage: str, rival: float = math.inf) -> list[Descent]:
        """Keep the better half after one pass, and the best quarter after another, and finish those."""
        count = len(population)
        unit = self.settings.finalists
        for rung, share in enumerate((2, 4), start=1):
            population = self.merged(self.runner.descended_briefly(self.program, population, stage))
            population = self._cut(population, unit * math.ceil(count / share / unit), f"after pass {rung}")
        return self.merged(self.finished(population, stage, min(rival, population[0].standing)))

    def _cut(self, population: list[Descent], keep: int, when: str) -> list[Descent]:
        """The first few of some ranked descents. The rest are dropped."""
        for place, descent in enumerate(population[keep:], start=keep + 1):
            log.info("Dropped %s %s, ranked %d of %d: %s", descent.origin, when, place, len(population), descent)
        self.dropped += population[keep:]
        return population[:keep]

    def _coincide(self, one: Descent, other: Descent) -> bool:
        if not math.isfinite(one.estimate + other.estimate):
            return False
        gap = abs(one.estimate - other.estimate) / max(abs(one.estimate), self.runner.least_scale)
        return gap < 1e-6 or (gap < TOLERANCES.same_value and bool(np.abs(one.here.x - other.here.x).max() < 0.1))
