"""The plan of one review: the rest of the run, solved over a scenario tree from the last plan."""

import math
from dataclasses import dataclass, replace

import numpy as np

from policyopt.inference.belief import Belief
from policyopt.optimize.candidate import Candidate
from policyopt.optimize.local.descent import Descent
from policyopt.problem.arrays import Array
from policyopt.problem.constraints import CONSTRAINT_TOLERANCE
from policyopt.problem.controls.policy import Policy
from policyopt.shooting.base import NEARLY_FEASIBLE
from policyopt.shooting.scenarios import ScenarioProgram, Scenarios
from policyopt.studies.replanning import descents, scenarios
from policyopt.studies.replanning.knowledge import Knowledge
from policyopt.studies.replanning.prediction import Prediction
from policyopt.studies.replanning.scenarios import FEW_SCENARIOS, Chosen
from policyopt.studies.replanning.tiers import by_diving, on_tiers

RISK_SHARES = 5
"""Each review runs a risk anew. So while the data can move the belief, a plan takes one such share of what is left."""
COSTLY = 10.0  # a shadow price, in objectives for each constraint's size, at which a plan takes the whole risk instead
ROUNDS = 4  # of constraint generation: solving, and adding the particles that the scenarios left out
SURPRISE, SURPRISING_EXCESS = 0.1, 0.25  # changes in the central forecast at which other basins are tried
STARTS, STARTS_IF_HEAVY = 16, 8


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


class NoPlan(ArithmeticError):
    """A solve ended at numbers that are not finite."""


