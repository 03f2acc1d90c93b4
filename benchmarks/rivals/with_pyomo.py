"""Pyomo.DAE with three Radau points a step, solved by POUNCE, the port of IPOPT that installs from a wheel."""

from functools import cache

import numpy as np
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401 (it registers the solver)
from pyomo import dae


def solve(case, n, trail):
    u0, v0, x0, scale = case.guess(n, 3)
    m, states, phases = pyo.ConcreteModel(), range(len(scale)), case.phases(n)
    m.t = dae.ContinuousSet(bounds=(0, case.horizon))
    m.z = pyo.Var(states, m.t, bounds=(0, None))
    m.dz = dae.DerivativeVar(m.z, wrt=m.t)
    m.u = pyo.Var(range(n), range(u0.shape[1]), bounds=lambda _, k, j: tuple(case.u_bounds[j]))
    m.v = pyo.Var(range(len(v0)), bounds=lambda _, j: tuple(case.v_bounds[j]), initialize=dict(enumerate(v0)))
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=n, ncp=3, scheme="LAGRANGE-RADAU")
    m.u.set_values({index: float(value) for index, value in np.ndenumerate(u0)})
    times, v = list(m.t), list(m.v.values())
    for (k, i), value in np.ndenumerate(x0 / scale):
        m.z[i, times[k]] = float(value)
    m.z[:, 0].fix()

    @cache
    def x(k):
        return np.array([m.z[i, times[k]] * float(scale[i]) for i in states], dtype=object)

    m.rules = pyo.ConstraintList()
    for k in range(1, len(times)):
        step = (k - 1) // 3
        u = np.array([1 * m.u[step, j] for j in range(u0.shape[1])], dtype=object)
        rates = case.rates(times[k], x(k), u, v, float(phases[step]), np.frompyfunc(pyo.exp, 1, 1))
        for i in states:
            m.rules.add(m.dz[i, times[k]] == rates[i] / float(scale[i]))
        for limit in case.limits(x(k), v):
            m.rules.add(limit <= 0)
    m.objective = pyo.Objective(expr=case.objective(x(len(times) - 1), v))
    pyo.SolverFactory("pounce").solve(m, options={"max_wall_time": max(trail.seconds_left(), 1e-3)})
    return np.reshape([level.value for level in m.u.values()], u0.shape), np.array([one.value for one in v])
