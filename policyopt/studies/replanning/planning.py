"""The plan of one review: its share of the allowed risk, its scenarios, and its pass through the safety filter."""

import logging
import math
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from policyopt.problem.arrays import Array
from policyopt.studies.replanning.bagging import subsamples
from policyopt.studies.replanning.prediction import Prediction
from policyopt.studies.replanning.rounding import alternatives
from policyopt.studies.replanning.safety import WEIGHT_TOLERANCE, Danger, SafetyFilter
from policyopt.studies.replanning.settings import USUAL_CHANCE
from policyopt.studies.replanning.tiers import on_tiers
from policyopt.studies.replanning.tree_solver import NoPlan, Plan, TreeSolution, TreeSolver

USUAL_RISK = 1 - USUAL_CHANCE
RISK_SHARES = 5
"""The allowed risk is shared among the reviews. While data are to come, each plan may use one share of the rest."""
RISKS_IN_A_TREE = (1e-3, 0.4)  # the least and the most that a scenario can stand for
ROUNDS = 4  # of constraint generation: solving, and adding the particles that the scenarios left out
log = logging.getLogger(__name__)


class Planner:
    """Makes the plan of one review. Afterwards, `forecast` is that of the posterior's particles under the plan."""

    def __init__(self, safety: SafetyFilter, counts: list[Array], last: Plan, forecast: Prediction) -> None:
        self.forecast = forecast
        self._solver = TreeSolver(safety, counts, last, forecast)
        self._safety = safety
        self._context = safety.context
        self._review = safety.review
        self._posterior = safety.posterior
        self._counts = counts
        self._last = last
        self._dangers: dict[TreeSolution, Danger] = {}

    def plan(self, spent: float) -> Plan:
        """The new plan, after the earlier reviews have `spent` some of the allowed risk.

        It may use the unavoidable risk and a share of what remains. If that is infeasible or very expensive, it may use
        the whole stated risk. If that is infeasible too, it minimises the constraint violations.
        """
        if not self._solver.has_decisions:
            danger = self._safety.danger(self._last.policy, (), self.forecast.excess).chance
            return Plan(
                self._last.policy, self._last.branches, posterior=self._posterior, stands_until=math.inf, danger=danger
            )
        self._solver.find_basin()
        whole = 1 - self._context.chance
        self._safety.reacts = self._learns()
        if not self._safety.reacts:
            return self._apply_safety_filter(self._solve_adding_scenarios(whole, whole))
        is_constrained = bool(self._context.model.constraints)
        unavoidable = self._safety.safest.danger.chance if is_constrained else 0.0
        unavoidable = unavoidable if unavoidable <= whole else 0.0  # a policy that is not constant may do better
        wanted, usual = (unavoidable + max(own - spent - unavoidable, 0) / RISK_SHARES for own in (whole, USUAL_RISK))
        if math.isclose(whole, USUAL_RISK) or not (usual and is_constrained):
            solved = self._solve_adding_scenarios(wanted, whole)
        else:
            solved = self._for_risk(self._solve_adding_scenarios(usual, max(usual, USUAL_RISK)).plan, wanted, whole)
        if self._context.premiums:
            solved = self._best_rounding(solved)
        elif self._context.bags and not solved.tree.allowance.any():
            solved = self._mean_over_subsamples(solved, spent)
        plan = self._apply_safety_filter(solved)
        if plan.risk == wanted and not plan.is_infeasible:
            return plan
        return replace(plan, stands_until=self._solver.next_review)

    def _solve_adding_scenarios(self, risk: float, most: float) -> TreeSolution:
        """Solve a tree, and add the particles in which its plan fails. If need be, raise the risk to the `most`."""
        found = self._solver.picker.first(risk)
        for _ in range(ROUNDS):
            tree, descent = self._solver.solve(found)
            if risk < most and self._solver.asks_too_much(descent):
                risk = most
                found = self._solver.picker.first(risk)
                tree, descent = self._solver.solve(found)
            solved = self._solver.finish(found, tree, descent, risk)
            self._solver.start_from(solved.plan.branches)
            if solved.tree.allowance.any():
                break
            more = self._solver.picker.more(found, risk)
            # The safety filter would raise every measure alike, where a solve can choose among them.
            if more is None and self._safety.reacts and len(tree.controls.channels) > 1:
                more = self._solver.picker.with_worst_violation(found, self._danger(solved).violations, risk)
            if more is None:
                break
            found = more
        return solved

    def _for_risk(self, usual: Plan, wanted: float, most: float) -> TreeSolution:
        """The plan for a risk other than the usual one. The tree keeps its shape, so less risk only tightens it."""
        assert usual.scenarios is not None
        for risk in dict.fromkeys((wanted, most)):
            scores = ndtri(np.clip([risk, usual.risk], *RISKS_IN_A_TREE))
            found = self._solver.picker.further(usual.scenarios, scores[0] / scores[1])
            tree, descent = self._solver.solve(found)
            if not self._solver.asks_too_much(descent):
                break
        return self._solver.finish(found, tree, descent, risk)

    def _best_rounding(self, solved: TreeSolution) -> TreeSolution:
        """The first of a plan's all-or-nothing alternatives that is safe enough, or else the safest."""
        plan = solved.plan
        context = self._context
        assert plan.scenarios is not None
        tried = []
        for tree, descent in alternatives(
            solved.tree, solved.descent, self._safety.committed, context.premiums, context.scale
        ):
            one = solved if descent is solved.descent else self._solver.finish(plan.scenarios, tree, descent, plan.risk)
            tried.append(one)
            if self._danger(one).chance <= plan.risk + WEIGHT_TOLERANCE:
                break
        return min(tried, key=lambda one: self._danger(one).chance)

    def _mean_over_subsamples(self, solved: TreeSolution, spent: float) -> TreeSolution:
        """The plan that begins with the mean of those for subsamples of the posterior."""
        firsts = []
        for context, posterior, forecast in subsamples(self._context, self._posterior, solved.forecast):
            safety = SafetyFilter(context, self._review, posterior, self._last.policy, self._safety.reacts)
            with suppress(NoPlan):
                plan = Planner(safety, self._counts, solved.plan, forecast).plan(spent)
                firsts.append(plan.branches[0].point_in(solved.tree.controls))
        return self._solver.beginning_with(solved, np.mean(firsts, axis=0)) if firsts else solved

    def _danger(self, solved: TreeSolution) -> Danger:
        if solved not in self._dangers:
            plan = solved.plan
            self._dangers[solved] = self._safety.danger(plan.policy, plan.fallbacks, solved.forecast.excess)
        return self._dangers[solved]

    def _apply_safety_filter(self, solved: TreeSolution) -> Plan:
        """The plan once it has passed the safety filter."""
        safety = self._safety
        plan = solved.plan
        controls = solved.tree.controls
        danger = self._danger(solved)
        z = on_tiers(controls, solved.descent.here.x[: controls.size])[0]
        if (safer := safety.filtered(z, danger, plan.fallbacks, plan.risk)) is not None:
            log.info("The safety filter moves a plan whose chance of a violation is %.3f", danger.chance)
            solved = self._solver.beginning_with(solved, safer)
            plan = replace(
                solved.plan,
                fallbacks=[*solved.plan.fallbacks, *plan.fallbacks, safety.policy(safer)],
                stands_until=self._solver.next_review if self._safety.reacts else solved.plan.stands_until,
            )
            danger = self._danger(replace(solved, plan=plan))
        self.forecast = solved.forecast
        return replace(
            plan, danger=danger.chance, is_infeasible=danger.chance > 1 - self._context.chance + WEIGHT_TOLERANCE
        )

    def _learns(self) -> bool:
        """Whether the data have told the particles apart, or will."""
        if np.ptp(self._posterior.log_likelihood) > 1:
            return True
        found = replace(self._solver.picker, reacts=False).first(USUAL_RISK)
        return bool(found.told_apart.min() < self._context.controls.horizon)
