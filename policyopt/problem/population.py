"""Read `[population]` and `[contacts]` into sizes and matrices on the problem's own bands."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from policyopt.errors import InputError
from policyopt.problem.ages import ContactTable, Pyramid, band_labels, reciprocal
from policyopt.problem.arrays import Array
from policyopt.problem.section import Section, as_number, is_number, shown

MAX_AGE = 130


@dataclass(frozen=True, eq=False)
class Population:
    bands: tuple[str, ...]  # empty in a model without ages
    sizes: Array | None  # None where the problem states no population
    contacts: dict[str, Array]

    @property
    def width(self) -> int:
        """How many numbers a compartment holds."""
        return max(len(self.bands), 1)

    def columns(self, name: str) -> list[str]:
        """The column names of a quantity that has a value for each band."""
        return [f"{name}[{band}]" for band in self.bands] or [name]


def read_population(document: Section) -> Population:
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
    for name in contacts:
        if name != "reciprocal":
            tables = _tables(contacts[name], ages, contacts.at(name))
            matrix = np.sum([table.rebanded(ages, surveyed) for table in tables], axis=0)
            matrices[name] = reciprocal(matrix, sizes) if balance else matrix
    return Population(band_labels(ages), sizes, matrices)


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
        return sources
    n = len(ages)
    if len(sources) != n or not all(isinstance(row, list) and len(row) == n for row in sources):
        raise InputError(f"must be a source, a list of sources, or {n} rows of {n} numbers; got {shown(value)}", key)
    if not all(is_number(cell) and 0 <= cell < 1e300 for row in sources for cell in row):
        raise InputError("contacts must be numbers, none of them negative", key)
    return [ContactTable(ages, np.array(sources, dtype=float))]
