"""All-or-nothing measures under a concave cost, by sum-up rounding (Sager 2005).

Within a scenario the future is known. Its best plan then has whole periods of the strongest measures, and one partial
level for the remainder. Under drift the remainder is unknown until the end, so an early partial level is wasted.
"""

from collections.abc import Callable, Collection, Iterator, Mapping

import numpy as np

from policyopt.optimize.local.descent import Descent
from policyopt.problem.arrays import Array, Flags
from policyopt.problem.controls.channels import Channel, Controls
from policyopt.shooting.base import NEARLY_FEASIBLE
from policyopt.shooting.scenarios import ScenarioProgram
from policyopt.studies.replanning.descents import local_solve

LEAST_CONCAVE_SAVING = (
    0.05  # a cost is concave if alternating between the bounds saves this share of the middle level's objective
)
ROUND_UP_ABOVE = (
    0.1  # of a decision. More than this is rounded up, since a descent can trim a measure but seldom adds one
)
BOUND_TOLERANCE = 1e-4


def premiums_of(controls: Controls, objective: Callable[[Array], float]) -> dict[str, float]:
    """For each control whose cost is concave, the extra cost of one half-strength decision over the chord."""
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
        if saving > LEAST_CONCAVE_SAVING * abs(halfway):
            found[name] = saving / parts[0][0].shape.size
    return found


def alternatives(
    tree: ScenarioProgram, descent: Descent, committed: Flags, premiums: Mapping[str, float], scale: float
) -> Iterator[tuple[ScenarioProgram, Descent]]:
    """A descent and two roundings of it, the most promising first. One rounding waits, and the other acts now.

    The size of the remainder changes a plan's cost by about one premium, so a partial level must save two.
    """
    controls = tree.controls
    parts = _roundable(controls, premiums)
    columns = tree.columns[:, : controls.size]
    first = {channel: _uses(channel, descent.here.x[part])[committed[part]] for channel, part in parts}
    in_use = [channel for channel, uses in first.items() if (uses > BOUND_TOLERANCE).any()]
    partial = {
        one.control for one, uses in first.items() if ((uses > BOUND_TOLERANCE) & (uses < 1 - BOUND_TOLERANCE)).any()
    }
    held = np.zeros(controls.size, dtype=bool)
    for _, part in parts:
        held[part] = committed[part]

    def rounded(acting: list[Channel]) -> list[tuple[ScenarioProgram, Descent]]:
        branches = descent.here.x[columns]
        for z in branches:
            for channel, part in parts:
                uses = _sum_up_rounding(_uses(channel, z[part]), committed[part], channel in acting)
                z[part] = _decisions(channel, uses)
        holding = tree.holding_in_all(held, branches[0])
        found = local_solve(holding, tree.joined(list(branches)), descent.multipliers, scale)
        return [(holding, found)] if found.here.violation <= NEARLY_FEASIBLE else []

    charge = 2 * sum(premiums[name] for name in partial)
    options = [(tree, descent), *rounded([]), *(rounded(in_use) if in_use else [])]

    def cost(option: tuple[ScenarioProgram, Descent]) -> float:
        _, own = option
        return own.here.objective + (charge if own is descent else 0.0)

    yield from sorted(options, key=cost)
    if not in_use:
        yield from rounded(list(first))


def _sum_up_rounding(uses: Array, committed: Flags, acts: bool) -> Array:
    """Zeros and ones whose running sum follows that of the uses.

    If it `acts`, the first is 1. Otherwise all the `committed` ones are 0.
    """
    rounded = np.zeros(len(uses))
    owed = 0.0
    for place, use in enumerate(uses):
        owed += use
        is_due = owed > ROUND_UP_ABOVE and (acts or not committed[place])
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
    """The signed distance from no measures to the strongest."""
    return float(max(channel.bounds.low - channel.rest, channel.bounds.high - channel.rest, key=abs))


def _uses(channel: Channel, z: Array) -> Array:
    """Each decision as a share of the strongest measures."""
    assert channel.free
    return np.asarray((np.array(channel.free.levels(z, channel.free.gaps)) - channel.rest) / _reach(channel))


def _decisions(channel: Channel, uses: Array) -> Array:
    assert channel.free
    return channel.free.nearest(channel.rest + uses * _reach(channel))
