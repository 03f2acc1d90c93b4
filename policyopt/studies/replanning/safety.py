"""A predictive safety filter (Wabersich and Zeilinger 2021), over all the particles of the posterior.

A plan's scenarios are few, and its solver may fail. So each plan is run under every particle, with the fallbacks that
the next review could turn to. If too many break a constraint even then, it is moved towards a plain policy.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from policyopt.inference.belief import Belief
from policyopt.problem.arrays import Array, Flags, Indices
from policyopt.problem.constraints import CONSTRAINT_TOLERANCE
from policyopt.problem.controls.channels import Controls
from policyopt.problem.controls.policy import Policy
from policyopt.studies.replanning.descents import SPARE
from policyopt.studies.replanning.knowledge import Knowledge, whole_course
from policyopt.studies.replanning.tiers import on_tiers

FEW_LEVELS, MANY_LEVELS = 2, 21  # of the constant policies, from none to the strongest
BISECTIONS, BATCHES = 7, 16
FIRMNESS = 1e3  # the weight of a limit on the controls alone, which does not give way to lessen another violation
ROUNDING = 1e-9


@dataclass(frozen=True)
class Risk:
    """The chance that one constraint is broken, from a review on. With reviews, it is between the last two."""

    by_next_review: float | None  # None for a constraint on a total, which is settled only at the horizon
    past_saving: float  # under the best of the fallbacks
    if_never_reviewed: float


@dataclass(frozen=True, eq=False)
class Danger:
    """What a policy risks that no later review could avert."""

    chance: float  # that any constraint is broken
    violation: float  # the root mean square of the greatest violations
    violations: Array  # each particle's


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


class Safety:
    """The filter of one review. Unless the planner `reacts` to data, a policy has no fallbacks."""

    def __init__(self, known: Knowledge, review: int, belief: Belief, past: Policy, reacts: bool) -> None:
        self.known = known
        self.review = review
        self.belief = belief
        self._past = past
        self._time = float(known.reviews[review])
        self.reacts = reacts
        model = known.model
        firm = {limit.name for limit in (*model.on_totals, *model.on_paths) if limit.on_controls}
        self._firmness = np.array([FIRMNESS if name in firm else 1.0 for name in model.constraints])

    @property
    def _next(self) -> float:
        """When the planner can next react."""
        later = self.known.reviews[self.review + 1 :]
        return float(later[0]) if self.reacts and len(later) else np.inf

    @cached_property
    def _left(self) -> Controls:
        return self.known.left(self._past, self._time)

    @property
    def committed(self) -> Flags:
        """The decisions that act before the planner can next react."""
        return np.asarray(self._left.first_effects < self._next - 1e-9 * self._left.horizon)

    def policy(self, z: Array) -> Policy:
        """The measures so far, and then those of these decisions."""
        return whole_course(self._past, self._left, z)

    @cached_property
    def safest(self) -> tuple[Array, Danger]:
        """The decisions of the safer of the plainest policies, and the danger if it were held to the end."""
        tried = []
        for z in constant_policies(self._left, FEW_LEVELS):
            tried.append((z, self._danger(self._excess(self.policy(z)))))
            if not tried[-1][1].chance:
                break
        return min(tried, key=lambda one: (one[1].chance, one[1].violation))

    def danger(self, policy: Policy, branches: Sequence[Policy] = (), excess: Array | None = None) -> Danger:
        """The danger of following a policy until the next review. Its forecast's `excess` may be known already."""
        return self._danger(self._least_excess(policy, branches, excess))

    def risks(self, policy: Policy, branches: Sequence[Policy], excess: Array) -> dict[str, Risk]:
        """The same for each constraint, beside the chances with no fallbacks."""
        model, ahead = self.known.model, excess[:, :, self.review :]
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
        """The decisions nearest to these whose danger is within the risk, or else near the least. None if they are."""
        if danger.chance <= risk + ROUNDING:
            return None
        whole = 1 - self.known.chance

        def of(decisions: Array) -> Danger:
            return self.danger(self.policy(decisions), branches)

        tried = [(plain, of(plain)) for plain in constant_policies(self._left, FEW_LEVELS)]
        if min(danger.chance, *(one.chance for _, one in tried)) > whole + ROUNDING:
            constants = constant_policies(self._left, MANY_LEVELS)
            keeping = next(filter(self._keeps, [*self._within_budget(constants[0]), *constants]), None)
            if keeping is not None:
                tried.append((keeping, of(keeping)))
        safe, least = min(tried, key=lambda one: one[1].chance)
        if least.chance <= whole + ROUNDING:
            allowed = max(risk, least.chance) + ROUNDING
            return None if danger.chance <= allowed else self._towards(z, safe, lambda one: of(one).chance <= allowed)
        if danger.chance <= whole + ROUNDING:
            return None
        safe, least = min(tried, key=lambda one: one[1].violation)
        most = least.violation * (1 + SPARE) + CONSTRAINT_TOLERANCE
        return None if danger.violation <= most else self._towards(z, safe, lambda one: of(one).violation <= most)

    def _within_budget(self, strongest: Array) -> list[Array]:
        """The strongest constant policy that keeps the limits on the controls alone, if there are any."""
        is_firm = self._firmness > 1

        def keeps(z: Array) -> bool:
            return bool((self._excess(self.policy(z), slice(1))[0, is_firm] <= CONSTRAINT_TOLERANCE).all())

        return [self._towards(strongest, self._left.at_rest(), keeps)] if is_firm.any() else []

    def _towards(self, z: Array, safe: Array, is_enough: Callable[[Array], bool]) -> Array:
        """The first point on the way to some safe decisions that is enough, by bisection."""
        low, high, found = 0.0, 1.0, safe
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            between = on_tiers(self._left, z + middle * (safe - z))[0]
            if is_enough(between):
                high, found = middle, between
            else:
                low = middle
        return found

    def _least_excess(self, policy: Policy, branches: Sequence[Policy], excess: Array | None) -> Array:
        """By particle and constraint, under the policy or under whichever fallback suits that particle best."""
        least = self._excess(policy) if excess is None else excess[:, :, self.review :].max(axis=2)
        if np.isinf(self._next) or not (least > CONSTRAINT_TOLERANCE).any():
            return least
        left = self.known.left(policy, self._next)
        for course in [*map(left.policy, constant_policies(left, FEW_LEVELS)), *branches]:
            rows = np.flatnonzero((least > CONSTRAINT_TOLERANCE).any(axis=1))
            if len(rows):
                other = self._excess(course.after(policy, self._next), rows)
                is_better = self._violations(other) < self._violations(least[rows])
                least[rows[is_better]] = other[is_better]
        return least

    def _excess(self, policy: Policy, rows: Indices | slice = slice(None)) -> Array:
        return self.known.forecaster.greatest_excess(policy, self.belief.particles.opened[rows], self.review)

    def _keeps(self, z: Array) -> bool:
        """Whether some decisions keep the constraints with the stated chance, with no fallback."""
        policy, weights = self.policy(z), self.belief.weights
        broken = 0.0
        for rows in np.array_split(np.arange(len(weights)), min(BATCHES, len(weights))):
            broken += float(weights[rows] @ (self._violations(self._excess(policy, rows)) > 0))
            if broken > 1 - self.known.chance + ROUNDING:
                return False
        return True

    def _violations(self, excess: Array) -> Array:
        return np.asarray((np.where(excess > CONSTRAINT_TOLERANCE, excess, 0) * self._firmness).max(axis=1, initial=0))

    def _chance(self, excess: Array) -> float:
        return min(float(self.belief.weights @ (excess > CONSTRAINT_TOLERANCE)), 1.0)

    def _danger(self, excess: Array) -> Danger:
        violations = self._violations(excess)
        return Danger(self._chance(violations), float(np.sqrt(self.belief.weights @ violations**2)), violations)
