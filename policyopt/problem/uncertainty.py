"""The `[uncertainty]` table: a distribution for each parameter that is not known exactly."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from policyopt.errors import InputError, unknown
from policyopt.problem.arrays import Array
from policyopt.problem.expressions.limits import Limits
from policyopt.problem.notes import Notes
from policyopt.problem.population import read_population
from policyopt.problem.section import Document, Section, as_number, is_number, shown
from policyopt.problem.timetables import entry_names, is_timetable, stated_entries, with_values


@dataclass(frozen=True)
class _Family:
    """A family of distributions: what its numbers are called, which are allowed, and how SciPy makes it."""

    numbers: tuple[str, ...]
    rule: str
    allows: Callable[..., bool]
    make: Callable[..., Any]  # from scipy.stats and the numbers


FAMILIES = {
    "uniform": _Family(("low", "high"), "low < high", lambda a, b: a < b, lambda s, a, b: s.uniform(a, b - a)),
    "normal": _Family(("mean", "sd"), "sd > 0", lambda _, sd: sd > 0, lambda s, mean, sd: s.norm(mean, sd)),
    "lognormal": _Family(
        ("median", "sd of the log"), "both > 0", lambda *both: min(both) > 0, lambda s, m, sd: s.lognorm(sd, scale=m)
    ),
    "gamma": _Family(
        ("shape", "scale"), "both > 0", lambda *both: min(both) > 0, lambda s, k, scale: s.gamma(k, scale=scale)
    ),
    "beta": _Family(("a", "b"), "both > 0", lambda *both: min(both) > 0, lambda s, a, b: s.beta(a, b)),
    "triangular": _Family(
        ("low", "mode", "high"),
        "low <= mode <= high, and low < high",
        lambda a, m, b: a <= m <= b and a < b,
        lambda s, a, m, b: s.triang((m - a) / (b - a), a, b - a),
    ),
    "poisson": _Family(("mean",), "mean > 0", lambda mean: mean > 0, lambda s, mean: s.poisson(mean)),
}


@dataclass(frozen=True)
class Distribution:
    """One parameter's distribution, truncated at the parameter's own limits."""

    key: str
    family: str
    numbers: tuple[float, ...]
    low: float  # it is cut off at the parameter's own limits
    high: float

    @property
    def group(self) -> object:
        """A label that is equal for parameters that are drawn together."""
        return self.key

    def __str__(self) -> str:
        numbers = (f"{name} {value:g}" for name, value in zip(FAMILIES[self.family].numbers, self.numbers, strict=True))
        return f"{self.family}, with {', '.join(numbers)}"

    def quantiles(self, shares: Array) -> Array:
        """The inverse of the truncated distribution function, at these probabilities."""
        from scipy import stats

        law = FAMILIES[self.family].make(stats, *self.numbers)
        below = law.cdf(np.nextafter(self.low, -np.inf))
        above = law.cdf(self.high)
        if above - below < 0.5:
            raise InputError(f"lies mostly outside the parameter's limits, {self.low:g} to {self.high:g}", self.key)
        return np.asarray(law.ppf(below + (above - below) * np.clip(shares, 1e-12, 1 - 1e-12)))


@dataclass(frozen=True, eq=False)
class SampleTable:
    """A file of samples. A column that could not be read holds its error, to raise if it is used."""

    columns: dict[str, Array | InputError]
    source: str
    notes: Notes = field(default_factory=Notes)
    origin: str = field(default="", compare=False)  # a digest of the cells, whichever columns were read from them


@dataclass(frozen=True, eq=False)
class Samples:
    """An empirical distribution: a column of a table. All the columns of one table keep their rows together."""

    values: Array
    group: object

    def __str__(self) -> str:
        return f"{len(self.values):,} samples, from {self.values.min():g} to {self.values.max():g}"

    def quantiles(self, shares: Array) -> Array:
        """The samples at these shares of the way down the table, so that equal shares pick the same row."""
        return np.asarray(self.values[np.minimum(shares * len(self.values), len(self.values) - 1).astype(int)])


class JointDistribution:
    """Several parameters' distributions. Those from one table share a dimension, and so take the same row of it."""

    def __init__(self, laws: dict[str, Distribution | Samples]) -> None:
        groups = list(dict.fromkeys(law.group for law in laws.values()))
        self.laws = laws
        self.dimensions = len(groups)
        self.dimension_of = [groups.index(law.group) for law in laws.values()]

    def quantiles(self, shares: Array) -> Array:
        """A row of the parameters' values for each point of the unit cube."""
        values = np.empty((len(shares), len(self.laws)))
        for column, law in enumerate(self.laws.values()):
            values[:, column] = law.quantiles(shares[:, self.dimension_of[column]])
        return values


