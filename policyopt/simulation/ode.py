"""Follow a problem's differential equations with SciPy, restarting at every knot of the policy."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np
from scipy.integrate import LSODA, OdeSolution

from policyopt.errors import SimulationError
from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.graph import Graph, column
from policyopt.problem.policy import Policy

RELATIVE_TOLERANCE = 1e-10
# As shares of the population. Infections can fall far below one person and still grow back.
INFECTED_TOLERANCE = 1e-60
OTHER_TOLERANCE = 1e-16
MAX_STEPS_BETWEEN_KNOTS = 500_000


@dataclass(frozen=True)
class Path:
    """A solution that can be read at any time: the states, followed by the running integrals."""

    at: Any  # times -> a column of values for each
    steps: Array
    states: int

    def state(self, times: Array) -> Array:
        return np.asarray(self.at(times)[: self.states])

    def integrals(self, times: Array) -> Array:
        return np.asarray(self.at(times)[self.states :])


class Equations:
    """The right-hand side, with a running integral of each of the given integrands."""

    def __init__(self, graph: Graph, integrands: Sequence[Symbolic], names: Sequence[str]) -> None:
        self.graph = graph
        self.names = [move.key for move in graph.transitions] + list(names)
        states, flows = graph.states, len(graph.transitions)
        self._terms = graph.at_moment([*(move.total for move in graph.transitions), *integrands])
        y = ca.SX.sym("y", states.size + len(integrands))
        time, begin = ca.SX.sym("t"), ca.SX.sym("begin")
        level, slope = (ca.SX.sym(name, graph.controls.numel()) for name in ("level", "slope"))
        signals = ca.mtimes(ca.sparsify(ca.DM(states.readout)), y[: states.size])
        terms = self._terms(signals, level + slope * (time - begin), time, 0)
        change = ca.mtimes(ca.sparsify(ca.DM(states.stoichiometry(graph.transitions))), terms[:flows, :])
        function = ca.Function("rhs", [time, y, ca.vertcat(begin, level, slope)], [column([change, terms[flows:, :]])])

        # CasADi's buffers spare a conversion that would cost more than the arithmetic.
        self._buffer, self._evaluate = function.buffer()
        self._time, self._y, self._piece = (np.zeros(function.nnz_in(index)) for index in range(3))
        self._change = np.zeros(y.numel())
        for index, array in enumerate((self._time, self._y, self._piece)):
            self._buffer.set_arg(index, array.data)
        self._buffer.set_res(0, self._change.data)

        people = graph.start[states.population].sum()
        self._tolerance = np.full(y.numel(), OTHER_TOLERANCE * people)
        self._tolerance[states.size :] = OTHER_TOLERANCE * min(people, 1.0) * 1e4
        self._tolerance[list(states.infected_states() or range(states.size))] = INFECTED_TOLERANCE * people

    def follow(self, policy: Policy, begin: float, end: float, state: Array, breaks: Sequence[float] = ()) -> Path:
        """An adaptive step would stride over a short measure, so each straight piece gets a fresh integrator."""
        knots = np.unique([begin, end, *(time for time in (*policy.times, *breaks) if begin < time < end)])
        y = np.concatenate([state, np.zeros(len(self._y) - len(state))])
        times, pieces = [begin], []
        for start, stop in pairwise(knots):
            if stop - start < 1e-11 * max(abs(stop), 1.0):  # two knots that differ by rounding alone
                continue
            first, last = policy.at(start)[0], policy.at(stop, "left")[0]
            self._piece[:] = [start, *first, *((last - first) / (stop - start))]
            first_step = (stop - start) * 1e-6
            solver = LSODA(self._rhs, start, y, stop, first_step, rtol=RELATIVE_TOLERANCE, atol=self._tolerance)
            for _ in range(MAX_STEPS_BETWEEN_KNOTS):
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # a failure is raised below, in the user's terms
                    solver.step()
                if solver.status == "failed" or solver.t <= times[-1]:
                    break
                times.append(solver.t)
                pieces.append(solver.dense_output())
                if solver.status == "finished":
                    break
            if solver.status != "finished":
                raise SimulationError(
                    f"the simulator cannot get past time {solver.t:.6g}: a rate there is too fast or has no limit"
                )
            y = solver.y
        return Path(OdeSolution(times, pieces), np.array(times), len(state))

    def _rhs(self, time: float, y: Array) -> Array:
        self._time[0], self._y[:] = time, y
        self._evaluate()
        if not np.isfinite(self._change.sum()):
            raise SimulationError(self._not_a_number(time, y))
        return self._change.copy()

    def _not_a_number(self, time: float, y: Array) -> str:
        states, count = self.graph.states, self.graph.controls.numel()
        controls = self._piece[1 : 1 + count] + self._piece[1 + count :] * (time - self._piece[0])
        terms = self._terms(states.readout @ y[: states.size], controls, time, 0).full().ravel()
        culprit = next((name for name, term in zip(self.names, terms, strict=True) if not np.isfinite(term)), "a flow")
        return f"{culprit} is not a finite number at time {time:.6g}"
