"""Multiple shooting in CasADi, solved by FATROP with exact Hessians."""

import casadi as ca
import numpy as np

from rivals.stages import Stages


class Tap(ca.Callback):
    """A term of 0 in the objective that writes down the policy, since FATROP has no callback and no time limit."""

    def __init__(self, shape, trail):
        super().__init__()
        self.shape = shape
        self.trail = trail
        self.construct("tap", {"enable_fd": True, "is_diff_in": [False], "is_diff_out": [False]})

    def get_sparsity_in(self, _):
        return ca.Sparsity.dense(*self.shape)

    def eval(self, arguments):
        if self.trail.due():
            self.trail.write(arguments[0].full().T)
        return [0]


def solve(case, n, trail):
    stages = Stages(case, n)
    states, controls, limits = stages.z.shape[1], len(case.u_bounds), stages.limits.numel_out(0)

    # FATROP wants the variables and the constraints stage by stage. The last stage has a state and limits alone.
    w = ca.MX.sym("w", n * (states + controls) + states)
    z, u = ca.vertsplit(ca.reshape(w[:-states], -1, n), [0, states, states + controls])
    last = w[-states:]
    gaps = ca.horzcat(z[:, 1:], last) - stages.advance.map(n)(z, u, stages.clock)
    g = ca.vertcat(ca.vec(ca.vertcat(gaps, stages.limits.map(n)(z))), stages.limits(last))
    equality = ([True] * states + [False] * limits) * n + [False] * limits

    free = np.tile([-np.inf, np.inf], (states, 1))
    bounds = np.vstack([stages.first_bounds, *[case.u_bounds, free] * n])
    guess = np.append(np.column_stack([stages.z[:-1], stages.u]), stages.z[-1])
    objective = stages.objective(last)
    if case.stay:
        tap = Tap(u.shape, trail)
        objective += tap(u)
    options = {
        "structure_detection": "manual",
        "N": n,
        "nx": [states] * (n + 1),
        "nu": [controls] * n + [0],
        "ng": [limits] * (n + 1),
        "equality": equality,
        "print_time": False,
        "fatrop": {"print_level": 0, "mu_init": 1e-2},
    }
    solver = ca.nlpsol("solver", "fatrop", {"x": w, "f": objective, "g": g}, options)
    found = solver(x0=guess, lbx=bounds[:, 0], ubx=bounds[:, 1], lbg=np.where(equality, 0, -np.inf), ubg=0)["x"].full()
    return found[:-states].reshape(n, -1)[:, states:], stages.constants(found[-states:])
