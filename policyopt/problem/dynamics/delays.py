"""Flows in which everyone leaves a fixed time after entering.

A delayed compartment's state counts everyone who has ever entered it by an ordinary flow. Its members, and those it
has passed on, follow from that count now and at earlier times. So the states stay continuous, even at the moment when
all who were there at the start leave together.
"""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Array, Indices, Symbolic

MAX_DELAYS_IN_HORIZON = 20_000
MAX_LAGS = 1_000_000  # a chain of n delays has n (n + 1) / 2
INSTANT = 1e-6
"""The share of a delay over which outflow() counts those who leave it."""


@dataclass(frozen=True)
class Delay:
    """One band of a delay flow. A target of None is the outside world."""

    source: int
    target: int | None
    length: float
    key: str


@dataclass(frozen=True, eq=False)
class Lags:
    """Earlier values of states. `symbols[j]` is state `states[j]` as it was `lengths[j]` ago: the people who entered
    there and have by now come through the delay `through[j]`. Any lags beyond those are probes for outflow().
    """

    delays: list[Delay]
    states: Indices
    lengths: Array
    through: list[Delay]
    symbols: Symbolic
    probed_at: str = ""  # a key that takes the outflow of a delay, if any does

    def __len__(self) -> int:
        return len(self.states)

    @property
    def shortest(self) -> float:
        return float(self.lengths.min(initial=np.inf))

    def with_probe(self, state: int, length: float, key: str) -> "Lags":
        """These lags and one more, which moves nobody."""
        return replace(
            self,
            states=np.append(self.states, state),
            lengths=np.append(self.lengths, length),
            symbols=ca.vertcat(self.symbols, ca.SX.sym("lagged")),
            probed_at=self.probed_at or key,
        )


def trace_lags(delays: list[Delay], horizon: float) -> Lags:
    """The lags that these delays need. Each is followed on through any delays that come straight after it."""
    by_source = {delay.source: delay for delay in delays}
    states: list[int] = []
    lengths: list[float] = []
    through: list[Delay] = []
    for first in delays:
        if first.length < horizon / MAX_DELAYS_IN_HORIZON:
            raise InputError(
                f"must be at least {horizon / MAX_DELAYS_IN_HORIZON:g}, for this horizon; got {first.length:g}",
                first.key,
            )
        chain = [first]
        passed = {first.source}
        while (target := chain[-1].target) in by_source and target is not None:
            if target in passed:
                raise InputError("these delays form a circle that nobody can leave; give one of them a rate", first.key)
            chain.append(by_source[target])
            passed.add(target)
        if len(states) + len(chain) > MAX_LAGS:
            raise InputError(
                f"the chains of delays are too long: they need more than {MAX_LAGS:,} earlier values in all; "
                "join consecutive delays into one longer delay",
                first.key,
            )
        states += [first.source] * len(chain)
        lengths += np.cumsum([delay.length for delay in chain]).tolist()
        through += chain
    return Lags(delays, np.array(states, dtype=int), np.array(lengths), through, ca.SX.sym("lagged", len(states)))
