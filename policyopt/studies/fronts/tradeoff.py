"""Trace a Pareto front by the epsilon-constraint method: minimise Y under a series of limits on X.

Haimes, Lasdon and Wismer (1971), IEEE Trans. Syst. Man Cybern. 1, 296. Unlike a weighted sum, it reaches the stretches
where the front is not convex.
"""

import zlib
from functools import partial
from pathlib import Path

import numpy as np

from policyopt.errors import InputError
from policyopt.files.loaded import LoadedProblem
from policyopt.files.problems import load_problem, with_totals
from policyopt.files.result_store import ResultStore, StoredResult
from policyopt.files.studies import identity_of, open_study
from policyopt.jobs import Jobs
from policyopt.optimize.candidate import candidate_near
from policyopt.optimize.solve import check_solvable
from policyopt.progress import Progress
from policyopt.studies import solving
from policyopt.studies.fronts.front import LIMIT, Front, FrontRequest, SolvedPoint, X, Y
from policyopt.studies.fronts.geometry import first_limits, further_limits
from policyopt.studies.solving import Render, StudyTask, TaskRunner

MAX_POINTS = 200
FRESH_STARTS = 8  # for a new limit
RESCUE_STARTS = 32  # for a limit that has failed
MOST_ROUNDS = 4  # of adding further points
RESTART_PASSES = 2  # of starting each point again from its neighbours
LEAST_IMPROVEMENT = 1e-3  # the share by which a second solve must beat the first


def run_tradeoff(
    problem: LoadedProblem, request: FrontRequest, folder: Path | None, render: Render, progress: Progress
) -> Front:
    """Trace a front, or go on with the one in the folder. After Ctrl-C, the points so far are returned."""
    if not 2 <= request.points <= MAX_POINTS:
        raise InputError(f"must be from 2 to {MAX_POINTS}; got {request.points}", "points", "tradeoff")
    for name, (low, high) in (("x_range", request.x_range), ("y_range", request.y_range)):
        if low is not None and high is not None and not low < high:
            raise InputError(f"must go from a lower value to a higher one; got {low:g} and {high:g}", name, "tradeoff")
    definition, totals = with_totals(problem, (request.x.text, request.y.text), "tradeoff")
    check_solvable(definition)
    for text, total in totals.items():
        if total.is_constant():
            raise InputError(f'"{text}" is a fixed number, so no policy can change it', source="tradeoff")
    settings: dict[str, object] = {"X": request.x.text, "Y": request.y.text, "seed": request.seed}
    if gains := [aim.text for aim in (request.x, request.y) if aim.gain]:  # a stored study with no gain has no such key
        settings["gain"] = gains
    identity = identity_of(problem, settings)
    front = Front(problem, request, ResultStore(folder, "tradeoff", problem, identity))
    with open_study(folder, "tradeoff", problem, identity) as study:
        study.begin()
        with Jobs(request.points, solving.__name__, definition.solver.workers) as jobs:
            try:
                _Tracer(front, TaskRunner(front.store, jobs, render, request.seed, progress)).trace()
            except KeyboardInterrupt:
                front.stopped = True
    return front


