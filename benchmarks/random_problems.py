"""Solve seeded random SIR, SEIR and SEIRS problems, and judge each answer with code that policyopt has no part in.

Usage: random_problems.py [COUNT [FIRST_SEED]]
"""

import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp

import policyopt
from policyopt import Model, fn


@dataclass(frozen=True)
class Case:
    family: str  # SIR, SEIR or SEIRS
    aim: str  # cap, budget or peak
    r0: float
    infectious: float
    latent: float
    immune: float
    people: float
    seed: float
    horizon: float
    most: float  # the control's upper bound
    power: int  # of the control, in the effort
    window: bool
    limit: float = 0.0  # the cap as a share of the people, or the budget


def draw(number: int) -> Case:
    """Each limit is set so that a constant policy meets it, which makes the problem feasible."""
    random = np.random.default_rng(number)
    aim = str(random.choice(["cap", "budget", "peak"]))
    case = Case(
        family=str(random.choice(["SIR", "SEIR", "SEIRS"])),
        aim=aim,
        r0=random.uniform(1.2, 8),
        infectious=random.uniform(3, 14),
        latent=random.uniform(1, 7),
        immune=random.uniform(90, 720),
        people=10 ** random.uniform(0, 9) if random.random() < 0.8 else 1.0,
        seed=10 ** random.uniform(-6, -2),
        horizon=random.uniform(100, 500),
        most=random.uniform(0.4, 1) if random.random() < 0.7 else 1.0,
        power=int(random.choice([1, 2])),
        window=aim != "cap" and random.random() < 0.3,
    )
    if aim != "cap":
        return replace(case, limit=case.most**case.power * random.uniform(10, 60))
    lowest, highest = (judge(case, [0, case.horizon], [u, u])["peak"] for u in (case.most, 0))
    return replace(case, limit=lowest + (highest - lowest) * random.uniform(0.05, 0.8))


def model_of(case: Case) -> Model:
    model = Model(horizon=case.horizon)
    S = model.compartment("S", case.people * (1 - case.seed))
    I = model.compartment("I", case.people * case.seed, infected=True)
    R = model.compartment("R")
    shape = {
        "start": {"min": 0, "max": case.horizon},
        "duration": {"min": 0, "max": 90},
        "level": {"min": 0, "max": case.most},
    }
    u = model.control("u", min=0, max=case.most, normal=0, **({"shape": "window", **shape} if case.window else {}))
    first = I if case.family == "SIR" else model.compartment("E", infected=True)
    force = (1 - u) * case.r0 / case.infectious * I / model.N
    model.flow(S, first, rate=force)
    model.flow(I, R, rate=1 / case.infectious)
    if case.family != "SIR":
        model.flow(first, I, rate=1 / case.latent)
    if case.family == "SEIRS":
        model.flow(R, S, rate=1 / case.immune)
    effort = fn.integral(u**case.power)
    model.minimize({"cap": effort, "budget": fn.integral(force * S), "peak": fn.peak(I)}[case.aim])
    model.constraint("limit", case.limit * case.people >= I if case.aim == "cap" else effort <= case.limit)
    return model


def judge(case: Case, times: list[float], levels: list[float]) -> dict[str, float]:
    """The effort, infections and peak of a policy, in shares, by a plain Runge-Kutta method."""

    def change(t: float, y: list[float], begin: float, level: float, slope: float) -> list[float]:
        s, e, i, r, _, _ = y
        u = level + slope * (t - begin)
        new, recovering = (1 - u) * case.r0 / case.infectious * s * i, i / case.infectious
        onset = new if case.family == "SIR" else e / case.latent
        waning = r / case.immune if case.family == "SEIRS" else 0
        return [waning - new, new - onset, onset - recovering, recovering - waning, u**case.power, new]

    y, peak, floors = [1 - case.seed, 0, case.seed, 0, 0, 0], case.seed, [1e-14, 1e-60, 1e-60, 1e-14, 1e-14, 1e-20]
    for (begin, end), (first, last) in zip(pairwise(times), pairwise(levels), strict=True):
        if end > begin:
            line = (begin, first, (last - first) / (end - begin))
            path = solve_ivp(
                change,
                (begin, end),
                y,
                "DOP853",
                args=line,
                rtol=1e-10,
                atol=floors,
                dense_output=True,
                first_step=(end - begin) / 100,
            )
            y, peak = path.y[:, -1], max(peak, path.sol(np.linspace(begin, end, 5 + int(20 * (end - begin))))[2].max())
    return {"cap": y[4], "budget": y[5], "peak": peak}


def faults(case: Case, result: policyopt.Result) -> list[str]:
    """Why a result should not have been called verified."""
    truth = judge(case, list(result.policy.time), list(result.policy.u))
    cost = truth[case.aim] * (1 if case.aim == "cap" else case.people)
    holds = {
        "objective": abs(result.objective - cost) <= 1e-3 * cost + 1e-12,
        "limit": truth["peak" if case.aim == "cap" else "cap"] <= case.limit * 1.001,
        "bounds": result.policy.u.between(0, case.most).all(),
    }
    return [name for name, held in holds.items() if not held]


def attempt(number: int) -> tuple[str, float]:
    case, began = draw(number), time.monotonic()
    try:
        result = policyopt.solve(policyopt.load(model_of(case), {"solver.workers": 1}), progress=False)
    except policyopt.PolicyoptError as error:
        print(f"{number}: {error}: {case}", flush=True)
        return "errors", time.monotonic() - began
    seconds = time.monotonic() - began
    wrong = faults(case, result) if result.verified else []
    verdict = f"called verified wrongly ({', '.join(wrong)})" if wrong else result.status
    if verdict != "optimal" or seconds > 10:
        print(f"{number}: {verdict} in {seconds:.0f} s: {case}", flush=True)
    return verdict, seconds


def main(count: int = 200, first: int = 0) -> None:
    with ProcessPoolExecutor() as pool:
        verdicts, seconds = zip(*pool.map(attempt, range(first, first + count)), strict=True)
    print(", ".join(f"{number} {verdict}" for verdict, number in Counter(verdicts).most_common()))
    print(f"Seconds a solve: median {np.median(seconds):.1f}, longest {max(seconds):.1f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
