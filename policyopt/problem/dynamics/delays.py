"""Flows in which everyone leaves a fixed time after entering.

A delayed compartment's state counts everyone who has ever entered it by an ordinary flow. Its members, and those it
has passed on, follow from that count now and at earlier times. So the states stay continuous, even at the moment when
all who were there at the start leave together.
"""

from dataclasses import dataclass, field

import casadi as ca
import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Array, Indices, Symbolic
from policyopt.problem.controls.policy import Knots, sample

MAX_DELAYS_IN_HORIZON = 20_000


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
    there and have by now come through the delay `through[j]`.
    """

    delays: list[Delay]
    states: Indices
    lengths: Array
    through: list[Delay]
    symbols: Symbolic
    waiting: dict[int, Knots] = field(default_factory=dict)
    """For a start in mid-epidemic: how many of a state's first members had entered by each time before 0."""

    def __len__(self) -> int:
        return len(self.states)

    @property
    def shortest(self) -> float:
        return float(self.lengths.min(initial=np.inf))

    def before_start(self, lag: int, times: Array) -> Array:
        knots = self.waiting.get(int(self.states[lag]))
        return np.zeros(len(times)) if knots is None else sample(knots, np.minimum(times, -1e-12), "left")


def trace_lags(delays: list[Delay], horizon: float) -> Lags:
    """Follow each delay on through any delays that come straight after it."""
    by_source = {delay.source: delay for delay in delays}
    states, lengths, through = [], [], []
    for first in delays:
        if first.length < horizon / MAX_DELAYS_IN_HORIZON:
            raise InputError(
                f"must be at least {horizon / MAX_DELAYS_IN_HORIZON:g}, for this horizon; got {first.length:g}",
                first.key,
            )
        chain = [first]
        while (target := chain[-1].target) in by_source and target is not None:
            if by_source[target] in chain:
                raise InputError("these delays form a circle that nobody can leave; give one of them a rate", first.key)
            chain.append(by_source[target])
        states += [first.source] * len(chain)
        lengths += np.cumsum([delay.length for delay in chain]).tolist()
        through += chain
    return Lags(delays, np.array(states, dtype=int), np.array(lengths), through, ca.SX.sym("lagged", len(states)))
