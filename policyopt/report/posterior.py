"""The posterior of the uncertain parameters, as advice and a forecast show it."""

import numpy as np

from policyopt.files.results import Columns
from policyopt.inference.posterior import Posterior
from policyopt.inference.watched import Watched
from policyopt.problem.arrays import Array
from policyopt.wording import number

INTERVAL = (0.05, 0.5, 0.95)
DRAWS = 1_000


class PosteriorSummary:
    """The posterior, beside the prior. A parameter that drifts is given as it was at the start."""

    def __init__(self, names: list[str], belief: Posterior, prior: Array, series: list[Watched]) -> None:
        def reported(samples: Array) -> Array:
            samples = samples[:, : len(names)].copy()
            for one in series:
                if one.weekdays:
                    samples[:, one.weekdays] = one.multipliers(samples)
            return samples

        now = dict(zip(names, belief.quantiles(reported(belief.particles.samples), INTERVAL).T, strict=True))
        before = dict(zip(names, np.quantile(reported(prior), INTERVAL, axis=0).T, strict=True))
        self.summary = {name: as_keys(ends) for name, ends in now.items()}
        self.table: Columns = dict(zip(names, reported(belief.draws(DRAWS)).T, strict=True))
        """The columns of `belief.csv`: equally likely draws, so that it can be the `samples` of an `[uncertainty]`."""
        self.rows = [["", "Median", "90% interval", "Prior 90% interval"]]
        for name, ends in now.items():
            self.rows.append([name, number(ends[1]), interval_in_words(ends), interval_in_words(before[name])])


def as_keys(ends: Array) -> dict[str, float]:
    """An `INTERVAL`, as a summary has it."""
    return dict(zip(("low", "median", "high"), ends.tolist(), strict=True))


def interval_in_words(ends: Array) -> str:
    """The ends of an `INTERVAL`."""
    return f"{number(ends[0])} to {number(ends[2])}"


def chance_in_words(share: float | None) -> str:
    """A chance in words. It is never given as 0% or 100%."""
    if share is None:
        return ""
    if share < 0.01:
        return "under 1%"
    return "over 99%" if share > 0.99 else f"{share:.0%}"