def with_paired_samples(document: Document) -> Document:
    """The document in which parameters that read different parts of one table of samples all have the same columns.

    Tables with the same columns are drawn by the same row, and so are the copies of them that a result keeps.
    """
    section = Section(document).section("uncertainty")
    by_origin: dict[str, list[str]] = {}
    for name, keys in section.data.items():
        if isinstance(keys, dict) and isinstance(table := keys.get("samples"), SampleTable):
            by_origin.setdefault(table.origin, []).append(name)
    changed: Document = {}
    for names in by_origin.values():
        if len({_contents(section[name]["samples"]) for name in names}) == 1:
            continue
        columns: dict[str, Array | InputError] = {}
        for name in names:
            if "column" not in section[name] and (entries := _entry_columns(section[name]["samples"], name)):
                columns |= entries
                changed[name] = section[name] | {"samples": replace(section[name]["samples"], columns=columns)}
                continue
            title, values = _column(section.section(name), name)
            if title in columns:  # read again, perhaps on another scale
                title = f"{title} for {name}"
            columns[title] = values
            changed[name] = section[name] | {"samples": replace(section[name]["samples"], columns=columns)}
            if title != name:
                changed[name]["column"] = title
    return document | {"uncertainty": {**section.data, **changed}} if changed else document


def with_uncertain_entries(document: Document) -> Document:
    """The document in which each value of an uncertain table over time is a parameter, with its column of samples."""
    top = Section(document)
    parameters = dict(top.section("parameters").data)
    uncertainty = dict(top.section("uncertainty").data)
    tables = [name for name in uncertainty if is_timetable(parameters.get(name))]
    for name in tables:
        stated = top.section("uncertainty").section(name)
        if set(stated) != {"samples"} or not _entry_columns(stated["samples"], name):
            raise InputError(
                "is a table over time, so it needs `samples` with a column for each of its values, as a fit writes "
                "them. Otherwise multiply the table by a factor, and make the factor uncertain",
                stated.key,
            )
        times, terms = stated_entries(top.section("parameters").section(name), name, read_population(top).axes)
        if [factor for factor, _ in terms] != [1.0]:
            raise InputError("can be uncertain only if its table has one plain number at each time", stated.key)
        _, numbers = terms[0]
        entries = entry_names(name, times)
        columns = _entry_columns(uncertainty.pop(name)["samples"], name)
        for (entry, label), value in zip(entries.items(), numbers.tolist(), strict=True):
            if entry in parameters:
                raise InputError(f"needs the name {entry} for one of its values; rename that parameter", stated.key)
            if len(columns) != len(entries) or not {entry, label} & columns.keys():
                message = f"needs the columns {', '.join(entries.values())[:300]}, one for each time of its table"
                raise InputError(f"{stated['samples'].source}: {message}; got {', '.join(columns)[:300]}", stated.key)
            parameters[entry] = value
            uncertainty[entry] = {"samples": stated["samples"], "column": label if label in columns else entry}
        parameters[name] = with_values(parameters[name], times, list(entries))
    return document | {"parameters": parameters, "uncertainty": uncertainty} if tables else document


def _entry_columns(table: SampleTable, name: str) -> dict[str, Array | InputError]:
    """The columns that stand for the values of a table over time, as a fit or a posterior titles them."""
    if name in table.columns:
        return {}
    titles = (f"{name}[t=", f"{name}_at_", f"{name}_before_")
    return {title: one for title, one in table.columns.items() if title.startswith(titles)}


def _contents(table: SampleTable) -> tuple[bytes, ...]:
    return tuple(cells.tobytes() for cells in table.columns.values() if not isinstance(cells, InputError))


def _column(stated: Section, name: str) -> tuple[str, Array]:
    """The title and the values of the column of samples that is stated for a parameter."""
    table: SampleTable = stated.allow("samples", "column", "drift")["samples"]
    column = stated.text("column", next(iter(table.columns)) if len(table.columns) == 1 else name)
    if column not in table.columns:
        column = next((other for other in table.columns if other.casefold() == column.casefold()), column)
    if column not in table.columns:
        raise InputError(f"{table.source}: {unknown('column', column, table.columns)}", stated.at("column"))
    if isinstance(values := table.columns[column], InputError):
        raise values
    return column, values


def read_uncertainty(
    section: Section, values: dict[str, Array], limits: dict[str, Limits]
) -> dict[str, Distribution | Samples]:
    """The distribution of each uncertain parameter. `values` are the constant parameters that have an effect."""
    found: dict[str, Distribution | Samples] = {}
    for name in section:
        if name not in values:
            raise InputError(
                f"must name a constant parameter that the problem uses: {unknown('parameter', name, values)}",
                section.at(name),
            )
        if values[name].size > 1:
            raise InputError(
                "has a value for each band; multiply it by a factor, and make the factor uncertain", section.at(name)
            )
        if "samples" in section.section(name):
            found[name] = Samples(_column(section.section(name), name)[1], _contents(section[name]["samples"]))
            continue
        stated = section.section(name).allow(*FAMILIES, "samples", "drift")
        laws = [(kind, given) for kind, given in stated.data.items() if kind != "drift"]
        if len(laws) != 1:
            raise InputError("needs exactly one distribution, as in { uniform = [0.2, 0.4] }", stated.key)
        ((kind, given),) = laws
        numbers = tuple(as_number(item, stated.at(kind)) for item in (given if isinstance(given, list) else [given]))
        family = FAMILIES[kind]
        if len(numbers) != len(family.numbers) or not family.allows(*numbers):
            raise InputError(
                f"needs [{', '.join(family.numbers)}], with {family.rule}; got {shown(given)}", stated.at(kind)
            )
        ends = {rule: float(limit) for rule, limit in limits.get(name, {}).items() if is_number(limit)}
        low = ends.get("min", ends.get("above", -math.inf))
        high = ends.get("max", ends.get("below", math.inf))
        found[name] = Distribution(stated.key, kind, numbers, low, high)
    return found
