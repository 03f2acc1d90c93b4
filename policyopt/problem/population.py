"""Read `[population]`, `[groups]` and `[contacts]` into sizes and matrices on the problem's own axes."""

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from policyopt.errors import InputError
from policyopt.notices import Notice
from policyopt.problem.ages import MAX_AGE, ContactTable, Pyramid, Rates, band_labels, imbalance, reciprocal
from policyopt.problem.arrays import Array
from policyopt.problem.axes import (
    AGE,
    Axes,
    Axis,
    cell_count,
    cell_labels,
    column_names,
    for_each,
    label_in_words,
    totals_by,
    varying,
)
from policyopt.problem.groups import GroupTable, arranged, cells_of, is_by_label, read_groups
from policyopt.problem.section import Section, as_number, is_number, shown

LARGE_CORRECTION = 0.25  # the `imbalance` above which making a matrix reciprocal gives a warning
MIN_SUSPECT_IMBALANCE = 0.1  # the `imbalance` below which a matrix is not suspected of being transposed


@dataclass(frozen=True, eq=False)
class Population:
    """A problem's people and their contacts, on its own axes."""

    axes: Axes  # age, if there are bands, and then the groups
    sizes: Array | None  # of each cell. None where the problem states no population
    contacts: dict[str, Array] = field(default_factory=dict)
    contact_axes: dict[str, Axis] = field(default_factory=dict)
    ages: tuple[int, ...] = ()
    people: Pyramid | None = None  # in the bands that they were given in
    imbalances: dict[str, tuple[float, float]] = field(default_factory=dict)  # of each matrix as read, and transposed
    warnings: list[Notice] = field(default_factory=list)

    @property
    def bands(self) -> tuple[str, ...]:
        """The labels of the ages, of which a model may have none."""
        return self.axes[0].labels if self.ages else ()

    @property
    def groups(self) -> Axes:
        """The axes beside age."""
        return self.axes[1:] if self.ages else self.axes

    @property
    def width(self) -> int:
        """How many numbers a compartment holds."""
        return cell_count(self.axes)

    def columns(self, name: str) -> list[str]:
        """The column names of a quantity that has a value for each cell."""
        return column_names(name, self.axes)

    def sizes_by(self, axis: Axis) -> Array:
        """The people who have each label of one axis."""
        assert self.sizes is not None
        return totals_by(axis, self.axes, self.sizes)

    def on_axes(self, table: Rates | GroupTable, key: str) -> tuple[Axes, Array]:
        """A table's values on the problem's own bands and labels, as `arranged` lays them out."""
        named, cells = table.matched(self.axes, key) if isinstance(table, GroupTable) else ((), table.values)
        if table.ages:
            if self.people is None:
                raise InputError(
                    "is a table by age, but the problem has no age bands; give population.bands or, if it is a table "
                    'over time, give it a column "time"',
                    key,
                )
            columns = cells.reshape(len(table.ages), -1).T
            banded = np.column_stack([Rates(table.ages, one).rebanded(self.ages, self.people) for one in columns])
            named = (self.axes[0], *named)
            cells = banded.reshape(len(self.ages), *cells.shape[1:])
        return arranged(named, cells, key)


def read_population(document: Section) -> Population:
    """The population of a document whose tables have been read."""
    section = document.section("population").allow("sizes", "bands", "surveyed")
    contacts = document.section("contacts")
    groups = read_groups(document)
    stated = section.data.get("sizes")
    ages = _ages(section) if "bands" in section else getattr(stated, "ages", ())
    if not (ages or groups):
        if isinstance(stated, list) and len(stated) == 1 and not contacts.data:
            return Population((), np.array([Section({"sizes": stated[0]}, section.key).positive("sizes")]))
        if contacts.data or isinstance(stated, list):
            raise InputError("is needed: give the lower age of each band, as in [0, 20, 65]", section.at("bands"))
        return Population((), np.array([section.positive("sizes")]) if "sizes" in section else None)
    axes = (Axis(AGE, band_labels(ages)), *groups) if ages else groups
    if stated is None and not (ages or contacts.data):
        return Population(axes, None)
    sizes, people = _sizes(section["sizes"], axes, ages, section.at("sizes"))
    for label, size in zip(cell_labels(axes), sizes, strict=True):
        if size <= 0:
            every = for_each(axes).replace("for each", "every")
            raise InputError(f"{every} needs people; {label_in_words(label)} has {size:g}", section.at("sizes"))
    warnings = [Notice("partly-another-country", text) for text in (people.warnings if people else ())]
    population = Population(axes, sizes, ages=ages, people=people, warnings=warnings)
    surveyed = _pyramid(section["surveyed"], ages, section.at("surveyed")) if ages and "surveyed" in section else people
    if surveyed and surveyed.rebanded(ages).sizes.min() <= 0:
        raise InputError("every band needs people", section.at("surveyed"))
    balance = contacts.flag("reciprocal", True)
    for name in contacts:
        if name != "reciprocal":
            _add_contacts(population, name, contacts[name], surveyed, balance)
    return population


