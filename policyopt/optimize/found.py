"""What either form of collocation hands back."""

from dataclasses import dataclass, field

import numpy as np

from policyopt.problem.arrays import Array
from policyopt.problem.controls import Controls
from policyopt.problem.policy import Knots, Policy, sample
from policyopt.problem.shapes import Free
from policyopt.simulation.lagrangian import Pressures


@dataclass(frozen=True, eq=False)
class Found:
    """A policy, with what the optimiser claims for it."""

    controls: Controls
    paths: dict[str, Knots]  # by column
    decisions: list[Array]  # for each lever. A free one's may be left out, since its path says it all
    objective: float = float("nan")
    feasible: bool = False
    converged: bool = False
    pressures: Pressures = field(default_factory=dict)
    softness: float = 0.0  # of overflow(), when the pressures were found
    smooth: bool = True  # False for a policy that stays on a corner of min, max or abs, where there is no derivative

    @classmethod
    def at(cls, controls: Controls, z: Array) -> "Found":
        paths = {lever.column: lever.shape.path(z[part]) for lever, part in controls.parts()}
        return cls(controls, paths, [z[part] for _, part in controls.parts()])

    def point_in(self, controls: Controls) -> Array:
        """The nearest decisions of the same levers, where the free ones may have other knots."""
        parts = [
            lever.shape.nearest(sample(self.paths[lever.column], lever.shape.times))
            if isinstance(lever.shape, Free)
            else z[: lever.shape.size]
            for lever, z in zip(controls.levers, self.decisions, strict=True)
        ]
        return np.concatenate(parts)

    @property
    def policy(self) -> Policy:
        return self.controls.with_rules(self.paths, self.decisions)

    @property
    def named(self) -> dict[str, float]:
        return {
            f"{lever.column}.{name}": value
            for lever, z in zip(self.controls.levers, self.decisions, strict=True)
            for name, value in lever.shape.named(z).items()
        }
