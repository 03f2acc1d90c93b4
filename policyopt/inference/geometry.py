"""The coordinates in which the chains move: an affine coupling layer (Dinh and others 2017), and a dense metric.

The data confine the drift to a narrow ridge. Its position depends on the constant parameters, and its width on any
learned spread. The layer shifts and scales the drift's steps by functions of the constants, to straighten the ridge.
Both parts are fitted to draws and their gradients by least Fisher divergence, as nutpie does (Seyboldt, Carlson and
Carpenter). For a normal distribution that is exact, however few the draws. A poor fit costs time, and causes no bias.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from policyopt.problem.arrays import Array, Flags

KNOTS = np.array([-1.5, 0.0, 1.5])  # of the hinge functions of each constant, in its standard deviations
HINGE_SMOOTHING = 1.0  # in the same unit
LOCATION_PENALTY, SCALE_PENALTY = 0.01, 10.0  # ridge penalties on the weights, as numbers of draws
ROUNDS = 4  # of fitting the locations and the scales in turn


@dataclass(frozen=True, eq=False)
class Placed:
    """The chains' positions, the points that the coupling layer maps them to, and the terms for the chain rule."""

    positions: Array
    points: Array
    feature_derivatives: Array
    log_scales: Array


@dataclass(frozen=True, eq=False)
class Coupling:
    """A map from positions to points. It keeps the constants, and shifts and scales the steps along some axes."""

    centre: Array  # of the constants
    width: Array  # their standard deviations. Infinite for one that the steps are not to follow
    axes: Array  # orthonormal columns
    weights: Array  # from the features to the location along each axis, and then to each log scale

    @classmethod
    def identity(cls, constants: int, steps: int) -> "Coupling":
        weights = np.zeros((1 + constants * (1 + len(KNOTS)), 2 * steps))
        return cls(np.zeros(constants), np.ones(constants), np.eye(steps), weights)

    def features(self, rows: Array) -> tuple[Array, Array]:
        """The features (1, each constant, and its smoothed hinges), and their derivatives in each constant."""
        own = ((rows[:, : len(self.centre)] - self.centre) / self.width)[:, :, None]
        hinges = np.hypot(own - KNOTS, HINGE_SMOOTHING)
        values = np.concatenate([own, hinges - np.hypot(KNOTS, HINGE_SMOOTHING)], axis=2).reshape(len(rows), -1)
        derivatives = np.concatenate([np.ones_like(own), (own - KNOTS) / hinges], axis=2) / self.width[:, None]
        return np.concatenate([np.ones((len(rows), 1)), values], axis=1), derivatives

    def from_positions(self, positions: Array) -> Placed:
        locations, log_scales, derivatives = self._at(positions)
        points = positions.copy()
        points[:, len(self.centre) :] = (locations + np.exp(log_scales) * self._steps(positions)) @ self.axes.T
        return Placed(positions, points, derivatives, log_scales)

    def from_points(self, points: Array) -> Placed:
        locations, log_scales, derivatives = self._at(points)
        positions = points.copy()
        positions[:, len(self.centre) :] = (self._steps(points) @ self.axes - locations) / np.exp(log_scales)
        return Placed(positions, points, derivatives, log_scales)

    def pulled_back(self, placed: Placed, gradients: Array) -> Array:
        """The gradient of the positions' log density, which has the log scales added, from that of the points'."""
        on_locations = self._steps(gradients) @ self.axes
        on_steps = on_locations * np.exp(placed.log_scales)
        on_both = np.concatenate([on_locations, on_steps * self._steps(placed.positions) + 1], axis=1)
        on_features = (on_both @ self.weights[1:].T).reshape(placed.feature_derivatives.shape)
        on_constants = gradients[:, : len(self.centre)] + np.einsum(
            "pck,pck->pc", on_features, placed.feature_derivatives
        )
        return np.concatenate([on_constants, on_steps], axis=1)

    def _steps(self, rows: Array) -> Array:
        return rows[:, len(self.centre) :]

    def _at(self, rows: Array) -> tuple[Array, Array, Array]:
        features, derivatives = self.features(rows)
        both = features @ self.weights
        return both[:, : len(self.axes)], both[:, len(self.axes) :], derivatives


