"""The plan of one review: the rest of the run, solved over a scenario tree from the last plan."""

import logging
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from policyopt.inference.belief import Belief
from policyopt.optimize.candidate import Candidate
from policyopt.optimize.local.descent import Descent
from policyopt.problem.arrays import Array
from policyopt.problem.controls.policy import Policy
from policyopt.shooting.base import NEARLY_FEASIBLE
from policyopt.shooting.scenarios import ScenarioProgram, Scenarios
from policyopt.studies.replanning import descents
from policyopt.studies.replanning.bagging import subsamples
from policyopt.studies.replanning.knowledge import whole_course
from policyopt.studies.replanning.picking import Picker
from policyopt.studies.replanning.prediction import Prediction
from policyopt.studies.replanning.rounding import alternatives
from policyopt.studies.replanning.safety import ROUNDING, Danger, Safety
from policyopt.studies.replanning.scenarios import Chosen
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
    danger: float = math.nan  # the chance of a violation that no later review could avert, when it was made
    breach: bool = False  # it cannot keep the constraints with the stated chance
    reacts: bool = True  # the data to come could change it
    fallbacks: Sequence[Policy] = ()  # that the next review could turn to, such as the other scenarios' courses


@dataclass(frozen=True, eq=False)
class Solved:
    """A plan, with the descent that gave it and its forecast under the belief's particles."""

    plan: Plan
    tree: ScenarioProgram
    descent: Descent
    forecast: Prediction


class NoPlan(ArithmeticError):
    """A solve ended at numbers that are not finite."""


