"""What was understood from each table that a problem reads."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from policyopt.files.loaded import LoadedProblem
from policyopt.files.sources import with_tables
from policyopt.problem.ages import ContactTable, Pyramid, Rates, band_labels
from policyopt.problem.arrays import Array
from policyopt.problem.controls.policy import PolicyTable
from policyopt.problem.groups import GroupTable, LabelTable
from policyopt.problem.observed import SeriesTable
from policyopt.problem.section import stated_at
from policyopt.problem.uncertainty import SampleTable
from policyopt.report.blocks import Block
from policyopt.wording import number

SHADES = " .:-=+*#%@"
MOST_DRAWN, MOST_COLUMNS = 30, 6


def table_blocks(problem: LoadedProblem) -> list[Block]:
    """A line for each table, and a picture of each contact matrix."""
    population = problem.definition.population
    lines: list[str] = []

    def note(table: Any, key: str) -> Any:  # any value of the parsed file
        shown = table
        if isinstance(table, SampleTable):  # many parameters may each take one column of the same table
            column = stated_at(problem.definition.document, f"{key.removesuffix('.samples')}.column")
            shown = replace(table, columns={column: table.columns[column]}) if column in table.columns else table
        if words := _described(shown):
            name = table.source if "starsim" in table.source else Path(table.source).name
            lines.extend([f"{key}, from {name}: {words}", *(f"  {note}" for note in table.notes.lines)])
        return table

    with_tables(problem.definition.document, note)
    blocks = [Block("assumptions", lines, "Tables")]
    for name, matrix in population.contacts.items():
        axis = population.contact_axes[name]
        sizes = population.sizes_by(axis)
        mean = sizes @ matrix.sum(axis=1) / sizes.sum()
        as_read, turned = population.imbalances[name]
        radius = np.abs(np.linalg.eigvals(matrix)).max()
        lines = [
            f"{number(mean)} contacts a person; its greatest eigenvalue is {number(radius)}.",
            f"Rows are the participants. It is {as_read:.0%} from reciprocal ({turned:.0%} if transposed).",
        ]
        blocks.append(
            Block("assumptions", [*lines, *_picture(matrix, axis.labels)], f"The matrix {name}, as it is used")
        )
    return blocks


def _described(table: object) -> str:
    if isinstance(table, LabelTable):
        return f"{len(table.labels):,} labels."
    if isinstance(table, GroupTable):
        axes = [f"{len(table.ages)} ages"] if table.ages else []
        axes += [f"{len(labels):,} of {name}" for name, labels in zip(table.by, table.labels, strict=True)]
        return f"{' by '.join(axes)}; from {number(table.values.min())} to {number(table.values.max())}."

    if isinstance(table, Pyramid | ContactTable | Rates):
        labels = band_labels(table.ages) if table.ages else ()
        bands = (
            f"{len(labels)} bands, {labels[0]} to {labels[-1]}"
            if labels
            else "no labels, so it is on the problem's bands"
        )
        if isinstance(table, Rates):
            return f"{bands}; from {number(table.values.min())} to {number(table.values.max())}."
        return f"{bands}; {table.sizes.sum():,.0f} people." if isinstance(table, Pyramid) else f"{bands}."
    if isinstance(table, SeriesTable | SampleTable):
        sound = {
            name: cells
            for name, cells in table.columns.items()
            if not isinstance(cells, Exception) and not np.isnan(cells).all()
        }
        told = [
            f"{name} from {number(np.nanmin(cells))} to {number(np.nanmax(cells))}" for name, cells in sound.items()
        ]
        columns = ", ".join(told[:MOST_COLUMNS]) or "no column of numbers could be read"
        if isinstance(table, SeriesTable) and table.when:
            return f"{len(table.when):,} rows, {min(table.when)} to {max(table.when)}; {columns}."
        return f"{columns}."
    if isinstance(table, PolicyTable):
        return f"{len(table.policy.times):,} rows, to time {table.policy.times[-1]:g}."
    return ""


def _picture(matrix: Array, bands: tuple[str, ...]) -> list[str]:
    if len(bands) > MOST_DRAWN:
        return []
    levels = np.ceil(np.sqrt(matrix / (matrix.max() or 1.0)) * (len(SHADES) - 1)).astype(int)
    rows = [
        f"{band:>6} |{''.join(SHADES[level] * 2 for level in row)}| {number(total)}"
        for band, row, total in zip(bands, levels, matrix.sum(axis=1), strict=True)
    ]
    return [
        *rows,
        f"Columns are the contacts, in that order. {SHADES[-1]} is {number(matrix.max())}. Each row ends in its sum.",
    ]
