"""A case in stages for multiple shooting, in the form that FATROP needs: each stage sees only the one before it."""

import casadi as ca
import numpy as np

from rivals.symbolic import COMPILED, runge_kutta

FLOOR = 1e-7  # under a logarithm, for states that start at 0
DIRECTIONS = 2  # of a compiled derivative. With more, gcc takes longer than they save


class Stages:
    """A stage's state z holds the case's state, the decisions that never change, and the last days of its ledger.

    The infected are held as logarithms, in which an epidemic is nearly linear. A case with a ledger takes compiled
    steps of a day. The others take one step a stage, and are solved sooner than gcc would compile them.
    """

    def __init__(self, case, n):
        self.case = case
        self.steps = case.horizon // n if case.stay else 1
        self.remembered = case.stay + self.steps - 1 if case.stay else 0
        self.clock = np.vstack([np.arange(n) * case.horizon / n, case.phases(n)])  # the time and phase of each stage
        self.u, v, x, _ = case.guess(n, self.steps)
        self._logged = np.isin(np.arange(len(case.start)), case.infected)
        self.advance = self._advance(case.horizon / n / self.steps)

        ledger = np.append(np.zeros(self.remembered), x[:, -1])
        recent = np.array([ledger[day : day + self.remembered] for day in range(0, len(x), self.steps)])
        x = x[:: self.steps]
        self.z = np.column_stack([np.where(self._logged, np.log(x + FLOOR), x), np.tile(v, (n + 1, 1)), recent])
        fixed = np.column_stack([self.z[0], self.z[0]])
        self.first_bounds = np.vstack([fixed[: x.shape[1]], case.v_bounds, fixed[x.shape[1] + len(v) :]])

        z = ca.SX.sym("z", self.z.shape[1])
        x, v, recent = self._parts(z)
        ledger = ca.vertcat(recent, x[-1])
        limits = ledger[case.stay :] - ledger[: -case.stay] - 1 if case.stay else ca.vertcat(*case.limits(x, v))
        self.limits = ca.Function("limits", [z], [limits])
        self.objective = ca.Function("objective", [z], [case.objective(x, v)])

    def constants(self, z):
        """The decisions that never change, from a state."""
        return np.ravel(z)[len(self.case.start) :][: len(self.case.v_bounds)]

    def _parts(self, z):
        sizes = np.cumsum([0, len(self.case.start), len(self.case.v_bounds), self.remembered])
        x, v, recent = ca.vertsplit(z, sizes.tolist())
        x = [ca.exp(one) - FLOOR if log else one for one, log in zip(ca.vertsplit(x), self._logged, strict=True)]
        return ca.vertcat(*x), v, recent

    def _advance(self, h):
        """The next state, from (z, u, clock)."""
        case = self.case
        z = ca.SX.sym("z", len(case.start) + len(case.v_bounds) + self.remembered)
        opened = ca.Function("opened", [z], list(self._parts(z)))
        x = ca.SX.sym("x", len(case.start))
        logs = [ca.log(one + FLOOR) if log else one for one, log in zip(ca.vertsplit(x), self._logged, strict=True)]
        closed = ca.Function("closed", [x], [ca.vertcat(*logs)])

        limited = {"max_num_dir": DIRECTIONS}
        step = runge_kutta(case, h, COMPILED | limited | {"der_options": COMPILED | limited} if case.stay else {})
        kind = ca.MX if case.stay else ca.SX
        z, u, clock = kind.sym("z", z.numel()), kind.sym("u", len(case.u_bounds)), kind.sym("clock", 2)
        x, v, recent = opened(z)
        for index in range(self.steps):
            if case.stay:
                recent = ca.vertcat(recent[1:], x[-1])
            x = step(x, clock[0] + index * h, u, v, clock[1])
        return ca.Function("advance", [z, u, clock], [ca.vertcat(closed(x), v, recent)])
