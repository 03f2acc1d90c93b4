"""Constants of the expression language, as symbols among the problem's parameters."""

import casadi as ca
import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.axes import Axes, is_matrix
from policyopt.problem.expressions.values import Kind, Value
from policyopt.problem.parameters import Parameters, spectral_radius
from policyopt.problem.symbolic import sparse_constant

STRUCTURAL_NUMBERS = (0.0, 1.0)
"""These stay in the graph as they are. They give a list or a matrix its pattern, and cost no arithmetic."""


def given(parameters: Parameters, numbers: float | Array, axes: Axes = ()) -> Value:
    """A constant whose numbers are inputs of the graph."""
    known = sparse_constant(np.asarray(numbers)) if is_matrix(axes) else ca.DM(numbers)
    cells = np.array(known.nonzeros())
    others = np.flatnonzero(~np.isin(cells, STRUCTURAL_NUMBERS))
    sx = ca.SX(known)
    if len(others):
        sx.nz[others.tolist()] = parameters.add(cells[others])[0]
    return Value(sx, Kind.CONSTANT, axes, known)


def named(parameters: Parameters, name: str, formula: Value) -> Value:
    """A constant parameter as symbols of its own, which follow its formula unless they are given other values."""
    symbols, places = parameters.add(formula.numbers().ravel(), name)
    parameters.derive("formula", places, formula.sx)
    return Value(symbols, Kind.CONSTANT, formula.axes, formula.known)


def worked_out(parameters: Parameters, sx: Symbolic, axes: Axes) -> Value:
    """The constant that an expression in the parameters alone stands for."""
    return Value(sx, Kind.CONSTANT, axes, parameters.evaluate(sx))


def radius(parameters: Parameters, matrix: Value, key: str) -> Value:
    """The spectral radius of a constant matrix."""
    if len(matrix.axes) > 2:
        raise InputError("spectral_radius() needs a matrix with no other axis; select one label, as in M['North']", key)
    if matrix.kind != Kind.CONSTANT or (matrix.axes and not matrix.is_matrix):
        raise InputError("spectral_radius() needs a matrix that does not change; initial() gives its first value", key)
    value = spectral_radius(matrix.numbers())
    symbol, places = parameters.add(np.array([value]))
    parameters.derive("radius", places, matrix.sx)
    return Value(symbol, Kind.CONSTANT, (), ca.DM(value))