@dataclass(frozen=True, eq=False)
class Geometry:
    """A coupling layer and a metric. Each factor times its transpose is a covariance."""

    coupling: Coupling
    factor: Array  # of the positions
    conditional: Array  # of the steps, given the constants

    @classmethod
    def of(cls, factor: Array, constants: int) -> "Geometry":
        """The geometry of a normal distribution whose covariance has this factor."""
        free = factor[constants:] - factor[constants:] @ np.linalg.pinv(factor[:constants]) @ factor[:constants]
        return cls(Coupling.identity(constants, len(free)), factor, _power(free @ free.T, 0.5))

    def fitted(self, points: Array, gradients: Array, stepped: Flags) -> "Geometry":
        """The geometry fitted to these draws, and shrunk towards this one. The `stepped` coordinates stay fixed."""
        constants = len(self.coupling.centre)
        coupling, conditional, factor = self.coupling, self.conditional, self.factor
        if len(conditional):
            width = np.where(stepped, np.inf, points.std(axis=0) + 1e-12)[:constants]
            coupling = replace(coupling, centre=points[:, :constants].mean(axis=0), width=width)
            features = coupling.features(points)[0]
            steps, on_steps = points[:, constants:], gradients[:, constants:]
            left = (rows - features @ np.linalg.lstsq(features, rows)[0] for rows in (steps, on_steps))
            conditional = _balanced(conditional, *left)
            axes, scales, _ = np.linalg.svd(conditional)
            coupling = replace(coupling, axes=axes, weights=_weights(features, steps @ axes, on_steps @ axes, scales))
            of_constants = _power(factor[:constants] @ factor[:constants].T, 0.5) * ~stepped[:constants, None]
            factor = block_diag(of_constants, np.eye(len(axes)))
        placed = coupling.from_points(points)
        factor = _balanced(factor, placed.positions * ~stepped, coupling.pulled_back(placed, gradients))
        return Geometry(coupling, factor, conditional)


def _balanced(factor: Array, draws: Array, gradients: Array) -> Array:
    """A factor of the geometric mean of the draws' covariance and the inverse of their gradients'."""
    size = len(factor)
    draws = draws @ np.linalg.pinv(factor, rcond=1e-12).T
    gradients = gradients @ factor
    lengths = np.linalg.norm(gradients, axis=1, keepdims=True) + 1e-300
    gradients *= np.minimum(1, 4 * np.median(lengths) / lengths)  # so that a few large ones do not dominate
    weight = 10 + size / 2  # of the factor so far, in draws
    spread, steepness = (
        (rows.T @ rows + weight * np.eye(size)) / (len(rows) + weight)
        for rows in (draws - draws.mean(axis=0), gradients - gradients.mean(axis=0))
    )
    root = _power(steepness, 0.5)
    return np.asarray(factor @ np.linalg.solve(root, _power(root @ spread @ root, 0.25)))


def _weights(features: Array, draws: Array, gradients: Array, scales: Array) -> Array:
    """The weights that minimise the sum of ((draw - location) / scale + scale * gradient) squared, on each axis."""
    draws, gradients = draws / scales, gradients * scales
    penalised = np.diag(np.arange(features.shape[1]) > 0) + 1e-9 * np.eye(features.shape[1])

    def solved(weights: Array, penalty: float, right: Array) -> Array:
        normal = (features.T * weights.T[:, None]) @ features + penalty * penalised
        return np.asarray(np.linalg.solve(normal, right.T[:, :, None])[:, :, 0].T)

    for_scales = np.zeros((features.shape[1], len(scales)))
    for _ in range(ROUNDS):
        variances = np.exp(2 * features @ for_scales)
        for_locations = solved(1 / variances, LOCATION_PENALTY, features.T @ (draws / variances + gradients))
        spread, steepness = (draws - features @ for_locations) ** 2 / variances, gradients**2 * variances
        gradient = features.T @ (steepness - spread) + SCALE_PENALTY * penalised @ for_scales
        for_scales -= solved(2 * (steepness + spread), SCALE_PENALTY, gradient)  # Newton's method
    for_scales[0] += np.log(scales)
    return np.hstack([for_locations * scales, for_scales])


def _power(matrix: Array, power: float) -> Array:
    roots, axes = np.linalg.eigh(matrix)
    return np.asarray(axes * np.maximum(roots, 1e-300) ** power @ axes.T)
