"""The keys of a document that name other files, and the reading of those files."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from policyopt.errors import InputError
from policyopt.problem.observed import observed_sections
from policyopt.problem.section import Document, Section, shown
from policyopt.tables.ages import read_contacts, read_pyramid
from policyopt.tables.bundled import locate
from policyopt.tables.policies import read_policy
from policyopt.tables.reader import column_cells, frame_cells, read_cells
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
            if isinstance(keys, dict) and key in keys:
                changed[table] = changed[table] | {name: keys | {key: change(keys[key], f"{table}.{name}.{key}")}}
    return changed


def anchored(document: Document, base: Path) -> Document:
    """Tie each name of a file to the folder it is relative to, before documents from different folders merge."""

    def anchor(value: Any, key: str) -> Any:
        if key.endswith(".source") and hasattr(value, "itertuples"):
            return read_series(frame_cells(value, key))
        if key.endswith(".source") and isinstance(value, dict) and "file" not in value:
            return read_series(column_cells(value, key))
        if key.endswith(".samples") and hasattr(value, "itertuples"):
            return read_samples(frame_cells(value, key))
        if key.endswith(".samples") and isinstance(value, list):
            return read_samples(column_cells({"value": value}, key))
        if isinstance(value, dict):
            value = Section(value, key).allow("file").text("file")
        if key.endswith((".file", ".source", ".samples")) and not isinstance(value, str):
            raise InputError(f"must be the path of a table; got {shown(value)}", key)
        return Source(value, base) if isinstance(value, str) and key != "contacts.reciprocal" else value

    document = with_tables(document, anchor)
    for table, key in (("model", "use"), ("costs", "use"), ("start", "result")):
        if key in (section := Section(document).section(table)):
            document[table] = {**section.data, key: Source(section.text(key), base)}
    return document


def read_tables(document: Document) -> Document:
    def read(value: Any, key: str) -> Any:
        if not isinstance(value, Source):
            return value
        path = value.find("data", "table", key)
        if key.endswith(".file"):
            return read_policy(read_cells(policy_file(path)))
        if key.endswith(".samples"):
            return read_samples(read_cells(_in_result(path, SAMPLES_FILE)))
        if key.endswith(".source"):
            return read_series(read_cells(path))
        return read_pyramid(path) if key.startswith("population.") else read_contacts(path)

    return with_tables(document, read)


def policy_file(path: Path) -> Path:
    return _in_result(path, POLICY_FILE)


def _in_result(path: Path, name: str) -> Path:
    """The table itself, or the one of that name in a result folder."""
    if path.is_dir() and not (path / name).is_file():
        raise InputError(f"this folder is not a result that has a {name}", source=str(path))
    return path / name if path.is_dir() else path
