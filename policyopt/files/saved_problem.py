"""Write a problem out with everything resolved and its tables beside it, so that it runs again anywhere."""

import csv
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import tomli_w

from policyopt.epidemics import MODELS
from policyopt.files.layers import FORMAT, PROBLEM_FILE
from policyopt.files.problems import Problem
from policyopt.files.sources import with_tables
from policyopt.problem.ages import ContactTable, Pyramid, Rates, band_labels
from policyopt.problem.controls.policy import Policy, PolicyTable
from policyopt.problem.observed import SeriesTable
from policyopt.problem.section import Document
from policyopt.problem.uncertainty import SampleTable

PRICES_FILE = "costs.toml"


def write_problem(problem: Problem, folder: Path) -> None:
    statement, definition = problem._statement, problem._definition
    document: Document = {"format": FORMAT} | statement.stated.document
    document |= {
        key: definition.document[key] for key in ("time_unit", "start_date", "start") if key in definition.document
    }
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
        _write_toml(folder / PRICES_FILE, {"format": FORMAT} | statement.prices.document)
        document["costs"] = {"use": PRICES_FILE} | document.get("costs", {})
    for name, keys in list(document.get("parameters", {}).items()):
        if isinstance(keys, dict) and isinstance(keys.get("file"), Rates):  # only the column that was read is saved
            document["parameters"] = document["parameters"] | {name: {"file": keys["file"]}}
    _write_toml(folder / PROBLEM_FILE, with_tables(document, lambda value, key: _write_table(value, key, folder)))


def _write_policy(policy: Policy, path: Path) -> None:
    """In full precision, so that the policy read back is the same one."""
    rows = ([time, *values] for time, values in zip(policy.times.tolist(), policy.values.tolist(), strict=True))
    write_csv(path, ["time", *policy.columns], rows)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        writer.writerows(rows)


def _write_toml(path: Path, document: Document) -> None:
    path.write_text(tomli_w.dumps(document), encoding="utf-8")


def _write_table(table: Any, key: str, folder: Path) -> Any:
    """Write a table to a file of its own, and return that file's name. Anything else stays as it is."""
    if not isinstance(table, Pyramid | ContactTable | Rates | PolicyTable | SeriesTable | SampleTable):
        return table
    stem = re.sub(r"\W+", "-", re.sub(r"\]?\.(sizes|file|source|samples)$", "", key))
    path, count = folder / f"{stem}.csv", 1
    while path.exists():
        count += 1
        path = folder / f"{stem}-{count}.csv"
    if isinstance(table, PolicyTable):
        _write_policy(table.policy, path)
    elif isinstance(table, SeriesTable | SampleTable):
        columns = {name: cells.tolist() for name, cells in table.columns.items() if not isinstance(cells, Exception)}
        # Percentages have been worked out, so their titles must not call for that again.
        columns = {re.sub(r"(?i)%|percent", "share", name): cells for name, cells in columns.items()}
        if isinstance(table, SeriesTable):
            columns = {"time" if isinstance(table.when[0], float) else "date": table.when} | columns
        write_csv(path, list(columns), zip(*columns.values(), strict=True))
    elif isinstance(table, Pyramid):
        write_csv(path, ["age", "population"], zip(band_labels(table.ages), table.sizes.tolist(), strict=True))
    elif isinstance(table, Rates):
        write_csv(path, ["age", "value"], zip(band_labels(table.ages), table.values.tolist(), strict=True))
    elif not table.ages:
        write_csv(path, [f"band_{k + 1}" for k in range(len(table.matrix))], table.matrix.tolist())
    else:
        labels = band_labels(table.ages)
        rows = ([label, *row] for label, row in zip(labels, table.matrix.tolist(), strict=True))
        write_csv(path, ["participant_age", *labels], rows)
    return path.name
