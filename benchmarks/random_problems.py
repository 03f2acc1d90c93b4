"""Solve seeded random problems, and judge each answer: is it right, is it the best, and are its slopes true?

Usage: random_problems.py [COUNT [FIRST_SEED [TIMES_THE_STARTS]]]. With 0 times the starts, nothing better is sought.
"""

import math
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from random_cases import Case, draw, faults, model_of

import policyopt
from policyopt.optimize.settings import STARTS_IF_SMALL

STEP = 0.01  # of a parameter, for solving again
NO_EFFECT = 2e-3  # an elasticity that solving again cannot tell from 0


@dataclass
class Judged:
    verdict: str
    seconds: float
    above_best: float = 0.0
    slopes: list[str] = field(default_factory=list)  # right, wrong or withheld


def solve(case: Case, settings: dict | None = None, **keys) -> policyopt.Result:
    problem = policyopt.load(model_of(case), {"solver.workers": 1} | (settings or {}))
    return policyopt.solve(problem, progress=False, **keys)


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
    """With what it gained by any breach that verification allows, where that is known."""
    breaches = [max(-one["margin"], 0) * (one["price"] or 0) for one in result.constraints.values()]
    return result.objective + sum(breaches)


def slopes_of(number: int, case: Case, result: policyopt.Result) -> list[str]:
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
                print(f"{number}: {label} is {figure}, and by solving again {truth:.5g}", flush=True)
    return verdicts


def attempt(times: int, number: int) -> Judged:
    case, began = draw(number), time.monotonic()
    try:
        result = solve(case)
    except policyopt.PolicyoptError as error:
        print(f"{number}: {error}: {case}", flush=True)
        return Judged("errors", time.monotonic() - began)
    seconds = time.monotonic() - began
    wrong = faults(case, result) if result.verified else []
    judged = Judged(f"called verified wrongly ({', '.join(wrong)})" if wrong else result.status, seconds)
    judged.slopes = slopes_of(number, case, result)
    if times:
        judged.above_best = result.objective / best_otherwise(case, times) - 1 if result.objective else 0.0
    if judged.verdict != "optimal" or seconds > 20 or judged.above_best > 1e-3:
        print(f"{number}: {judged}: {case}", flush=True)
    return judged


def main(count: int = 260, first: int = 0, times: int = 20) -> None:
    with ProcessPoolExecutor() as pool:
        judged = list(pool.map(partial(attempt, times), range(first, first + count)))
    slopes = [word for one in judged for word in one.slopes]
    for what, words in (("Answers", [one.verdict for one in judged]), ("Slopes", slopes)):
        print(f"{what}: " + ", ".join(f"{number} {word}" for word, number in Counter(words).most_common()))
    if times:
        print(f"{sum(one.above_best <= 1e-3 for one in judged)} of {count} are within 0.1% of the best found.")
    seconds = [one.seconds for one in judged]
    print(f"Seconds a solve: median {np.median(seconds):.1f}, longest {max(seconds):.1f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
