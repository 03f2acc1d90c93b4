"""Solve a nonlinear program with IPOPT: the build inside CasADi, or the user's own through cyipopt.

IPOPT is a primal-dual interior-point method: Wächter and Biegler (2006), Mathematical Programming 106, 25-57.
"""

import contextlib
import io
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from policyopt.errors import PolicyoptError, import_extra
from policyopt.interrupts import interrupt_requested, stop_if_interrupted
from policyopt.optimize.ipopt_options import Options, StatedOption, Value, file_options, stated_options
from policyopt.optimize.local.descent import Termination
from policyopt.problem.arrays import Array
from policyopt.problem.definition import SolverSettings

QUIET: Options = {"print_level": 0, "sb": "yes", "option_file_name": ""}
LIBRARY_OPTIONS = ("hsllib", "pardisolib")  # which other options may need
INVALID_OPTION = -12  # IPOPT's status
_STATUSES = {
    (0, "Solve_Succeeded"): Termination.STATIONARY,
    (1, "Solved_To_Acceptable_Level"): Termination.STATIONARY,
    (2, "Infeasible_Problem_Detected"): Termination.INFEASIBLE,
    (3, "Search_Direction_Becomes_Too_Small"): Termination.STALLED,
    (5, "User_Requested_Stop"): Termination.WORK_LIMIT,
    (6, "Feasible_Point_Found"): Termination.STATIONARY,  # where the constraints leave nothing to choose
    (-1, "Maximum_Iterations_Exceeded"): Termination.ITERATION_LIMIT,
    (-13, "Invalid_Number_Detected"): Termination.NOT_FINITE,
}
"""IPOPT's statuses, by the number that cyipopt gives and the name that CasADi does."""


class _RefusedError(PolicyoptError):
    """IPOPT would not start with these options."""

    def __str__(self) -> str:
        return "IPOPT cannot start with this combination of options; check solver.options and ipopt.opt"


@dataclass(frozen=True, eq=False)
class Task:
    """A nonlinear program: minimise f(x), with x and g(x) between bounds. Derivatives have CasADi's signatures."""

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
    """The point at which IPOPT stopped, with its multipliers."""

    x: Array
    bound_multipliers: Array  # negative on a lower bound
    multipliers: Array
    termination: Termination
    iterations: int


def _never() -> bool:
    return False


def run_ipopt(
    task: Task, options: Mapping[str, Any], settings: SolverSettings, enough: Callable[[], bool] = _never
) -> Solution:
    """Solve a task. IPOPT stops early on Ctrl-C, or once `enough` says so.

    `ipopt.opt` goes over the options given here, and the problem's `solver.options` go over both.
    """
    theirs = _checked(settings.backend, stated_options(settings.options))
    solution = _BACKENDS[settings.backend](
        task, {**QUIET, **options, **theirs}, lambda: enough() or interrupt_requested()
    )
    stop_if_interrupted()
    return solution


def check_backend(settings: SolverSettings) -> None:
    """Find out before long work that the extra is missing, or that IPOPT refuses an option."""
    if settings.backend == "cyipopt":
        _cyipopt()
    _checked(settings.backend, stated_options(settings.options))


def backend_record(settings: SolverSettings) -> dict[str, str | Options]:
    """What a result's `method` says of IPOPT: the backend, and any options that were taken from `ipopt.opt`."""
    taken = {option.name: option.value for option in file_options() if option.name not in settings.options}
    return {"backend": settings.backend, "ipopt_opt": taken} if taken else {"backend": settings.backend}


@lru_cache(maxsize=8)
def _checked(backend: str, stated: tuple[StatedOption, ...]) -> Options:
    """The user's options, in the types that IPOPT wants. Each is first tried on a tiny task."""
    checked: Options = {}
    # Each is tried with those before it, since a linear solver is valid only once its library is named.
    for option in sorted(stated, key=lambda option: option.name not in LIBRARY_OPTIONS):
        typed = _typed_for_cyipopt(option) if backend == "cyipopt" else option.value
        checked[option.name] = typed
        silent = {"print_level": 0} if backend == "cyipopt" else {}  # it prints from C, which cannot be redirected
        try:
            with contextlib.redirect_stdout(io.StringIO()):
                _BACKENDS[backend](_small_task(), QUIET | checked | silent, _never)
        except (_RefusedError, RuntimeError, TypeError, OverflowError):
            raise option.refusal() from None
    return checked


