"""A fit warns where its residuals contradict its likelihood, and nowhere else."""

import math

import numpy as np
import pytest
from examples import seir, table
from scipy.signal import lfilter

import policyopt
from policyopt.studies.fitting.diagnostics import residual_warnings
from policyopt.studies.fitting.series import Series

SPREADS = {"least_squares": 1.0, "poisson": math.inf, "negative_binomial": 2.0}


def codes(likelihood, values, curve):
    series = Series("x", np.arange(len(curve)), values.astype(float), likelihood, False, False, 0)
    return [notice.code for notice in residual_warnings(series, curve, SPREADS[likelihood], 0)]


def wave(points, height):
    return height * np.exp(-(np.linspace(-4, 4, points) ** 2))


@pytest.mark.parametrize("points", [12, 40, 300])
@pytest.mark.parametrize("height", [8, 5_000])
def test_independent_noise_gives_a_warning_in_at_most_one_of_400_series(points, height):
    """The curve is near zero for half of the time, and the noise of counts grows with it."""
    curve, random = wave(points, height), np.random.default_rng(0)
    found = []
    for _ in range(100):
        counts = random.poisson(curve)
        found += codes("poisson", counts, curve) + codes("least_squares", counts, curve)
        found += codes("least_squares", random.normal(curve, height / 20), curve)
        found += codes("negative_binomial", random.negative_binomial(2, 2 / (2 + curve)), curve)
    assert found.count("autocorrelated-residuals") + found.count("overdispersion") <= 1


def test_rounding_is_not_taken_for_noise():
    curve = wave(2_000, 20)
    assert codes("least_squares", curve.round(), curve) == codes("poisson", curve.round(), curve) == []


def fitted_to(noisy, likelihood):
    model = seir(horizon=100)
    rows = policyopt.simulate(model).trajectory.iloc[1:]
    model.fit("beta", min=0.3, max=1)
    model.observed("1e4 * I", table(time=rows.time, n=noisy(1e4 * rows.I.to_numpy())), likelihood=likelihood)
    return policyopt.fit(policyopt.load(model, {"fit.bootstrap": 0}), progress=False)


def test_autocorrelated_noise_is_named_with_its_correlation():
    noise = lfilter([1], [1, -0.75], np.random.default_rng(0).normal(0, 30, 100))
    result = fitted_to(lambda curve: curve + noise, "least_squares")
    misses = (result.tables["fit"].observed - result.tables["fit"].fitted).to_numpy()
    (warning,) = result.warnings
    assert warning["code"] == "autocorrelated-residuals" and "too narrow" in warning["message"]
    assert f"autocorrelation of {misses[1:] @ misses[:-1] / (misses @ misses):.2f}" in warning["message"]


def test_overdispersed_counts_are_named_until_the_likelihood_allows_them():
    def noisy(curve):
        return np.random.default_rng(0).negative_binomial(20, 20 / (20 + curve))

    assert [warning["code"] for warning in fitted_to(noisy, "poisson").warnings] == ["overdispersion"]
    assert fitted_to(noisy, "negative_binomial").warnings == []
