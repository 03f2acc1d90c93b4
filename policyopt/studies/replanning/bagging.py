"""Subsample aggregation of a plan's first measures (Bühlmann and Yu 2002), so that advice is stable across seeds.

A scenario tree depends on a few discrete choices: which scenarios it has, and when each branches off. With drift, the
first measures jump when those choices change. Their mean over several trees does not.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from policyopt.inference.posterior import Posterior
from policyopt.studies.replanning.context import PlanningContext
from policyopt.studies.replanning.prediction import Prediction

SHUFFLES, PARTS = 2, 3  # each shuffle of the particles is cut into so many subsamples
BRANCHING_FACTOR = 1.5  # the factor by which the evidence that tells two scenarios apart is varied, each way
SHUFFLE_STREAM = 17


def subsamples(
    context: PlanningContext, posterior: Posterior, forecast: Prediction
) -> Iterator[tuple[PlanningContext, Posterior, Prediction]]:
    """The inputs of each tree: its own threshold for branching, and a subsample of the particles and their forecast."""
    random = np.random.default_rng([context.seed, SHUFFLE_STREAM])
    parts = [
        rows for _ in range(SHUFFLES) for rows in np.array_split(random.permutation(len(posterior.weights)), PARTS)
    ]
    for rows, factor in zip(parts, np.geomspace(1 / BRANCHING_FACTOR, BRANCHING_FACTOR, len(parts)), strict=True):
        weights = posterior.weights[rows] / posterior.weights[rows].sum()
        yield (
            replace(context, branching_distance=factor * context.branching_distance, bags=False),
            Posterior(posterior.particles[rows], weights, posterior.log_likelihood[rows], posterior.when_drawn[rows]),
            Prediction(forecast.objective[rows], forecast.excess[rows], [one[rows] for one in forecast.means], {}),
        )
