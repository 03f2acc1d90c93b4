"""The posterior predictive check: the rows so far that lie outside what the model allows for them."""

import numpy as np
from scipy.special import bdtrc

from policyopt.inference.scores import interval_holds
from policyopt.inference.watched import Watched
from policyopt.notices import Notice
from policyopt.problem.arrays import Array, Flags
from policyopt.studies.forecasting.projection import Outlook, Quantiles

SHARE = 0.95  # of the interval, outside which a row is missed
MISFIT_P_VALUE = 1e-3  # the chance, if the model is right, of as many misses
LATEST_ROWS = 7  # which are also checked on their own


def missed(quantiles: Quantiles, values: Array) -> Flags:
    """Which of the rows so far the model misses."""
    return ~interval_holds(quantiles.values[:, : len(values)], values, SHARE)


def misfit_warnings(
    series: list[Watched], values: list[Array], outlook: Outlook, at_the_edge: list[str], runs: list[str]
) -> list[Notice]:
    """One warning, if there are `runs` of misses, too many rows outside their band, or data far from the prior."""
    found = list(runs)
    for one, own, quantiles in zip(series, values, outlook.series, strict=True):
        misses = missed(quantiles, own)
        for rows, which in ((misses, "its"), (misses[-LATEST_ROWS:], "its latest")):
            if (count := np.count_nonzero(rows)) and bdtrc(count - 1, len(rows), 1 - SHARE) < MISFIT_P_VALUE:
                found.append(f"{one.name} lies outside the {SHARE:.0%} band in {count:,} of {which} {len(rows):,} rows")
                break
    found += [f"the data push {name} to the very edge of its prior" for name in at_the_edge]
    way_out = "So the forecast cannot be trusted. Let a parameter drift, widen [uncertainty], or allow more noise."
    return [Notice("model-misfit", f"The model does not fit the data: {'; '.join(found)}. {way_out}")] if found else []
