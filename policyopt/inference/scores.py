"""The scores of a forecast that is given as quantiles, and the flat baseline that it is compared with."""

import numpy as np

from policyopt.problem.arrays import Array, Flags

LEVELS = np.round([0.01, 0.025, *np.arange(0.05, 0.96, 0.05), 0.975, 0.99], 3)
"""The 23 levels of the forecast hubs."""
BASELINE_DRAWS = 4_000


def at_level(quantiles: Array, level: float) -> Array:
    """The quantiles at one of the `LEVELS`, which run along the first axis."""
    return np.asarray(quantiles[int(np.abs(LEVELS - level).argmin())])


def weighted_interval_score(quantiles: Array, observed: Array) -> Array:
    """The weighted interval score (Bracher and others 2021), which is twice the mean pinball loss. Less is better."""
    misses = observed - quantiles
    return np.asarray(2 * (misses * (LEVELS[:, None] - (misses < 0))).mean(axis=0))


def on_log_scale(values: Array) -> Array:
    """log(1 + x), on which a score is of relative errors (Bosse and others 2023)."""
    return np.asarray(np.log1p(np.maximum(values, 0)))


def interval_holds(quantiles: Array, observed: Array, share: float) -> Flags:
    """Whether each value lies in the central interval that has this share."""
    low, high = (at_level(quantiles, 0.5 + way * share / 2) for way in (-1, 1))
    return np.asarray((low <= observed) & (observed <= high))


def flat_baseline(values: Array, rows: int, random: np.random.Generator) -> Array:
    """The quantiles of the next rows under a random walk, whose steps are earlier changes with random signs.

    This is the forecast hubs' baseline (Cramer and others 2022). A series with no negative value keeps to 0 or more.
    """
    changes = np.diff(values) if len(values) > 1 else np.zeros(1)
    walks = np.cumsum(
        random.choice(changes, (BASELINE_DRAWS, rows)) * random.choice([-1, 1], (BASELINE_DRAWS, rows)), axis=1
    )
    quantiles = values[-1] + np.quantile(np.vstack([walks, -walks]), LEVELS, axis=0)
    return np.asarray(quantiles if values.min() < 0 else np.maximum(quantiles, 0))
