"""The keys of a document that name tables, and the reading of those tables."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from policyopt.errors import InputError
from policyopt.notices import Notice
from policyopt.problem.definition import Definition
from policyopt.problem.observed import observed_sections
from policyopt.problem.section import Document, Section, shown
from policyopt.tables.ages import read_pyramid, read_rates
from policyopt.tables.bundled import locate
from policyopt.tables.matrices import read_contacts
from policyopt.tables.policies import read_policy
from policyopt.tables.reader import OPTIONS, read_cells
from policyopt.tables.series import read_samples, read_series

POLICY_FILE, SAMPLES_FILE = "policy.csv", "samples.csv"


@dataclass(frozen=True)
class Source:
    """A bundled name, or a path from the folder of the file that named it."""

    name: str
    base: Path

    def find(self, folder: str, what: str, key: str) -> Path:
        try:
            return locate(self.name, folder, what, self.base)
        except InputError as error:
            raise InputError(error.message, key) from None


def with_tables(document: Document, change: Callable[[Any, str], Any]) -> Document:
    """A copy of the document with `change(value, key)` in place of each value that stands for a table."""
    top, changed = Section(document), dict(document)
    for name in ("sizes", "surveyed"):
        if name in top.section("population"):
            changed["population"] = changed["population"] | {
                name: change(top["population"][name], f"population.{name}")
            }
    if observed := observed_sections(top):
        series = [
            {**one.data, "source": change(one["source"], one.at("source"))} if "source" in one else one.data
            for one in observed
        ]
        stated = document["fit"]["observed"]
        changed["fit"] = document["fit"] | {
            "observed": dict(zip(stated, series, strict=True)) if isinstance(stated, dict) else series
        }
    if top.section("contacts").data:
        changed["contacts"] = {
            name: [change(item, f"contacts.{name}") for item in value]
            if isinstance(value, list)
            else change(value, f"contacts.{name}")
            for name, value in document["contacts"].items()
        }
    for table, key in (("controls", "file"), ("parameters", "file"), ("uncertainty", "samples")):
        for name, keys in top.section(table).data.items():
            keys = {key: keys} if table == "parameters" and _is_frame(keys) else keys
            if isinstance(keys, dict) and key in keys:
                changed[table] = changed[table] | {name: keys | {key: change(keys[key], f"{table}.{name}.{key}")}}
    return changed


def anchored(document: Document, base: Path) -> Document:
    """Tie each name of a file to the folder it is relative to, before documents from different folders merge."""

    def anchor(value: Any, key: str) -> Any:
        if isinstance(value, dict) and "file" in value:
            return value | {"file": anchor(value["file"], key)}
        named = isinstance(value, str) and key != "contacts.reciprocal" and (value, key[:9]) != ("country", "contacts.")
        return Source(value, base) if named else value

    document = with_tables(document, anchor)
    for table, key in (("model", "use"), ("costs", "use"), ("start", "result")):
        if key in (section := Section(document).section(table)):
            document[table] = {**section.data, key: Source(section.text(key), base)}
    return document


def read_tables(document: Document) -> Document:
    """A source is a name, a path or a DataFrame, or a table of one of those as its `file` with the reader's options."""
    top, beside = Section(document), dict[str, Document]()
    for series in observed_sections(top):  # so that a column's name can decide the file's encoding
        beside[series.at("source")] = {"column": series["column"]} if "column" in series else {}
    for name, keys in top.section("parameters").data.items():
        if isinstance(keys, dict) and (isinstance(keys.get("file"), Source | dict) or _is_frame(keys.get("file"))):
            beside[f"parameters.{name}.file"] = {option: keys[option] for option in OPTIONS if option in keys}
            kept = {key: value for key, value in keys.items() if key not in OPTIONS or key == "column"}
            document = document | {"parameters": document["parameters"] | {name: kept}}

    def read(value: Any, key: str) -> Any:
        options = beside.get(key, {})
        if isinstance(value, dict) and ("file" in value or not key.endswith(".source")):
            options, value = (
                options | {name: value[name] for name in value if name != "file"},
                Section(value, key)["file"],
            )
        elif not (
            isinstance(value, Source | dict)
            or _is_frame(value)
            or (isinstance(value, list) and key.endswith(".samples"))
        ):
            if key.endswith((".file", ".source", ".samples")) and not hasattr(value, "source"):
                raise InputError(f"must be the path of a table; got {shown(value)}", key)
            return value
        if isinstance(value, Source):
            value = _in_result(
                value.find("data", "table", key), SAMPLES_FILE if key.endswith(".samples") else POLICY_FILE
            )
        elif not (isinstance(value, dict | list) or _is_frame(value)):
            raise InputError(f"must be the path of a table; got {shown(value)}", f"{key}.file")
        cells = read_cells(value, options, key)
        if key.endswith(".file"):
            by_age = key.startswith("parameters.") and cells.find("time") is None
            return read_rates(cells) if by_age else read_policy(cells)
        readers: dict[str, Any] = {"population": read_pyramid, "contacts": read_contacts, "fit": read_series}
        return readers.get(key.partition(".")[0], read_samples)(cells)

    return with_tables(document, read)


def reading_notices(problem: Definition) -> list[Notice]:
    """The warnings that come from reading a problem's tables."""
    return [Notice(*warning) for warning in problem.population.warnings]


def _is_frame(value: Any) -> bool:
    return hasattr(value, "itertuples")


def policy_file(path: Path) -> Path:
    return _in_result(path, POLICY_FILE)


def _in_result(path: Path, name: str) -> Path:
    """The table itself, or the one of that name in a result folder."""
    if path.is_dir() and not (path / name).is_file():
        raise InputError(f"this folder is not a result that has a {name}", source=str(path))
    return path / name if path.is_dir() else path
