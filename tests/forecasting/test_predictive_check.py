"""How well each of the latest rows was predicted before it was seen."""

import numpy as np
import pytest
from foretelling import SEEN, STEADY, WALK, forecast, walk_posterior, written

from policyopt.inference import predictive


@pytest.fixture
def residuals(monkeypatch):
    """Those of the first series, from each forecast that is made."""
    found, recursive_residuals = [], predictive.recursive_residuals

    def kept(*arguments):
        found.append(own := recursive_residuals(*arguments))
        return own

    monkeypatch.setattr(predictive, "recursive_residuals", kept)
    return found


def messages(result):
    return [warning["message"] for warning in result.warnings if warning["code"] == "model-misfit"]


def test_in_a_linear_model_they_are_the_kalman_filters_innovations(residuals):
    forecast(written(WALK, SEEN), 12, ahead=2)
    predicted = np.array([walk_posterior(row + 1, seen=SEEN[:row]) for row in range(1, 12)])
    expected = (SEEN[1:] - predicted[:, 0]) / np.sqrt(predicted[:, 1] + 0.3**2)
    assert residuals[-1][0][1:] == pytest.approx(expected, abs=0.01)


@pytest.mark.long
def test_for_counts_from_the_model_they_are_standard_normal_and_raise_no_alarm(residuals):
    random = np.random.default_rng(0)
    for rate in (0.3, 2, 20, 50) * 3:
        assert not messages(forecast(written(STEADY, random.poisson(rate, 40)), 40, ahead=2))
    pooled = np.concatenate([own[0] for own in residuals])
    assert abs(pooled.mean()) < 0.15 and 0.75 < pooled.std() < 1.1


@pytest.mark.parametrize(("later", "side"), [(32, "lower"), (49, "higher")])
def test_a_run_of_small_misses_is_a_misfit_though_every_row_is_within_its_band(later, side):
    result = forecast(written(STEADY, [40] * 30 + [later] * 28), 58, ahead=2)
    assert not result.tables["fit"]["missed"].any()
    (message,) = messages(result)
    assert f"28 of the last 28 figures for cases were {side} than it predicted" in message
    assert str(result).splitlines()[1].startswith("The model does not fit")


def test_one_outlier_is_no_run():
    assert not any("predicted" in one for one in messages(forecast(written(STEADY, [40] * 39 + [90]), 40, ahead=2)))
