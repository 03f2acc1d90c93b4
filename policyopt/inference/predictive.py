"""The prequential check (Dawid 1984): how well each of the latest rows was predicted from the rows before it.

A fit adapts to its last rows, so its own residuals hide a change. One-step prediction errors do not. They are computed
as the recursive residuals (Brown, Durbin and Evans 1975) of the model linearised at its likeliest particle.
"""

import math

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtr

from policyopt.inference.density import PosteriorDensity
from policyopt.inference.posterior import Posterior
from policyopt.problem.arrays import Array
from policyopt.problem.labels import Labels

RUNS = (3, 7, 14, 28)  # how many of a series' latest rows are looked at together
MISFIT_P_VALUE = 1e-4  # the chance, if the model is right, of a run that is as one-sided
OUTLIER = 3.0  # the most that one row counts for, in standard deviations
DIFFERENCE_STEP = 1e-5


def recursive_residuals(target: PosteriorDensity, latent: Array) -> list[Array]:
    """The recursive residuals of each series' latest rows, which are standard normal if the model is right."""
    prior, series = target.prior, target.series
    moves = prior.is_smooth
    opened = prior.at(
        latent + DIFFERENCE_STEP * np.vstack([np.zeros(prior.dimensions), np.eye(prior.dimensions)[moves]])
    ).opened
    residuals, jacobian = [], []
    with np.errstate(all="ignore"):
        for one, values, means in zip(series, target.values, target.means(opened), strict=True):
            residuals.append(one.residuals(values, means[:1], opened[:1])[0])
            if one.counted:
                jacobian.append((means[1:] - means[0]) / np.sqrt(one.variance(means[:1], opened[:1])) / DIFFERENCE_STEP)
            else:
                jacobian.append((residuals[-1] - one.residuals(values, means[1:], opened[:1])) / DIFFERENCE_STEP)
    design = np.clip(np.nan_to_num(np.hstack(jacobian).T), -1e6, 1e6)
    seen = np.nan_to_num(np.concatenate(residuals)) + design @ latent[moves]

    order = np.argsort(np.concatenate([one.times + one.delay for one in series]), kind="stable")
    is_latest = np.concatenate([np.arange(len(own))[::-1] < max(RUNS) for own in target.values])
    first = int(is_latest[order].argmax())
    # The square root of the information, which stays accurate where the data are nearly exact.
    rows = np.column_stack([design, seen])
    root = _with_rows(np.eye(moves.sum() + 1)[:-1], rows[order[:first]])
    found = np.zeros(len(seen))
    for row in order[first:]:
        leverage = solve_triangular(root[:, :-1], design[row], trans="T")
        found[row] = (seen[row] - leverage @ root[:, -1]) / math.sqrt(1 + leverage @ leverage)
        root = _with_rows(root, rows[row])
    return [found[part][-max(RUNS) :] for part in target.curves.parts]


def _with_rows(root: Array, rows: Array) -> Array:
    """The triangular factor of a least-squares problem, updated with more rows."""
    return np.asarray(np.linalg.qr(np.vstack([root, rows]), mode="r"))[: len(root)]


def runs_of_misses(target: PosteriorDensity, posterior: Posterior, labels: Labels) -> list[str]:
    """In words, each series whose latest rows have fallen on one side of what was predicted for them."""
    latent = posterior.particles.latent[np.argmax(posterior.log_likelihood)]
    found = []
    for one, residuals in zip(target.series, recursive_residuals(target, latent), strict=True):
        runs = [np.clip(residuals[-count:], -OUTLIER, OUTLIER) for count in RUNS if count <= len(residuals)]
        scores = [float(run.sum()) / math.sqrt(len(run)) for run in runs]
        if runs and 2 * ndtr(-abs(score := max(scores, key=abs))) < MISFIT_P_VALUE:
            run = runs[scores.index(score)]
            found.append(
                f"{np.count_nonzero(run * score > 0)} of the last {len(run)} figures for {labels(one.name)} were "
                f"{'higher' if score > 0 else 'lower'} than it predicted before it saw them"
            )
    return found
