"""Subsample aggregation of a plan's first measures (Bühlmann and Yu 2002), so that advice does not turn on the seed.

A tree is a few discrete choices: which scenarios it has, and when each is told apart. With drift, the first measures
jump as those change. Their mean over several trees does not.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from policyopt.inference.belief import Belief
from policyopt.studies.replanning.knowledge import Knowledge
from policyopt.studies.replanning.prediction import Prediction

SHUFFLES, PARTS = 2, 3  # each shuffle of the particles is cut into so many subsamples
SPREAD = 1.5  # the factor by which the evidence that tells two scenarios apart is varied, each way
SHUFFLE_STREAM = 17


def subsamples(
    known: Knowledge, belief: Belief, forecast: Prediction
) -> Iterator[tuple[Knowledge, Belief, Prediction]]:
    """What each of the trees is planned from."""
    random = np.random.default_rng([known.seed, SHUFFLE_STREAM])
    parts = [rows for _ in range(SHUFFLES) for rows in np.array_split(random.permutation(len(belief.weights)), PARTS)]
    for rows, factor in zip(parts, np.geomspace(1 / SPREAD, SPREAD, len(parts)), strict=True):
        weights = belief.weights[rows] / belief.weights[rows].sum()
        yield (
            replace(known, told_apart=factor * known.told_apart, bags=False),
            Belief(belief.particles[rows], weights, belief.log_likelihood[rows], belief.when_drawn[rows]),
            Prediction(forecast.objective[rows], forecast.excess[rows], [one[rows] for one in forecast.means], {}),
        )