class Planning:
    """One review's solve. `forecast` is always that of the belief's particles under the latest policy."""

    def __init__(self, safety: Safety, counts: list[Array], last: Plan, forecast: Prediction) -> None:
        known, review, belief = safety.known, safety.review, safety.belief
        self.forecast = forecast
        self._latest = last.policy
        self._safety = safety
        self._dangers: dict[Solved, Danger] = {}
        self._known = known
        self._review = review
        self._belief = belief
        self._counts = counts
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
    def _reacts(self) -> bool:
        return self._safety.reacts

    @property
    def _picker(self) -> Picker:
        known = self._known
        return Picker(known, self._review, self._belief, self._typical, self._latest, self.forecast, self._reacts)

    def plan(self, spent: float) -> Plan:
        """The new plan, once so much risk has been run.

        Beyond the risk that nothing can avert, it takes a share of what is left; or failing that, the whole stated
        risk; or else it minimises the violations.
        """
        if not self._rest.controls.size:
            danger = self._safety.danger(self._last.policy, (), self.forecast.excess).chance
            return Plan(
                self._last.policy, self._last.branches, belief=self._belief, stands_until=math.inf, danger=danger
            )
        self._find_basin()
        whole = 1 - self._known.chance
        self._safety.reacts = self._learns()
        if not self._reacts:
            return self._made_safe(self._optimised(whole, whole))
        is_constrained = bool(self._known.model.constraints)
        unavoidable = self._safety.safest[1].chance if is_constrained else 0.0
        unavoidable = unavoidable if unavoidable <= whole else 0.0  # a policy that is not plain may do better
        wanted, usual = (unavoidable + max(own - spent - unavoidable, 0) / RISK_SHARES for own in (whole, USUAL_RISK))
        if math.isclose(whole, USUAL_RISK) or not (usual and is_constrained):
            solved = self._optimised(wanted, whole)
        else:
            solved = self._for_risk(self._optimised(usual, max(usual, USUAL_RISK)).plan, wanted, whole)
        if self._known.premiums:
            solved = self._rounded(solved)
        elif self._known.bags and not solved.tree.allowance.any():
            solved = self._bagged(solved, spent)
        plan = self._made_safe(solved)
        return plan if plan.risk == wanted and not plan.breach else replace(plan, stands_until=self._next)

    def _optimised(self, risk: float, most: float) -> Solved:
        """The plan for some scenarios, to which those that it fails are added. If need be it takes the `most` risk."""
        found = self._picker.first(risk)
        for _ in range(ROUNDS):
            tree, descent = self._solved(found)
            if risk < most and self._asks_too_much(descent):
                risk = most
                found = self._picker.first(risk)
                tree, descent = self._solved(found)
            solved = self._finished(found, tree, descent, risk)
            self._starts = [branch.point_in(tree.controls) for branch in solved.plan.branches]
            if solved.tree.allowance.any():
                break
            more = self._picker.more(found, risk)
            # The safety filter would raise every measure alike, where a solve can choose among them.
            if more is None and self._reacts and len(tree.controls.channels) > 1:
                more = self._picker.with_the_unsaved(found, self._danger(solved).violations, risk)
            if more is None:
                break
            found = more
        return solved

    def _for_risk(self, usual: Plan, wanted: float, most: float) -> Solved:
        """The plan for another risk than the usual one. Its tree keeps its shape, so a lower risk only tightens it."""
        assert usual.scenarios is not None
        for risk in dict.fromkeys((wanted, most)):
            scores = ndtri(np.clip([risk, usual.risk], *RISKS_IN_A_TREE))
            found = self._picker.further(usual.scenarios, scores[0] / scores[1])
            tree, descent = self._solved(found)
            if not self._asks_too_much(descent):
                break
        return self._finished(found, tree, descent, risk)

    def _asks_too_much(self, descent: Descent) -> bool:
        return descent.here.violation > NEARLY_FEASIBLE or self._is_costly(descent)

    def _rounded(self, solved: Solved) -> Solved:
        """The first of a plan's all-or-nothing alternatives that is safe enough, or else the safest."""
        plan, known = solved.plan, self._known
        assert plan.scenarios is not None
        tried = []
        for tree, descent in alternatives(
            solved.tree, solved.descent, self._safety.committed, known.premiums, known.scale
        ):
            one = solved if descent is solved.descent else self._finished(plan.scenarios, tree, descent, plan.risk)
            tried.append((self._danger(one).chance, one))
            if tried[-1][0] <= plan.risk + ROUNDING:
                break
        return min(tried, key=lambda pair: pair[0])[1]

    def _bagged(self, solved: Solved, spent: float) -> Solved:
        """The plan that begins with the mean of those for subsamples of the belief."""
        firsts = []
        for known, belief, forecast in subsamples(self._known, self._belief, solved.forecast):
            safety = Safety(known, self._review, belief, self._last.policy, self._reacts)
            with suppress(NoPlan):
                plan = Planning(safety, self._counts, solved.plan, forecast).plan(spent)
                firsts.append(plan.branches[0].point_in(solved.tree.controls))
        return self._beginning_with(solved, np.mean(firsts, axis=0)) if firsts else solved

    def _beginning_with(self, solved: Solved, z: Array) -> Solved:
        """The plan that follows these decisions until the next review. The rest is solved again."""
        descent = solved.descent
        assert solved.plan.scenarios is not None
        held = solved.tree.holding_in_all(self._safety.committed, z)
        again = descents.descended(held, descent.here.x, descent.multipliers, self._known.scale)
        return self._finished(solved.plan.scenarios, held, again, solved.plan.risk)

    def _danger(self, solved: Solved) -> Danger:
        if solved not in self._dangers:
            plan = solved.plan
            self._dangers[solved] = self._safety.danger(plan.policy, plan.fallbacks, solved.forecast.excess)
        return self._dangers[solved]

    def _made_safe(self, solved: Solved) -> Plan:
        """The plan once it has passed the safety filter."""
        safety, plan, controls = self._safety, solved.plan, solved.tree.controls
        danger = self._danger(solved)
        z = on_tiers(controls, solved.descent.here.x[: controls.size])[0]
        if (safer := safety.filtered(z, danger, plan.fallbacks, plan.risk)) is not None:
            log.info("The safety filter moves a plan whose chance of a violation is %.3f", danger.chance)
            solved = self._beginning_with(solved, safer)
            plan = replace(
                solved.plan,
                fallbacks=[*solved.plan.fallbacks, *plan.fallbacks, safety.policy(safer)],
                stands_until=self._next if self._reacts else solved.plan.stands_until,
            )
            danger = self._danger(replace(solved, plan=plan))
        self._latest = plan.policy
        self.forecast = solved.forecast
        return replace(plan, danger=danger.chance, breach=danger.chance > 1 - self._known.chance + ROUNDING)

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
        found = replace(self._picker, reacts=False).first(USUAL_RISK)
        return bool(found.told_apart.min() < self._known.controls.horizon)

    def _foreseen(self) -> tuple[float, float]:
        """The central objective under the latest policy, and its greatest excess."""
        forecast = self._known.forecaster(self._latest, self._typical.centre.opened)
        return float(forecast.objective[0]), max(float(forecast.excess[0, :, self._review :].max(initial=-1)), -1)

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
                other = descents.descended_afresh(tree, at.point.x, self._known.scale)
                descent = min(descent, other, key=lambda one: one.here.rank)
        return tree, descent

    def _is_costly(self, descent: Descent) -> bool:
        return bool(descent.multipliers.sum() > COSTLY * max(abs(descent.here.objective), self._known.scale))

    def _finished(self, found: Chosen, tree: ScenarioProgram, descent: Descent, risk: float) -> Solved:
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
        return Solved(plan, tree, descent, self.forecast)

    def _policy(self, z: Array) -> tuple[Policy, float]:
        controls = self._rest.controls
        z, sound_until = on_tiers(controls, z)
        return whole_course(self._last.policy, controls, z), sound_until

    def _forecast(self, policy: Policy) -> None:
        self._latest = policy
        self.forecast = self._known.forecaster(policy, self._belief.particles.opened)
