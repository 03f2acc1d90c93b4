"""What either form of collocation hands back."""

from dataclasses import dataclass, field

import numpy as np

from policyopt.optimize.starts import at_rest
from policyopt.problem.arrays import Array
from policyopt.problem.controls.channels import Controls
from policyopt.problem.controls.policy import Knots, Policy
from policyopt.problem.controls.shapes import Free
from policyopt.simulation.lagrangian import Multipliers


@dataclass(frozen=True, eq=False)
class Candidate:
    """A policy, with what the optimiser claims for it."""

    controls: Controls
    paths: dict[str, Knots]  # by column
    decisions: list[Array]  # for each channel. A free one's may be left out, since its path says it all
    objective: float = float("nan")
    feasible: bool = False
    converged: bool = False
    pressures: Multipliers = field(default_factory=dict)
    softness: float = 0.0  # of overflow(), when the pressures were found
    smooth: bool = True  # False for a policy that stays on a corner of min, max or abs, where there is no derivative

    @classmethod
    def at(cls, controls: Controls, z: Array) -> "Candidate":
        paths = {channel.column: channel.shape.path(z[part]) for channel, part in controls.parts()}
        return cls(controls, paths, [z[part] for _, part in controls.parts()])

    def point_in(self, controls: Controls) -> Array:
        """The nearest decisions of the same channels, where the free ones may have other knots."""
        return point_near(controls, Policy.joined(self.paths, self.controls.horizon), self.shares)

    @property
    def policy(self) -> Policy:
        return self.controls.with_rules(self.paths, self.decisions)

    @property
    def shares(self) -> dict[str, list[float]]:
        pairs = zip(self.controls.channels, self.decisions, strict=True)
        return {channel.column: z.tolist() for channel, z in pairs if len(z) and not isinstance(channel.shape, Free)}

    @property
    def named(self) -> dict[str, float]:
        return {
            f"{channel.column}.{name}": value
            for channel, z in zip(self.controls.channels, self.decisions, strict=True)
            for name, value in channel.shape.named(z).items()
        }


def point_near(controls: Controls, policy: Policy, shares: dict[str, list[float]]) -> Array:
    """The decisions nearest to an earlier policy, given its `shares`. Where it says nothing, they are at rest."""
    z = at_rest(controls)
    for channel, part in controls.parts():
        if isinstance(channel.shape, Free) and channel.column in policy.columns:
            z[part] = channel.shape.nearest(policy.at(channel.shape.times)[:, policy.columns.index(channel.column)])
        elif len(shares.get(channel.column, ())) == channel.shape.size > 0:
            z[part] = np.clip(shares[channel.column], 0, 1)
    return z
