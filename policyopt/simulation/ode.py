"""The simulator's integration: SciPy's LSODA (Petzold 1983), restarted wherever an input or the equations turn."""

import math
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import pairwise

import casadi as ca
import numpy as np
from scipy.integrate import LSODA

from policyopt.errors import SimulationError
from policyopt.memory import check_memory
from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.controls.policy import Policy
from policyopt.problem.dynamics.events import happening_at, jump
from policyopt.problem.dynamics.next_generation import next_generation_of
from policyopt.problem.expressions.replay import entries
from policyopt.problem.graph import Graph
from policyopt.problem.symbolic import Buffered, column, sparse_constant
from policyopt.simulation.path import DenseOutput, Jump, Path, Piece

RELATIVE_TOLERANCE = 1e-10
OTHER_TOLERANCE = 1e-16  # as a share of the population
# Infections can fall far below one person and still grow back. So their tolerance is a share of their own number, and
# is reset whenever that falls by `RESET_FALL`. A fixed, tiny tolerance would chase rounding errors in an empty state.
INFECTED_TOLERANCE = 1e-21
RESET_FALL = 1e-9
EXTINCT = 1e-240  # the share of the population below which floating point can follow them no further
MAX_STEPS_BETWEEN_KNOTS = 500_000
# A dense Jacobian takes one evaluation for each state. A diagonal one is as accurate, but needs shorter steps where the
# equations are stiff. So with many states the diagonal one is tried first.
MANY_STATES = 150
MAX_STATES_FOR_DENSE = 20_000  # states, whose dense Jacobian takes 3.2 GB
DIAGONAL_BUDGET = 4  # the diagonal one is given up once it has cost as much as this many dense ones
MIN_STEPS_IF_TIMED = 200  # the fewest steps of a run whose equations depend on `t`

RightHandSide = Callable[[float, Array], Array]


@dataclass(frozen=True, eq=False)
class Accuracy:
    """The tolerances and step limits for one stretch of integration."""

    rtol: float
    atol: Array | float
    longest_step: float
    first_share: float = 1e-6  # of the stretch, for the first step
    stops_early: Callable[[Array], bool] | None = None  # is asked after each step whether to end the stretch


def extend(curve: DenseOutput, rhs: RightHandSide, y: Array, stop: float, accuracy: Accuracy) -> Array:
    """Integrate from the value y at a curve's end to `stop`, with a fresh integrator, and return the value there."""
    if len(y) > MANY_STATES:
        evaluations = DIAGONAL_BUDGET * len(y) if len(y) <= MAX_STATES_FOR_DENSE else math.inf
        y, is_over = _integrate(curve, rhs, y, stop, accuracy, evaluations)
        if is_over:
            return y
    return _integrate(curve, rhs, y, stop, accuracy, None)[0]


def _integrate(
    curve: DenseOutput, rhs: RightHandSide, y: Array, stop: float, accuracy: Accuracy, budget: float | None
) -> tuple[Array, bool]:
    """The value reached, and whether the stretch is over. With a `budget` of evaluations, the Jacobian is diagonal."""
    start = curve.steps[-1]
    if stop - start < 1e-13 * max(abs(stop), 1.0):  # two knots that differ by rounding alone
        return y, True
    first_step = min((stop - start) * accuracy.first_share, accuracy.longest_step)
    options = {"rtol": accuracy.rtol, "atol": accuracy.atol, "max_step": accuracy.longest_step}
    if budget is not None:
        options |= {"lband": 0, "uband": 0}
    # Time counts from the start of this piece, since its first steps may be too short to change a large time.
    solver = LSODA(lambda time, y: rhs(start + time, y), 0.0, y, stop - start, first_step, **options)
    with warnings.catch_warnings(), ExitStack() as stack:
        stack.callback(_release, solver)
        warnings.simplefilter("ignore")  # a failure is raised below, in the user's terms
        for _ in range(MAX_STEPS_BETWEEN_KNOTS):
            solver.step()
            if solver.status == "failed" or solver.t <= solver.t_old:
                break
            if (reached := stop if solver.status == "finished" else start + solver.t) > curve.steps[-1]:
                dense = solver.dense_output()
                curve.add(reached, Piece(start, dense.t, dense.h, dense.yh.T))
            if solver.status == "finished" or (accuracy.stops_early and accuracy.stops_early(solver.y)):
                return np.asarray(solver.y), True
            if budget is not None and solver.nfev > budget:
                return np.asarray(solver.y), False
        raise SimulationError(
            f"the simulator cannot get past time {start + solver.t:.6g}, because a rate there is extremely large or "
            "grows without limit. Look for a division by a value near zero, or for a parameter that is far too large"
        )


