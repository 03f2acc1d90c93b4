"""Multiple shooting in rockit, solved by IPOPT or FATROP with exact Hessians."""

import casadi as ca
from rockit import MultipleShooting, Ocp

from rivals.stages import Stages
from rivals.symbolic import ipopt_options


def solve(case, n, trail, solver):
    stages = Stages(case, n)
    ocp = Ocp(T=case.horizon)
    z, u, clock = (
        ocp.state(stages.z.shape[1]),
        ocp.control(max(len(case.u_bounds), 1)),
        ocp.parameter(2, grid="control"),
    )
    used = len(case.u_bounds)  # rockit needs a control, even where the case has none
    ocp.set_value(clock, stages.clock)
    ocp.set_next(z, stages.advance(z, u[:used], clock))
    for index, (low, high) in enumerate(stages.first_bounds.tolist()):
        first = ocp.at_t0(z[index])
        ocp.subject_to(first == low if low == high else low <= (first <= high))
    low, high = map(ca.DM, case.u_bounds.T if used else (-1, 1))
    ocp.subject_to(low <= (u <= high), include_last=False)
    ocp.subject_to(stages.limits(z) <= 0)
    ocp.add_objective(ocp.at_tf(stages.objective(z)))
    ocp.method(MultipleShooting(N=n))

    options = {"print_time": False, "error_on_fail": False, "expand": not case.stay}
    if solver == "fatrop":
        options |= {"structure_detection": "auto", "fatrop": {"print_level": 0, "mu_init": 1e-2}}
    else:
        options |= {"detect_simple_bounds": True, "ipopt": ipopt_options(trail) | {"mu_strategy": "adaptive"}}
    ocp.solver(solver, options)
    if case.stay:  # a long solve must leave its policies on the way, and only this route has a callback
        ocp.callback(lambda _, found: trail.write(found.sample(u, grid="control")[1][:-1]))
        ocp.set_initial(z, stages.z.T)
        ocp.set_initial(u, stages.u.T)
        return ocp.solve_limited().sample(u, grid="control")[1][:-1], ()

    # As a function of its first guess, since `set_initial` takes longer than the solve.
    states, levels = ocp.sample(z, grid="control")[1], ocp.sample(u, grid="control-")[1]
    found = ocp.to_function("solve", [states, levels], [states, levels])(stages.z.T, stages.u.T if used else 0)
    return found[1].full().T[:, :used], stages.constants(found[0][:, 0].full())
