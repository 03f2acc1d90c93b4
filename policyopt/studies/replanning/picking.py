"""The choice of a plan's scenarios, by what one policy leads to under each particle of the belief."""

from dataclasses import dataclass, replace

import numpy as np

from policyopt.inference.belief import Belief
from policyopt.problem.arrays import Array
from policyopt.problem.constraints import CONSTRAINT_TOLERANCE
from policyopt.problem.controls.policy import Policy
from policyopt.studies.replanning import scenarios
from policyopt.studies.replanning.knowledge import Knowledge
from policyopt.studies.replanning.prediction import Prediction
from policyopt.studies.replanning.safety import ROUNDING
from policyopt.studies.replanning.scenarios import FEW_SCENARIOS, Chosen, Pick, Worst
from policyopt.studies.replanning.typical import Typical


@dataclass(frozen=True, eq=False)
class Picker:
    """Picks for one review. The `forecast` is that of the belief's particles under the `policy`."""

    known: Knowledge
    review: int
    belief: Belief
    typical: Typical
    policy: Policy
    forecast: Prediction
    reacts: bool  # whether the data to come could change the plan

    @property
    def _ahead(self) -> Array:
        return self.forecast.excess[:, :, self.review :]

    def first(self, risk: float) -> Chosen:
        """The centre, the particles that come nearest to breaking a constraint, and in any places left the extremes."""
        belief, typical = self.belief, self.typical
        kept = scenarios.kept_safe(belief, self._ahead, risk)
        worst = scenarios.covering(self._ahead, kept, [typical.central_row], scenarios.NEAR_EXCESS, FEW_SCENARIOS)
        picks = [Pick(typical.central_row, typical.centre), *(self._like(one, risk) for one in worst)]
        samples = belief.particles.samples
        for row in scenarios.extremes(belief, self.forecast.objective, kept):
            is_new = not (samples[[one.row for one in picks]] == samples[row]).all(axis=1).any()
            if len(picks) < FEW_SCENARIOS and is_new:
                found = typical.like(row, lambda one: np.nan_to_num(one.objective), self.policy, self.forecast)
                picks.append(Pick(row, found))
        return self._chosen(picks)

    def more(self, found: Chosen, risk: float) -> Chosen | None:
        """These and the particles that the policy fails before any scenario acts alone. None if there are none."""
        shared = int(np.searchsorted(self.known.reviews, found.told_apart.min())) - self.review
        kept = scenarios.kept_safe(self.belief, self._ahead, risk)
        room = FEW_SCENARIOS * (len(found.picks) // FEW_SCENARIOS + 1)
        worst = scenarios.covering(self._ahead[:, :, :shared], kept, found.rows, CONSTRAINT_TOLERANCE, room)
        return self._chosen([*found.picks, *(self._like(one, risk) for one in worst)]) if worst else None

    def with_the_unsaved(self, found: Chosen, violations: Array, risk: float) -> Chosen | None:
        """These and the worst particle that has to be saved, by its violation under the best fallback. None if none."""
        order = np.argsort(-violations, kind="stable")
        beyond = order[np.cumsum(self.belief.weights[order]) > risk + ROUNDING]
        if not len(beyond) or not violations[row := int(beyond[0])] or row in found.rows:
            return None
        stretch, constraint = np.argwhere(self._ahead[row].T > CONSTRAINT_TOLERANCE)[0]
        return self._chosen([*found.picks, self._like(Worst(row, constraint, stretch), risk)])

    def further(self, found: Chosen, factor: float) -> Chosen:
        """The same tree, with each scenario that is at risk so many times as far from the centre."""
        picks = [
            replace(one, particle=self.typical.further(one.particle.latent[0], factor)) if one.at_risk else one
            for one in found.picks
        ]
        return replace(found, picks=picks)

    def _like(self, worst: Worst, risk: float) -> Pick:
        """Its typical particle. If later reviews will take their own risks, that is no rarer than this risk."""

        def excess(forecast: Prediction) -> Array:
            return forecast.excess[:, worst.constraint, self.review + worst.stretch]

        most = 1 - risk if self.reacts else 1.0
        return Pick(worst.row, self.typical.like(worst.row, excess, self.policy, self.forecast, most), at_risk=True)

    def _chosen(self, picks: list[Pick]) -> Chosen:
        with np.errstate(all="ignore"):
            mean = float(self.belief.weights @ self.forecast.objective)
        return scenarios.scenarios_of(self.known, self.review, self.belief, picks, self.policy, mean)
