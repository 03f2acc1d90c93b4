"""A case's equations in CasADi, and the options that the CasADi peers share."""

import casadi as ca
import numpy as np

COMPILED = {"jit": True, "compiler": "shell", "jit_options": {"compiler": "gcc", "flags": ["-O1", "-march=native"]}}


def symbols(vector):
    """The entries of a CasADi vector, as an array."""
    entries = np.empty(vector.numel(), dtype=object)
    for index in range(len(entries)):
        entries[index] = vector[index]
    return entries


def rates_function(case):
    """The rates of change, from (t, x, u, v, phase)."""
    sizes = {"t": 1, "x": len(case.start), "u": len(case.u_bounds), "v": len(case.v_bounds), "phase": 1}
    t, x, u, v, phase = inputs = [ca.SX.sym(name, size) for name, size in sizes.items()]
    rates = case.rates(t, symbols(x), symbols(u), symbols(v), phase, np.frompyfunc(ca.exp, 1, 1))
    return ca.Function("rates", inputs, [ca.vertcat(*rates)])


def runge_kutta(case, h, options=None):
    """One classical Runge-Kutta step, from (x, t, u, v, phase). What depends on the controls alone is done once."""
    rates = rates_function(case)
    t, x, *held = rates.sx_in()
    k1 = rates(t, x, *held)
    k2 = rates(t + h / 2, x + h / 2 * k1, *held)
    k3 = rates(t + h / 2, x + h / 2 * k2, *held)
    k4 = rates(t + h, x + h * k3, *held)
    return ca.Function("step", [x, t, *held], [ca.cse(x + h / 6 * (k1 + k4 + 2 * (k2 + k3)))], options or {})


def ipopt_options(trail):
    return {"print_level": 0, "sb": "yes", "max_wall_time": max(trail.seconds_left(), 1e-3)}
