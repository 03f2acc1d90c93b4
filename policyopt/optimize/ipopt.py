"""Hand a program to IPOPT: the build inside CasADi, or the user's own through cyipopt."""

import contextlib
import io
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from policyopt.errors import InputError, import_extra
from policyopt.interrupts import interrupt_requested, stop_if_interrupted
from policyopt.problem.arrays import Array
from policyopt.problem.definition import SolverSettings

QUIET = {"print_level": 0, "sb": "yes"}


@dataclass(frozen=True, eq=False)
class Task:
    """Minimise f(x) with x and g(x) between bounds. The derivatives have the signatures that CasADi asks for."""

    values: ca.Function  # x -> f, g
    grad_f: ca.Function  # x, nothing -> f, its gradient
    jac_g: ca.Function  # x, nothing -> g, its Jacobian
    hess_lag: ca.Function  # x, nothing, f's weight, g's weights -> the upper triangle of the Hessian
    start: Array
    bounds: tuple[Array, Array]
    row_bounds: tuple[Array, Array]
    multipliers: tuple[Array, Array] | None = None  # of the bounds and of the rows, for a warm start


@dataclass(frozen=True, eq=False)
class Solution:
    x: Array
    pull: Array  # the bounds' multipliers: negative on a lower bound
    multipliers: Array
    converged: bool
    iterations: int


def run_ipopt(
    task: Task, options: dict[str, Any], settings: SolverSettings, enough: Callable[[], bool] = bool
) -> Solution:
    """The user's options go over ours. IPOPT stops early on Ctrl-C, or once `enough` says so."""
    backend = _with_cyipopt if settings.backend == "cyipopt" else _with_casadi
    solution = backend(task, QUIET | options | settings.options, lambda: enough() or interrupt_requested())
    stop_if_interrupted()
    return solution


def check_backend(settings: SolverSettings) -> None:
    """Find out before long work that the extra is missing, or that IPOPT refuses an option."""
    if settings.backend == "cyipopt":
        import_extra("cyipopt", "cyipopt", 'solver.backend = "cyipopt"')
    x, none, weight, pull = ca.SX.sym("x"), ca.SX.sym("p", 0), ca.SX.sym("weight"), ca.SX.sym("pull")
    task = Task(
        ca.Function("values", [x], [x**2, x]),
        ca.Function("grad_f", [x, none], [x**2, 2 * x]),
        ca.Function("jac_g", [x, none], [x, 1]),
        ca.Function("hess_lag", [x, none, weight, pull], [2 * weight]),
        np.ones(1),
        *[(-np.ones(1), 2 * np.ones(1))] * 2,
    )
    for name, value in settings.options.items():
        alone = SolverSettings(backend=settings.backend, options={name: value})
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                solution = run_ipopt(task, {}, alone)
            taken = solution.converged or solution.iterations > 0 or name.startswith("max_")
        except (RuntimeError, TypeError, OverflowError):
            taken = False
        if not taken:
            raise InputError(
                f"this build of IPOPT has no such option, or it cannot be {value!r}", f"solver.options.{name}"
            )


def _with_casadi(task: Task, options: dict[str, Any], stop: Callable[[], bool]) -> Solution:
    sizes = {"x": len(task.start), "f": 1, "g": len(task.row_bounds[0]), "p": 0}
    shapes = [ca.Sparsity.dense(sizes[name[-1]], 1) for name in ca.nlpsol_out()]
    check = Call("stop", shapes, [ca.Sparsity.dense(1, 1)], lambda *_: [float(stop())])
    x = ca.MX.sym("x", sizes["x"])
    given = {"grad_f": task.grad_f, "jac_g": task.jac_g, "hess_lag": task.hess_lag, "iteration_callback": check}
    quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False, "no_nlp_grad": True}
    program = dict(zip("xfg", (x, *task.values(x)), strict=True))
    solver = ca.nlpsol("policy", "ipopt", program, given | quiet | {"inputs_check": False, "ipopt": options})
    warm = dict(zip(("lam_x0", "lam_g0"), task.multipliers or (), strict=False))
    found = solver(
        x0=task.start, **dict(zip(("lbx", "ubx", "lbg", "ubg"), task.bounds + task.row_bounds, strict=True)), **warm
    )
    if check.error is not None:
        raise check.error
    point, pull, multipliers = (found[name].full().ravel() for name in ("x", "lam_x", "lam_g"))
    return Solution(point, pull, multipliers, bool(solver.stats()["success"]), int(solver.stats().get("iter_count", 0)))


