"""The warnings of a fit: values that the data do not determine, and residuals that contradict the likelihood."""

import math

import numpy as np
from scipy.special import chdtrc

from policyopt.notices import Notice
from policyopt.problem.arrays import Array
from policyopt.studies.fitting.estimator import LocalFit
from policyopt.studies.fitting.series import Series
from policyopt.studies.fitting.unknowns import Unknowns
from policyopt.wording import number

CONFIDENCE_INTERVAL = (0.025, 0.975)
NOISE_FREE = 1e-3  # a relative error so small that it may be the integrator's, and not noise
# A warning needs a fault that is large enough to matter, and also too large to be chance.
LEAST_CORRELATION, LEAST_Z_SCORE = 0.35, 2.8
LEAST_DISPERSION, MOST_P_VALUE = 1.5, 1e-4


def parameter_warnings(unknowns: Unknowns, best: LocalFit, refits: Array) -> list[Notice]:
    """An unknown is undetermined if the others can undo its effect, or if its interval covers most of its range."""
    jacobian = best.jacobian
    undetermined, at_bounds = [], []
    sizes = np.linalg.norm(jacobian, axis=0)
    for index, label in enumerate(unknowns.labels):
        rest = np.delete(jacobian / np.maximum(sizes, 1e-300), index, axis=1)
        own = math.hypot(*(jacobian[:, index] - rest @ np.linalg.lstsq(rest, jacobian[:, index], rcond=1e-7)[0]))
        width = (
            np.ptp(np.quantile(refits[:, index], CONFIDENCE_INTERVAL)) if len(refits) >= 20 else 4 / max(own, 1e-300)
        )
        if own <= 1e-5 * sizes[index] or sizes[index] <= 1e-9 * sizes.max() or own < 1 or width > 0.6:
            undetermined.append(label)
        elif not 1e-5 < best.z[index] < 1 - 1e-5:
            at_bounds.append(f"{label} = {number(unknowns.values(best.z)[index])}")
    notices = []
    if undetermined:
        message = (
            f"The data cannot determine {' or '.join(undetermined)}: very different values fit about as well, so the "
            "fitted value and its interval mean little. Remove it from the fit, remove a parameter that has a similar "
            "effect, or add another series."
        )
        if unseen := [label for label, flag in zip(unknowns.labels, best.unseen, strict=True) if flag]:
            message += f" No observation depends on {' or '.join(unseen)}."
        notices.append(Notice("undetermined-parameter", message))
    if at_bounds:
        message = (
            f"The fit ended on the edge of its range, at {' and '.join(at_bounds)}. Widen the range, or reconsider "
            "the model."
        )
        notices.append(Notice("parameter-at-bound", message))
    return notices


def residual_warnings(series: Series, curve: Array, spread: float, fitted: float) -> list[Notice]:
    """The warnings about one series' residuals. `fitted` is this series' share of the number of unknowns."""
    if series.error(curve) > 1:
        message = (
            f"The fitted curve is further from {series.expression} than a line at zero is. Check the series' unit and "
            "dates, widen the ranges, or reconsider the model."
        )
        return [Notice("poor-fit", message)]
    residuals, variances = series.pearson_residuals(curve, spread)
    freedom = max(variances.sum() - fitted, 1.0)
    dispersion = float(residuals @ residuals) / freedom
    notices = []
    has_fixed_variance = series.counted and math.isinf(spread)
    if has_fixed_variance and dispersion > LEAST_DISPERSION and chdtrc(freedom, dispersion * freedom) < MOST_P_VALUE:
        way_out = 'Use likelihood = "negative_binomial"' if series.likelihood == "poisson" else "Use least squares"
        message = (
            f"The rows of {series.expression} vary {dispersion:,.1f} times as much around the curve as the likelihood "
            f'"{series.likelihood}" allows, so the intervals of this fit are too narrow, by a factor of about '
            f"{math.sqrt(dispersion):,.1f}. {way_out}, or reconsider the model."
        )
        notices.append(Notice("overdispersion", message))
    if _is_noise_free(series, curve):
        return notices
    correlation, z_score = _autocorrelation(residuals)
    if correlation > LEAST_CORRELATION and z_score > LEAST_Z_SCORE:
        factor = math.sqrt((1 + correlation) / (1 - correlation))  # as for the mean of an AR(1) process
        message = (
            f"The residuals of {series.expression} have a lag-1 autocorrelation of {correlation:.2f}: the data stay on "
            "one side of the curve for long stretches. The intervals of this fit take the rows as independent, so they "
            f"are too narrow, perhaps by a factor of {factor:.1f}. Let a parameter change over time, or fit rows that "
            "are further apart and not smoothed."
        )
        notices.append(Notice("autocorrelated-residuals", message))
    return notices


def _is_noise_free(series: Series, curve: Array) -> bool:
    """Whether the data are the curve itself, but for rounding."""
    counts, expected = series.as_counts(series.values), series.as_counts(curve)
    if series.cumulative:
        counts, expected = np.diff(counts), np.diff(expected)
    misses = np.abs(counts - expected)
    rounded = np.allclose(counts, np.round(counts), rtol=0, atol=1e-6) and misses.max() <= 1
    return bool(rounded or np.linalg.norm(misses) <= NOISE_FREE * np.linalg.norm(counts))


def _autocorrelation(residuals: Array) -> tuple[float, float]:
    """The lag-1 autocorrelation, and a z-score that holds even if the noise varies in size."""
    products = residuals[1:] * residuals[:-1]
    if not products.any():
        return 0.0, 0.0
    return float(products.sum() / (residuals @ residuals)), float(products.sum() / np.linalg.norm(products))
