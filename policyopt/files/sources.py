"""The keys of a document that name tables, and the reading of those tables."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from policyopt.errors import InputError
from policyopt.files.typos import likely_typos
from policyopt.notices import Notice
from policyopt.problem.ages import ContactTable, Pyramid, Rates
from policyopt.problem.axes import Axes
from policyopt.problem.definition import Definition
from policyopt.problem.groups import GroupTable, is_by_label, read_groups
from policyopt.problem.notes import Notes
from policyopt.problem.observed import (
    OBSERVING_TABLES,
    SeriesTable,
    observed_sections,
    sections_in,
    stated_series,
    with_series,
)
from policyopt.problem.section import Document, Section, shown, stated_at
from policyopt.problem.uncertainty import with_paired_samples
from policyopt.tables.ages import age_columns, read_pyramid, read_rates
from policyopt.tables.bundled import locate
from policyopt.tables.cells import Cells
from policyopt.tables.grids import is_frame
from policyopt.tables.groups import read_by_group, read_labels
from policyopt.tables.labels import parse_band
from policyopt.tables.matrices import read_contacts
from policyopt.tables.observations import observations
from policyopt.tables.policies import read_schedule
from policyopt.tables.reader import OPTIONS, read_cells
from policyopt.tables.selection import row_choices
from policyopt.tables.series import read_samples, read_series
from policyopt.tables.time_axis import find_time_axis

ORIGINAL = "original"
"""The key, in a saved result, that keeps the options of a table's original file. A new `file` is read with them."""
SOURCE_KEYS = ("file", "by", ORIGINAL, *OPTIONS)
_ESCAPES = {"\b": "\\b", "\t": "\\t", "\n": "\\n", "\f": "\\f", "\r": "\\r"}
POLICY_FILE = "policy.csv"
SAMPLES_FILE = "samples.csv"


@dataclass(frozen=True)
class Source:
    """A bundled name, or a path from the folder of the file that named it."""

    name: str
    base: Path

    def find(self, folder: str, what: str, key: str) -> Path:
        """The path, which must exist. `folder` holds the bundled files, and `what` is their name in errors."""
        # In double quotes, the \n of a Windows path such as "data\new.csv" has become a line break.
        typed = re.sub("[\b\t\n\f\r]", lambda escape: _ESCAPES[escape[0]], self.name)
        try:
            return locate(typed, folder, what, self.base)
        except InputError as error:
            if typed == self.name:
                raise InputError(error.message, key) from None
            advice = f". In \"{typed}\", a \\ begins an escape; write a Windows path with / or in 'single quotes'"
            raise InputError(error.message + advice, key) from None


def with_tables(document: Document, change: Callable[[Any, str], Any]) -> Document:
    """A copy of the document with `change(value, key)` in place of each value that stands for a table."""
    top = Section(document)
    changed = dict(document)
    if top.section("groups").data:
        changed["groups"] = {name: change(value, f"groups.{name}") for name, value in document["groups"].items()}
    for name in ("sizes", "surveyed"):
        if name in top.section("population"):
            changed["population"] = changed["population"] | {
                name: change(top["population"][name], f"population.{name}")
            }
    for table in OBSERVING_TABLES:
        if observed := sections_in(top, table):
            series = [
                {**one.data, "source": change(one["source"], one.at("source"))} if "source" in one else one.data
                for one in observed
            ]
            stated = stated_series(document, table)
            changed = with_series(
                changed, table, dict(zip(stated, series, strict=True)) if isinstance(stated, dict) else series
            )
    if top.section("contacts").data:
        changed["contacts"] = {
            name: [change(item, f"contacts.{name}") for item in value]
            if isinstance(value, list)
            else change(value, f"contacts.{name}")
            for name, value in document["contacts"].items()
        }
    for table, key in (("controls", "file"), ("parameters", "file"), ("uncertainty", "samples")):
        for name, keys in top.section(table).data.items():
            keys = {key: keys} if table == "parameters" and is_frame(keys) else keys
            if isinstance(keys, dict) and key in keys:
                changed[table] = changed[table] | {name: keys | {key: change(keys[key], f"{table}.{name}.{key}")}}
    return changed


