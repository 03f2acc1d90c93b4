"""A parameter that is a table over time, as a fit sees it: a plain parameter for each of its values."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Array
from policyopt.problem.axes import Axes, cells_in, column_names, joint_axes
from policyopt.problem.definition import Definition
from policyopt.problem.expressions.scope import Scope
from policyopt.problem.section import Document, Section
from policyopt.problem.timetables import entry_names, stated_entries, with_values


@dataclass(frozen=True, eq=False)
class FittedTable:
    """The entries of a table over time. One that repeats has those of one period."""

    name: str
    times: Array
    values: Array  # as stated: a row for each time, and a column for each band
    axes: Axes
    stated: Document

    @property
    def entries(self) -> dict[str, str]:
        """The label of each entry, by the name of the parameter that stands for it."""
        return entry_names(self.name, self.times)

    def by_band(self) -> dict[str, tuple[str, ...]]:
        """The labels of the values over time, for the table or for each of its bands."""
        rows = [column_names(label, self.axes) for label in self.entries.values()]
        return dict(zip(column_names(self.name, self.axes), zip(*rows, strict=True), strict=True))

    def with_values(self, values: list[Any]) -> Document:
        """The table as a problem would state it, with these values."""
        return with_values(self.stated, self.times, values)


def read_fitted_table(problem: Definition, scope: Scope, name: str, key: str) -> FittedTable:
    """The table of this parameter, which `key` asks to have fitted."""
    table = Section(problem.document).section("parameters").section(name)
    times, terms = stated_entries(table, name, problem.population.axes)
    entries = entry_names(name, times)
    drawn = entries.keys() <= problem.uncertainty.keys()  # so its values already have these names
    if not drawn and (taken := [entry for entry in entries if entry in scope.homes]):
        raise InputError(f"needs the name {taken[0]} for one of its values; rename that, or fit it instead", key)
    if not drawn and (formulas := _formulas([stated for stated, _ in terms])):
        raise InputError(
            f'its table holds the expression "{formulas[0]}", which a fit would replace. State numbers, or fit the '
            "parameters that its expressions use",
            key,
        )
    factors = [scope.value(stated, table.at("value")) for stated, _ in terms]
    axes = joint_axes([factor.axes for factor in factors])
    cells = np.array([factor.numbers().ravel()[cells_in(factor.axes, axes)] for factor in factors])
    return FittedTable(name, times, np.column_stack([path for _, path in terms]) @ cells, axes, dict(table.data))


def _formulas(stated: Any) -> list[str]:
    """The expressions in a value, a list, or a table by label."""
    if isinstance(stated, dict):
        stated = [item for name, item in stated.items() if name != "by"]
    if isinstance(stated, list):
        return [formula for item in stated for formula in _formulas(item)]
    return [stated] if isinstance(stated, str) else []
