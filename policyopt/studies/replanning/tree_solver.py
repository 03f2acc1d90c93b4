"""The solves of one review: the rest of the run over a scenario tree, warm-started from the last plan."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from policyopt.inference.posterior import Posterior
from policyopt.optimize.candidate import Candidate
from policyopt.optimize.local.descent import Descent
from policyopt.problem.arrays import Array
from policyopt.problem.controls.policy import Policy
from policyopt.shooting.base import NEARLY_FEASIBLE
from policyopt.shooting.scenarios import ScenarioProgram, Scenarios
from policyopt.studies.replanning import descents
from policyopt.studies.replanning.context import whole_course
from policyopt.studies.replanning.picking import Picker
from policyopt.studies.replanning.prediction import Prediction
from policyopt.studies.replanning.safety import SafetyFilter
from policyopt.studies.replanning.scenarios import ScenarioSet
from policyopt.studies.replanning.tiers import by_diving, on_tiers
from policyopt.studies.replanning.typical import Typical

EXPENSIVE_PRICE = 10.0  # a shadow price, in objectives for each constraint's size, above which a plan is too expensive
OBJECTIVE_CHANGE, EXCESS_CHANGE = 0.1, 0.25  # changes in the central forecast above which other basins are tried
STARTS, STARTS_IF_HEAVY = 16, 8


@dataclass(frozen=True, eq=False)
class Plan:
    """The measures so far and the central course after them, with what the next solve starts from."""

    policy: Policy
    branches: list[Candidate]  # of each scenario, with any tiers relaxed
    scenarios: ScenarioSet | None = None  # None unless it is the answer of a solve
    posterior: Posterior | None = None  # that it was made for
    multipliers: Array | None = None  # for each row of the whole run
    foreseen: tuple[float, float] = (math.nan, math.nan)  # the central objective, and its greatest excess
    risk: float = 0.0
    stands_until: float = 0.0  # by when it must be solved again, whatever the data say
    danger: float = math.nan  # the chance of a violation that no later review could avert, when it was made
    is_infeasible: bool = False  # whether it fails to keep the constraints with the stated chance
    reacts: bool = True  # whether the data to come could change it
    fallbacks: Sequence[Policy] = ()  # that the next review could turn to, such as the other scenarios' courses


@dataclass(frozen=True, eq=False)
class TreeSolution:
    """A plan, with the descent that gave it and its forecast under the posterior's particles."""

    plan: Plan
    tree: ScenarioProgram
    descent: Descent
    forecast: Prediction


class NoPlan(ArithmeticError):
    """A solve ended at numbers that are not finite."""


