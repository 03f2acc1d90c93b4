"""Read `[population]` and `[contacts]` into sizes and matrices on the problem's own bands."""

from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from policyopt.errors import InputError
from policyopt.notices import Notice
from policyopt.problem.ages import MAX_AGE, ContactTable, Pyramid, band_labels, imbalance, reciprocal
from policyopt.problem.arrays import Array
from policyopt.problem.section import Section, as_number, is_number, shown

LARGE_CORRECTION = 0.25  # of `imbalance`
LEAST_DOUBT = 0.1  # of `imbalance`, below which a matrix is not suspected of being transposed


@dataclass(frozen=True, eq=False)
class Population:
    """A problem's people and their contacts, on its own bands."""

    bands: tuple[str, ...]  # empty in a model without ages
    sizes: Array | None  # None where the problem states no population
    contacts: dict[str, Array]
    ages: tuple[int, ...] = ()
    people: Pyramid | None = None  # in the bands that they were given in
    imbalances: dict[str, tuple[float, float]] = field(default_factory=dict)  # of each matrix as read, and transposed
    warnings: list[Notice] = field(default_factory=list)

    @property
    def width(self) -> int:
        """How many numbers a compartment holds."""
        return max(len(self.bands), 1)

    def columns(self, name: str) -> list[str]:
        """The column names of a quantity that has a value for each band."""
        return [f"{name}[{band}]" for band in self.bands] or [name]


def read_population(document: Section) -> Population:
    """The population of a document whose tables have been read."""
    section = document.section("population").allow("sizes", "bands", "surveyed")
    contacts = document.section("contacts")
    if "bands" not in section and not isinstance(section.data.get("sizes"), Pyramid):
        if contacts.data or isinstance(section.data.get("sizes"), list):
            raise InputError("is needed: give the lower age of each band, as in [0, 20, 65]", section.at("bands"))
        return Population((), np.array([section.positive("sizes")]) if "sizes" in section else None, {})

    ages = _ages(section) if "bands" in section else section["sizes"].ages
    people = _pyramid(section["sizes"], ages, section.at("sizes"))
    sizes = people.rebanded(ages).sizes
    for label, size in zip(band_labels(ages), sizes, strict=True):
        if size <= 0:
            raise InputError(f"every band needs people; {label} has {size:g}", section.at("sizes"))
    balance = contacts.flag("reciprocal", True)
    surveyed = _pyramid(section["surveyed"], ages, section.at("surveyed")) if "surveyed" in section else people
    if surveyed.rebanded(ages).sizes.min() <= 0:
        raise InputError("every band needs people", section.at("surveyed"))
    matrices = {}
    imbalances = {}
    warnings = [Notice("partly-another-country", text) for text in people.warnings]
    for name in contacts:
        if name != "reciprocal":
            tables = _tables(contacts[name], ages, contacts.at(name))
            matrix = np.sum([table.rebanded(ages, surveyed) for table in tables], axis=0)
            matrices[name] = reciprocal(matrix, sizes) if balance else matrix
            imbalances[name] = _imbalances(tables, surveyed)
            warnings += _doubts(name, *imbalances[name], balance)
    return Population(band_labels(ages), sizes, matrices, ages, people, imbalances, warnings)


def _imbalances(tables: list[ContactTable], people: Pyramid) -> tuple[float, float]:
    """The imbalance as read and transposed, on the tables' own bands, where an error in its orientation shows best."""
    ages = tables[0].ages
    sizes = np.maximum(people.rebanded(ages).sizes, 1e-300)
    if any(table.ages != ages for table in tables):
        return max(_imbalances([table], people) for table in tables)
    matrix = np.sum([table.matrix for table in tables], axis=0)
    return imbalance(matrix, sizes), imbalance(matrix.T, sizes)


def _doubts(name: str, as_read: float, turned: float, balanced: bool) -> list[Notice]:
    """The warning for a matrix that is this far from reciprocal as read, and when transposed."""
    if as_read > LEAST_DOUBT and turned < as_read / 2:
        message = (
            f"contacts.{name} looks transposed: it is {as_read:.0%} from reciprocal as read, and {turned:.0%} the "
            'other way round. If its rows are the contacts, give it rows = "contacts".'
        )
        return [Notice("transposed-matrix", message)]
    if balanced and as_read > LARGE_CORRECTION:
        message = f"contacts.{name} is {as_read:.0%} from reciprocal, so making it so changes it a great deal. "
        return [Notice("large-correction", message + "Check its bands, and that it is of people like these.")]
    return []


def _ages(section: Section) -> tuple[int, ...]:
    ages = [as_number(age, section.at("bands")) for age in section.items("bands")]
    rising = all(low < high for low, high in pairwise(ages))
    if not (ages and ages[0] == 0 and ages[-1] <= MAX_AGE and rising and all(age.is_integer() for age in ages)):
        raise InputError(
            f"must be whole lower ages that start at 0 and rise, to {MAX_AGE} at most; got {shown(section['bands'])}",
            section.at("bands"),
        )
    return tuple(int(age) for age in ages)


def _pyramid(value: Any, ages: tuple[int, ...], key: str) -> Pyramid:
    if isinstance(value, Pyramid):
        if ages[-1] > value.ages[-1]:
            raise InputError(f"the table ends at {value.ages[-1]}+, so it cannot give a band {ages[-1]}+", key)
        return value
    if not isinstance(value, list) or len(value) != len(ages):
        raise InputError(f"must be a table or a list of {len(ages)} numbers, one a band; got {shown(value)}", key)
    return Pyramid(ages, np.array([as_number(size, key) for size in value]))


def _tables(value: Any, ages: tuple[int, ...], key: str) -> list[ContactTable]:
    sources = value if isinstance(value, list) else [value]
    if sources and all(isinstance(source, ContactTable) for source in sources):
        for table in (table for table in sources if not table.ages and len(table.matrix) != len(ages)):
            raise InputError(
                f"{table.source} has {len(table.matrix)} bands and no labels of age; give the table its `bands`, as in "
                '{ file = "...", bands = 5 } for bands of five years',
                key,
            )
        return [table if table.ages else replace(table, ages=ages) for table in sources]
    if value == "country":
        raise InputError("needs population.country", key)
    n = len(ages)
    if len(sources) != n or not all(isinstance(row, list) and len(row) == n for row in sources):
        raise InputError(f"must be a source, a list of sources, or {n} rows of {n} numbers; got {shown(value)}", key)
    if not all(is_number(cell) and 0 <= cell < 1e300 for row in sources for cell in row):
        raise InputError("contacts must be numbers, none of them negative", key)
    return [ContactTable(ages, np.array(sources, dtype=float))]
