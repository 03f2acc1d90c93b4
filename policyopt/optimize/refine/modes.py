"""Add and remove measures, in the space of switching times.

A mode is one level for each channel. Mode insertion (Egerstedt, Wardi and Axelsson 2006) puts a brief one wherever it
would lower the Hamiltonian, and the switching times then let it grow or vanish.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from policyopt.integrators.switching_function import SwitchingFunction
from policyopt.optimize.candidate import Candidate
from policyopt.optimize.refine.refinement import Refinement, RefineOptions
from policyopt.optimize.settings import TOLERANCES
from policyopt.problem.arrays import Array
from policyopt.problem.controls.channels import Channel, Controls
from policyopt.problem.controls.pieces import Piece, overlaid, pieces_of
from policyopt.problem.controls.policy import Knots, Policy
from policyopt.problem.controls.shape import Shape

MOST_ROUNDS = 6
MOST_INSERTED = 3  # modes in one round
FIRST_LENGTH = 0.2  # of the time over which a new mode would pay
SURELY_NEEDED = 0.02  # a measure whose cost or effect is this share of the objective is always kept
MOST_KEPT = 4  # measures in a row that prove their worth, after which the larger ones are not tried
MOST_MEASURES = 200
BRIEF = 0.1  # of a step's shorter neighbour
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class _Insertion:
    """New levels for a short time, and what they would save to first order over all the time for which they pay."""

    begin: float
    end: float
    levels: dict[str, float]
    saving: float


def with_inserted_modes(found: Refinement, options: RefineOptions) -> Refinement:
    """The optimum after rounds of mode insertion, for as long as each pays for its measures."""
    for _ in range(MOST_ROUNDS):
        descent, controls = found.descent, found.program.controls
        if descent.is_hopeless or not any(one.shape.takes_more_pieces for one in controls.channels):
            break
        policy = Candidate.at(controls, descent.here.x)
        switching = found.program.evaluate(descent.here.x, descent.smoothing).switching_function(descent.multipliers)
        worth = TOLERANCES.idle_measure * options.scale(descent)
        wanted = [one for one in _insertions(policy, switching) if one.saving > worth][:MOST_INSERTED]
        if not wanted:
            break
        paths: dict[str, Knots] = {}
        for one in wanted:
            for column, level in one.levels.items():
                paths[column] = overlaid(paths.get(column, policy.paths[column]), Piece(one.begin, one.end, level))
        other = _settled_with(found, paths, options)
        log.info("With %d more short measures inserted: %s", len(wanted), other.descent)
        if not other.descent.promise < descent.promise - worth:
            break
        found = other
    return found


def _insertions(found: Candidate, switching: SwitchingFunction) -> list[_Insertion]:
    """The best for each stretch in which the levels hold, the most promising first."""
    channels = [one for one in found.controls.channels if one.column in switching.derivatives]
    columns = [one.column for one in channels]
    is_open = np.array([one.shape.takes_more_pieces for one in channels])
    policy = Policy.joined({column: found.paths[column] for column in columns}, found.controls.horizon)
    held = np.flatnonzero((np.diff(policy.times) > 0) & (policy.values[1:] == policy.values[:-1]).all(axis=1))
    modes = np.unique(policy.values[held], axis=0)
    edges = switching.edges
    middles = (edges[:-1] + edges[1:]) / 2
    insertions = []
    for row in held:
        mode, (begin, end) = policy.values[row], policy.times[row : row + 2]
        steps = slice(*np.searchsorted(middles, [max(begin, found.controls.begin), end]).tolist())
        if steps.start == steps.stop:
            continue
        others = np.vstack([np.where(is_open, modes, mode), *_with_one_channel_moved(mode, channels)])
        hamiltonians = switching.hamiltonian(columns, np.vstack([mode, others]), steps)
        gains = np.nan_to_num(hamiltonians[:, :1] - hamiltonians[:, 1:], posinf=0.0)
        step, best = np.unravel_index(gains.argmax(), gains.shape)
        if gains[step, best] <= 0:
            continue
        spells = np.cumsum(gains[:, best] <= 0)
        pays = (spells == spells[step]) & (gains[:, best] > 0)
        lengths = np.diff(edges)[steps][pays]
        middle = middles[steps][step]
        half = FIRST_LENGTH * lengths.sum() / 2
        levels = {name: float(new) for name, new, old in zip(columns, others[best], mode, strict=True) if new != old}
        saving = float(gains[pays, best] @ lengths)
        insertions.append(_Insertion(max(middle - half, begin), min(middle + half, end), levels, saving))
    return sorted(insertions, key=lambda one: -one.saving)


def _with_one_channel_moved(mode: Array, channels: list[Channel]) -> list[Array]:
    """The mode with each channel in turn at each of its bounds, and at rest."""
    return [
        np.where(np.arange(len(mode)) == place, level, mode)
        for place, channel in enumerate(channels)
        if channel.shape.takes_more_pieces
        for level in channel.usual_levels
    ]


def without_idle_measures(found: Refinement, options: RefineOptions) -> Refinement:
    """The optimum without each measure, and each pause in one, that it can do without once it is solved again."""
    kept: list[tuple[str, Piece]] = []
    in_a_row = 0
    while in_a_row < MOST_KEPT and not found.descent.is_hopeless:
        doubtful = [one for one in _removals(found, options) if not any(_overlap(one, other) for other in kept)]
        if not doubtful:
            break
        column, piece = doubtful[0]
        other = _settled_with(found, _without(found, column, piece), options)
        loss = (other.descent.promise - found.descent.promise) / options.scale(found.descent)
        log.info(
            "Without the change in %s between times %.6g and %.6g: %s", column, piece.begin, piece.end, other.descent
        )
        if loss <= TOLERANCES.idle_measure and other.program.size < found.program.size:
            found = other
            in_a_row = 0
        else:
            kept.append((column, piece))
            in_a_row += 1
    return found


def _removals(found: Refinement, options: RefineOptions) -> list[tuple[str, Piece]]:
    """Each slight measure or pause, as the piece that would undo it. Those with the least effect come first."""
    program, descent = found.program, found.descent
    controls = program.controls
    policy = Candidate.at(controls, descent.here.x)
    removals = [
        (channel.column, piece)
        for channel in controls.channels
        if channel.shape.size and channel.shape.fixed_times is None and channel.shape.timed
        for piece in _undoing(pieces_of(policy.paths[channel.column], controls.begin, controls.horizon), channel)
    ][:MOST_MEASURES]
    points = []
    for column, piece in removals:
        x = descent.here.x.copy()
        x[: controls.size] = controls.nearest_to(_without(found, column, piece), x[: controls.size])
        points.append(x)
    own, *others = program.evaluate_all([descent.here.x, *points], descent.smoothing)
    effects = [
        abs(other.point.objective - own.point.objective) + descent.multipliers @ np.abs(other.excess - own.excess)
        for other in others
    ]
    most = SURELY_NEEDED * options.scale(descent)
    return [removals[place] for place in np.argsort(effects, kind="stable") if effects[place] < most]


def _undoing(pieces: list[Piece], channel: Channel) -> list[Piece]:
    """The pieces that would remove each measure, and those that would fill each pause between two measures.

    A brief step between two levels only stands in for a jump's timing, so a piece at the earlier level removes it too.
    """
    in_use = np.array([abs(piece.level - channel.rest) > 1e-6 * channel.span for piece in pieces])
    spells = np.flatnonzero(np.diff(in_use, prepend=False, append=False)).reshape(-1, 2)
    found = [Piece(pieces[first].begin, pieces[last - 1].end, channel.rest) for first, last in spells]
    for last, first in zip(spells[:-1, 1], spells[1:, 0], strict=True):
        found.append(Piece(pieces[last].begin, pieces[first].begin, pieces[last - 1].level))
    for before, step, after in zip(pieces, pieces[1:], pieces[2:], strict=False):
        is_between = (step.level - before.level) * (after.level - step.level) > 0
        if is_between and step.length < BRIEF * min(before.length, after.length):
            found.append(Piece(step.begin, step.end, before.level))
    return found


def _overlap(one: tuple[str, Piece], other: tuple[str, Piece]) -> bool:
    """Whether two removals are the same one, though the times may have moved."""
    (column, a), (other_column, b) = one, other
    return column == other_column and a.level == b.level and a.begin < b.end and b.begin < a.end


def _without(found: Refinement, column: str, piece: Piece) -> dict[str, Knots]:
    return {column: overlaid(Candidate.at(found.program.controls, found.descent.here.x).paths[column], piece)}


def _settled_with(found: Refinement, paths: Mapping[str, Knots], options: RefineOptions) -> Refinement:
    """The bottom of the basin of the same policy with some other paths."""
    controls, z = _following(found.program.controls, found.descent.here.x, paths)
    controls, z = controls.pruned(z) if controls.pruned(z)[0].size else (controls, z)
    return found.settled_on(found.program.with_controls(controls), z, options).pruned(options)


def _following(controls: Controls, z: Array, paths: Mapping[str, Knots]) -> tuple[Controls, Array]:
    found: dict[str, tuple[Shape, Array]] = {}
    for channel, part in controls.parts():
        own = channel.shape.following(paths[channel.column]) if channel.column in paths else None
        found[channel.column] = own or (channel.shape, z[part])
    return controls.reshaped(lambda one: found[one.column][0]), np.concatenate([own for _, own in found.values()])
