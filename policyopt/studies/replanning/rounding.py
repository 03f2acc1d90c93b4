"""All-or-nothing measures under a concave cost, by sum-up rounding (Sager 2005).

A scenario's future is known, so its best plan has whole spells of the strongest measures, and one partial level for
what remains. Under drift nobody knows the remainder until the end, and a partial level that comes first is wasted.
"""

from collections.abc import Callable, Collection, Iterator, Mapping

import numpy as np

from policyopt.optimize.local.descent import Descent
from policyopt.problem.arrays import Array, Flags
from policyopt.problem.controls.channels import Channel, Controls
from policyopt.shooting.base import NEARLY_FEASIBLE
from policyopt.shooting.scenarios import ScenarioProgram
from policyopt.studies.replanning.descents import descended

CONCAVE = 0.05  # the share of the objective that switching between the bounds must save on the level between them
OWED = 0.1  # of a decision. More than this is rounded up, since a descent can trim a measure but seldom adds one
AT_A_BOUND = 1e-4


def premiums_of(controls: Controls, objective: Callable[[Array], float]) -> dict[str, float]:
    """For each control whose cost is concave, how much more one decision costs halfway than its chord says."""
    found = {}
    for name in controls.by_control():
        parts = _roundable(controls, [name])
        if not parts:
            continue
        patterns = [controls.at_rest() for _ in range(3)]
        for z, uses in zip(patterns, ([0.5], [0.0, 1.0], [1.0, 0.0]), strict=True):
            for channel, part in parts:
                z[part] = _decisions(channel, np.resize(uses, channel.shape.size))
        halfway, *switching = map(objective, patterns)
        saving = halfway - float(np.mean(switching))
        if saving > CONCAVE * abs(halfway):
            found[name] = saving / parts[0][0].shape.size
    return found


def alternatives(
    tree: ScenarioProgram, descent: Descent, committed: Flags, premiums: Mapping[str, float], scale: float
) -> Iterator[tuple[ScenarioProgram, Descent]]:
    """A descent and its roundings that wait and that act now, from the most promising. Each is found when it is needed.

    The luck of a remainder moves a plan's cost by about a premium, so a partial level must save two of them.
    """
    controls = tree.controls
    parts = _roundable(controls, premiums)
    columns = tree.columns[:, : controls.size]
    first = {channel: _uses(channel, descent.here.x[part])[committed[part]] for channel, part in parts}
    in_use = [channel for channel, uses in first.items() if (uses > AT_A_BOUND).any()]
    partial = {one.control for one, uses in first.items() if ((uses > AT_A_BOUND) & (uses < 1 - AT_A_BOUND)).any()}
    held = np.zeros(controls.size, dtype=bool)
    for _, part in parts:
        held[part] = committed[part]

    def rounded(acting: list[Channel]) -> list[tuple[ScenarioProgram, Descent]]:
        branches = descent.here.x[columns]
        for z in branches:
            for channel, part in parts:
                uses = _summed_up(_uses(channel, z[part]), committed[part], channel in acting)
                z[part] = _decisions(channel, uses)
        holding = tree.holding_in_all(held, branches[0])
        found = descended(holding, tree.joined(list(branches)), descent.multipliers, scale)
        return [(holding, found)] if found.here.violation <= NEARLY_FEASIBLE else []

    charge = 2 * sum(premiums[name] for name in partial)
    options = [(tree, descent), *rounded([]), *(rounded(in_use) if in_use else [])]
    yield from sorted(options, key=lambda one: one[1].here.objective + (charge if one[1] is descent else 0.0))
    if not in_use:
        yield from rounded(list(first))


def _summed_up(uses: Array, committed: Flags, acts: bool) -> Array:
    """Zeros and ones whose running sum follows that of the uses. The first is 1, or else all the committed are 0."""
    rounded = np.zeros(len(uses))
    owed = 0.0
    for place, use in enumerate(uses):
        owed += use
        is_due = owed > OWED and (acts or not committed[place])
        if is_due or (acts and place == 0):
            rounded[place] = 1
            owed -= 1
    return rounded


def _roundable(controls: Controls, names: Collection[str]) -> list[tuple[Channel, slice]]:
    """The channels of these controls that may jump to any level."""
    return [
        (channel, part)
        for channel, part in controls.parts()
        if channel.control in names and (free := channel.free) and not (channel.tiered or free.linear or free.tethered)
    ]


def _reach(channel: Channel) -> float:
    """From rest to the strongest measures."""
    return float(max(channel.bounds.low - channel.rest, channel.bounds.high - channel.rest, key=abs))


def _uses(channel: Channel, z: Array) -> Array:
    """Each decision as a share of the strongest measures."""
    assert channel.free
    return np.asarray((np.array(channel.free.levels(z, channel.free.gaps)) - channel.rest) / _reach(channel))


def _decisions(channel: Channel, uses: Array) -> Array:
    assert channel.free
    return channel.free.nearest(channel.rest + uses * _reach(channel))
