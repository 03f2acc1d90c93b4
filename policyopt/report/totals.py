"""A run's objective, costs and outcomes, with the labels and currencies under which they are shown."""

import operator
from collections.abc import Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Generic, TypeVar

from policyopt.problem.arrays import Array
from policyopt.problem.definition import Definition
from policyopt.problem.section import is_number, shown
from policyopt.simulation.run import Run
from policyopt.studies.quantities import Aim, currency_of
from policyopt.wording import number

Figure = TypeVar("Figure", float, Array)


@dataclass(frozen=True, eq=False)
class Total(Generic[Figure]):
    """One row of a table of totals: a number, or one for each sample."""

    label: str
    value: Figure
    currency: str


def label_of(value: object) -> str:
    """A setting's value as a table or an axis shows it."""
    if isinstance(value, int | float) and is_number(value):
        return f"{value:,.10g}"
    return value if isinstance(value, str) else shown(value)


def objective_aim(problem: Definition) -> Aim:
    """What the objective is called in a sentence, and whether it is shown as a gain."""
    return Aim.of_objective(problem.minimize) if problem.minimize else Aim("the total cost")


def shown_sign(problem: Definition) -> float:
    """The factor from an objective as a summary has it, with the sign of `maximize`, to what a sentence says."""
    return objective_aim(problem).sign * problem.sign


def objective_currency(problem: Definition) -> str:
    """The currency of the objective, which has none if it is not money."""
    return currency_of(problem, problem.minimize) if problem.minimize else problem.currency


def objective_in_words(problem: Definition, objective: float) -> str:
    """A value of the objective, with its currency, and a gain with its own sign."""
    return number(objective_aim(problem).sign * objective, objective_currency(problem))


def total_rows(
    problem: Definition, objective: Figure, costs: Mapping[str, Figure], outcomes: Mapping[str, Figure]
) -> list[Total[Figure]]:
    """The objective unless it is the total cost, then the costs with their sum, then the outcomes."""
    rows: list[Total[Figure]] = []
    if problem.minimize:
        aim = objective_aim(problem)
        label = f"Objective ({aim.best if aim.gain else aim.text})"
        rows.append(Total(label, aim.sign * objective, objective_currency(problem)))
    if costs:
        rows.append(Total("Total cost", reduce(operator.add, costs.values()), problem.currency))
    rows += [Total(f"  {name}", cost, problem.currency) for name, cost in costs.items()]
    for name, value in outcomes.items():
        rows.append(Total(name, value, currency_of(problem, name) if name.isidentifier() else ""))
    return rows


def totals_of(problem: Definition, run: Run) -> list[Total[float]]:
    """The `total_rows` of one run."""
    return total_rows(problem, run.objective, run.costs, run.outcomes)