def _with_cyipopt(task: Task, options: dict[str, Any], stop: Callable[[], bool]) -> Solution:
    cyipopt = import_extra("cyipopt", "cyipopt", 'solver.backend = "cyipopt"')
    callbacks = _Callbacks(task, stop)
    program = cyipopt.Problem(len(task.start), len(task.row_bounds[0]), callbacks, *task.bounds, *task.row_bounds)
    for name, value in options.items():
        # cyipopt goes by the Python type, and a whole number may be meant for an option that takes a real one.
        whole = isinstance(value, int) and not name.endswith(("tol", "time", "factor", "push", "frac", "init"))
        program.add_option(name, value if whole or isinstance(value, str) else float(value))
    warm = {}
    if task.multipliers is not None:
        pull, multipliers = task.multipliers
        warm = {"lagrange": multipliers, "zl": np.maximum(-pull, 0), "zu": np.maximum(pull, 0)}
    x, found = program.solve(task.start, **warm)
    return Solution(
        x, found["mult_x_U"] - found["mult_x_L"], found["mult_g"], found["status"] in (0, 1), callbacks.iterations
    )


class _Callbacks:
    """A task, under the names that cyipopt calls."""

    def __init__(self, task: Task, stop: Callable[[], bool]) -> None:
        self._task, self._stop, self.iterations = task, stop, 0

    def objective(self, x: Array) -> float:
        return float(self._task.values(x)[0])

    def constraints(self, x: Array) -> Any:
        return self._task.values(x)[1].full().ravel()

    def gradient(self, x: Array) -> Any:
        return self._task.grad_f(x, [])[1].full().ravel()

    def jacobian(self, x: Array) -> Array:
        return np.array(self._task.jac_g(x, [])[1].nonzeros())

    def jacobianstructure(self) -> Any:
        return np.array(self._task.jac_g.sparsity_out(1).get_triplet(), dtype=int)

    def hessian(self, x: Array, multipliers: Array, weight: float) -> Array:
        return np.array(self._task.hess_lag(x, [], weight, multipliers).nonzeros())

    def hessianstructure(self) -> Any:
        return np.array(self._task.hess_lag.sparsity_out(0).get_triplet()[::-1], dtype=int)

    def intermediate(self, phase: int, iteration: int, *_: float) -> bool:
        self.iterations = iteration
        return not self._stop()


class Call(ca.Callback):  # type: ignore[misc]
    """A NumPy function that CasADi can call. An exception cannot cross IPOPT, so it is kept in `error`."""

    def __init__(self, name: str, inputs: list[Any], outputs: list[Any], function: Callable[..., list[Any]]) -> None:
        super().__init__()
        self._inputs, self._outputs, self._function = inputs, outputs, function
        self.error: BaseException | None = None
        self.construct(name, {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, index: int) -> Any:
        return self._inputs[index]

    def get_sparsity_out(self, index: int) -> Any:
        return self._outputs[index]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        try:
            arrays = [
                np.zeros(shape.nnz()) if memory is None else np.frombuffer(memory).copy()
                for memory, shape in zip(arguments, self._inputs, strict=True)
            ]
            values = self._function(*arrays)
        except BaseException as error:
            self.error, values = error, [np.nan] * len(results)
        for memory, value in zip(results, values, strict=True):
            if memory is not None:
                np.frombuffer(memory)[:] = value
        return 0
