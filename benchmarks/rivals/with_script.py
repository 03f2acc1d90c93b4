"""The script that a CasADi expert writes for the UK problem. Its time with ten-day levels is the unit P.

It is single shooting, with a one-day Runge-Kutta step under `mapaccum`, compiled by gcc. L-BFGS-B minimises an
augmented Lagrangian, from one start.
"""

import casadi as ca
import numpy as np
from scipy.optimize import Bounds, minimize

from rivals.symbolic import COMPILED, runge_kutta

ROUNDS, EVALUATIONS = 14, 80
FIRST_PENALTY, GROWTH = 0.3, 2


def rollout(case, n):
    """The cost and each day's excess demand for beds, from the levels of n equal periods."""
    days = case.horizon
    levels = ca.MX.sym("levels", len(case.u_bounds), n)
    by_day = ca.reshape(ca.repmat(levels, days // n, 1), -1, days)
    x = runge_kutta(case, 1).mapaccum(days, {"base": 30})(case.start, np.arange(days)[None], by_day, [], 0)
    need = ca.vertcat(np.zeros(case.stay), x[-1, :].T)
    return ca.Function("rollout", [levels], [x[-2, -1], need[case.stay :] - need[: -case.stay] - 1])


def solve(case, n, trail):
    z = ca.MX.sym("z", n * len(case.u_bounds))
    multipliers, penalty = ca.MX.sym("multipliers", case.horizon), ca.MX.sym("penalty")
    cost, excess = rollout(case, n).call([ca.reshape(z, -1, n)], True)
    pressed = ca.fmax(multipliers + penalty * excess, 0)
    merit = cost + ca.sumsqr(pressed) / (2 * penalty)
    lagrangian = ca.Function("lagrangian", [z, multipliers, penalty], [merit, ca.gradient(merit, z), pressed], COMPILED)

    def evaluate(z, multipliers, penalty):
        value, slope, _ = lagrangian(z, multipliers, penalty)
        return float(value), slope.full().ravel()

    def note(z):
        if trail.due():
            trail.write(z.reshape(n, -1))

    bounds = Bounds(*np.tile(case.u_bounds, (n, 1)).T)
    options = {"maxfun": EVALUATIONS, "ftol": 0, "gtol": 0}
    z, multipliers = np.tile(case.mild(), n), ca.DM.zeros(case.horizon)
    note(z)
    for penalty in FIRST_PENALTY * GROWTH ** np.arange(ROUNDS):
        z = minimize(
            evaluate, z, (multipliers, penalty), "L-BFGS-B", True, bounds=bounds, callback=note, options=options
        ).x
        multipliers = lagrangian(z, multipliers, penalty)[2]
    return z.reshape(n, -1), ()
