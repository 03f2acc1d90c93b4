"""A candidate policy, as either form of collocation returns it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from policyopt.integrators.switching_function import SwitchingFunction
from policyopt.optimize.local.descent import Termination
from policyopt.problem.arrays import Array
from policyopt.problem.controls.channels import Controls
from policyopt.problem.controls.constants import CLOCK
from policyopt.problem.controls.policy import Knots, Policy
from policyopt.problem.graph import Graph
from policyopt.simulation.lagrangian import Multipliers

DIFFERENT_SHARE = 0.4
"""Two policies differ in kind if this share of what the busier one does would have to be moved, added or removed."""
OUTLINE_CELLS = 200
TRY_AGAIN = "Another seed or more solver.starts may do better."


@dataclass(frozen=True, eq=False)
class Candidate:
    """A policy, with what the optimiser claims for it."""

    controls: Controls
    paths: dict[str, Knots]  # by column
    decisions: list[Array]  # for each channel. A free channel's may be empty, since its path defines it
    objective: float = float("nan")
    feasible: bool = False
    confirmed_by: str = ""  # the solver that found it stationary, unless a later check failed
    doubt: str = "No solver has confirmed that this is a local optimum."  # otherwise, why not
    multipliers: Multipliers = field(default_factory=dict)
    smoothing: float = 0.0  # of the corners, when the multipliers were found
    graph: Graph | None = None  # with its corners smoothed, and its parameters still symbolic
    lagrangian: Callable[[Graph], float] | None = None  # of the optimiser's program, for that graph with other numbers
    switching_function: SwitchingFunction | None = None  # the optimiser's own
    earlier_optima: tuple["Candidate", ...] = ()  # the optima of earlier rounds of refinement, the latest first

    @classmethod
    def at(cls, controls: Controls, z: Array) -> "Candidate":
        """The policy at a point of the unit box, with no claim."""
        paths = {channel.column: channel.shape.path(z[part]) for channel, part in controls.parts()}
        return cls(controls, paths, [z[part] for _, part in controls.parts()])

    @property
    def confirmed(self) -> bool:
        return bool(self.confirmed_by)

    def stopped_at_by(self, solver: str, termination: Termination) -> "Candidate":
        """A copy that records why a solver stopped here. Only a stationary point is confirmed."""
        if termination is Termination.STATIONARY:
            return replace(self, confirmed_by=solver, doubt="")
        if termination is Termination.NOT_RUN:
            return self.doubted(f"It is not confirmed as a local optimum: no solver was run from it. {TRY_AGAIN}")
        who = f"the solver ({solver})" if solver else "the solver"
        cause = f"{who} stopped because {termination.value}"
        return self.doubted(f"It is not confirmed as a local optimum: {cause}. {TRY_AGAIN}")

    def doubted(self, reason: str) -> "Candidate":
        """A copy that is not confirmed as an optimum, for this reason."""
        return replace(self, confirmed_by="", doubt=reason)

    def pruned(self) -> "Candidate":
        """A copy without the parts of its shapes that have no length or no height."""
        shapes = {}
        decisions = []
        paths = dict(self.paths)
        for channel, z in zip(self.controls.channels, self.decisions, strict=True):
            shape, own = channel.shape.pruned(z)
            decisions.append(own)
            shapes[channel.column] = shape
            if len(own) < len(z):
                paths[channel.column] = shape.path(own)
        controls = self.controls.reshaped(lambda channel: shapes[channel.column])
        return replace(self, controls=controls, paths=paths, decisions=decisions)

    def point_in(self, controls: Controls) -> Array:
        """The nearest decisions of the same channels, which may have other shapes."""
        z = controls.nearest_to(self.paths)
        for (channel, part), own, earlier in zip(controls.parts(), self.controls.channels, self.decisions, strict=True):
            if not own.free and channel.shape == own.shape:
                z[part] = earlier
        return z

    @property
    def policy(self) -> Policy:
        return self.controls.with_rules(self.paths, self.decisions)

    @property
    def shares(self) -> dict[str, list[float]]:
        """The decisions that cannot be recovered from the paths, for a later warm start."""
        pairs = zip(self.controls.channels, self.decisions, strict=True)
        return {channel.column: z.tolist() for channel, z in pairs if len(z) and channel.shape.keys}

    @property
    def named(self) -> dict[str, float]:
        """The decisions that a person would quote, in their own units."""
        return {
            f"{channel.column}.{name}".removesuffix("."): value
            for channel, z in zip(self.controls.channels, self.decisions, strict=True)
            for name, value in channel.shape.named(z).items()
        }

    def outline(self) -> Array:
        """How far each channel is from normal in each of a few cells of time, as a share of its span."""
        controls = self.controls
        edges = np.linspace(controls.begin, controls.horizon, OUTLINE_CELLS + 1)
        rows = []
        for channel, z in zip(controls.channels, self.decisions, strict=True):
            times, values = self.paths[channel.column]
            if channel.shape.rule(z):  # when it acts is not known, so its keys stand for that
                rows.append(np.resize(z, OUTLINE_CELLS))
            else:
                shares = (values[:, None] - channel.normal) / (channel.span or np.inf)
                rows.append(Policy(times, shares, ("",)).means(edges)[:, 0])
        return np.array(rows)


def differ_in_kind(one: Array, other: Array) -> bool:
    """Whether the policies with these outlines are more than variants of each other."""
    return bool(np.abs(one - other).sum() > DIFFERENT_SHARE * max(np.abs(one).sum(), np.abs(other).sum(), 1e-3))


def candidate_near(controls: Controls, policy: Policy, shares: Mapping[str, list[float]]) -> Candidate:
    """The start nearest to an earlier policy and its `shares`. A control that the policy lacks is at rest."""
    paths = {column: policy.path(column) for column in policy.columns}
    if controls.ends_freely:
        paths[CLOCK] = np.full(2, policy.times[-1]), np.array([1.0, 0.0])
    z = controls.nearest_to(paths)

    for channel, part in controls.parts():
        known = shares.get(channel.column, ())
        if channel.shape.keys and len(known) == channel.shape.size > 0:
            z[part] = np.clip(known, 0, 1)
    found = Candidate.at(controls, z)
    # A free path keeps all its detail, for whatever grid the solver chooses.
    free = [one.column for one in controls.channels if one.free and not one.free.gridded_for_slope]
    return replace(found, paths=found.paths | {name: policy.path(name) for name in free if name in policy.columns})
