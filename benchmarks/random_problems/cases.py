"""Seeded random SIR, SEIR and SEIRS problems, and a judge of their answers that policyopt has no part in."""

import math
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
    power: float  # of the control, in the effort
    window: bool
    limit: float = 0.0  # the cap as a share of the people, or the budget
    soft_price: float = 0.0  # of a day spent a whole cap's worth over it, in place of the constraint
    season: float = 0.0  # the share by which transmission swings
    fatigue: float = 0.0  # makes the effort concave, so that half measures do not pay
    windows: int = 1
    mixing: float = 1.0  # the power of the infectious in the force of infection
    empty_group: bool = False  # beside the people, there are as many whom the infection never reaches
    fast: float = 0.0  # stiff: the latent stay lasts 1 / (fast * (1 + u)), in place of `latent`
    treatment: float = 0.0  # stiff: the control also cures this share of the people in a day, until none is left
    form: str = "auto"

    @property
    def is_stiff(self) -> bool:
        return bool(self.fast or self.treatment)


KINDS = (
    "plain",
    "seasons",
    "fatigue",
    "two windows",
    "concave cost",
    "mixing",
    "empty group",
    "fast stage",
    "treatment",
)
SCARCE = 1e-7  # the share infected below which treatment finds few of them


def draw(number: int) -> Case:
    """Each limit is set so that a constant policy meets it, which makes the problem feasible.

    Every other cap is soft. The `KINDS` come in turn, and every fourth problem asks for the condensed form.
    """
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
    kinds = {
        "plain": {},
        "seasons": {"season": 0.3},
        "fatigue": {"fatigue": 0.4, "power": 1, "window": aim == "peak"},
        "two windows": {"window": aim != "cap", "windows": 2, "season": 0.2},
        "concave cost": {"power": float(random.choice([0.5, 0.8])), "window": aim == "peak"},
        "mixing": {"mixing": random.uniform(0.9, 0.99)},
        "empty group": {"mixing": random.uniform(0.9, 0.99), "empty_group": True},
        "fast stage": {"family": "SEIRS" if case.family == "SEIRS" else "SEIR", "fast": 10 ** random.uniform(2, 5)},
        "treatment": {"treatment": 10 ** random.uniform(-3.5, -2)},
    }
    case = replace(case, **kinds[KINDS[number % len(KINDS)]], form="auto" if number % 4 else "condensed")
    # To hold infections level, a concave cost would have a free control chatter without end: there is no optimum.
    if (case.power < 1 or case.fatigue) and aim == "cap":
        case = replace(case, aim="budget")
        aim = "budget"
    if aim != "cap":
        return replace(case, limit=case.most**case.power * random.uniform(10, 60))
    lowest, highest = (judge(case, [0, case.horizon], [u, u])["peak"] for u in (case.most, 0))
    limit = lowest + (highest - lowest) * random.uniform(0.05, 0.8)
    return replace(case, limit=limit, soft_price=10 ** random.uniform(-0.5, 2.5) if number % 2 else 0.0)


