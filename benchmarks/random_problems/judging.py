"""Solve a random problem and judge the answer: is it right, and does any small change beat it?"""

import math
import time
import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

import policyopt
from harness.tables import log
from policyopt.optimize.settings import STARTS_IF_SMALL
from random_problems.cases import KINDS, Case, draw, faults, model_of

BEATEN = 5e-4  # the share by which a small change must do better, which is half of what verification allows
STEP = 0.01  # of a parameter, for solving again
NO_EFFECT = 2e-3  # an elasticity that solving again cannot tell from 0


@dataclass
class Judged:
    """What the checks found about one answer."""

    verdict: str  # its status, or what was wrong with it
    seconds: float
    beaten_by: float = 0.0
    above_best: float = 0.0
    sensitivities: list[str] = field(default_factory=list)  # for each sensitivity: right, wrong or withheld


def solve(case: Case, settings: dict | None = None, **keys) -> policyopt.Result:
    problem = policyopt.load(model_of(case), {"solver.workers": 1, "solver.form": case.form} | (settings or {}))
    return policyopt.solve(problem, progress=False, **keys)


def small_changes(case: Case, result: policyopt.Result, random: np.random.Generator) -> list[pd.DataFrame]:
    """Other changes than the optimiser's own challengers: each keeps to the problem's shape."""
    times, levels = result.policy.time.to_numpy(), result.policy.u.to_numpy()
    inner = (times > 0) & (times < case.horizon)
    changed = [(times + share * case.horizon * inner, levels) for share in (-0.01, -0.001, 0.001, 0.01)]
    changed += [(times, levels * factor) for factor in (0.95, 0.995, 1.005, 1.05)]
    if not case.window:
        for centre in random.choice(times, 4):
            near = np.exp(-(((times - centre) / (0.03 * case.horizon)) ** 2))
            changed.append((times, levels + random.choice([-0.03, 0.03]) * near))
    else:  # one whose longest window has grown is not allowed
        changed = [pair for pair in changed if longest_window(*pair) <= max(90, longest_window(times, levels)) + 1e-9]
    rows = [(np.maximum.accumulate(np.clip(t, 0, case.horizon)), np.clip(u, 0, case.most)) for t, u in changed]
    return [pd.DataFrame({"time": t, "u": u}).groupby("time").nth([0, -1]) for t, u in rows]


def longest_window(times: np.ndarray, levels: np.ndarray) -> float:
    return (np.diff(times) * (levels[1:] > 0)).max()


def beaten_by(number: int, case: Case, result: policyopt.Result) -> float:
    """The greatest share by which a small change that breaks no constraint further does better in the simulator."""
    gains = [0.0]
    for policy in small_changes(case, result, np.random.default_rng(number)):
        other = policyopt.simulate(result.problem, policy, progress=False)
        if all(other.constraints[name]["margin"] >= min(own["margin"], 0) for name, own in result.constraints.items()):
            gains.append(1 - other.objective / result.objective if result.objective else 0.0)
    return max(gains)


def best_otherwise(case: Case, times: int) -> float:
    """By many more starts, by the other form, and by CMA-ES, which takes no gradients."""
    problem = policyopt.load(model_of(case), {"solver.workers": 1})
    results = [
        solve(case, {"solver.starts": times * STARTS_IF_SMALL}, seed=1),
        solve(case, {"solver.form": "condensed"}, seed=2),
        policyopt.search(problem, trials=2_000, polish=False, progress=False),
    ]
    return min((honest_objective(result) for result in results if result.verified), default=math.inf)


def honest_objective(result: policyopt.Result) -> float:
    """The objective, plus what was gained by the small constraint violations that verification allows."""
    gains = [max(-one["margin"], 0) * (one["price"] or 0) for one in result.constraints.values()]
    return result.objective + sum(gains)


def checked_sensitivities(number: int, case: Case, result: policyopt.Result) -> list[str]:
    """Whether each sensitivity agrees with a central difference of two more solves."""
    verdicts = []
    for name, value in {"r0": case.r0, "limit": case.limit}.items():
        ends = [solve(case, {f"parameters.{name}": value * (1 + way * STEP)}, start_from=result) for way in (-1, 1)]
        if not all(end.verified for end in ends):
            continue
        truth = (ends[1].objective - ends[0].objective) / (2 * STEP * value)
        given = {name: result.sensitivities.get(name)}
        if name == "limit" and not case.soft_price:
            price = result.constraints["kept"]["price"]
            given["price"] = price and -price * (case.people if case.aim == "cap" else 1)
        for label, figure in given.items():
            allowed = max(0.05 * abs(truth), NO_EFFECT * abs(result.objective) / value)
            verdicts.append("withheld" if figure is None else "right" if abs(figure - truth) <= allowed else "wrong")
            if verdicts[-1] != "right":
                log(f"{number}: {label} is {figure}, and by solving again {truth:.5g}")
    return verdicts


def attempt(times: int, number: int, sensitivities: bool = False) -> Judged:
    """Solve and judge one problem. With `times`, also check its sensitivities, and try that many times the starts."""
    warnings.simplefilter("error", RuntimeWarning)  # none of NumPy's may reach a user
    case, began = draw(number), time.monotonic()
    try:
        result = solve(case)
        return judgement(times, number, case, result, time.monotonic() - began, sensitivities)
    except (policyopt.PolicyoptError, RuntimeWarning, ArithmeticError) as error:
        log(f"{number}: {error}: {case}")
        return Judged("errors", time.monotonic() - began)


def judgement(
    times: int, number: int, case: Case, result: policyopt.Result, seconds: float, sensitivities: bool
) -> Judged:
    warnings.simplefilter("ignore", RuntimeWarning)
    wrong = faults(case, result) if result.verified else []
    judged = Judged(f"called verified wrongly ({', '.join(wrong)})" if wrong else result.status, seconds)
    if result.status == "optimal":
        judged.beaten_by = beaten_by(number, case, result)
    if times or sensitivities:
        judged.sensitivities = checked_sensitivities(number, case, result)
    if times:
        judged.above_best = result.objective / best_otherwise(case, times) - 1 if result.objective else 0.0
    if judged.verdict != "optimal" or seconds > 20 or judged.beaten_by > BEATEN or judged.above_best > 1e-3:
        log(f"{number}, {KINDS[number % len(KINDS)]}: {judged}: {result.summary['reason']} {case}")
    return judged