class TreeSolver:
    """Solves scenario trees at one review. Each solve starts from the decisions and multipliers of earlier ones.

    `forecast` is always that of the posterior's particles under the latest policy.
    """

    def __init__(self, safety: SafetyFilter, counts: list[Array], last: Plan, forecast: Prediction) -> None:
        context, review, posterior = safety.context, safety.review, safety.posterior
        self.forecast = forecast
        self._latest = last.policy
        self._safety = safety
        self._context = context
        self._review = review
        self._posterior = posterior
        self._last = last
        self.next_review = float(np.append(context.reviews, context.controls.horizon)[review + 1])
        self._rest = context.rest(last.policy, float(context.reviews[review]))
        self._typical = Typical(context, posterior, last.policy, counts)
        self._central = context.program(self._rest, self._typical.centre.opened[0])
        self._starts = [branch.point_in(self._rest.controls) for branch in last.branches]
        whole = self._central.of_whole_run
        self._multipliers = np.zeros(len(whole)) if last.multipliers is None else last.multipliers.copy()

    @property
    def has_decisions(self) -> bool:
        return self._rest.controls.size > 0

    @property
    def picker(self) -> Picker:
        """Picks scenarios by the forecast under the latest policy."""
        reacts = self._safety.reacts
        return Picker(self._context, self._review, self._posterior, self._typical, self._latest, self.forecast, reacts)

    def start_from(self, branches: list[Candidate]) -> None:
        """Start the next solve from these decisions."""
        self._starts = [branch.point_in(self._rest.controls) for branch in branches]

    def find_basin(self) -> None:
        """Run a multistart on the central scenario, if there is no last plan or its forecast has changed much.

        The best decisions become the first start.
        """
        context = self._context
        program = self._central
        objective, excess = self._last.foreseen
        if math.isnan(objective):
            starts = context.starts or (STARTS_IF_HEAVY if context.heavy else STARTS)
            z = descents.best_of_multistart(program, self._starts, starts, context.seed)
            self._starts = [z]
            self._forecast(self._policy(z)[0])
            return
        objective_now, excess_now = self._foreseen()
        moved = abs(objective_now - objective) / max(abs(objective), context.scale)
        if not (moved < OBJECTIVE_CHANGE and abs(excess_now - excess) < EXCESS_CHANGE):
            random = np.random.default_rng([context.seed, self._review])
            best = descents.from_a_few_starts(program, self._starts, context.scale, random)[0]
            self._starts = [best.here.x[: program.controls.size], *self._starts[1:]]
            self._multipliers[program.of_whole_run] = best.multipliers
            self._forecast(self._policy(self._starts[0])[0])

    def solve(self, found: ScenarioSet) -> tuple[ScenarioProgram, Descent]:
        """Solve a tree. Each scenario starts from its best earlier branch or, if that fails, from a constant policy."""
        weighed = Scenarios(found.weights, told_apart=found.told_apart)
        tree = ScenarioProgram.under(self._rest, self._context.predictor.scales, found.opened, weighed)
        objectives, excess = np.swapaxes([tree.each_alone(z) for z in self._starts], 0, 1)
        merits = np.nan_to_num(objectives + excess * np.maximum(np.abs(objectives), self._context.scale), nan=np.inf)
        (at,) = tree.evaluate_all([tree.joined([self._starts[best] for best in merits.argmin(axis=0)])], 0.0, True)
        rows = at.excess.reshape(tree.count, -1)
        multipliers = np.zeros(rows.shape)
        multipliers[rows.argmax(axis=0), np.arange(rows.shape[1])] = self._multipliers[self._central.of_whole_run]
        descent = descents.local_solve(tree, at.point.x, multipliers.ravel(), self._context.scale)
        if descent.here.violation > NEARLY_FEASIBLE:
            (at,) = tree.evaluate_all([tree.completed(self._safety.safest.z)], 0.0, True)
            if at.point.rank < descent.here.rank:
                other = descents.cold_local_solve(tree, at.point.x, self._context.scale)
                descent = min(descent, other, key=lambda one: one.here.rank)
        return tree, descent

    def finish(self, found: ScenarioSet, tree: ScenarioProgram, descent: Descent, risk: float) -> TreeSolution:
        """Turn a descent into a plan, after minimising any constraint violations and fixing the next tiers."""
        scale = self._context.scale
        controls = tree.controls
        if descent.here.violation > NEARLY_FEASIBLE:
            tree, descent = descents.least_violation(tree, descent.here.x, self.next_review, scale)
        descent = by_diving(tree, descent, self.next_review, scale)
        if not descent.here.is_finite:
            raise NoPlan
        branches = descent.here.x[tree.columns][:, : controls.size]
        policy, sound_until = self._policy(branches[0])
        multipliers = descent.multipliers.reshape(tree.count, -1).sum(axis=0)
        is_poor_start = tree.allowance.any() or self._is_expensive(descent)
        self._multipliers[self._central.of_whole_run] = multipliers * (0.0 if is_poor_start else 1.0)
        stands_until = self.next_review
        if not tree.allowance.any():
            stands_until = max(min(found.told_apart.min(), sound_until), self.next_review)
        self._forecast(policy)
        plan = Plan(
            policy=policy,
            branches=[Candidate.at(controls, z) for z in branches],
            scenarios=found,
            posterior=self._posterior,
            multipliers=self._multipliers.copy(),
            foreseen=self._foreseen(),
            risk=risk,
            stands_until=stands_until,
            reacts=self._safety.reacts,
            fallbacks=[controls.policy(on_tiers(controls, z)[0]) for z in branches[1:]],
        )
        return TreeSolution(plan, tree, descent, self.forecast)

    def beginning_with(self, solved: TreeSolution, z: Array) -> TreeSolution:
        """The plan that follows these decisions until the next review. The rest is solved again."""
        descent = solved.descent
        assert solved.plan.scenarios is not None
        held = solved.tree.holding_in_all(self._safety.committed, z)
        again = descents.local_solve(held, descent.here.x, descent.multipliers, self._context.scale)
        return self.finish(solved.plan.scenarios, held, again, solved.plan.risk)

    def asks_too_much(self, descent: Descent) -> bool:
        """Whether the constraints are violated, or are very expensive to keep."""
        return descent.here.violation > NEARLY_FEASIBLE or self._is_expensive(descent)

    def _is_expensive(self, descent: Descent) -> bool:
        return bool(descent.multipliers.sum() > EXPENSIVE_PRICE * max(abs(descent.here.objective), self._context.scale))

    def _foreseen(self) -> tuple[float, float]:
        """The central objective under the latest policy, and its greatest excess."""
        forecast = self._context.predictor(self._latest, self._typical.centre.opened)
        return float(forecast.objective[0]), max(float(forecast.excess[0, :, self._review :].max(initial=-1)), -1)

    def _policy(self, z: Array) -> tuple[Policy, float]:
        controls = self._rest.controls
        z, sound_until = on_tiers(controls, z)
        return whole_course(self._last.policy, controls, z), sound_until

    def _forecast(self, policy: Policy) -> None:
        self._latest = policy
        self.forecast = self._context.predictor(policy, self._posterior.particles.opened)
