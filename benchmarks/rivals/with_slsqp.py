"""Single shooting in CasADi, solved by SciPy's SLSQP. It suits a problem with few decisions."""

import casadi as ca
import numpy as np
from scipy.optimize import minimize

from rivals.symbolic import runge_kutta


def solve(case, n, trail):
    u0, v0, _, _ = case.guess(n, 1)
    w = ca.MX.sym("w", u0.size + v0.size)
    u, v = ca.vertsplit(w, [0, u0.size, w.numel()])
    h = case.horizon / n
    x = runge_kutta(case, h).mapaccum(n)(
        case.start, h * np.arange(n)[None], ca.reshape(u, -1, n), v, case.phases(n)[None]
    )
    objective = case.objective(x[:, -1], v)
    slack = -ca.horzcat(*case.limits(ca.vertsplit(x), v)).T

    def numeric(expression):
        function = ca.Function("function", [w], [expression])
        return lambda point: function(point).full().squeeze()

    def stop_if_late(_):
        if not trail.seconds_left():
            raise StopIteration

    found = minimize(
        numeric(objective),
        np.append(u0, v0),
        method="SLSQP",
        jac=numeric(ca.gradient(objective, w)),
        bounds=[*np.tile(case.u_bounds, (n, 1)), *case.v_bounds],
        constraints={"type": "ineq", "fun": numeric(slack), "jac": numeric(ca.jacobian(slack, w))},
        callback=stop_if_late,
        options={"maxiter": 1000, "ftol": 1e-10},
    ).x
    return found[: u0.size].reshape(u0.shape), found[u0.size :]
