"""Time in the full form: the moments at which something switches, in order, and the phases between them.

A switch whose time is chosen is a variable, and the mesh on either side stretches with it. So it is resolved exactly.
Within one program the switches keep their order. One that presses against its neighbour passes it in the next.

A `place` is a phase's number plus the share of it that has gone by. It stays put while the mesh stretches.
"""

from collections.abc import Hashable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from policyopt.optimize.full.linear import Linear
from policyopt.optimize.full.nlp import Nlp
from policyopt.problem.arrays import Array, Indices
from policyopt.problem.controls.keys import Range

SAME_TIME = 1e-9
"""As a share of the horizon: times this close are the same."""
LEAST_SWITCH_GAIN = 1e-6
"""A switch is blocked if moving on by a hundredth of the horizon would save this share of the objective."""


@dataclass(frozen=True, eq=False)
class Switch:
    """A moment whose time is chosen."""

    name: Hashable
    time: Linear
    earliest: float
    latest: float
    follows: bool = False  # it can never pass the switch listed before it


class Timeline:
    """The switches of one program, in order."""

    def __init__(
        self, nlp: Nlp, fixed: Array, switches: list[Switch], tie_breaks: dict[Hashable, float], run: Range
    ) -> None:
        """`fixed` are the times of the switches that cannot move, and `tie_breaks` says which way to break a tie."""
        self._nlp = nlp
        self.horizon = horizon = run.high
        tolerance = SAME_TIME * horizon
        fixed = np.unique([run.low, *fixed[(fixed > run.low + tolerance) & (fixed < horizon - tolerance)], horizon])
        self._fixed = fixed = fixed[np.append(True, np.diff(fixed) > tolerance)]
        forms = Linear.stacked([fixed, *(switch.time for switch in switches)])
        times = forms.at(nlp.start)
        keys = fixed.tolist()
        for switch, time in zip(switches, times[len(fixed) :], strict=True):
            key = min(
                max(time + 1e3 * tolerance * tie_breaks.get(switch.name, 0), switch.earliest + tolerance),
                switch.latest - tolerance,
            )
            keys.append(max(key, keys[-1] if switch.follows else run.low))
        order = np.argsort(keys, kind="stable")
        self._rank = np.argsort(order)
        self._switches = {
            switch.name: int(rank) for switch, rank in zip(switches, self._rank[len(fixed) :], strict=True)
        }
        self.forms = forms[order]
        self.times = np.maximum.accumulate(times[order])
        self.phases = int(self._rank[len(fixed) - 1])  # any switches after these fall past the horizon
        self.times[: self.phases + 1] = np.minimum(self.times[: self.phases + 1], horizon)

        lengths = (self.forms[1:] - self.forms[:-1]) * (1 / horizon)
        self._elastic = np.flatnonzero(lengths.varies())
        longest = np.where(self._elastic < self.phases, 2 * np.diff(self.times)[self._elastic] / horizon + 0.02, np.inf)
        self._rows = nlp.require("phase_length", lengths[self._elastic], 0.0, longest)

    def rank_of(self, name: Hashable) -> int:
        return self._switches[name]

    def ranks_at(self, times: Array) -> Indices:
        """Of fixed times. One past the horizon ranks after everything."""
        nearest = np.searchsorted(self._fixed, np.minimum(times, self.horizon) - 1.5 * SAME_TIME * self.horizon)
        return np.where(times > self.horizon * (1 + SAME_TIME), len(self.times), self._rank[nearest])

    def places(self, times: Array, clearance: float = 1e3) -> Array:
        """The places of every switch, and of those of these times that lie clear of the switches and one another."""
        ends = self.times[: self.phases + 1]
        clear = clearance * SAME_TIME * self.horizon
        times = np.unique(times)
        times = times[np.append(True, np.diff(times) > clear)[: len(times)]]
        phase = np.clip(np.searchsorted(ends, times) - 1, 0, self.phases - 1)
        kept = (times > ends[phase] + clear) & (times < ends[phase + 1] - clear)
        inner = phase[kept] + (times - ends[phase])[kept] / np.diff(ends)[phase[kept]]
        return np.union1d(np.arange(self.phases + 1.0), inner)

    def at(self, places: Array) -> Linear:
        phase = np.minimum(places.astype(int), self.phases - 1)
        return self.forms.between(phase, phase + 1, places - phase)

    def now(self, places: Array) -> Array:
        """The times of these places at the start."""
        return np.interp(places, np.arange(len(self.times)), self.times)

    def along(self, ranks: Indices, times: Linear, values: Linear, size: float) -> tuple[Linear, Linear]:
        """The value of a path at the beginning and at the end of each phase, given the ranks of its knots."""
        phase = np.arange(self.phases)
        after = np.searchsorted(ranks, phase, side="right")
        low, high = np.tile(np.maximum(after - 1, 0), 2), np.tile(np.minimum(after, len(ranks) - 1), 2)
        rank = np.append(phase, phase + 1)
        start = self._nlp.start
        knots = times.at(start)
        tolerance = SAME_TIME * self.horizon
        share = np.clip((self.times[rank] - knots[low]) / (knots[high] - knots[low] + 1e-300), 0, 1)
        share = np.where(rank == ranks[low], 0.0, np.where(rank == ranks[high], 1.0, share))
        result = values.between(low, high, share)

        sloping = abs((values[high] - values[low]).matrix).sum(axis=1) > 0
        moving = times.varies()[low] | times.varies()[high] | self.forms.varies()[rank]
        sliding = np.flatnonzero(sloping & moving & (rank != ranks[low]) & (rank != ranks[high]))
        if len(sliding):  # another switch falls on one of this path's slopes, and one or the other can move
            now, begin, end, first, last = symbols = [ca.SX.sym("part") for _ in range(5)]
            forms = [self.forms[rank], times[low], times[high], values[low], values[high]]
            inputs = [(symbol, form[sliding]) for symbol, form in zip(symbols, forms, strict=True)]
            line = first + (last - first) * (now - begin) / (end - begin + tolerance)
            exact = self._nlp.named("level_at_switch", self._nlp.apply([line], inputs, len(sliding))[0], size)
            rows = np.arange(len(result))
            rows[sliding] = len(result) + np.arange(len(sliding))
            result = Linear.stacked([result, exact])[rows]
        return result[: self.phases], result[self.phases :]

    def tie_breaks(self, multipliers: Array) -> tuple[dict[Hashable, float], bool]:
        """Which way each switch presses against a neighbour, and whether any phase wanted to stretch further."""
        force = np.zeros(len(self.times) + 1)
        force[self._elastic + 1] = multipliers[self._rows] * 0.01
        pressed = force < -LEAST_SWITCH_GAIN
        tie_breaks = {name: float(pressed[rank + 1]) - float(pressed[rank]) for name, rank in self._switches.items()}
        return {name: way for name, way in tie_breaks.items() if way}, bool((force > LEAST_SWITCH_GAIN).any())