def anchor_paths(document: Document, base: Path) -> Document:
    """Tie each name of a file to the folder it is relative to, before documents from different folders merge."""

    def anchor(value: Any, key: str) -> Any:
        if isinstance(value, dict) and "file" in value:
            return value | {"file": anchor(value["file"], key)}
        is_keyword = key == "contacts.reciprocal" or (
            key.startswith("contacts.") and isinstance(value, str) and value == "country"
        )
        return Source(value, base) if isinstance(value, str) and not is_keyword else value

    document = with_tables(document, anchor)
    for table, key in (("model", "use"), ("costs", "use"), ("start", "result")):
        if key in (section := Section(document).section(table)):
            document[table] = {**section.data, key: Source(section.text(key), base)}
    return document


def read_tables(document: Document) -> Document:
    """A copy of the document with each source read.

    A source is a name, a path or a DataFrame, or a table of one of those as its `file` with the reader's options.
    """
    top = Section(document)
    series = {keys.at("source"): keys.data for table in OBSERVING_TABLES for keys in sections_in(top, table)}
    beside: dict[str, Document] = {}  # a parameter's options stand beside its file
    for name, keys in top.section("parameters").data.items():
        if isinstance(keys, dict) and (isinstance(keys.get("file"), Source | dict) or is_frame(keys.get("file"))):
            beside[f"parameters.{name}.file"] = {key: keys[key] for key in SOURCE_KEYS if key in keys and key != "file"}
            kept = {key: value for key, value in keys.items() if key not in SOURCE_KEYS or key in ("file", "column")}
            document = document | {"parameters": document["parameters"] | {name: kept}}

    def read(value: Any, key: str) -> Any:
        stated = dict(beside.get(key, {}))
        if is_by_label(value) and not key.endswith((".source", ".samples", ".file")):
            return value

        if isinstance(value, dict) and ("file" in value or not key.endswith(".source")):
            stated |= value | {"file": Section(value, key)["file"]}
        elif (
            isinstance(value, Source | dict)
            or is_frame(value)
            or (isinstance(value, list) and key.endswith(".samples"))
        ):
            stated["file"] = value
        elif key.endswith((".file", ".source", ".samples")) and not hasattr(value, "source"):
            raise InputError(f"must be the path of a table; got {shown(value)}", key)
        else:
            return value
        by = Section({"by": stated.pop("by")} if "by" in stated else {}, key.removesuffix(".file"))
        cells = _cells(stated, series.get(key, {}), key)
        if cells.options.flag("count", False) and key.partition(".")[0] not in ("parameters", *OBSERVING_TABLES):
            cells.unused("count", "as only an observed series, or a parameter over time, can count rows")
        table = (groups and _by_group(cells, key, groups, by)) or _read_as_kind(cells, key, top)
        _refuse_unused(cells, table, key)
        if isinstance(table, SeriesTable) and "out_of" in series.get(key, {}):
            return _with_trials(table, stated, Section(series[key], key.removesuffix(".source")))
        return table

    groups: Axes = ()
    if "groups" in document:  # the other tables are read by these labels
        document = document | with_tables({"groups": document["groups"]}, read)
        groups = read_groups(Section(document))
    return with_paired_samples(with_tables(document, read))


def _with_trials(table: SeriesTable, stated: Document, series: Section) -> SeriesTable:
    """A series' table with its column `out_of`, which is read from the same rows."""
    out_of = series.text("out_of")
    if stated.get("count"):
        raise InputError(
            "needs a column of trials, and a line list has none; count it by date first", series.at("out_of")
        )
    try:
        trials = read_series(_cells(stated | {"column": out_of}, {}, series.at("source")))
    except InputError as error:
        raise InputError(str(error), series.at("out_of")) from None
    if trials.when != table.when:
        raise InputError(f"must have the same rows of {table.source} as the series has", series.at("out_of"))
    table.notes.warnings += [one for one in trials.notes.warnings if one not in table.notes.warnings]
    return table.with_trials(trials, out_of)


def _refuse_unused(cells: Cells, table: object, key: str) -> None:
    """Refuse the options that mean nothing to this kind of table. Those that are harmless to ignore only warn."""
    stated = cells.options.data
    kind = key.partition(".")[0]
    is_counted = cells.options.flag("count", False)
    if kind not in OBSERVING_TABLES:
        cells.unused("as", "which is not an observed series")
    if "contacts" in row_choices(cells.options) and not isinstance(table, ContactTable):
        cells.unused("rows", "as only a contact matrix by age can be transposed")
    if not isinstance(table, SeriesTable):
        for option in ("when", "dates", "weeks", "period"):
            cells.unused(option, "as the table is not over time", harmless=True)
    has_ages = isinstance(table, Pyramid | Rates | ContactTable) or (isinstance(table, GroupTable) and table.ages)
    if not (has_ages or is_counted):
        cells.unused("bands", "as it applies only to a table by age or a line list", harmless=True)
    if kind == "controls":
        cells.unused("column", "as a control's columns are found by the control's name", harmless=True)
    if kind == "groups" and stated.get("scale", 1) != 1:
        cells.unused("scale", "as only its labels are read", harmless=True)


