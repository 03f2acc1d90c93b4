"""The modelled observations for any values of some parameters, from the compiled integrator."""

from collections.abc import Collection

import casadi as ca
import numpy as np

from policyopt.errors import InputError
from policyopt.inference.series import curves_of
from policyopt.integrators.mesh import Mesh, first_step, make_mesh
from policyopt.integrators.rollout import Options
from policyopt.problem.arrays import Array
from policyopt.problem.definition import Definition
from policyopt.problem.dynamics.time_features import timed_parts
from policyopt.problem.parameters import Resolver
from policyopt.problem.symbolic import column
from policyopt.shooting.batch import curves_with_derivatives
from policyopt.shooting.problem import CompiledProblem
from policyopt.studies.fitting.series import Series

DIFFERENCE_STEP = 1e-6  # of finite differences, in the unit box
EXPECTED_HALVINGS = 2  # that a fit will make anyway, so that the first mesh need not resolve a gentle wave in `t`


def mesh_for(problem: Definition, series: list[Series], halvings: int = 0) -> Mesh:
    """A mesh with an edge wherever a series is sampled."""
    times = np.concatenate([one.sample_times for one in series]).tolist()
    return make_mesh(problem, problem.controls.following(problem.controls.fixed()), halvings, times, EXPECTED_HALVINGS)


def moving_pulses(problem: Definition, trials: dict[str, Array]) -> list[str]:
    """The parameters that move a brief pulse off its short steps, at any of the rows of values given for each."""
    step = first_step(problem) / 2**EXPECTED_HALVINGS
    if not len(problem.features.brief_cells(step)):
        return []
    parametric = problem.parametric
    symbols = column([parametric.time, parametric.parameters.symbols])
    parts = timed_parts(parametric.over_time(), symbols)
    timed = parametric.parameters.affecting([one for one in ca.vertsplit(parts) if ca.depends_on(one, parametric.time)])

    def moves(name: str, values: Array) -> bool:
        try:
            return not problem.features.resolves(problem.with_parameters({name: values}).features, step)
        except InputError:
            return True

    return [name for name, rows in trials.items() if name in timed and any(moves(name, row) for row in rows)]


class Predictor:
    """The modelled observations and their Jacobian, as functions of some parameters.

    Most parameters are inputs of the compiled integrator, and have exact derivatives. A structural one, which sets a
    delay, a control's key or the time of a pulse, moves the mesh. The problem is then defined again with its value, on
    the same machine code, and its derivative is a finite difference.
    """

    def __init__(
        self, problem: Definition, names: list[str], series: list[Series], halvings: int, pulses: Collection[str] = ()
    ) -> None:
        """Each of the names must be a plain parameter of the problem, and values are given in their order.

        `pulses` are those of them that move a brief pulse.
        """
        self._series = series
        self._halvings = halvings
        self._sizes = {name: problem.parameters[name].size for name in names}
        self.usual = np.concatenate([problem.parameters[name].ravel() for name in names])
        structural = [name in problem.structural or name in pulses for name in names]
        self._structural = np.repeat(structural, list(self._sizes.values()))
        self._problem = problem if any(structural) else None  # a worker has no need of it otherwise
        self._compiled, self._resolve = self._compile(problem)
        self.mesh = self._compiled.mesh
        self.operations = self._compiled.operations * (1_000 if any(structural) else 1)
        self.precision = 1e-7 if any(structural) else 1e-11

    @property
    def restates(self) -> bool:
        """Whether each set of values needs the problem stated again, which is far slower."""
        return self._problem is not None

    def __call__(self, rows: Array) -> list[Array]:
        """Each series' curve, with a column for each row of values."""
        if self._problem is None:
            values = np.array([self._resolve(row) for row in rows])
            return self._observed(curves_with_derivatives(self._compiled, values, 0 * values)[0].T)
        return self._observed(np.column_stack([self._at(row, np.zeros((len(row), 1)))[0] for row in rows]))

    def with_jacobian(self, values: Array, steps: Array) -> tuple[list[Array], list[Array]]:
        """Each series' curve, and its Jacobian in the first values. Each column is scaled by its entry of `steps`."""
        directions = np.eye(len(values), len(steps)) * steps
        curve, jacobian = self._at(values, directions)
        for place in np.flatnonzero(self._structural[: len(steps)]):
            for way in (DIFFERENCE_STEP, -DIFFERENCE_STEP):  # backwards at the end of its range
                moved = self._at(values + way * directions[:, place], directions[:, :1])[0]
                jacobian[:, place] = (moved - curve) / way
                if np.isfinite(moved).all():
                    break
        return self._observed(curve), self._observed(jacobian)

    def _at(self, values: Array, directions: Array) -> tuple[Array, Array]:
        compiled, resolve = self._compiled, self._resolve
        if self._problem is not None:
            parts = np.split(values, np.cumsum(list(self._sizes.values()))[:-1])
            stated = dict(zip(self._sizes, parts, strict=True))

            try:
                compiled, resolve = self._compile(self._problem.with_parameters(stated))
            except InputError:  # the values do not go together, as when a window would end past the horizon
                count = sum(len(one.sample_times) for one in self._series)
                return np.full(count, np.nan), np.full((count, directions.shape[1]), np.nan)
        opened = resolve(values)
        changes = (resolve.jacobian(opened) @ directions).T
        found, jacobian = curves_with_derivatives(compiled, np.tile(opened, (len(changes), 1)), changes)
        return found[0], jacobian.T

    def _compile(self, problem: Definition) -> tuple[CompiledProblem, Resolver]:
        parameters = problem.parametric.parameters
        resolve = Resolver(parameters, parameters.places_of(self._sizes))
        mesh = mesh_for(problem, self._series, self._halvings)
        graph = problem.differentiable
        controls = problem.controls.following(problem.controls.fixed())
        curves = curves_of(graph, self._series)
        options = Options(opened=resolve.places, tangent=True)
        return CompiledProblem(graph, controls, mesh, options, curves=curves, constrained=False), resolve

    def _observed(self, rows: Array) -> list[Array]:
        parts = np.split(rows, np.cumsum([len(one.sample_times) for one in self._series])[:-1])
        return [one.observe(part) for one, part in zip(self._series, parts, strict=True)]