class _Tracer:
    """Chooses the limits and solves at each. It minimises both axes, and sees a gain with its sign changed.

    Each step depends only on the results before it, so a resumed front asks for the same ones again.
    """

    def __init__(self, front: Front, solver: TaskRunner) -> None:
        self.front = front
        self.solve = solver
        self.request = front.request
        self.known: list[SolvedPoint] = []  # every verified policy, to start from
        self.tried: dict[float, set[str]] = {}  # for each limit, the results that it has been started from

    def trace(self) -> None:
        front = self.front
        wanted = self.request.points
        if (ends := self._ends()) is None:
            return
        low, high = ends
        limits = first_limits(low, high, wanted // 4).tolist()
        own = front.own.place[0] if front.own else low
        if limits and low + 0.01 * (high - low) < own < high - 0.01 * (high - low):
            nearest = min(limits, key=lambda limit: abs(limit - own))
            limits = [limit for limit in limits if limit != nearest or abs(limit - own) > (high - low) / 8] + [own]
        if None not in front.solved:
            limits.append(high)
        self._solve_at([low, *limits], "first points")
        for _ in range(MOST_ROUNDS):
            points = front.points
            if len(points) >= wanted or len(points) < 2:
                break
            places = np.array([point.place for point in points])
            limits = further_limits(places, np.array(list(self.tried)), wanted - len(points)).tolist()
            # If many limits remain, solve half of them first: their results show where the others belong.
            self._solve_at(limits if len(limits) < 6 else limits[::2], "further points")
        for _ in range(RESTART_PASSES):
            self._restart_from_neighbours()

    def _ends(self) -> tuple[float, float] | None:
        """The lowest and the highest limit on X. None if there is no front to trace."""
        front = self.front
        request = self.request
        (x_low, x_high), (y_low, y_high) = request.ranges
        definition = front.problem.definition
        tasks = {}
        if definition.graph.costs or definition.minimize:  # it takes longest, so it goes first
            tasks["ends/own-optimum"] = partial(self._task, None, None, starts=None)
        tasks["ends/least-y"] = partial(self._task, Y, None)
        if x_low is None or y_high is not None:
            tasks[_key("ends/least-x", y_high)] = partial(self._task, X, y_high)
        if y_low is not None:
            tasks[_key("ends/least-x", y_low)] = partial(self._task, X, y_low)
        done = dict(zip(tasks, self.solve("the ends of the front", tasks), strict=True))
        feasible = {key: SolvedPoint(kept, None, request) for key, kept in done.items() if _meets_constraints(kept)}
        self.known = list(feasible.values())
        front.own = feasible.get("ends/own-optimum")
        if "ends/least-y" not in feasible:
            front.failures[None] = done["ends/least-y"].summary["reason"]
            return None
        top = feasible["ends/least-y"]
        least = min(point.place[0] for point in feasible.values())
        if y_high is not None and (capped := feasible.get(_key("ends/least-x", y_high))):
            low = capped.place[0] + 1e-4 * abs(capped.place[0])
        else:  # at the very least X, the shadow price is unbounded
            low = least + max(0.02 * min(abs(least), top.place[0] - least), 0.002 * (top.place[0] - least))
        if x_low is not None:
            low = x_low if y_high is None else max(x_low, low)
        floor = feasible.get(_key("ends/least-x", y_low)) if y_low is not None else None
        high = min(top.place[0], np.inf if x_high is None else x_high, floor.place[0] if floor else np.inf)
        if high == top.place[0] and top.kept.summary["verified"]:
            front.solved[None] = top
        if low < high:
            return low, high
        if not front.solved:
            first, last = sorted([request.x.sign * least, request.x.sign * top.place[0]])
            front.failures[high] = f"No policy on the front lies in that range: X runs from {first:.4g} to {last:.4g}."
        return None

    def _solve_at(self, limits: list[float], stage: str) -> None:
        limits = [float(f"{limit:.6g}") for limit in limits]
        seeds = {limit: self._neighbours(limit) for limit in limits if limit not in self.tried}
        tasks = {_key("points/x", limit): partial(self._task, Y, limit, near) for limit, near in seeds.items()}
        self._solve_and_record(seeds, tasks, stage)

    def _restart_from_neighbours(self) -> None:
        """Solve each point again from any newer neighbour, in case the point is a poor local optimum."""
        seeds, tasks = {}, {}
        for limit, before in self.tried.items():
            if fresh := [point for point in self._neighbours(limit) if point.kept.key not in before]:
                now = self.front.solved.get(limit)
                beat = None if now is None else now.place[1] - LEAST_IMPROVEMENT * abs(now.place[1])
                key = _key(f"points/from-{'-'.join(_short_hash(point.kept.key) for point in fresh)}-x", limit)
                starts = len(fresh) + (RESCUE_STARTS if now is None else 0)
                seeds[limit] = fresh
                tasks[key] = partial(self._task, Y, limit, fresh, starts, beat)
        self._solve_and_record(seeds, tasks, "solving each point again from its neighbours")

    def _solve_and_record(
        self, seeds: dict[float, list[SolvedPoint]], tasks: dict[str, partial[StudyTask]], stage: str
    ) -> None:
        try:
            self.solve(stage, tasks)
        finally:  # after Ctrl-C too, so that what is finished is shown
            for (limit, near), key in zip(seeds.items(), tasks, strict=True):
                if (kept := self.front.store.get(key)) is None:
                    continue
                self.tried.setdefault(limit, set()).update([key, *(point.kept.key for point in near)])
                if kept.summary["verified"]:
                    solved = self.front.solved[limit] = SolvedPoint(kept, limit, self.request)
                    self.known = [point for point in self.known if point.limit != limit] + [solved]
                    self.front.failures.pop(limit, None)
                elif limit not in self.front.solved:
                    self.front.failures[limit] = kept.summary["reason"]

    def _neighbours(self, limit: float) -> list[SolvedPoint]:
        """The best other policy within the limit, and the nearest beyond it."""
        others = [point for point in self.known if point.limit != limit]
        within = [point for point in others if point.place[0] <= limit + 1e-3 * abs(limit)]
        beyond = [point for point in others if point not in within]
        within.sort(key=lambda point: point.place[1])
        beyond.sort(key=lambda point: point.place[0])
        return within[:1] + beyond[:1]

    def _task(
        self,
        axis: str | None,
        limit: float | None,
        near: list[SolvedPoint] | None = None,
        starts: int | None = FRESH_STARTS,
        to_beat: float | None = None,
    ) -> StudyTask:
        """The task of minimising one axis under a limit on the other. With no axis, the problem's own objective."""
        settings = {f"outcomes.{X}": self.request.x.text, f"outcomes.{Y}": self.request.y.text}
        sought, held = (self.request.x, self.request.y) if axis == X else (self.request.y, self.request.x)
        if axis is not None:
            settings |= {"minimize": sought.minimised, "title": f"The {sought.best}"}
        if limit is not None:
            bound = held.sign * limit
            settings[f"constraints.{LIMIT}"] = f"{held.text} {'>=' if held.gain else '<='} {bound!r}"
            settings["title"] += f", with {held.held_to(f'{bound:.4g}')}"
        problem = load_problem(self.front.problem, settings, (), "tradeoff")
        seeds = [
            candidate_near(problem.definition.controls, point.kept.policy, point.kept.summary["shares"])
            for point in near or ()
        ]
        return StudyTask(problem, seeds, starts, to_beat)


def _meets_constraints(kept: StoredResult) -> bool:
    return "objective" in kept.summary and all(entry["met"] for entry in kept.summary["constraints"].values())


def _key(stem: str, limit: float | None) -> str:
    return stem if limit is None else f"{stem}-{limit:.6g}".replace("+", "")


def _short_hash(key: str) -> str:
    return f"{zlib.crc32(key.encode()):08x}"[:5]
