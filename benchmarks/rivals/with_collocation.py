"""Direct collocation in CasADi: three Radau points a step, every state a variable, IPOPT with exact Hessians."""

import casadi as ca
import numpy as np

from rivals.symbolic import ipopt_options, rates_function

POINTS = ca.collocation_points(3, "radau")


def solve(case, n, trail):
    u0, v0, x0, scale = case.guess(n, 3)
    opti, h, slopes = ca.Opti(), case.horizon / n, ca.collocation_coeff(POINTS)[0]
    z, u, v = opti.variable(len(scale), 3 * n), opti.variable(u0.shape[1], n), opti.variable(len(v0))
    x = ca.horzcat(case.start, ca.diag(scale) @ z)
    times, which = h * np.add.outer(np.arange(n), POINTS).ravel(), np.repeat(np.arange(n), 3).tolist()
    rates = rates_function(case).map(3 * n)(times[None], x[:, 1:], u[:, which], v, case.phases(n)[None, which])
    for point in range(3):
        slope = sum(slopes[k, point] * x[:, k : 3 * n + k - 2 : 3] for k in range(4))
        opti.subject_to(ca.diag(1 / scale) @ (slope - h * rates[:, point::3]) == 0)
    opti.subject_to(ca.vec(z) >= 0)
    for variable, bounds, first in ((u, case.u_bounds, u0.T), (v, case.v_bounds, v0)):
        for row, (low, high) in enumerate(bounds):
            opti.subject_to(opti.bounded(low, variable[row, :], high))
        opti.set_initial(variable, first)
    for limit in case.limits(ca.vertsplit(x[:, 1:]), v):
        opti.subject_to(limit <= 0)
    opti.set_initial(z, (x0[1:] / scale).T)
    opti.minimize(case.objective(x[:, -1], v))
    opti.solver("ipopt", {"print_time": False, "detect_simple_bounds": True}, ipopt_options(trail))
    found = opti.solve_limited()
    return np.reshape(found.value(u), u.shape).T, np.reshape(found.value(v), -1)
