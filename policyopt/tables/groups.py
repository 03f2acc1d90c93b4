"""Read a group's labels, and tables by those labels: long or wide, with or without ages, and matrices."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Array, Indices
from policyopt.problem.axes import Axes, Axis, axes_named
from policyopt.problem.groups import GroupTable, LabelTable, folded_label
from policyopt.problem.section import Section
from policyopt.tables.ages import age_columns, by_age, not_negative
from policyopt.tables.cells import Cells, Measure
from policyopt.tables.keys import first_duplicate, label_codes
from policyopt.tables.kinds import TEXT
from policyopt.tables.labels import is_total, parse_band, sex_of
from policyopt.tables.text import folded

_ORIGINS = ("from", "origin", "home", "residence", "source")
_DESTINATIONS = ("to", "destination", "work", "workplace", "target")
Down = dict[int, Axis]  # the columns of labels, each with its group


def read_labels(cells: Cells, name: str) -> LabelTable:
    """Read a group's labels from a column or, if the only column of labels holds ages, from the header."""
    ages = age_columns(cells)
    column = cells.named_column() if "column" in cells.options else cells.find(name)
    texts = [k for k, kind in enumerate(cells.kinds) if kind == TEXT and k not in (*ages, *cells.chosen_by)]
    if column is None and len(texts) == 1:
        column = texts[0]
    if column is None and ages and not texts:
        labels = [title for k, title in enumerate(cells.header) if k not in ages]
    elif column is None:
        raise cells.refuse(
            f"needs `column`, to say which column holds the labels: {', '.join(filter(None, cells.header))}"
        )
    else:
        labels = cells.rows[:, column].tolist()
        others = [k for k in (*ages, *texts) if k != column]
        if others and len(set(map(tuple, cells.rows[:, [column, *others]].tolist()))) == len(labels):
            labels = list(dict.fromkeys(labels))  # a long table has each label once for each of the others

    kept = [label.removeprefix("'") for label in labels if not is_total(label)]
    return LabelTable(tuple(kept), cells.source, cells.notes)


def read_by_group(cells: Cells, groups: Axes, measure: Measure, by: Section) -> GroupTable | None:
    """Read a table whose labels are those of groups; None if it has no such labels.

    If `by` has the key `by`, only the groups that it names are looked for.
    """
    if "by" in by:
        named = [name for name in np.atleast_1d(by["by"]).tolist() if name != "age"]
        groups = tuple(dict.fromkeys(axes_named(named, groups, by.at("by"))))
    if not cells.header and _has_titles(cells, groups):
        cells = cells.headed()

    down = {k: axis for k in range(len(cells.kinds)) if (axis := _axis_down(cells, k, groups))}
    others = [k for k in range(len(cells.kinds)) if k not in down]
    across = None if "column" in cells.options else _best(cells, [cells.name(k) for k in others], groups)
    if not (down or across):
        return None
    for column, axis in down.items():
        cells = cells.only([_is_label(label, axis) for label in cells.rows[:, column]])
        if not len(cells.rows):
            raise cells.refuse(f"has only totals in {cells.title(column)}, and no row for any {axis.noun}")
    if len(down) > 1 and _has_destinations_first(cells, down):
        down = dict(reversed(down.items()))
    has_ages = any(k in others for k in age_columns(cells)) or sum(bool(parse_band(cells.name(k))) for k in others) > 1
    labels, places = _places(cells, down)
    names = [axis.name for axis in down.values()]
    columns: list[int] = []
    if across:
        candidates = [k for k in others if k not in age_columns(cells) and _is_label(cells.name(k), across)]
        columns = [k for k in candidates if cells.holds_numbers(k) or _overlap([cells.name(k)], across)]
        labels.append(tuple(cells.name(k) for k in columns))
        names.append(across.name)
    if has_ages:
        ages, values = _with_ages(cells, down, places, columns, [len(one) for one in labels], measure)
    else:
        columns = columns or [cells.number_column(list(filter(cells.holds_numbers, others)))]
        ages = ()
        values = _plain(cells, down, places, columns, labels, measure)
    return GroupTable(tuple(names), tuple(labels), ages, values, cells.source, cells.notes)


def _has_titles(cells: Cells, groups: Axes) -> bool:
    """Whether a first row that looks like the others has labels across, or titles over columns of labels."""
    first = cells.rows[0].tolist()
    for axis in groups:
        down = [k for k in range(len(first)) if _overlap(cells.rows[1:, k].tolist(), axis)]
        across = [cell for k, cell in enumerate(first) if k not in down[:2]]
        if _overlap(across, axis) > 1 or (len(down) > 1 and not _overlap([first[k] for k in down], axis)):
            return True
    return False


def _overlap(labels: Sequence[str], axis: Axis) -> int:
    """How many of these labels are the group's."""
    return len(set(map(folded_label, labels)) & set(map(folded_label, axis.labels)))


def _is_label(text: str, axis: Axis) -> bool:
    """Whether a row or a column is one label's, and not the total of them all."""
    return not is_total(text) or bool(_overlap([text], axis))


