"""The parts of the sampler: gradients against differences, and a long series against its normal posterior."""

import math

import numpy as np
import pytest
from foretelling import (
    DRIFT,
    INTERVAL,
    SIR,
    STEADY,
    WALK,
    assert_near,
    forecast,
    grid_interval,
    quantiles,
    walk_covariance,
    walk_posterior,
    written,
)
from scipy import stats

from policyopt.inference import sampler
from policyopt.inference.density import PosteriorDensity
from policyopt.inference.geometry import Coupling, Geometry


def assert_gradient_is_right(function, gradient, points, random):
    direction = random.normal(size=points.shape)
    difference = (function(points + 1e-6 * direction) - function(points - 1e-6 * direction)) / 2e-6
    assert (gradient * direction).sum(axis=1) == pytest.approx(difference, rel=1e-4)


class Made(Exception):
    """Carries the first posterior out of a forecast."""


def posterior_of(problem, today, monkeypatch):
    def stop(posterior, *_):
        raise Made(posterior)

    with monkeypatch.context() as patched, pytest.raises(Made) as made:
        patched.setattr(PosteriorDensity, "log_likelihood", stop)
        forecast(problem, today)
    return made.value.args[0]


@pytest.mark.parametrize(
    "series",
    [
        {"weekday": True, "complete": [0.5]},
        {"likelihood": "poisson", "expression": "0.5 * first * outflow(S) / 100"},
        {"likelihood": "lognormal", "summed": None, "expression": "I / 10"},
        {"likelihood": "least_squares", "summed": None, "cumulative": True, "expression": "R / 10"},
    ],
)
def test_the_posterior_s_gradient_is_that_of_its_density(series, monkeypatch):
    drift = {"sd": "step", "every": 3.5, "reverts": 9}
    uncertainty = {"R0": {"gamma": [30, 0.05], "drift": drift}, "step": {"uniform": [0.05, 0.2]}}
    uncertainty |= {"first": {"triangular": [50, 100, 200]}, "gamma": {"beta": [20, 80], "drift": DRIFT}}
    parameters = {"R0": 1.5, "step": 0.1, "first": 100, "gamma": 0.2, "beta": "R0 * gamma"}
    flows = [{"from": "S", "to": "I", "rate": "(1 - u) * beta * I / N"}, {"from": "I", "to": "R", "rate": "gamma"}]
    model = {"compartments": {"S": "1e5 - first", "I": "first", "R": 0}, "flows": flows}
    problem = written(SIR, np.arange(15, 45, 2), series, parameters=parameters, uncertainty=uncertainty, model=model)
    posterior, random = posterior_of(problem, 15, monkeypatch), np.random.default_rng(0)
    points = random.normal(0, 0.5, (5, posterior.size))
    densities, gradient = posterior(points)
    assert densities == pytest.approx(posterior.log_density(points))
    assert_gradient_is_right(posterior.log_density, gradient, points, random)


def test_a_coupling_layer_is_undone_and_carries_a_gradient_with_its_jacobian():
    random = np.random.default_rng(0)
    axes = np.linalg.qr(random.normal(size=(3, 3)))[0]
    coupling = Coupling(np.array([0.3, -1]), np.array([0.5, 2]), axes, random.normal(0, 0.2, (9, 6)))
    positions = random.normal(size=(4, 5))

    def density(positions):
        jacobians = [
            (coupling.from_positions(positions + 1e-3 * way).points for way in (one, -one)) for one in np.eye(5)
        ]
        jacobians = np.stack([(high - low) / 2e-3 for high, low in jacobians], axis=2)
        return np.linalg.slogdet(jacobians)[1] - (coupling.from_positions(positions).points ** 2).sum(axis=1) / 2

    placed = coupling.from_positions(positions)
    assert coupling.from_points(placed.points).positions == pytest.approx(positions)
    assert_gradient_is_right(density, coupling.pulled_back(placed, -placed.points), positions, random)


def test_the_metric_of_a_normal_distribution_is_its_covariance():
    random = np.random.default_rng(0)
    factor = np.array([[1.0, 0, 0], [0.9, 0.1, 0], [-3, 0.2, 0.01]])
    covariance, geometry = factor @ factor.T, Geometry.of(np.eye(3), 3)
    points = random.normal(size=(200, 3)) @ factor.T
    for _ in range(5):
        geometry = geometry.fitted(points, -np.linalg.solve(covariance, points.T).T, np.zeros(3, dtype=bool))
    assert np.linalg.svd(np.linalg.solve(factor, geometry.factor))[1] == pytest.approx(1, abs=0.05)


def test_a_year_of_rows_and_180_steps_of_drift_still_have_their_normal_posterior():
    covariance = walk_covariance(range(1, 361)) + 0.09 * np.eye(360)
    seen = np.linalg.cholesky(covariance) @ np.random.default_rng(0).normal(size=360)
    result = forecast(written(WALK, seen, horizon=360), 360, ahead=6)
    mean, variance, _ = walk_posterior(366, seen=seen)
    assert_near(quantiles(result, "y", 366), stats.norm(mean, math.sqrt(variance)).ppf(INTERVAL), 0.04)


@pytest.mark.parametrize("seed", range(3))
def test_the_independence_sampler_follows_a_curved_ridge_without_gradients(seed, monkeypatch):
    model = {"compartments": {"C": 1}, "flows": [{"to": "C", "total": "a + b"}]}  # the rows tell only the sum
    uncertainty = {"a": {"lognormal": [10, 0.4]}, "b": {"lognormal": [10, 0.4]}}
    problem = written(STEADY, [25] * 20, parameters={"a": 10, "b": 10}, uncertainty=uncertainty, model=model)
    posterior = posterior_of(problem, 20, monkeypatch)
    monkeypatch.delattr(PosteriorDensity, "__call__")
    random = np.random.default_rng(seed)
    aims = sampler.Aims(effective=800, r_hat=1.02, evaluations=0, iterations=256, tries_independence=True)
    points, convergence = sampler.sample(posterior, random.normal(size=(3200, 2)), aims, random, print)
    grid = np.linspace(-5, 5, 801)
    rate = np.add.outer(10 * np.exp(0.4 * grid), 10 * np.exp(0.4 * grid))
    density = stats.poisson.pmf(500, 20 * rate) * np.outer(stats.norm.pdf(grid), stats.norm.pdf(grid))
    assert convergence.meets(aims)
    assert_near(np.quantile(points[:, 0], INTERVAL), grid_interval(grid, density.sum(axis=1)), 0.06)
