"""The choice of a plan's scenarios, by what one policy leads to under each particle of the posterior."""

from dataclasses import dataclass, replace

import numpy as np

from policyopt.inference.posterior import Posterior
from policyopt.problem.arrays import Array
from policyopt.problem.constraints import CONSTRAINT_TOLERANCE
from policyopt.problem.controls.policy import Policy
from policyopt.studies.replanning import scenarios
from policyopt.studies.replanning.context import PlanningContext
from policyopt.studies.replanning.prediction import Prediction
from policyopt.studies.replanning.safety import WEIGHT_TOLERANCE
from policyopt.studies.replanning.scenarios import FEW_SCENARIOS, Pick, ScenarioSet, Worst
from policyopt.studies.replanning.typical import Typical


@dataclass(frozen=True, eq=False)
class Picker:
    """Picks the scenarios of one review. The `forecast` is that of the posterior's particles under the `policy`."""

    context: PlanningContext
    review: int
    posterior: Posterior
    typical: Typical
    policy: Policy
    forecast: Prediction
    reacts: bool  # whether the data to come could change the plan

    @property
    def _ahead(self) -> Array:
        return self.forecast.excess[:, :, self.review :]

    def first(self, risk: float) -> ScenarioSet:
        """The first scenarios: the centre, the particles nearest to a violation and, if there is room, the extremes."""
        posterior, typical = self.posterior, self.typical
        kept = scenarios.kept_safe(posterior, self._ahead, risk)
        worst = scenarios.covering(self._ahead, kept, [typical.central_row], scenarios.NEAR_EXCESS, FEW_SCENARIOS)
        picks = [Pick(typical.central_row, typical.centre), *(self._like(one, risk) for one in worst)]
        samples = posterior.particles.samples
        for row in scenarios.extremes(posterior, self.forecast.objective, kept):
            is_new = not (samples[[one.row for one in picks]] == samples[row]).all(axis=1).any()
            if len(picks) < FEW_SCENARIOS and is_new:
                found = typical.like(row, lambda one: np.nan_to_num(one.objective), self.policy, self.forecast)
                picks.append(Pick(row, found))
        return self._chosen(picks)

    def more(self, found: ScenarioSet, risk: float) -> ScenarioSet | None:
        """Add the particles that violate a constraint before the tree first branches. None if there are none."""
        shared = int(np.searchsorted(self.context.reviews, found.told_apart.min())) - self.review
        kept = scenarios.kept_safe(self.posterior, self._ahead, risk)
        room = FEW_SCENARIOS * (len(found.picks) // FEW_SCENARIOS + 1)
        worst = scenarios.covering(self._ahead[:, :, :shared], kept, found.rows, CONSTRAINT_TOLERANCE, room)
        return self._chosen([*found.picks, *(self._like(one, risk) for one in worst)]) if worst else None

    def with_worst_violation(self, found: ScenarioSet, violations: Array, risk: float) -> ScenarioSet | None:
        """Add the particle with the worst violation that the risk does not excuse. None if there is none.

        `violations` has that of each particle under its best fallback.
        """
        order = np.argsort(-violations, kind="stable")
        beyond = order[np.cumsum(self.posterior.weights[order]) > risk + WEIGHT_TOLERANCE]
        if not len(beyond) or not violations[row := int(beyond[0])] or row in found.rows:
            return None
        stretch, constraint = np.argwhere(self._ahead[row].T > CONSTRAINT_TOLERANCE)[0]
        return self._chosen([*found.picks, self._like(Worst(row, constraint, stretch), risk)])

    def further(self, found: ScenarioSet, factor: float) -> ScenarioSet:
        """The same tree, with the distance of each risky scenario from the centre multiplied by a factor."""
        picks = [
            replace(one, particle=self.typical.further(one.particle.latent[0], factor)) if one.at_risk else one
            for one in found.picks
        ]
        return replace(found, picks=picks)

    def _like(self, worst: Worst, risk: float) -> Pick:
        """A typical particle like the worst one. If later reviews can react, it is no more extreme than the risk."""

        def excess(forecast: Prediction) -> Array:
            return forecast.excess[:, worst.constraint, self.review + worst.stretch]

        most = 1 - risk if self.reacts else 1.0
        return Pick(worst.row, self.typical.like(worst.row, excess, self.policy, self.forecast, most), at_risk=True)

    def _chosen(self, picks: list[Pick]) -> ScenarioSet:
        with np.errstate(all="ignore"):
            mean = float(self.posterior.weights @ self.forecast.objective)
        return scenarios.scenarios_of(self.context, self.review, self.posterior, picks, self.policy, mean)
