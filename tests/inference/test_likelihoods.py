"""Each likelihood agrees with `scipy.stats`, for several particles at once."""

import numpy as np
import pytest
from scipy import stats

from policyopt.inference.likelihoods import Binomial, NegativeBinomial, Normal, Poisson
from policyopt.studies.fitting.series import Series

COUNTS = np.array([0.0, 3.0, 17.0, 240.0])
MEANS = np.array([[0.4, 5.0, 17.0, 200.0], [2.0, 1.5, 30.0, 260.0], [1.0, 3.5, 9.0, 231.0]])
SPREADS = np.array([[6.0], [11.0], [40.0]])  # one for each particle
TRIALS = np.array([8.0, 20.0, 50.0, 1000.0])
LAWS = {
    "normal": (Normal(SPREADS), lambda means: stats.norm(means, SPREADS), 1),
    "poisson": (Poisson(), stats.poisson, 1),
    "negative binomial": (NegativeBinomial(SPREADS), lambda m: stats.nbinom(SPREADS, SPREADS / (SPREADS + m)), 1),
    "binomial": (Binomial(TRIALS), lambda means: stats.binom(TRIALS, means / TRIALS), TRIALS),
}
each_law = pytest.mark.parametrize(("likelihood", "law", "unit"), LAWS.values(), ids=LAWS)


def log_density(law):
    return law.logpmf(COUNTS) if hasattr(law.dist, "pmf") else law.logpdf(COUNTS)


@each_law
def test_the_log_likelihood_variance_and_quantiles_are_those_of_scipy(likelihood, law, unit):
    assert likelihood.log_likelihood(COUNTS / unit, MEANS / unit) == pytest.approx(log_density(law(MEANS)))
    assert likelihood.variance(MEANS / unit) * unit**2 == pytest.approx(law(MEANS).var())
    levels = np.array([0.9, 0.05, 0.5, 0.975])
    assert likelihood.quantiles(levels, MEANS / unit) * unit == pytest.approx(law(MEANS).ppf(levels))


@each_law
def test_the_kernel_gives_the_ratio_of_two_likelihoods(likelihood, law, unit):
    first, second = (likelihood.log_kernel(COUNTS / unit, means / unit) for means in (MEANS, 1.3 * MEANS))
    assert first - second == pytest.approx(log_density(law(MEANS)) - log_density(law(1.3 * MEANS)))


@each_law
def test_a_quantile_residual_is_the_normal_score_of_the_middle_of_its_step(likelihood, law, unit):
    middle = (law(MEANS).cdf(COUNTS - 1e-9) + law(MEANS).cdf(COUNTS)) / 2
    residuals = likelihood.quantile_residuals(COUNTS / unit, MEANS / unit)
    assert stats.norm.cdf(residuals) == pytest.approx(middle)


@each_law
def test_deviance_residuals_square_to_the_deviance_and_have_exact_derivatives(likelihood, law, unit):
    def at(means):
        return likelihood.deviance_residuals(COUNTS / unit, means / unit, (np.ones_like(means) / unit)[..., None])

    residuals, jacobian = at(MEANS)
    deviance = 2 * (log_density(law(COUNTS)) - log_density(law(MEANS)))
    assert residuals * np.abs(residuals) == pytest.approx(np.sign(MEANS - COUNTS) * deviance, abs=1e-9)
    assert jacobian[..., 0] == pytest.approx((at(MEANS + 1e-4)[0] - at(MEANS - 1e-4)[0]) / 2e-4, rel=1e-4)


@each_law
def test_a_mean_below_zero_is_unlikely_but_not_impossible(likelihood, law, unit):
    assert np.isfinite(likelihood.log_likelihood(COUNTS / unit, -MEANS / unit)).all()


def test_a_row_over_a_period_is_the_increase_of_the_curve():
    ends, starts = np.array([2.0, 5.0, 9.0]), np.array([0.0, 2.0, 7.0])
    series = Series("x", ends, ends, "poisson", False, False, 0, period_starts=starts)
    assert series.observe(series.sample_times**2).tolist() == [4, 21, 32]