def _sizes(stated: Any, axes: Axes, ages: tuple[int, ...], key: str) -> tuple[Array, Pyramid | None]:
    """The people in each cell, and all of them by age."""
    people = None
    if isinstance(stated, GroupTable):
        named, cells = stated.matched(axes, key)
        if stated.ages:
            columns = cells.reshape(len(stated.ages), -1).T
            people = _pyramid(Pyramid(stated.ages, columns.sum(axis=0)), ages, key)
            banded = np.column_stack([Pyramid(stated.ages, column).rebanded(ages).sizes for column in columns])
            named = (axes[0], *named)
            cells = banded.reshape(len(ages), *cells.shape[1:])
        own, cells = arranged(named, cells, key)
    elif is_by_label(stated) or (isinstance(stated, list) and any(axis.name != AGE for axis in axes)):
        own, cells = cells_of(stated, axes, key)
        cells = np.array([as_number(size, key) for size in cells.flat])
    elif ages:
        people = _pyramid(stated, ages, key)
        own = varying(axes[:1])
        cells = people.rebanded(ages).sizes
    else:
        own = ()
        cells = np.array([as_number(stated, key)])
    if own != varying(axes):
        got = f"it has one {for_each(own)}" if own else "it is one number"
        raise InputError(f"needs the number of people {for_each(axes)}; {got}", key)
    sizes = cells.ravel()
    return sizes, people or (Pyramid(ages, totals_by(axes[0], axes, sizes)) if ages else None)


def _add_contacts(population: Population, name: str, stated: Any, surveyed: Pyramid | None, balance: bool) -> None:
    key = f"contacts.{name}"
    if surveyed is None or isinstance(stated, GroupTable) or is_by_label(stated) or _is_of_a_group(stated, population):
        axis, matrix = _group_contacts(stated, population.axes, key)
        imbalances = imbalance(matrix, population.sizes_by(axis)), imbalance(matrix.T, population.sizes_by(axis))
    else:
        axis = population.axes[0]
        tables = _tables(stated, population.ages, key)
        matrix = np.sum([table.rebanded(population.ages, surveyed) for table in tables], axis=0)
        imbalances = _imbalances(tables, surveyed)
    population.contacts[name] = reciprocal(matrix, population.sizes_by(axis)) if balance else matrix
    population.contact_axes[name] = axis
    population.imbalances[name] = imbalances
    population.warnings.extend(_imbalance_warnings(name, *imbalances, balance))


def _is_of_a_group(stated: Any, population: Population) -> bool:
    """Whether this is a list of rows, with as many rows as some group has labels."""
    is_rows = isinstance(stated, list) and all(isinstance(row, list) for row in stated)
    return is_rows and any(len(stated) == len(axis.labels) for axis in population.groups)


