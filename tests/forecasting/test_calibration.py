"""Simulation-based calibration (Talts and others 2018), over truths that are drawn from the prior."""

import numpy as np
import pytest
from foretelling import (
    SIR,
    forecast,
    quantiles,
    written,
)
from scipy import stats
from scipy.integrate import solve_ivp


def drawn_truth(random):
    """Six weeks of the drifting SIR model by SciPy: the daily counts, R on day 25, and the parameters."""
    drawn = {"R0": 1.5 * np.exp(0.15 * random.normal()), "cases_dispersion": 20 * np.exp(1.5 * random.normal())}
    weekly = drawn["R0"] * np.exp(np.cumsum([0, *random.normal(0, 0.1, 5)]))
    states = [np.array([99_900.0, 100.0])]
    for r0 in np.repeat(weekly, 7):

        def change(_, y, r0=r0):
            return [-r0 / 5 * y[0] * y[1] / 1e5, r0 / 5 * y[0] * y[1] / 1e5 - y[1] / 5]

        states.append(solve_ivp(change, (0, 1), states[-1], rtol=1e-9).y[:, -1])
    susceptible, size = np.array(states)[:, 0], drawn["cases_dispersion"]
    counts = random.negative_binomial(size, size / (size - 0.5 * np.diff(susceptible)))
    return counts, weekly[3] * susceptible[25] / 1e5, drawn


@pytest.mark.long
@pytest.mark.parametrize("truths", [30, 200])
def test_intervals_hold_as_often_as_they_say(truths):
    random = np.random.default_rng(truths)
    levels, held = [0.05, 0.25, 0.75, 0.95], []
    for seed in range(truths):
        counts, reproduction, drawn = drawn_truth(random)
        result = forecast(written(SIR, counts), 25, ahead=17, seed=seed)
        pairs = [(quantiles(result, "cases", day, levels), counts[day - 1]) for day in (28, 42)]
        pairs.append((quantiles(result, "reproduction_number", 25, levels), reproduction))
        pairs += [(np.quantile(result.tables["belief"][name], levels), value) for name, value in drawn.items()]
        held.append([[ends[1] <= value <= ends[2], ends[0] <= value <= ends[3]] for ends, value in pairs])
    for share, hits in zip((0.5, 0.9), np.sum(held, axis=0).T, strict=True):
        assert min(stats.binomtest(int(count), truths, share).pvalue for count in hits) > 1e-3, (share, hits)
