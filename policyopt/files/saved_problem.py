"""Write a problem out with everything resolved and its tables beside it, so that it runs again anywhere."""

import csv
from collections.abc import Iterable, Sequence
from itertools import count
from pathlib import Path

import numpy as np
import tomli_w

from policyopt.epidemics import MODELS
from policyopt.files.country import TERMS
from policyopt.files.earlier import Earlier
from policyopt.files.layers import PROBLEM_FILE
from policyopt.files.loaded import LoadedProblem
from policyopt.files.sources import ORIGINAL, copy_stem, with_tables
from policyopt.files.toml_text import FORMAT
from policyopt.problem.ages import ContactTable, Pyramid, Rates, band_labels
from policyopt.problem.controls.policy import Policy, PolicyTable
from policyopt.problem.groups import GroupTable, LabelTable
from policyopt.problem.observed import SeriesTable
from policyopt.problem.section import Document
from policyopt.problem.uncertainty import SampleTable
from policyopt.tables.text import folded
from policyopt.tables.units import unit_of_column

PRICES_FILE = "costs.toml"
NOTICE_FILE = "NOTICE.txt"
Table = Pyramid | ContactTable | Rates | PolicyTable | SeriesTable | SampleTable | GroupTable


def write_problem(problem: LoadedProblem, folder: Path, file: str = PROBLEM_FILE) -> None:
    """Write a problem's file to the folder, with a copy of each table and of any price list."""
    statement = problem.statement
    definition = problem.definition
    document: Document = {"format": FORMAT} | statement.stated.document
    document |= {
        key: definition.document[key] for key in ("time_unit", "start_date", "start") if key in definition.document
    }
    if definition.begin:
        document["start"] = definition.start | {"result": _write_earlier(definition.start["result"], folder)}
    if statement.model_name:
        version = MODELS[statement.model_name].version
        document["model"] = {"use": statement.model_name, "version": version} | document.get("model", {})
        # The model's formulas stay its own, so that they follow whatever a later run sets.
        defaults = {
            name: definition.document["parameters"][name]
            for name, value in statement.model.document.get("parameters", {}).items()
            if not isinstance(value, str | dict) and name not in definition.unused
        }
        document["parameters"] = defaults | document.get("parameters", {})
        document |= {
            key: definition.document[key]
            for key in ("population", "contacts", "controls")
            if key in definition.document
        }
    if statement.prices.document:
        prices = PRICES_FILE if file == PROBLEM_FILE else str(Path(file).with_suffix(f".{PRICES_FILE}"))
        _write_toml(folder / prices, {"format": FORMAT} | statement.prices.document)
        document["costs"] = {"use": prices} | document.get("costs", {})
    for name, keys in list(document.get("parameters", {}).items()):
        # The copy has only the column that was read, so the options that chose it are dropped.
        if isinstance(keys, dict) and isinstance(keys.get("file"), Rates | GroupTable):
            document["parameters"] = document["parameters"] | {name: {"file": keys["file"]}}
    _write_toml(folder / file, with_tables(document, lambda value, key: _saved_source(value, key, folder)))
    if terms := [text for text in document.get("sources", []) if text.startswith(TERMS)]:
        (folder / NOTICE_FILE).write_text("\n\n".join(terms) + "\n", encoding="utf-8")


def _write_earlier(earlier: Earlier, folder: Path) -> str:
    """Write the run that a problem continues, so that its result is not needed again, and return its file's name."""
    path = folder / f"earlier-{earlier.depth}.toml"
    write_problem(earlier.source, folder, path.name)
    _write_columns(path.with_suffix(".policy.csv"), _policy_columns(earlier.policy))
    return path.name


def _write_columns(path: Path, columns: dict[str, Sequence[object]]) -> None:
    write_csv(path, list(columns), zip(*columns.values(), strict=True))


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)


def _write_toml(path: Path, document: Document) -> None:
    path.write_text(tomli_w.dumps(document), encoding="utf-8")


def _saved_source(table: object, key: str, folder: Path) -> object:
    """Write a table to a file of its own, and return the source that reads it back. Anything else stays as it is."""
    if isinstance(table, LabelTable):
        return list(table.labels)
    if not isinstance(table, Table):
        return table

    stem = copy_stem(key)
    names = (f"{stem}.csv" if number == 1 else f"{stem}-{number}.csv" for number in count(1))
    name = next(name for name in names if not (folder / name).exists())
    columns = _columns(table)
    _write_columns(folder / name, columns)
    options: Document = {}
    if any(map(unit_of_column, columns)):
        options["scale"] = 1  # the units have been worked out
    if isinstance(table, SeriesTable) and table.by_date and "time" in map(folded, columns):
        options["when"] = next(iter(columns))
    stated = table.notes.stated
    original = stated.get(ORIGINAL, {option: value for option, value in stated.items() if option != "file"})
    return {"file": name, **options, ORIGINAL: original} if options or original else name


def _columns(table: Table) -> dict[str, Sequence[object]]:
    """A table's columns by title, in full precision, so that the table read back is the same one."""
    if isinstance(table, PolicyTable):
        return _policy_columns(table.policy)
    if isinstance(table, SeriesTable | SampleTable):
        columns = {name: cells.tolist() for name, cells in table.columns.items() if not isinstance(cells, Exception)}
        if isinstance(table, SampleTable):
            return columns
        return _times(table) | columns | ({"as_of": table.as_of} if table.as_of else {})
    if isinstance(table, GroupTable):
        return _long_columns(table)
    if isinstance(table, Pyramid):
        return {"age": band_labels(table.ages), "population": table.sizes.tolist()}
    if isinstance(table, Rates):
        return {"age": band_labels(table.ages), "value": table.values.tolist()}
    if not table.ages:
        return {f"band_{k}": column for k, column in enumerate(table.matrix.T.tolist(), start=1)}
    labels = band_labels(table.ages)
    return {"participant_age": labels} | dict(zip(labels, table.matrix.T.tolist(), strict=True))


def _long_columns(table: GroupTable) -> dict[str, Sequence[object]]:
    """A row for each cell. Of a matrix, only the diagonal and what is not zero are written."""
    twice = [place for place, name in enumerate(table.by) if table.by.count(name) > 1]
    titles = list(table.by)
    for side, place in zip(("from", "to"), twice, strict=False):
        titles[place] = f"{side} {titles[place]}"
    labels = [band_labels(table.ages), *table.labels] if table.ages else list(table.labels)
    cells = np.indices(table.values.shape).reshape(table.values.ndim, -1)
    if twice and not table.ages:
        cells = cells[:, (table.values.ravel() != 0) | (cells[twice[0]] == cells[twice[1]])]
    texts = [[as_text(own[place]) for place in places.tolist()] for own, places in zip(labels, cells, strict=True)]
    header = ["age", *titles] if table.ages else titles
    return dict(zip(header, texts, strict=True)) | {"value": table.values[*cells].tolist()}


def as_text(value: object) -> str:
    """A cell's text, after an apostrophe if a spreadsheet would otherwise run it as a formula."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else str(value)


def _policy_columns(policy: Policy) -> dict[str, Sequence[object]]:
    return {"time": policy.times.tolist()} | dict(zip(policy.columns, policy.values.T.tolist(), strict=True))


def _times(table: SeriesTable) -> dict[str, Sequence[object]]:
    if not table.by_date:
        return {f"time ({table.unit}s)" if table.unit else "time": table.when}
    if table.first_days:
        return {"date": [f"{first}/{last}" for first, last in zip(table.first_days, table.when, strict=True)]}
    return {f"date {table.side}".strip(): table.when}