def _release(solver: LSODA) -> None:
    """Free LSODA's memory. SciPy 1.17 never frees its workspace, and a reference cycle keeps the curve alive."""
    with suppress(AttributeError, ValueError):
        solver._lsoda_solver._integrator.rwork.resize(0, refcheck=False)
    vars(solver).clear()


class Equations:
    """The right-hand side, with a running integral of each of the given integrands."""

    def __init__(self, graph: Graph, integrands: Sequence[Symbolic], keys: Sequence[str], marks: Array) -> None:
        """The graph must be bound. `marks` are the times at which the equations turn in `t`."""
        self.graph = graph
        self.marks = marks
        states = graph.states
        flows = [move.total for move in graph.transitions]
        self._terms = [*zip((move.key for move in graph.transitions), flows, strict=True)]
        self._terms += zip(keys, integrands, strict=True)
        y = ca.SX.sym("y", states.size + len(integrands))
        lagged = states.lags.symbols
        time, begin = ca.SX.sym("t"), ca.SX.sym("begin")
        level, slope, last = (ca.SX.sym(name, graph.inputs.numel() - lagged.numel()) for name in ("u", "slope", "last"))
        # Rounding must not take a control past its bound, where a power of it may have no value.
        line = ca.fmin(ca.fmax(level + slope * (time - begin), ca.fmin(level, last)), ca.fmax(level, last))
        signals = ca.mtimes(sparse_constant(states.readout), y[: states.size])
        moment = [signals, ca.vertcat(line, lagged), time, 0]
        terms = graph.at_moment([*flows, *integrands])(*moment)
        change = ca.mtimes(sparse_constant(states.stoichiometry(graph.transitions)), terms[: len(flows), :])
        arguments = [time, y, ca.vertcat(begin, level, slope, last), lagged]
        self._change = Buffered(ca.Function("rhs", arguments, [column([change, terms[len(flows) :, :]])]))
        self._moment = ca.Function("moment", arguments, [ca.SX(part) for part in moment])
        happening = ca.SX.sym("happening", len(graph.events))
        jumps = column(jump(states, graph.events, entries(happening)))
        at_jump = ca.Function("at_jump", [*graph.moment, happening], [jumps])
        self._jump = ca.Function("jump", [*arguments, happening], [at_jump(*moment, happening)])
        self._timed = ca.depends_on(column([*flows, *integrands]), graph.time)

        people = graph.start[states.population].sum()
        self._tolerance = np.full(y.numel(), OTHER_TOLERANCE * people)
        self._tolerance[states.size :] = OTHER_TOLERANCE * min(people, 1.0) * 1e4
        self._carriers = next_generation_of(graph).carriers
        self._people = people

    def follow(
        self,
        policy: Policy,
        end: float,
        before: Path | None = None,
        rtol: float = RELATIVE_TOLERANCE,
        resume: Path | None = None,
    ) -> Path:
        """Integrate under a policy to `end`, from the initial condition by default.

        With `before`, a new path starts where that one ends, with its integrals at zero. With `resume`, that path is
        extended. An adaptive step could skip a short measure, so each straight piece gets a fresh integrator.
        """
        graph, lags = self.graph, self.graph.states.lags
        path = resume or Path(graph, policy, before)
        path.drive = graph.driven(policy, end)
        path.marks = self.marks
        begin = path.steps[-1]
        now, state, piece, lagged = self._change.arguments
        knots = np.unique([begin, end, *(time for time in path.breaks() if begin < time < end)])
        y = np.pad(graph.start if before is None else before.now(begin)[: path.states], (0, len(state) - path.states))
        y = path.now(begin) if len(path.steps) > 1 else y
        what = f"a path of {path.states:,} states through {len(knots):,} changes of its controls, tables and events"
        check_memory(2 * len(knots) * len(y), what, "use fewer changes, or fewer labels")
        longest = min(lags.shortest, (end - begin) / MIN_STEPS_IF_TIMED if self._timed else np.inf)
        firsts, lasts = path.drive.at(knots[:-1]), path.drive.at(knots[1:], "left")
        waiting = np.zeros(len(lags), dtype=bool)

        def rhs(time: float, y: Array) -> Array:
            now[0], state[:] = time, y
            if len(lagged):
                lagged[:] = path.lagged(time, waiting, "right" if 2 * time < piece[0] + stop else "left")
            change = self._change()
            if not math.isfinite(np.add.reduce(change)):
                raise not_finite(graph, self._terms, self._moment(*self._change.arguments))
            return change

        def after_events(time: float, y: Array) -> Array:
            if time not in graph.event_times:
                return y
            now[0], state[:] = time, y
            lagged[:] = path.lagged(time, waiting, "right")
            found = (
                self._jump(*self._change.arguments, happening_at(graph.events, np.array([time]), 0.0)).full().ravel()
            )
            if not np.isfinite(found).all():
                amounts = [(event.key, event.amounts) for event in graph.events]
                raise not_finite(graph, amounts, self._moment(*self._change.arguments))
            path.jumps.append(Jump(path.steps[-1], y[: path.states].copy(), found[path.states :]))
            return np.asarray(y + np.pad(found[: path.states], (0, len(y) - path.states)))

        if period := graph.scheme.period:
            days = np.append(np.arange(begin, end - 1e-9, period), end)
            for (start, stop), mean in zip(pairwise(days), path.drive.means(days), strict=True):
                piece[:] = [start, *mean, *0 * mean, *mean]
                waiting[:] = start + period / 2 < graph.initial.time + lags.lengths
                y = after_events(start, y)
                path.add(stop, Piece(start, 0.0, 1.0, np.array([y, rhs(start, y)])))
                y = path.now(stop)
            return path
        for (start, stop), first, last in zip(pairwise(knots), firsts, lasts, strict=True):
            piece[:] = [start, *first, *((last - first) / (stop - start)), *last]
            waiting[:] = (start + stop) / 2 < graph.initial.time + lags.lengths
            y = after_events(start, y)
            while True:
                accuracy = self._accuracy(y, rtol, longest)
                y = extend(path, rhs, y, stop, accuracy)
                if not (accuracy.stops_early and accuracy.stops_early(y)):
                    break
                if np.abs(y[self._carriers]).sum() < EXTINCT * self._people:  # or rounding errors would grow back
                    y[self._carriers] = 0
        return path

    def _accuracy(self, y: Array, rtol: float, longest: float) -> Accuracy:
        carriers = self._carriers
        infected = np.abs(y[carriers]).sum()
        atol = self._tolerance.copy()
        atol[carriers] = max(INFECTED_TOLERANCE * (infected or RESET_FALL * self._people), 1e-290)
        low = RESET_FALL * infected
        # Behind a delay, members are a difference of two counts, and no more exact than the counts are.
        lags = self.graph.states.lags
        atol = np.maximum(atol, (1 if lags.probed_at else 0.01) * rtol * np.abs(y[lags.states]).max(initial=0))
        return Accuracy(rtol, atol, longest, stops_early=lambda y: np.abs(y[carriers]).sum() < low)


def not_finite(graph: Graph, terms: Sequence[tuple[str, Symbolic]], moment: Sequence[Symbolic]) -> SimulationError:
    """The error for the first of these terms that is not finite at a moment. It names the part that is to blame."""
    key = next((key for key, sx in terms if not graph.at_moment([sx])(*moment).is_regular()), "model.flows")
    parts = (name for name, sx in graph.paths.items() if not graph.at_moment([sx])(*moment).is_regular())
    part = next(parts, key)
    return SimulationError(
        f"is not a finite number at time {float(moment[2]):.6g}"
        + (f", and so neither is {key}" if part != key else ""),
        part,
    )
