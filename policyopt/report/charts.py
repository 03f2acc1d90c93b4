"""Which curves of a run are shown against which limits, whatever draws them."""

from collections.abc import Mapping

import casadi as ca
import numpy as np

from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.axes import AGE, column_names
from policyopt.problem.constraints import Constraint
from policyopt.problem.controls.policy import Policy
from policyopt.problem.definition import Chart, Definition
from policyopt.simulation.run import REPRODUCTION

REPRODUCTION_CHART = Chart("reproduction", "Reproduction number", REPRODUCTION, "Growth threshold", 1.0)


def charts_of(problem: Definition, policy: Policy, trajectory: Mapping[str, Array]) -> list[Chart]:
    """The problem's own charts, and one for each other constraint on a single curve of the trajectory."""
    charts = list(problem.charts)
    for rule in problem.graph.constraints:
        covered = any(chart.show == rule.quantity_text or chart.name == rule.name for chart in charts)
        if rule.quantity_text in trajectory and rule.quantity.numel() == 1 and not covered:
            bound = _with_decisions(problem, policy, rule.sides[0][1])
            level = float(bound) if bound.is_constant() else None
            name = f"constraint-{len(charts) + 1}"
            charts.append(Chart(name, problem.title_of(rule), rule.quantity_text, "limit", level))
    return charts


def percent_of_limit(
    problem: Definition, rule: Constraint, policy: Policy, trajectory: Mapping[str, Array]
) -> Array | None:
    """By time and label, a quantity as a percentage of its limit. None unless it has a fixed limit for each label."""
    columns = column_names(rule.quantity_text, rule.axes)
    if all(axis.name == AGE for axis in rule.axes) or columns[0] not in trajectory or rule.upper is None:
        return None
    bound = _with_decisions(problem, policy, rule.upper)
    if not bound.is_constant() or (limits := ca.evalf(bound).full().ravel()).min() <= 0:
        return None
    return np.asarray(100 * np.column_stack([trajectory[name] for name in columns]) / limits)


def counts_people(problem: Definition) -> bool:
    """Whether the compartments hold numbers of people, and not shares of the population."""
    return bool(problem.graph.start[problem.graph.states.population].sum() > 1.5)


def members_label(problem: Definition) -> str:
    """What a compartment's numbers count."""
    return "People" if counts_people(problem) else "Share of the population"


def infected_title(problem: Definition) -> str:
    return f"Infected at any one time ({' + '.join(map(problem.labels, problem.graph.states.infected))})"


def _with_decisions(problem: Definition, policy: Policy, expression: Symbolic) -> Symbolic:
    """An expression with the values that a policy gives its decisions."""
    decided = problem.controls.decided(policy)
    for place, channel in enumerate(problem.controls.channels):
        if channel.column in decided:
            expression = ca.substitute(expression, problem.graph.inputs[place], decided[channel.column])
    return expression
