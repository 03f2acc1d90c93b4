"""The plan of one review: the rest of the run, solved over a scenario tree from the last plan."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from policyopt.inference.belief import Belief
from policyopt.inference.prior import Particles
from policyopt.optimize.candidate import Candidate
from policyopt.optimize.local.descent import Descent
from policyopt.problem.arrays import Array
from policyopt.problem.constraints import CONSTRAINT_TOLERANCE
from policyopt.problem.controls.policy import Policy
from policyopt.shooting.base import NEARLY_FEASIBLE
from policyopt.shooting.scenarios import ScenarioProgram, Scenarios
from policyopt.studies.replanning import descents, scenarios
from policyopt.studies.replanning.knowledge import Knowledge, whole_course
from policyopt.studies.replanning.prediction import Prediction
from policyopt.studies.replanning.safety import ROUNDING, Safety
from policyopt.studies.replanning.scenarios import FEW_SCENARIOS, Chosen, Worst
from policyopt.studies.replanning.settings import USUAL_CHANCE
from policyopt.studies.replanning.tiers import by_diving, on_tiers
from policyopt.studies.replanning.typical import Typical

USUAL_RISK = 1 - USUAL_CHANCE
RISK_SHARES = 5
"""Each review runs a risk anew. So while the data can move the belief, a plan takes one such share of what is left."""
RISKS_IN_A_TREE = (1e-3, 0.4)  # the least and the most that a scenario can stand for
COSTLY = 10.0  # a shadow price, in objectives for each constraint's size, at which a plan takes the whole risk instead
ROUNDS = 4  # of constraint generation: solving, and adding the particles that the scenarios left out
SURPRISE, SURPRISING_EXCESS = 0.1, 0.25  # changes in the central forecast at which other basins are tried
STARTS, STARTS_IF_HEAVY = 16, 8
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Plan:
    """The measures so far and the central course after them, with what the next solve starts from."""

    policy: Policy
    branches: list[Candidate]  # of each scenario, with any tiers relaxed
    scenarios: Chosen | None = None  # None unless it is the answer of a solve
    belief: Belief | None = None  # that it was made for
    multipliers: Array | None = None  # for each row of the whole run
    foreseen: tuple[float, float] = (math.nan, math.nan)  # the central objective, and its greatest excess
    risk: float = 0.0
    stands_until: float = 0.0  # by when it must be solved again, whatever the data say
    breach: bool = False  # it cannot keep the constraints with the stated chance
    reacts: bool = True  # the data to come could change it
    fallbacks: Sequence[Policy] = ()  # that the next review could turn to, such as the other scenarios' courses


class NoPlan(ArithmeticError):
    """A solve ended at numbers that are not finite."""


class Planning:
    """One review's solve. `forecast` is always that of the belief's particles under the latest policy."""

    def __init__(
        self, known: Knowledge, review: int, belief: Belief, counts: list[Array], last: Plan, forecast: Prediction
    ) -> None:
        self.forecast = forecast
        self._latest = last.policy
        self._reacts = False
        self._at_risk: set[int] = set()  # the rows of the scenarios that were picked for nearly breaking a constraint
        self._known = known
        self._review = review
        self._belief = belief
        self._last = last
        self._time = float(known.reviews[review])
        self._next = float(np.append(known.reviews, known.controls.horizon)[review + 1])
        self._rest = known.rest(last.policy, self._time)
        self._typical = Typical(known, belief, last.policy, counts)
        self._central = known.program(self._rest, self._typical.centre.opened[0])
        self._starts = [branch.point_in(self._rest.controls) for branch in last.branches]
        whole = self._central.of_whole_run
        self._multipliers = np.zeros(len(whole)) if last.multipliers is None else last.multipliers.copy()

    @property
    def _ahead(self) -> Array:
        return self.forecast.excess[:, :, self._review :]

    def plan(self, spent: float) -> Plan:
        """The new plan, once so much risk has been run.

        Beyond the risk that nothing can avert, it takes a share of what is left; or failing that, the whole stated
        risk; or else it minimises the violations.
        """
        if not self._rest.controls.size:
            return Plan(self._last.policy, self._last.branches, belief=self._belief, stands_until=math.inf)
        self._find_basin()
        whole = 1 - self._known.chance
        self._reacts = self._learns()
        self._safety = Safety(self._known, self._review, self._belief, self._last.policy, self._reacts)
        if not self._reacts:
            return self._made_safe(*self._optimised(whole, whole))
        unavoidable = self._safety.safest[1].chance if self._ahead.size else 0.0
        unavoidable = unavoidable if unavoidable <= whole else 0.0  # a policy that is not plain may do better
        wanted, usual = (unavoidable + max(own - spent - unavoidable, 0) / RISK_SHARES for own in (whole, USUAL_RISK))
        if math.isclose(whole, USUAL_RISK) or not (usual and self._ahead.size):
            plan = self._made_safe(*self._optimised(wanted, whole))
        else:
            plan = self._made_safe(*self._for_risk(self._optimised(usual, max(usual, USUAL_RISK))[0], wanted, whole))
        return plan if plan.risk == wanted and not plan.breach else replace(plan, stands_until=self._next)

    def _optimised(self, risk: float, most: float) -> tuple[Plan, ScenarioProgram, Descent]:
        """The plan for some scenarios, to which those that it fails are added. If need be it takes the `most` risk."""
        picked = self._picked(risk)
        for _ in range(ROUNDS):
            found = self._scenarios(picked)
            tree, descent = self._solved(found)
            if risk < most and self._asks_too_much(descent):
                risk = most
                found = self._scenarios(picked := self._picked(risk))
                tree, descent = self._solved(found)
            plan, tree, descent = self._finished(found, tree, descent, risk)
            self._starts = [branch.point_in(tree.controls) for branch in plan.branches]
            shared = int(np.searchsorted(self._known.reviews, found.told_apart.min())) - self._review
            kept = scenarios.kept_safe(self._belief, self._ahead, risk)
            room = FEW_SCENARIOS * (len(picked) // FEW_SCENARIOS + 1)
            more = scenarios.covering(self._ahead[:, :, :shared], kept, list(picked), CONSTRAINT_TOLERANCE, room)
            if not more or tree.allowance.any():
                break
            picked = picked | self._like(more, risk)
        return plan, tree, descent

    def _for_risk(self, usual: Plan, wanted: float, most: float) -> tuple[Plan, ScenarioProgram, Descent]:
        """The plan for another risk than the usual one. Its tree keeps its shape, so a lower risk only tightens it."""
        assert usual.scenarios is not None
        for risk in dict.fromkeys((wanted, most)):
            opened = usual.scenarios.opened.copy()
            scores = ndtri(np.clip([risk, usual.risk], *RISKS_IN_A_TREE))
            for place, row in enumerate(usual.scenarios.rows):
                if row in self._at_risk:
                    opened[place] = self._typical.further(usual.scenarios.latent[place], scores[0] / scores[1]).opened[
                        0
                    ]
            found = replace(usual.scenarios, opened=opened)
            tree, descent = self._solved(found)
            if not self._asks_too_much(descent):
                break
        return self._finished(found, tree, descent, risk)

    def _asks_too_much(self, descent: Descent) -> bool:
        return descent.here.violation > NEARLY_FEASIBLE or self._is_costly(descent)

    def _made_safe(self, plan: Plan, tree: ScenarioProgram, descent: Descent) -> Plan:
        """The plan once it has passed the safety filter. If that moves its first measures, the rest is solved again."""
        safety, size = self._safety, tree.controls.size
        danger = safety.danger(plan.policy, plan.fallbacks, self.forecast.excess)
        z = safety.filtered(on_tiers(tree.controls, descent.here.x[:size])[0], danger, plan.fallbacks, plan.risk)
        if z is not None:
            assert plan.scenarios is not None
            log.info("The safety filter moves a plan whose chance of a violation is %.3f", danger.chance)
            held = tree.holding(
                tree.columns[:, :size][:, safety.committed].ravel(), np.tile(z[safety.committed], tree.count)
            )
            again = descents.descended(held, descent.here.x, descent.multipliers, self._known.scale)
            fallbacks = [*plan.fallbacks, safety.policy(z)]
            plan = self._finished(plan.scenarios, held, again, plan.risk)[0]
            plan = replace(
                plan,
                fallbacks=[*plan.fallbacks, *fallbacks],
                stands_until=self._next if self._reacts else plan.stands_until,
            )
            danger = safety.danger(plan.policy, plan.fallbacks, self.forecast.excess)
        return replace(plan, breach=danger.chance > 1 - self._known.chance + ROUNDING)

    def _find_basin(self) -> None:
        """Where the last plan is no guide, put first among the starts the best that the central scenario allows."""
        known = self._known
        program = self._central
        objective, excess = self._last.foreseen
        if math.isnan(objective):
            starts = known.starts or (STARTS_IF_HEAVY if known.heavy else STARTS)
            z = descents.searched(program, self._starts, starts, known.seed)
            self._starts = [z]
            self._forecast(self._policy(z)[0])
            return
        objective_now, excess_now = self._foreseen()
        moved = abs(objective_now - objective) / max(abs(objective), known.scale)
        if not (moved < SURPRISE and abs(excess_now - excess) < SURPRISING_EXCESS):
            random = np.random.default_rng([known.seed, self._review])
            best = descents.from_a_few_starts(program, self._starts, known.scale, random)[0]
            self._starts = [best.here.x[: program.controls.size], *self._starts[1:]]
            self._multipliers[program.of_whole_run] = best.multipliers
            self._forecast(self._policy(self._starts[0])[0])

    def _learns(self) -> bool:
        """Whether the data have told the particles apart, or will."""
        if np.ptp(self._belief.log_likelihood) > 1:
            return True
        found = self._scenarios(self._picked(USUAL_RISK))
        return bool(found.told_apart.min() < self._known.controls.horizon)

    def _foreseen(self) -> tuple[float, float]:
        """The central objective under the latest policy, and its greatest excess."""
        forecast = self._known.forecaster(self._latest, self._typical.centre.opened)
        return float(forecast.objective[0]), max(float(forecast.excess[0, :, self._review :].max(initial=-1)), -1)

    def _picked(self, risk: float) -> dict[int, Particles]:
        """The centre, the particles that come nearest to breaking a constraint, and in any places left the extremes."""
        belief, typical = self._belief, self._typical
        self._at_risk.clear()
        kept = scenarios.kept_safe(belief, self._ahead, risk)
        worst = scenarios.covering(self._ahead, kept, [typical.central_row], scenarios.NEAR_EXCESS, FEW_SCENARIOS)
        picked = {typical.central_row: typical.centre} | self._like(worst, risk)
        samples = belief.particles.samples
        for row in scenarios.extremes(belief, self.forecast.objective, kept):
            if len(picked) < FEW_SCENARIOS and not (samples[list(picked)] == samples[row]).all(axis=1).any():
                picked[row] = typical.like(row, lambda one: np.nan_to_num(one.objective), self._latest, self.forecast)
        return picked

    def _like(self, worst: list[Worst], risk: float) -> dict[int, Particles]:
        """The typical particle for each. If later reviews will take their own risks, none is rarer than this one."""
        found = {}
        for one in worst:

            def excess(forecast: Prediction, one: Worst = one) -> Array:
                return forecast.excess[:, one.constraint, self._review + one.stretch]

            most = 1 - risk if self._reacts else 1.0
            found[one.row] = self._typical.like(one.row, excess, self._latest, self.forecast, most)
        self._at_risk |= set(found)
        return found

    def _scenarios(self, picked: dict[int, Particles]) -> Chosen:
        with np.errstate(all="ignore"):
            mean = float(self._belief.weights @ self.forecast.objective)
        return scenarios.scenarios_of(self._known, self._review, self._belief, picked, self._latest, mean)

    def _solved(self, found: Chosen) -> tuple[ScenarioProgram, Descent]:
        """Each scenario starts from whichever earlier branch suits it best, or failing that from a plain policy."""
        weighed = Scenarios(found.weights, told_apart=found.told_apart)
        tree = ScenarioProgram.under(self._rest, self._known.forecaster.scales, found.opened, weighed)
        objectives, excess = np.swapaxes([tree.each_alone(z) for z in self._starts], 0, 1)
        merits = np.nan_to_num(objectives + excess * np.maximum(np.abs(objectives), self._known.scale), nan=np.inf)
        (at,) = tree.evaluate_all([tree.joined([self._starts[best] for best in merits.argmin(axis=0)])], 0.0, True)
        rows = at.excess.reshape(tree.count, -1)
        multipliers = np.zeros(rows.shape)
        multipliers[rows.argmax(axis=0), np.arange(rows.shape[1])] = self._multipliers[self._central.of_whole_run]
        descent = descents.descended(tree, at.point.x, multipliers.ravel(), self._known.scale)
        if descent.here.violation > NEARLY_FEASIBLE:
            (at,) = tree.evaluate_all([tree.completed(self._safety.safest[0])], 0.0, True)
            if at.point.rank < descent.here.rank:
                other = descents.descended(tree, at.point.x, np.zeros(tree.rows), self._known.scale)
                other = other if other.here.feasible else replace(other, here=other.best)
                descent = min(descent, other, key=lambda one: one.here.rank)
        return tree, descent

    def _is_costly(self, descent: Descent) -> bool:
        return bool(descent.multipliers.sum() > COSTLY * max(abs(descent.here.objective), self._known.scale))

    def _finished(
        self, found: Chosen, tree: ScenarioProgram, descent: Descent, risk: float
    ) -> tuple[Plan, ScenarioProgram, Descent]:
        """The plan of a descent, once it breaks the constraints no more than it must and is on its tiers."""
        scale, controls = self._known.scale, tree.controls
        if descent.here.violation > NEARLY_FEASIBLE:
            tree, descent = descents.least_violation(tree, descent.here.x, self._next, scale)
        descent = by_diving(tree, descent, self._next, scale)
        if not descent.here.is_finite:
            raise NoPlan
        branches = descent.here.x[tree.columns][:, : controls.size]
        policy, sound_until = self._policy(branches[0])
        sound = not (tree.allowance.any() or self._is_costly(descent))
        self._multipliers[self._central.of_whole_run] = descent.multipliers.reshape(tree.count, -1).sum(axis=0) * sound
        self._forecast(policy)
        plan = Plan(
            policy=policy,
            branches=[Candidate.at(controls, z) for z in branches],
            scenarios=found,
            belief=self._belief,
            multipliers=self._multipliers.copy(),
            foreseen=self._foreseen(),
            risk=risk,
            stands_until=self._next
            if tree.allowance.any()
            else max(min(found.told_apart.min(), sound_until), self._next),
            reacts=self._reacts,
            fallbacks=[controls.policy(on_tiers(controls, z)[0]) for z in branches[1:]],
        )
        return plan, tree, descent

    def _policy(self, z: Array) -> tuple[Policy, float]:
        controls = self._rest.controls
        z, sound_until = on_tiers(controls, z)
        return whole_course(self._last.policy, controls, z), sound_until

    def _forecast(self, policy: Policy) -> None:
        self._latest = policy
        self.forecast = self._known.forecaster(policy, self._belief.particles.opened)