def _typed_for_cyipopt(option: StatedOption) -> Value:
    """An option's value as an int or a float, whichever IPOPT takes: cyipopt goes by the Python type alone."""
    value = option.value
    forms = [value]
    if not isinstance(value, str) and abs(value) < 1e300 and value == int(value):
        forms = [int(value), float(value)]
    task = _small_task()
    program = _cyipopt_problem(task, _Callbacks(task, _never), QUIET)
    program.solve(task.start)  # only a run puts print_level into effect, without which a wrong try is printed
    for form in forms:
        with contextlib.suppress(TypeError, OverflowError, UnicodeError):
            program.add_option(option.name, form)
            return form
    raise option.refusal()


def _small_task() -> Task:
    """A task on which to try options: the least square of a number between -1 and 2."""
    x, weight, multiplier = map(ca.SX.sym, ("x", "weight", "multiplier"))
    none = ca.SX.sym("p", 0)
    bounds = (-np.ones(1), 2 * np.ones(1))
    return Task(
        ca.Function("values", [x], [x**2, x]),
        ca.Function("grad_f", [x, none], [x**2, 2 * x]),
        ca.Function("jac_g", [x, none], [x, 1]),
        ca.Function("hess_lag", [x, none, weight, multiplier], [2 * weight]),
        start=np.ones(1),
        bounds=bounds,
        row_bounds=bounds,
    )


def _with_casadi(task: Task, options: Options, stop: Callable[[], bool]) -> Solution:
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
    stats = solver.stats()
    if stats["return_status"] == "Invalid_Option":
        raise _RefusedError
    point, bound_multipliers, multipliers = (found[name].full().ravel() for name in ("x", "lam_x", "lam_g"))
    return Solution(
        point, bound_multipliers, multipliers, _termination(stats["return_status"]), int(stats.get("iter_count", 0))
    )


def _termination(status: int | str) -> Termination:
    return next((found for names, found in _STATUSES.items() if status in names), Termination.IPOPT_FAILED)


def _cyipopt() -> Any:
    return import_extra("cyipopt", "cyipopt", 'solver.backend = "cyipopt"')


def _cyipopt_problem(task: Task, callbacks: "_Callbacks", options: Options) -> Any:
    program = _cyipopt().Problem(len(task.start), len(task.row_bounds[0]), callbacks, *task.bounds, *task.row_bounds)
    for name, value in options.items():
        program.add_option(name, float(value) if isinstance(value, float) else value)  # it refuses NumPy's floats
    return program


def _with_cyipopt(task: Task, options: Options, stop: Callable[[], bool]) -> Solution:
    callbacks = _Callbacks(task, stop)
    program = _cyipopt_problem(task, callbacks, options)
    warm = {}
    if task.multipliers is not None:
        bound_multipliers, multipliers = task.multipliers
        warm = {
            "lagrange": multipliers,
            "zl": np.maximum(-bound_multipliers, 0),
            "zu": np.maximum(bound_multipliers, 0),
        }
    x, found = program.solve(task.start, **warm)
    if found["status"] == INVALID_OPTION:
        raise _RefusedError
    return Solution(
        x, found["mult_x_U"] - found["mult_x_L"], found["mult_g"], _termination(found["status"]), callbacks.iterations
    )


_BACKENDS = {"casadi": _with_casadi, "cyipopt": _with_cyipopt}


class _Callbacks:
    """A task, under the names that cyipopt calls."""

    def __init__(self, task: Task, stop: Callable[[], bool]) -> None:
        self._task = task
        self._stop = stop
        self.iterations = 0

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
        self._inputs = inputs
        self._outputs = outputs
        self._function = function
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
            self.error = error
            values = [np.nan] * len(results)
        for memory, value in zip(results, values, strict=True):
            if memory is not None:
                np.frombuffer(memory)[:] = value
        return 0