class Planning:
    """One review's solve. `forecast` is always that of the belief's particles under the latest policy."""

    def __init__(self, known: Knowledge, review: int, belief: Belief, last: Plan, forecast: Prediction) -> None:
        self.forecast = forecast
        self._known = known
        self._review = review
        self._belief = belief
        self._last = last
        self._time = float(known.reviews[review])
        self._next = float(np.append(known.reviews, known.controls.horizon)[review + 1])
        self._rest = known.rest(last.policy, self._time)
        self._central = known.program(self._rest, belief.particles.opened[scenarios.central(belief)])
        self._starts = [branch.point_in(self._rest.controls) for branch in last.branches]
        whole = self._central.of_whole_run
        self._multipliers = np.zeros(len(whole)) if last.multipliers is None else last.multipliers.copy()

    @property
    def _ahead(self) -> Array:
        return self.forecast.excess[:, :, self._review :]

    def plan(self, spent: float) -> Plan:
        """The new plan, once so much risk has been run.

        It takes a share of the risk that is left; or failing that, the whole stated risk; or else it breaks least.
        """
        if not self._rest.controls.size:
            return Plan(self._last.policy, self._last.branches, belief=self._belief, stands_until=math.inf)
        self._find_basin()
        whole = 1 - self._known.chance
        risk = wanted = max(whole - spent, 0) / RISK_SHARES if self._learns() else whole
        rows = self._chosen(risk)
        for _ in range(ROUNDS):
            found = self._scenarios(rows)
            tree, descent = self._solved(found)
            if risk < whole and (descent.here.violation > NEARLY_FEASIBLE or self._is_costly(descent)):
                risk = whole
                found = self._scenarios(rows := self._chosen(risk))
                tree, descent = self._solved(found)
            plan = self._finished(found, tree, descent, risk)
            shared = int(np.searchsorted(self._known.reviews, found.told_apart.min())) - self._review
            kept = scenarios.kept_safe(self._belief, self._ahead, risk)
            room = FEW_SCENARIOS * (len(rows) // FEW_SCENARIOS + 1)
            more = scenarios.covering(self._ahead[:, :, :shared], kept, rows, CONSTRAINT_TOLERANCE, room)
            if more == rows or plan.breach:
                break
            rows = more
            self._starts = [branch.point_in(tree.controls) for branch in plan.branches]
        return plan if risk == wanted else replace(plan, stands_until=self._next)

    def _find_basin(self) -> None:
        """Where the last plan is no guide, put first among the starts the best that the central scenario allows."""
        known = self._known
        centre = scenarios.central(self._belief)
        program = self._central
        objective, excess = self._last.foreseen
        if math.isnan(objective):
            starts = known.starts or (STARTS_IF_HEAVY if known.heavy else STARTS)
            z = descents.searched(program, self._starts, starts, known.seed)
            self._starts = [z]
            self._forecast(self._policy(z)[0])
            return
        moved = abs(self.forecast.objective[centre] - objective) / max(abs(objective), known.scale)
        if not (moved < SURPRISE and abs(max(self._ahead[centre].max(initial=-1), -1) - excess) < SURPRISING_EXCESS):
            random = np.random.default_rng([known.seed, self._review])
            best = descents.from_a_few_starts(program, self._starts, known.scale, random)[0]
            self._starts = [best.here.x[: program.controls.size], *self._starts[1:]]
            self._multipliers[program.of_whole_run] = best.multipliers
            self._forecast(self._policy(self._starts[0])[0])

    def _learns(self) -> bool:
        """Whether the data have told the particles apart, or will."""
        if np.ptp(self._belief.log_likelihood) > 1:
            return True
        found = self._scenarios(self._chosen(1 - self._known.chance))
        return bool(found.told_apart.min() < self._known.controls.horizon)

    def _chosen(self, risk: float) -> list[int]:
        kept = scenarios.kept_safe(self._belief, self._ahead, risk)
        return scenarios.chosen(self._belief, self.forecast, self._ahead, kept)

    def _scenarios(self, rows: list[int]) -> Chosen:
        known = self._known
        reviews = known.reviews[self._review :]
        return scenarios.scenarios_of(self._belief, self.forecast, rows, known.series, reviews, known.controls.horizon)

    def _solved(self, found: Chosen) -> tuple[ScenarioProgram, Descent]:
        """Each scenario starts from whichever earlier branch suits it best."""
        weighed = Scenarios(found.weights, told_apart=found.told_apart)
        tree = ScenarioProgram.under(self._rest, self._known.forecaster.scales, found.opened, weighed)
        objectives, excess = np.swapaxes([tree.each_alone(z) for z in self._starts], 0, 1)
        merits = np.nan_to_num(objectives + excess * np.maximum(np.abs(objectives), self._known.scale), nan=np.inf)
        (at,) = tree.evaluate_all([tree.joined([self._starts[best] for best in merits.argmin(axis=0)])], 0.0, True)
        rows = at.excess.reshape(tree.count, -1)
        multipliers = np.zeros(rows.shape)
        multipliers[rows.argmax(axis=0), np.arange(rows.shape[1])] = self._multipliers[self._central.of_whole_run]
        return tree, descents.descended(tree, at.point.x, multipliers.ravel(), self._known.scale)

    def _is_costly(self, descent: Descent) -> bool:
        return bool(descent.multipliers.sum() > COSTLY * max(abs(descent.here.objective), self._known.scale))

    def _finished(self, found: Chosen, tree: ScenarioProgram, descent: Descent, risk: float) -> Plan:
        """The plan of a descent, once it breaks the constraints no more than it must and is on its tiers."""
        scale, controls = self._known.scale, tree.controls
        if descent.here.violation > NEARLY_FEASIBLE:
            tree, descent = descents.least_violation(tree, descent.here.x, self._next, scale)
        descent = by_diving(tree, descent, self._next, scale)
        if not descent.here.is_finite:
            raise NoPlan
        branches = descent.here.x[tree.columns][:, : controls.size]
        policy, sound_until = self._policy(branches[0])
        excess = (tree.evaluate(descent.here.x).excess + tree.allowance)[tree.constraint_rows]
        breach = bool(excess.max(initial=0) > 2 * NEARLY_FEASIBLE)
        sound = not (tree.allowance.any() or self._is_costly(descent))
        self._multipliers[self._central.of_whole_run] = descent.multipliers.reshape(tree.count, -1).sum(axis=0) * sound
        self._forecast(policy)
        centre = found.rows[0]
        return Plan(
            policy=policy,
            branches=[Candidate.at(controls, z) for z in branches],
            scenarios=found,
            belief=self._belief,
            multipliers=self._multipliers.copy(),
            foreseen=(self.forecast.objective[centre], max(self._ahead[centre].max(initial=-1), -1)),
            risk=risk,
            stands_until=self._next if breach else max(min(found.told_apart.min(), sound_until), self._next),
            breach=breach,
        )

    def _policy(self, z: Array) -> tuple[Policy, float]:
        controls = self._rest.controls
        z, sound_until = on_tiers(controls, z)
        policy = controls.policy(z)
        return (policy.after(self._last.policy, self._time) if self._time else policy), sound_until

    def _forecast(self, policy: Policy) -> None:
        self.forecast = self._known.forecaster(policy, self._belief.particles.opened)
