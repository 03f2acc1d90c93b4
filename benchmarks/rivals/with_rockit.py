"""Direct collocation by rockit, with three Radau points a step."""

import casadi as ca
import numpy as np
from rockit import DirectCollocation, Ocp
from with_casadi import as_function, options


def solve(case, n, deadline):
    u0, v0, x0, scale = case.guess(n, 1)
    ocp = Ocp(T=case.horizon)
    x, phase = ocp.state(len(scale), scale=ca.DM(scale)), ocp.parameter(grid="control")
    u, v = [ocp.control() for _ in case.u_bounds], [ocp.variable() for _ in case.v_bounds]
    time = ocp.t if case.stay else 0  # rockit refuses a time that the equations do not use
    ocp.set_value(phase, case.phases(n))
    ocp.set_der(x, as_function(case)(time, x, ca.vertcat(*u), ca.vertcat(*v), phase), scale=ca.DM(scale))
    ocp.subject_to(ocp.at_t0(x) == case.start)
    ocp.subject_to(x >= 0, include_first=False)
    for variable, (low, high), first in zip(u + v, [*case.u_bounds, *case.v_bounds], [*u0[0], *v0], strict=True):
        ocp.subject_to(float(low) <= (variable <= float(high)))
        ocp.set_initial(variable, first)
    for limit in case.limits(x, v):
        ocp.subject_to(limit <= 0, grid="integrator_roots")
    if lag := round(case.stay * n / case.horizon):
        ocp.subject_to(ocp.offset(x[-1], lag) - x[-1] <= 1)
    ocp.set_initial(x, ca.interpolant("guess", "linear", [np.linspace(0, case.horizon, n + 1)], x0.ravel())(ocp.t))
    ocp.add_objective(case.objective(ocp.at_tf(x), v))
    ocp.method(DirectCollocation(N=n, degree=3, scheme="radau"))
    ocp.solver("ipopt", {"print_time": False, "detect_simple_bounds": True, "ipopt": options(deadline)})
    try:
        found = ocp.solve()
    except RuntimeError:  # out of time or iterations; its last policy is still judged
        found = ocp.non_converged_solution
    levels = [found.sample(control, grid="control")[1][:n] for control in u]
    return np.reshape(levels, (len(u), n)).T, np.array([found.value(variable) for variable in v])
