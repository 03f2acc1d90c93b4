"""Choose the steps of the full form, by the error that each would make along a simulated run."""

import numpy as np

from policyopt.integrators.polynomials import weights_at
from policyopt.optimize.full.coordinates import Coordinates
from policyopt.optimize.full.statement import Statement
from policyopt.optimize.full.timeline import Timeline
from policyopt.problem.arrays import Array
from policyopt.problem.definition import Definition
from policyopt.problem.expressions.values import Kind
from policyopt.simulation.run import Run

POINTS = (0.0, (4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0)
"""A step's start, and its three Radau points."""
FEWEST_STEPS, MOST_STEPS = 24, 6_000
_BETWEEN = (np.array(POINTS[:-1]) + POINTS[1:]) / 2
_PROBES = np.sort([*POINTS, *_BETWEEN])


def split(edges: Array, pieces: Array) -> Array:
    """Cut each step into so many equal pieces."""
    ends = np.append(0, np.cumsum(pieces))
    return np.interp(np.arange(ends[-1] + 1), ends, edges)


def fixed_marks(problem: Definition) -> Array:
    """The corners in `t`, and the ends of each brief pulse. The mesh must not stretch away from these."""
    cells = problem.features.brief_cells((problem.horizon - problem.begin) / FEWEST_STEPS / 4)
    return np.union1d(problem.features.corners, np.setxor1d(cells[:, 0], cells[:, 1]))


def choose_edges(
    statement: Statement, coordinates: Coordinates, run: Run, timeline: Timeline, cells: Array, tolerance: float
) -> Array:
    """The places at which steps end. They include the cells' own."""
    problem = statement.problem
    longest = min(problem.solver.step or np.inf, (problem.horizon - problem.begin) / FEWEST_STEPS)
    marks = timeline.places(problem.features.marks(longest / 4), clearance=0.1)
    cells = np.union1d(cells, marks[np.abs(marks[:, None] - cells).min(axis=1) > 1e-9])
    edges = split(cells, np.maximum(np.ceil(np.diff(timeline.now(cells)) / longest - 1e-6), 1))
    for _ in range(12):
        times = timeline.now(edges)
        probes = times[:-1, None] + np.diff(times)[:, None] * np.clip(_PROBES, 1e-9, 1 - 1e-9)
        wanted = np.maximum(
            (_error(coordinates, run, probes) / tolerance) ** 0.25,
            (_bulge(statement, run, probes) / (tolerance / 4)) ** 0.5,
        )
        pieces = np.where(
            (wanted > 1) & (np.diff(times) > 1e-7 * problem.horizon), np.clip(np.ceil(1.1 * wanted), 2, 3), 1
        )
        if pieces.max() == 1 or pieces.sum() > MOST_STEPS:
            break
        edges = split(edges, pieces)
    return edges


def _error(coordinates: Coordinates, run: Run, probes: Array) -> Array:
    """How far a cubic through each step's points misses the coordinates, and the running integrals, between them."""
    times = probes.ravel()
    size = run.watch.path.states
    rows = run.watch.path.at(times)
    if run.watch.path.jumps:  # each step has the state on its own side of them
        rows[:: probes.shape[1]] = run.watch.path.at(probes[:, 0], "right")

    values = np.hstack([coordinates.encoded(rows[:, :size]), rows[:, size:] / coordinates.sizes[size:]]).reshape(
        *probes.shape, -1
    )
    misses = np.abs(weights_at(POINTS, _BETWEEN) @ values[:, ::2] - values[:, 1::2]).max(axis=1)
    misses[:, : coordinates.size] *= coordinates.importance(probes[:, 0])
    return np.asarray(misses.max(axis=1, initial=0))


def _bulge(statement: Statement, run: Run, probes: Array) -> Array:
    """How far a watched value rises between a step's points, where it is close enough to its limit to matter."""
    worst = np.zeros(len(probes))
    for name, size in statement.watched_sizes(run).items():
        if (body := statement.watched[name]).kind != Kind.DAILY:
            values = run.watch.at([body.sx], probes.ravel()).reshape(*probes.shape, -1) / size
            if name in statement.hinges:  # a step across the corner pays for more slack than is used
                both_sides = np.minimum(values.max(axis=1), -values.min(axis=1)).clip(0).sum(axis=1) * size
                paid = statement.reduction_sizes(run)[statement.hinges[str(name)]]
                worst = np.maximum(worst, both_sides * np.ptp(probes, axis=1) / 8 / paid)
            bulge = (values[:, 1::2] - (values[:, :-1:2] + values[:, 2::2]) / 2).max(axis=1)
            limit = max(values.max(), 0.0) if isinstance(name, str) else values.max()
            limit = 0.0 if name in statement.hinges else limit
            near = (values.max(axis=1) + 30 * bulge > limit) & (values.min(axis=1) - 30 * bulge <= limit)
            worst = np.maximum(worst, (bulge * near).max(axis=1))
    return worst