def _group_contacts(stated: Any, axes: Axes, key: str) -> tuple[Axis, Array]:
    """A matrix that is stated on the labels of an axis, and so needs no conversion to other bands."""
    if isinstance(stated, GroupTable) and not stated.ages:
        own, cells = arranged(*stated.matched(axes, key), key)
    elif is_by_label(stated) or (isinstance(stated, list) and all(isinstance(row, list) for row in stated)):
        own, cells = cells_of(stated, axes, key)
    else:
        raise InputError("must be a matrix with the labels of a group; a matrix by age needs population.bands", key)
    if len(own) != 2 or own[0] != own[1]:
        raise InputError("must be a matrix, with the same axis for its rows and its columns", key)
    if not all(is_number(cell) and 0 <= cell < 1e300 for cell in cells.flat):
        raise InputError("contacts must be numbers, none of them negative", key)
    return own[0], cells.astype(float)


def _imbalances(tables: list[ContactTable], people: Pyramid) -> tuple[float, float]:
    """The imbalance as read and transposed, on the tables' own bands, where an error in its orientation shows best."""
    ages = tables[0].ages
    sizes = np.maximum(people.rebanded(ages).sizes, 1e-300)
    if any(table.ages != ages for table in tables):
        return max(_imbalances([table], people) for table in tables)
    matrix = np.sum([table.matrix for table in tables], axis=0)
    return imbalance(matrix, sizes), imbalance(matrix.T, sizes)


def _imbalance_warnings(name: str, as_read: float, transposed: float, balanced: bool) -> list[Notice]:
    """The warning for a matrix that is this far from reciprocal as read, and when transposed."""
    if as_read > MIN_SUSPECT_IMBALANCE and transposed < as_read / 2:
        message = (
            f"contacts.{name} looks transposed: it is {as_read:.0%} from reciprocal as read, and {transposed:.0%} when "
            'transposed. If its rows are the contacts and its columns the participants, give it rows = "contacts".'
        )
        return [Notice("transposed-matrix", message)]
    if balanced and as_read > LARGE_CORRECTION:
        message = (
            f"contacts.{name} is {as_read:.0%} from reciprocal, so making it reciprocal changes it a great deal. "
            "Check its age bands, and that it was surveyed in a similar population."
        )
        return [Notice("large-correction", message)]
    return []


def _ages(section: Section) -> tuple[int, ...]:
    ages = [as_number(age, section.at("bands")) for age in section.items("bands")]
    rising = all(low < high for low, high in pairwise(ages))
    if not (ages and ages[0] == 0 and ages[-1] <= MAX_AGE and rising and all(age.is_integer() for age in ages)):
        raise InputError(
            f"must be the lower age of each band: whole numbers that start at 0 and rise, to {MAX_AGE} at most; "
            f"got {shown(section['bands'])}",
            section.at("bands"),
        )
    return tuple(int(age) for age in ages)


def _pyramid(value: Any, ages: tuple[int, ...], key: str) -> Pyramid:
    if isinstance(value, Pyramid):
        if ages[-1] > value.ages[-1]:
            raise InputError(f"the table ends at {value.ages[-1]}+, so it cannot give a band {ages[-1]}+", key)
        return value
    if not isinstance(value, list) or len(value) != len(ages):
        message = f"must be a table or a list of {len(ages)} numbers, one for each band; got {shown(value)}"
        raise InputError(message, key)
    return Pyramid(ages, np.array([as_number(size, key) for size in value]))


def _tables(value: Any, ages: tuple[int, ...], key: str) -> list[ContactTable]:
    sources = value if isinstance(value, list) else [value]
    if sources and all(isinstance(source, ContactTable) for source in sources):
        for table in sources:
            if not table.ages and len(table.matrix) != len(ages):
                raise InputError(
                    f"{table.source} has {len(table.matrix)} bands and no age labels; give the table its `bands`, as "
                    'in { file = "...", bands = 5 } for bands of five years',
                    key,
                )
        return [table if table.ages else replace(table, ages=ages) for table in sources]
    if value == "country":
        raise InputError("needs population.country", key)
    n = len(ages)
    if len(sources) != n or not all(isinstance(row, list) and len(row) == n for row in sources):
        raise InputError(
            f"must be a file or a bundled table, a list of these, or {n} rows of {n} numbers; got {shown(value)}", key
        )
    if not all(is_number(cell) and 0 <= cell < 1e300 for row in sources for cell in row):
        raise InputError("contacts must be numbers, none of them negative", key)
    return [ContactTable(ages, np.array(sources, dtype=float))]
