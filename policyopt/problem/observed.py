"""The series under `[fit]`, as they are stated and stored."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass

from policyopt.errors import InputError
from policyopt.problem.arrays import Array
from policyopt.problem.section import Section

FIT_KEYS = ("parameters", "observed", "bootstrap")
SERIES_KEYS = ("expression", "source", "column", "likelihood", "cumulative", "summed", "resample")


@dataclass(frozen=True, eq=False)
class SeriesTable:
    """Observations by time or by date. A gap is NaN."""

    when: list[float] | list[datetime.date]
    columns: dict[str, Array | InputError]  # a column that is not numbers is an error only if it is asked for
    source: str
    places: Sequence[str]
    notes: tuple[str, ...] = ()


def observed_sections(document: Section) -> list[Section]:
    """`fit.observed` is a list of tables, or a table of named ones."""
    fit = document.section("fit").allow(*FIT_KEYS)
    if isinstance(fit.data.get("observed"), dict):
        found = [fit.section("observed").section(name) for name in fit.section("observed")]
    else:
        found = [Section(item, f"fit.observed[{index}]") for index, item in enumerate(fit.items("observed"))]
    return [series.allow(*SERIES_KEYS) for series in found]
