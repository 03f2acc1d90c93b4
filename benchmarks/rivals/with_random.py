"""The method of Rogers's paper: NumPy, solve_ivp and random search. Each control gets one random measure."""

import numpy as np


def draw(case, n, random):
    low, high = case.u_bounds.T
    normal, strongest = (high, low) if case.stay else (low, high)
    reach = n * random.uniform(0.1, 1)
    begin, end = np.sort(random.uniform(0, reach, (2, len(low))), axis=0)
    during = (begin <= np.arange(n)[:, None]) & (np.arange(n)[:, None] < end)
    strength = np.clip(random.uniform(-0.3, 1.5, len(low)), 0, 1)
    return normal + during * strength * (strongest - normal), random.uniform(*case.v_bounds.T)


def solve(case, n, trail):
    random = np.random.default_rng(0)
    best = least = None
    while best is None or trail.seconds_left():
        policy = draw(case, n, random)
        objective, excess = case.judge(*policy, rtol=1e-5)
        if best is None or (excess, objective) < least:
            best = policy
            least = (excess, objective)
            trail.write(*best)
    return best