def _by_group(cells: Cells, key: str, groups: Axes, by: Section) -> GroupTable | None:
    table = key.partition(".")[0]
    if key == "population.sizes" or table == "contacts" or (table == "parameters" and not _is_over_time(cells)):
        return read_by_group(cells, groups, "people" if table == "population" else "values", by)
    return None


def _cells(stated: Document, series: Mapping[str, Any], key: str) -> Cells:
    """The cells of a source, with a record of how it was stated. Its `series`, if it has one, may name the column."""
    table = stated["file"]
    if isinstance(table, Source):
        table = _in_result(table.find("data", "table", key), SAMPLES_FILE if key.endswith(".samples") else POLICY_FILE)
    elif not (isinstance(table, dict | list) or is_frame(table)):
        raise InputError(f"must be the path of a table; got {shown(table)}", f"{key}.file")
    options = {"column": series["column"]} if "column" in series else {}
    options |= {name: value for name, value in stated.items() if name not in ("file", ORIGINAL)}
    cells = read_cells(table, options, key)
    cells.notes.stated = {name: value for name, value in stated.items() if name != "file" or isinstance(value, Source)}
    cells.notes.is_copy = isinstance(table, Path) and table.name.startswith(copy_stem(key))
    return cells


def copy_stem(key: str) -> str:
    """How the name of a result's copy of the table at this key begins."""
    return re.sub(r"\W+", "-", re.sub(r"\]?\.(sizes|file|source|samples)$", "", key))


def _read_as_kind(cells: Cells, key: str, top: Section) -> object:
    """Read the cells as the kind of table that belongs at this key."""
    match key.split("."):
        case ["groups", name]:
            return read_labels(cells, name)
        case ["population", *_]:
            return read_pyramid(cells)
        case ["contacts", *_]:
            return read_contacts(cells)
        case ["fit" | "replan" | "observed", *_]:
            return read_series(cells, str(stated_at(dict(top.data), f"{key.removesuffix('.source')}.expression")))
        case ["controls", *_]:
            return read_schedule(cells)
        case ["parameters", name, *_]:
            return read_schedule(cells, name) if _is_over_time(cells) else read_rates(cells)
    name = key.removeprefix("uncertainty.").removesuffix(".samples")
    return read_samples(cells, name, str(top["uncertainty"][name].get("column", "")))


def _is_over_time(cells: Cells) -> bool:
    """Whether a parameter's table is over time, and not by age."""
    if cells.find("time") is not None or "when" in cells.options or cells.options.flag("count", False):
        return True
    has_ages_across = len(cells.rows) == 1 and sum(1 for title in cells.header if parse_band(title)) > 1
    if age_columns(cells) or "bands" in cells.options or has_ages_across:
        return False
    return find_time_axis(replace(cells, notes=Notes())) is not None


def table_notices(source: str, notes: Notes) -> list[Notice]:
    """The warnings of one table, each under the name of its file."""
    return [Notice(warning.code, f"{Path(source).name}: {warning.message}") for warning in notes.warnings]


def reading_notices(problem: Definition) -> list[Notice]:
    """The warnings that come from reading a problem's tables and expressions."""
    found = list(problem.population.warnings)

    def collect(table: Any, key: str) -> Any:
        if isinstance(notes := getattr(table, "notes", None), Notes):
            found.extend(table_notices(table.source, notes))
        return table

    with_tables(problem.document, collect)
    for keys, observed in zip(observed_sections(Section(problem.document)), problem.graph.observed, strict=True):
        with suppress(InputError):  # a series that cannot be fitted stops only a fit
            rows = observations(keys, observed.value, problem)
            found += table_notices(rows.table.source, rows.notes)
    return list(dict.fromkeys([*found, *likely_typos(problem.document)]))


def policy_file(path: Path) -> Path:
    """The table itself, or the policy in a result folder."""
    return _in_result(path, POLICY_FILE)


def _in_result(path: Path, name: str) -> Path:
    """The table itself, or the one of that name in a result folder."""
    if path.is_dir() and not (path / name).is_file():
        raise InputError(f"this folder is not a result that has a {name}", source=str(path))
    return path / name if path.is_dir() else path