def model_of(case: Case) -> Model:
    model = Model(horizon=case.horizon)
    S = model.compartment("S", case.people * (1 - case.seed))
    if case.empty_group:
        model.group("place", ["reached", "apart"])
    seeded = case.people * case.seed
    I = model.compartment("I", [seeded, 0] if case.empty_group else seeded, infected=True)
    R = model.compartment("R")
    shape = {
        "start": {"min": 0, "max": case.horizon},
        "duration": {"min": 0, "max": 90},
        "level": {"min": 0, "max": case.most},
        "count": case.windows,
    }
    u = model.control("u", min=0, max=case.most, normal=0, **({"shape": "window", **shape} if case.window else {}))
    first = I if case.family == "SIR" else model.compartment("E", infected=True)
    r0, limit = model.parameter("r0", case.r0), model.parameter("limit", case.limit)
    swing = model.parameter("swing", f"1 + {case.season} * cos(2 * pi * t / 365)") if case.season else 1
    force = (1 - u) * r0 * swing / case.infectious * (I / model.N if case.mixing == 1 else (I / model.N) ** case.mixing)
    model.flow(S, first, rate=force)
    model.flow(I, R, rate=1 / case.infectious)
    if case.treatment:
        model.flow(I, R, rate=u * case.treatment / (SCARCE + I / case.people))
    if case.family != "SIR":
        model.flow(first, I, rate=case.fast * (1 + u) if case.fast else 1 / case.latent)
    if case.family == "SEIRS":
        model.flow(R, S, rate=1 / case.immune)
    effort = fn.integral(u**case.power - case.fatigue * u**2 if case.fatigue else u**case.power)
    new, I = (fn.sum(force * S), fn.sum(I)) if case.empty_group else (force * S, I)
    if case.soft_price:
        model.minimize(effort + case.soft_price / case.limit * fn.integral(fn.overflow(I / case.people, limit)))
        return model
    model.minimize({"cap": effort, "budget": fn.integral(new), "peak": fn.peak(I)}[case.aim])
    model.constraint("kept", limit * case.people >= I if case.aim == "cap" else effort <= limit)
    return model


def judge(case: Case, times: list[float], levels: list[float]) -> dict[str, float]:
    """The effort, infections and peak of a policy, in shares, by a Runge-Kutta method: Radau's, if it is stiff."""

    def change(since: float, y: list[float], begin: float, level: float, slope: float) -> list[float]:
        """Time counts from each piece's beginning, where a stage that refills needs very short steps."""
        s, e, i, r, *_ = y
        u = max(level + slope * since, 0)
        r0 = case.r0 * (1 + case.season * math.cos(2 * math.pi * (begin + since) / 365))
        new = (1 - u) * r0 / case.infectious * s * max(i, 0) ** case.mixing
        recovering = i / case.infectious + u * case.treatment * i / (SCARCE + abs(i))
        cost = u**case.power - case.fatigue * u**2
        if case.soft_price:
            cost += case.soft_price * max(i / case.limit - 1, 0)
        onset = new if case.family == "SIR" else e * (case.fast * (1 + u) or 1 / case.latent)
        waning = r / case.immune if case.family == "SEIRS" else 0
        return [waning - new, new - onset, onset - recovering, recovering - waning, cost, new]

    y, peak, floors = [1 - case.seed, 0, case.seed, 0, 0, 0], case.seed, [1e-14, 1e-60, 1e-60, 1e-14, 1e-14, 1e-20]
    for (begin, end), (first, last) in zip(pairwise(times), pairwise(levels), strict=True):
        if end - begin > 1e-9:  # or it is a jump
            line = (begin, first, (last - first) / (end - begin))
            path = solve_ivp(
                change,
                (0, end - begin),
                y,
                "Radau" if case.is_stiff else "DOP853",
                args=line,
                rtol=1e-7 if case.is_stiff else 1e-10,
                atol=floors,
                dense_output=True,
                first_step=(end - begin) / 100,
                max_step=0.5 if case.soft_price else np.inf,
            )
            if not path.success:
                raise ArithmeticError(f"The judge failed from {begin} to {end}: {path.message} {case}")
            y = path.y[:, -1]
            peak = max(peak, path.sol(np.linspace(0, end - begin, 5 + int(20 * (end - begin))))[2].max())
    return {"cap": y[4], "budget": y[5], "peak": peak}


def faults(case: Case, result: policyopt.Result) -> list[str]:
    """Why a result should not have been called verified."""
    truth = judge(case, list(result.policy.time), list(result.policy.u))
    cost = truth[case.aim] * (1 if case.aim == "cap" else case.people)
    holds = {
        "objective": abs(result.objective - cost) <= 1e-3 * cost + 1e-12,
        "limit": case.soft_price or truth["peak" if case.aim == "cap" else "cap"] <= case.limit * 1.001,
        "bounds": result.policy.u.between(0, case.most).all(),
    }
    return [name for name, held in holds.items() if not held]
