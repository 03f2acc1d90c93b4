"""A predictive safety filter (Wabersich and Zeilinger 2021), over all the particles of the posterior.

A plan's scenarios are few, and its solver may fail. So each plan is run under every particle, with the fallbacks that
the next review could turn to. If too many violate a constraint even then, it is moved towards a constant policy.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from policyopt.inference.posterior import Posterior
from policyopt.problem.arrays import Array, Flags, Indices
from policyopt.problem.constraints import CONSTRAINT_TOLERANCE
from policyopt.problem.controls.channels import Controls
from policyopt.problem.controls.policy import Policy
from policyopt.studies.replanning.context import PlanningContext, whole_course
from policyopt.studies.replanning.descents import VIOLATION_SLACK
from policyopt.studies.replanning.tiers import on_tiers

FEW_LEVELS, MANY_LEVELS = 2, 21  # of the constant policies, from none to the strongest
BISECTIONS, BATCHES = 7, 16
CONTROL_LIMIT_WEIGHT = 1e3  # of a constraint on the controls alone, so that it is not violated to help another
WEIGHT_TOLERANCE = 1e-9  # allows for rounding errors when sums of weights are compared


@dataclass(frozen=True)
class Risk:
    """The chances that one constraint is violated, from a review on. The fields are the keys of a stored summary.

    With later reviews, the chance lies between the last two.
    """

    by_next_review: float | None  # None for a constraint on a total, which is settled only at the horizon
    past_saving: float  # the chance that no later measure can avert a violation: that under the best fallback
    if_never_reviewed: float


@dataclass(frozen=True, eq=False)
class Danger:
    """The risk of a policy that no later review could avert."""

    chance: float  # that any constraint is broken
    violation: float  # the root mean square of the greatest violations
    violations: Array  # each particle's


@dataclass(frozen=True, eq=False)
class Assessed:
    """The decisions of a policy, with its danger."""

    z: Array
    danger: Danger


def constant_policies(controls: Controls, count: int) -> list[Array]:
    """The decisions of constant levels, from the strongest measures to none, and to the other bound if that differs."""
    channels = controls.channels
    rest = np.array([one.rest for one in channels])
    ends = np.array(
        [sorted((one.bounds.low, one.bounds.high), key=lambda end: abs(end - one.rest)) for one in channels]
    )
    levels = [rest + share * (end - rest) for end in ends.T[::-1] for share in np.linspace(1, 0, count)]
    if count > FEW_LEVELS:
        levels += [
            np.where([one.control == name for one in channels], ends[:, 1], rest) for name in controls.by_control()
        ]
    found = {}
    for row in levels:
        paths = {one.column: (np.zeros(1), np.array([level])) for one, level in zip(channels, row, strict=True)}
        z = on_tiers(controls, controls.nearest_to(paths))[0]
        found[z.tobytes()] = z
    return list(found.values())


class SafetyFilter:
    """The filter of one review. Unless the planner `reacts` to data, a policy has no fallbacks."""

    def __init__(self, context: PlanningContext, review: int, posterior: Posterior, past: Policy, reacts: bool) -> None:
        self.context = context
        self.review = review
        self.posterior = posterior
        self._past = past
        self._time = float(context.reviews[review])
        self.reacts = reacts
        model = context.model
        on_controls = {limit.name for limit in (*model.on_totals, *model.on_paths) if limit.on_controls}
        self._weights = np.array([CONTROL_LIMIT_WEIGHT if name in on_controls else 1.0 for name in model.constraints])

    @property
    def _next(self) -> float:
        """When the planner can next react."""
        later = self.context.reviews[self.review + 1 :]
        return float(later[0]) if self.reacts and len(later) else np.inf

    @cached_property
    def _left(self) -> Controls:
        return self.context.left(self._past, self._time)

    @property
    def committed(self) -> Flags:
        """The decisions that act before the planner can next react."""
        return np.asarray(self._left.first_effects < self._next - 1e-9 * self._left.horizon)

    def policy(self, z: Array) -> Policy:
        """The measures so far, and then those of these decisions."""
        return whole_course(self._past, self._left, z)

    @cached_property
    def safest(self) -> Assessed:
        """The safest of the constant policies at the bounds, if it were held to the end."""
        tried = []
        for z in constant_policies(self._left, FEW_LEVELS):
            danger = self._danger(self._excess(self.policy(z)))
            tried.append(Assessed(z, danger))
            if not danger.chance:
                break
        return min(tried, key=lambda one: (one.danger.chance, one.danger.violation))

    def danger(self, policy: Policy, branches: Sequence[Policy] = (), excess: Array | None = None) -> Danger:
        """The danger of following a policy until the next review. Its forecast's `excess` may be known already."""
        return self._danger(self._least_excess(policy, branches, excess))

    def risks(self, policy: Policy, branches: Sequence[Policy], excess: Array) -> dict[str, Risk]:
        """Each constraint's chances of a violation under a policy, with the fallbacks and without them."""
        model = self.context.model
        ahead = excess[:, :, self.review :]
        least = self._least_excess(policy, branches, excess)
        on_paths = [limit.name for limit in model.on_paths]
        return {
            name: Risk(
                self._chance(ahead[:, place, 0]) if name in on_paths else None,
                self._chance(least[:, place]),
                self._chance(ahead[:, place].max(axis=1)),
            )
            for place, name in enumerate(model.constraints)
        }

    def filtered(self, z: Array, danger: Danger, branches: Sequence[Policy], risk: float) -> Array | None:
        """The decisions `z`, moved towards a constant policy until they are safe enough. None if they need no move.

        Safe enough means within the `risk` or, if no policy is, close to the least danger that was found.
        """
        if danger.chance <= risk + WEIGHT_TOLERANCE:
            return None
        whole = 1 - self.context.chance

        def of(decisions: Array) -> Danger:
            return self.danger(self.policy(decisions), branches)

        tried = [Assessed(plain, of(plain)) for plain in constant_policies(self._left, FEW_LEVELS)]
        if min(danger.chance, *(one.danger.chance for one in tried)) > whole + WEIGHT_TOLERANCE:
            constants = constant_policies(self._left, MANY_LEVELS)
            keeping = next(filter(self._keeps, [*self._within_budget(constants[0]), *constants]), None)
            if keeping is not None:
                tried.append(Assessed(keeping, of(keeping)))
        safe = min(tried, key=lambda one: one.danger.chance)
        if safe.danger.chance <= whole + WEIGHT_TOLERANCE:
            allowed = max(risk, safe.danger.chance) + WEIGHT_TOLERANCE
            return None if danger.chance <= allowed else self._towards(z, safe.z, lambda one: of(one).chance <= allowed)
        if danger.chance <= whole + WEIGHT_TOLERANCE:
            return None
        safe = min(tried, key=lambda one: one.danger.violation)
        most = safe.danger.violation * (1 + VIOLATION_SLACK) + CONSTRAINT_TOLERANCE
        return None if danger.violation <= most else self._towards(z, safe.z, lambda one: of(one).violation <= most)

    def _within_budget(self, strongest: Array) -> list[Array]:
        """The strongest constant policy that keeps the limits on the controls alone, if there are any."""
        on_controls = self._weights > 1

        def keeps(z: Array) -> bool:
            return bool((self._excess(self.policy(z), slice(1))[0, on_controls] <= CONSTRAINT_TOLERANCE).all())

        return [self._towards(strongest, self._left.at_rest(), keeps)] if on_controls.any() else []

    def _towards(self, z: Array, safe: Array, is_enough: Callable[[Array], bool]) -> Array:
        """The first point on the line from `z` to `safe` that passes a test, by bisection."""
        low, high = 0.0, 1.0
        found = safe
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            between = on_tiers(self._left, z + middle * (safe - z))[0]
            if is_enough(between):
                high, found = middle, between
            else:
                low = middle
        return found

    def _least_excess(self, policy: Policy, branches: Sequence[Policy], excess: Array | None) -> Array:
        """The excess by particle and constraint, under the policy or whichever fallback is best for that particle."""
        least = self._excess(policy) if excess is None else excess[:, :, self.review :].max(axis=2)
        if np.isinf(self._next) or not (least > CONSTRAINT_TOLERANCE).any():
            return least
        left = self.context.left(policy, self._next)
        for course in [*map(left.policy, constant_policies(left, FEW_LEVELS)), *branches]:
            rows = np.flatnonzero((least > CONSTRAINT_TOLERANCE).any(axis=1))
            if len(rows):
                other = self._excess(course.after(policy, self._next), rows)
                is_better = self._violations(other) < self._violations(least[rows])
                least[rows[is_better]] = other[is_better]
        return least

    def _excess(self, policy: Policy, rows: Indices | slice = slice(None)) -> Array:
        return self.context.predictor.greatest_excess(policy, self.posterior.particles.opened[rows], self.review)

    def _keeps(self, z: Array) -> bool:
        """Whether some decisions keep the constraints with the stated chance, with no fallback."""
        policy = self.policy(z)
        weights = self.posterior.weights
        broken = 0.0
        for rows in np.array_split(np.arange(len(weights)), min(BATCHES, len(weights))):
            broken += float(weights[rows] @ (self._violations(self._excess(policy, rows)) > 0))
            if broken > 1 - self.context.chance + WEIGHT_TOLERANCE:
                return False
        return True

    def _violations(self, excess: Array) -> Array:
        return np.asarray((np.where(excess > CONSTRAINT_TOLERANCE, excess, 0) * self._weights).max(axis=1, initial=0))

    def _chance(self, excess: Array) -> float:
        return min(float(self.posterior.weights @ (excess > CONSTRAINT_TOLERANCE)), 1.0)

    def _danger(self, excess: Array) -> Danger:
        violations = self._violations(excess)
        return Danger(self._chance(violations), float(np.sqrt(self.posterior.weights @ violations**2)), violations)