def _best(cells: Cells, labels: Sequence[str], groups: Axes) -> Axis | None:
    """The group that has most of these labels."""
    counts = [_overlap(labels, axis) for axis in groups]
    best = [axis for axis, count in zip(groups, counts, strict=True) if count == max(counts) > 0]
    if len(best) > 1:
        raise cells.refuse(
            f'has labels of both {best[0].name} and {best[1].name}; say which, as in by = "{best[0].name}"'
        )
    return best[0] if best else None


def _axis_down(cells: Cells, column: int, groups: Axes) -> Axis | None:
    """The group whose labels are in this column, if any."""
    labels = cells.rows[:, column].tolist()
    if column in cells.chosen_by and len(set(labels)) == 1:
        return None
    for axis in groups:
        if folded(cells.name(column)) in (folded(f"{side} {axis.name}") for side in ("", "from", "to")):
            return axis
    is_coded = column == 0 and any(_overlap(labels, one) == len(set(labels)) for one in groups)
    if cells.kinds[column] == TEXT or is_coded:
        return None if cells.titled_age(column) else _best(cells, labels, groups)
    return None


def _has_destinations_first(cells: Cells, down: Down) -> bool:
    """Whether the titles of a long matrix say that its destinations come first."""
    first, *_, last = down
    origin_last = set(cells.words(last).split()) & set(_ORIGINS)
    return down[first] == down[last] and bool(origin_last and set(cells.words(first).split()) & set(_DESTINATIONS))


def _places(cells: Cells, down: Down) -> tuple[list[tuple[str, ...]], list[Indices]]:
    """The labels of each dimension that runs down the table, and each row's place among them."""
    labels, places = [], []
    for column, axis in down.items():
        alike = [k for k in down if down[k] == axis]
        spelled = {folded_label(label): label for label in reversed(cells.rows[:, alike].ravel().tolist())}
        order = {label: place for place, label in enumerate(reversed(spelled))}
        labels.append(tuple(spelled[label] for label in order))
        places.append(np.array([order[folded_label(label)] for label in cells.rows[:, column].tolist()]))
    return labels, places


def _plain(
    cells: Cells, down: Down, places: list[Indices], columns: list[int], labels: list[tuple[str, ...]], measure: Measure
) -> Array:
    """The numbers of a table without ages. A matrix may leave out the pairs between which nothing moves."""
    shape = [len(own) for own in labels[: len(down)]]
    flat = np.ravel_multi_index(tuple(places), shape) if down else np.zeros(len(cells.rows), dtype=int)
    if pair := first_duplicate(label_codes(flat.tolist())):
        told = " and ".join(f'{axis.name} "{cells.rows[pair[1], k]}"' for k, axis in down.items())
        raise cells.refuse(f"the {told or 'row of numbers'} is there twice; `where` can choose among rows", pair[1])
    is_long_matrix = len(set(down.values())) < len(down)
    is_wide_matrix = len(labels) > len(down) and any(_overlap(labels[-1], axis) for axis in down.values())
    is_matrix = is_long_matrix or is_wide_matrix
    numbers = cells.amounts(columns, measure, gaps=is_matrix)
    if np.isnan(numbers).any():
        cells.notes.warn("empty-cells", f"Its {np.isnan(numbers).sum():,} empty cells are read as 0.")
    values = np.full((int(np.prod(shape)), len(columns)), 0.0 if is_matrix else np.nan)
    values[flat] = not_negative(np.nan_to_num(numbers), cells) if measure == "people" else np.nan_to_num(numbers)
    if len(missing := np.flatnonzero(np.isnan(values[:, 0]))):
        lacking = (own[place] for own, place in zip(labels, np.unravel_index(missing[0], shape), strict=False))
        raise cells.refuse(f"has no row for {' with '.join(lacking)}")
    return values.reshape([len(own) for own in labels])


def _with_ages(
    cells: Cells, down: Down, places: list[Indices], columns: list[int], shape: list[int], measure: Measure
) -> tuple[tuple[int, ...], Array]:
    """The lower ages and the numbers of a table with ages. Each combination of labels is read as a table by age."""
    beside = [k for k in range(len(cells.kinds)) if k not in down and k not in columns]
    if columns:
        beside = [k for k in beside if k in age_columns(cells) or not cells.holds_numbers(k) or k in cells.chosen_by]
    ages: tuple[int, ...] = ()
    found: list[Array] = []
    for index in np.ndindex(*shape):
        rows = np.ones(len(cells.rows), dtype=bool)
        for own, place in zip(places, index, strict=False):
            rows &= own == place
        if not rows.any():
            raise cells.refuse("has no rows for some combinations of its labels; add them")
        part = cells.only(rows, np.array([*beside, columns[index[-1]]] if columns else beside))
        if columns and sex_of(cells.name(columns[index[-1]])):
            part = replace(part, options=Section({**part.options.data, "column": part.header[-1]}, part.options.key))
        own_ages, values = by_age(part, measure)
        if found and own_ages != ages:
            raise InputError("must have the same ages for every label", part.places[0], cells.source)
        ages = own_ages
        found.append(values)
    return ages, np.column_stack(found).reshape(-1, *shape)
