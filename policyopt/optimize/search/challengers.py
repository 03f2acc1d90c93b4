"""Simple alternative policies that an answer must beat in the simulator, before it is called optimal."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from policyopt.errors import SimulationError
from policyopt.jobs import shared_out
from policyopt.optimize.candidate import TRY_AGAIN, Candidate
from policyopt.optimize.envelope import prices_of
from policyopt.optimize.forms import is_small
from policyopt.optimize.settings import TOLERANCES
from policyopt.optimize.verify import Solved, Verdict
from policyopt.problem.controls.channels import Channel, Controls
from policyopt.problem.controls.policy import Knots, Policy, since, until
from policyopt.problem.definition import Definition
from policyopt.progress import Progress
from policyopt.simulation.ode import RELATIVE_TOLERANCE
from policyopt.simulation.run import Run

STAGE = "trying challengers"
SHIFT = 0.004  # of the run
STRENGTH = 0.02  # of a measure's distance from normal
MOST_ROUNDS = 4
MANY_KNOTS = 50  # at each of which the simulator starts again, so that a run repays a fork
Simulate = Callable[[Policy, float], Run]
"""Runs a policy in the simulator, to a relative tolerance."""
log = logging.getLogger(__name__)


def unbeaten(
    problem: Definition,
    solved: Solved,
    simulate: Simulate,
    go_on: Callable[[Candidate], Solved],
    others: Mapping[str, Candidate],
    progress: Progress | None = None,
) -> Solved:
    """The answer, if no challenger beats it. Otherwise the search goes on from the winner, and that is challenged.

    The `others` are further challengers, by name.
    """
    for round_ in range(MOST_ROUNDS + 1):
        rivals = challengers(problem.controls, solved.found) | (dict(others) if round_ == 0 else {})
        if (winner := _winner(problem, solved, rivals, simulate, progress or Progress(show=False))) is None:
            log.info(
                "None of the %d challengers (simple alternative policies) beats the objective %.7g",
                len(rivals),
                solved.objective,
            )
            return solved
        name, run = winner
        log.info("%s improves %.7g to %.7g, so the search continues from it", name, solved.objective, run.objective)
        try:
            further = go_on(rivals[name]) if round_ < MOST_ROUNDS else None
        except SimulationError:
            further = None
        if further is None or not further.verified or beats(problem, run, further):
            reason = (
                f"It is not confirmed as a local optimum: it is an alternative ({name.lower()}) that beat the "
                f"optimiser's answer, and the optimiser could not improve on it. {TRY_AGAIN}"
            )
            found = replace(rivals[name], objective=run.objective, feasible=True).doubted(reason)
            return Solved(found, Verdict(simulate(found.policy, RELATIVE_TOLERANCE), 0.0), solved.method)
        solved = further
    raise AssertionError("the last round returns")


def beats(problem: Definition, run: Run, solved: Solved) -> bool:
    """Whether a run is clearly better than an answer, once it is charged for any greater constraint violation."""
    if not (run.feasible and solved.verified):
        return run.feasible and (not solved.run.feasible or run.objective < solved.objective)
    prices = prices_of(problem, solved.found) if solved.found.multipliers else {}
    objective = run.objective
    for name, margin in run.margins.items():
        further = min(solved.run.margins[name].margin, 0) - margin.margin
        if further > 0:  # with no price, a share of the bound is taken to be worth as large a share of the objective
            objective += 2 * further * (abs(prices.get(name, 0.0)) or abs(solved.objective) / margin.scale)
    return objective < solved.objective - TOLERANCES.improvement * abs(solved.objective)


def challengers(controls: Controls, found: Candidate) -> dict[str, Candidate]:
    """Each bound throughout, and a policy a little earlier, later, stronger and weaker, as far as its shapes allow."""
    shift = SHIFT * (controls.horizon - controls.begin)
    changes: dict[str, Callable[[Channel, Knots], Knots]] = {
        "Every control at its lower bound": lambda channel, _: (np.zeros(1), np.array([channel.bounds.low])),
        "Every control at its upper bound": lambda channel, _: (np.zeros(1), np.array([channel.bounds.high])),
        "The answer a little earlier": lambda _, path: (path[0] - shift, path[1]),
        "The answer a little later": lambda _, path: (path[0] + shift, path[1]),
        "The answer a little stronger": partial(_scaled, 1 + STRENGTH),
        "The answer a little weaker": partial(_scaled, 1 - STRENGTH),
    }
    rivals = {}
    seen = [found.policy]
    for name, change in changes.items():
        rival = nearest_allowed(
            controls, found, {one.column: change(one, found.paths[one.column]) for one in controls.channels}
        )
        if not any(_are_alike(rival.policy, other) for other in seen):
            rivals[name] = rival
            seen.append(rival.policy)
    return rivals


def nearest_allowed(controls: Controls, found: Candidate, paths: Mapping[str, Knots]) -> Candidate:
    """The policy nearest to some paths that the problem allows. What a shape cannot tell from a path is `found`'s."""
    near = Candidate.at(controls, controls.nearest_to(paths, found.point_in(controls)))
    exact = {one.column: _within_run(controls, paths[one.column]) for one in controls.channels if one.has_any_path}
    return replace(near, paths=near.paths | exact)


def _within_run(controls: Controls, path: Knots) -> Knots:
    return until(since(path, controls.begin), controls.horizon)


def _scaled(factor: float, channel: Channel, path: Knots) -> Knots:
    levels = channel.rest + factor * (path[1] - channel.rest)
    return path[0], np.clip(levels, channel.bounds.low, channel.bounds.high)


def _are_alike(one: Policy, other: Policy) -> bool:
    times = np.union1d(one.times, other.times)
    middles = (times[1:] + times[:-1]) / 2
    return one.rules == other.rules and np.allclose(one.at(middles), other.at(middles), rtol=1e-9, atol=0)


def _winner(
    problem: Definition, solved: Solved, rivals: dict[str, Candidate], simulate: Simulate, progress: Progress
) -> tuple[str, Run] | None:
    """The best of the challengers that beat an answer, with its run."""

    def priced(rival: Candidate) -> Run | None:
        try:
            return simulate(rival.policy, TOLERANCES.challenge_simulation).figures()
        except SimulationError:
            return None

    winners = []
    calls = [partial(priced, rival) for rival in rivals.values()]
    is_quick = is_small(problem) and len(solved.found.policy.times) < MANY_KNOTS
    runs: dict[int, Run | None] = {}
    progress(STAGE, None, f"0 of {len(calls)}")
    for place, run in shared_out(calls, 1 if is_quick else len(calls)):
        runs[place] = run
        progress(STAGE, None, f"{len(runs)} of {len(calls)}")
    for place, name in enumerate(rivals):
        run = runs[place]
        if run is None:
            log.info("%s cannot be simulated", name)
            continue
        violates = "" if run.feasible else ", but it violates a constraint"
        log.info("%s: objective %.7g%s", name, run.objective, violates)
        if beats(problem, run, solved):
            winners.append((name, run))
    return min(winners, key=lambda winner: winner[1].objective, default=None)
