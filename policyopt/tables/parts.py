"""Combine several rows for one date: add them, or take the row of their total, or else refuse the table."""

import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Array, Flags, Indices
from policyopt.tables.ages import TOTAL_TOLERANCE, age_columns
from policyopt.tables.cells import REMARK, Cells
from policyopt.tables.keys import first_duplicate, first_rows, label_codes
from policyopt.tables.kinds import DATE
from policyopt.tables.labels import is_code, is_total, is_unknown, parse_band, sex_of
from policyopt.tables.selection import EVERY, columns_to_add, duplicate_error, label_key, where_setting

MAX_VALUES = 40_000_000
_AREA = re.compile(
    r"provinc|count(?:y|ies)\b|district|municip|commun[ea]|\bstate\b|region|admin ?\d|departe?ment|kreis|canton|gemeen?"
    r"|borough|city|town|\bward\b|hospital|trust|fips|powiat|\barea\b"
)
_SEX_TITLE = re.compile(r"sex[eo]?|gender|geschlecht|sesso|geslacht|plec|kon")
_LEVEL = re.compile(r"\b(?:type|level|tier)\b|geography")


@dataclass(frozen=True, eq=False)
class Part:
    """The values that one combination of labels has over time."""

    values: Array  # NaN where there is none
    present: Flags  # where it has a row at all
    row: int  # one of those rows


Parts = dict[tuple[str, ...], Part]


def combine_rows(cells: Cells, skipped: list[int], moments: Indices | None, values: Array) -> dict[str, Array]:
    """Combine the rows of each moment. Return a series for each age label or, with no ages, one under the key "".

    A long table gives each row's value and the number of its moment. A wide one gives no `moments`, and a row of
    values for each of its rows. `skipped` are the columns of the time and the values.
    """
    what = "a row of dates" if moments is None else "this date or time"
    times = np.zeros(len(values), dtype=int) if moments is None else moments
    columns = _label_columns(cells, skipped, times, what)
    ages = [k for k in columns if k in _age_columns(cells)][:1]
    columns = [*ages, *(k for k in columns if k not in ages)]
    parts = _parts(cells, columns, moments, values, what)
    counts = not cells.notes.rates and not (np.nan_to_num(values) % 1).any()
    for column in reversed(columns[len(ages) :]):
        parts = _combine_last_label(cells, parts, column, counts, what, wide=moments is None)
    return {(labels[0] or "unknown") if ages else "": part.values for labels, part in parts.items()}


def _age_columns(cells: Cells) -> list[int]:
    """The columns of ages. Codes such as A1 and A2 look like single years, so those need a title that says so."""

    def has_bands(column: int) -> bool:
        bands = map(parse_band, dict.fromkeys(cells.rows[:10_000, column]))
        return any(band and band[1] > band[0] + 1 for band in bands)

    return [k for k in age_columns(cells) if cells.titled_age(k) or has_bands(k)]


def _joined(keys: Indices, codes: list[Indices]) -> Indices:
    """A number from 0 for each combination of a key and these codes."""
    for column in codes:
        keys = np.unique(keys * (column.max() + 1) + column, return_inverse=True)[1]
    return keys


def _label_columns(cells: Cells, skipped: list[int], times: Indices, what: str) -> list[int]:
    """The fewest columns of labels that tell apart the rows of each moment."""
    asked = columns_to_add(cells)
    ages = _age_columns(cells)
    candidates = [
        k
        for k in range(len(cells.kinds))
        if k not in skipped and (k in asked or k in ages or not cells.holds_numbers(k) or _is_area_code(cells, k))
    ]
    codes = {k: label_codes(cells.rows[:, k]) for k in candidates}
    if pair := first_duplicate(_joined(times, list(codes.values()))):
        raise duplicate_error(cells, *pair, what)
    varying = [k for k in candidates if _joined(times, [codes[k]]).max() > times.max()]
    kept = list(varying)

    def worth(column: int) -> tuple[int, ...]:
        words = cells.words(column)
        is_remark = bool(cells.name(column) and REMARK.search(words))
        return (
            column in asked,
            not is_remark,
            not cells.holds_numbers(column),
            -int(codes[column].max()),
            bool(_AREA.search(words)),
        )

    for column in sorted(varying, key=worth):
        if column not in asked and not first_duplicate(_joined(times, [codes[k] for k in kept if k != column])):
            kept.remove(column)
    for column in varying:
        is_nested = _LEVEL.search(cells.words(column))  # areas within areas
        is_reissued = cells.kinds[column] == DATE and column in kept  # one figure, published on several dates
        if column not in asked and (is_nested or is_reissued):
            raise _refusal(cells, column, times, what)
    return kept


def _is_area_code(cells: Cells, column: int) -> bool:
    words = cells.words(column)
    return words == "fips" or bool(_AREA.search(words) and re.search(r"\b(?:id|code)\b", words))


def _refusal(cells: Cells, column: int, times: Indices, what: str) -> InputError:
    firsts = first_rows(times)[times]
    other = int(np.argmax(cells.rows[:, column] != cells.rows[firsts, column]))
    return duplicate_error(cells, int(firsts[other]), other, what, column)


def _parts(cells: Cells, columns: list[int], moments: Indices | None, values: Array, what: str) -> Parts:
    if moments is None:
        return {
            tuple(labels): Part(values[row], np.ones(values.shape[1], dtype=bool), row)
            for row, labels in enumerate(cells.rows[:, columns])
        }
    codes = _joined(np.zeros_like(moments), [label_codes(cells.rows[:, k]) for k in columns])
    shape = (codes.max() + 1, moments.max() + 1)
    few_repeat = np.count_nonzero(np.bincount(moments) > 1) < shape[1] / 10
    if shape[0] * shape[1] > MAX_VALUES or (few_repeat and not columns_to_add(cells)):
        raise _refusal(cells, columns[0], moments, what)
    table = np.full(shape, np.nan)
    present = np.zeros(shape, dtype=bool)
    table[codes, moments] = values
    present[codes, moments] = True
    firsts = first_rows(codes).tolist()
    return {tuple(cells.rows[row, columns]): Part(table[code], present[code], row) for code, row in enumerate(firsts)}


def _combine_last_label(cells: Cells, parts: Parts, column: int, counts: bool, what: str, wide: bool) -> Parts:
    """Combine the parts over their last label, which is from this column: take their total, or add them."""
    by_label: dict[str, list[Part]] = defaultdict(list)
    for labels, part in parts.items():
        by_label[labels[-1]].append(part)
    rows = [group[0].row for group in by_label.values()]
    sums = {label: np.nansum([part.values for part in group], axis=0) for label, group in by_label.items()}
    asked = column in columns_to_add(cells)
    by_sex = _is_by_sex(list(sums), cells.words(column))
    plain = asked or by_sex or _is_within_place(cells, column, list(sums))
    total = _total(sums, plain)
    if total is not None:
        taken = f'Of the {len(sums)} values in {cells.title(column)}, "{total}" is read as the total of the others.'
        if is_total(total) or asked:
            cells.notes.say(taken)
        else:
            cells.notes.warn(
                "table-guess", f"{taken} Give the table {where_setting(cells, column, total)} to confirm that."
            )
        return {labels[:-1]: part for labels, part in parts.items() if labels[-1] == total}
    # In a long table, a large row with no label may be a total that was counted differently, so it is not added.
    blank_leads = not wide and "" in sums and sums[""].sum() >= max(map(np.sum, sums.values()))
    if len(sums) > 1 and not asked and not (plain and counts and not blank_leads):
        advice = f", or, if they are counts, add them up with {where_setting(cells, column, EVERY)}"
        raise duplicate_error(cells, rows[0], rows[1], what, column, advice if cells.name(column) else "")
    added = f"The rows are added over the {len(sums)} values of {cells.title(column)}: {_some(list(sums))}."
    if cells.notes.rates and len(sums) > 1:
        doubt = f'But "{cells.notes.rates}" suggests that they are rates, which must not be added.'
        cells.notes.warn("rows-added", f"{added} {doubt}")
    elif asked or by_sex:
        cells.notes.say(added)
    elif len(sums) > 1:
        setting = where_setting(cells, column, EVERY)
        cells.notes.warn("rows-added", f"{added} Give the table {setting} to confirm that, or name one of them there.")
    groups: dict[tuple[str, ...], dict[str, Part]] = defaultdict(dict)
    for labels, part in parts.items():
        groups[labels[:-1]][labels[-1]] = part
    has_zeros = any((part.values == 0).any() for part in parts.values())
    return {labels: _added(cells, group, column, has_zeros) for labels, group in groups.items()}


def _some(labels: list[str]) -> str:
    return ", ".join(label or "(blank)" for label in labels[:6]) + (", ..." if len(labels) > 6 else "")


def _is_by_sex(labels: list[str], title: str) -> bool:
    named = [
        label
        for label in labels
        if not (is_unknown(label) or is_total(label) or label_key(label) in ("other", "x", "u"))
    ]
    titled = _SEX_TITLE.fullmatch(title) and len(named) == 2 and all(map(str.isalpha, named))
    return bool(titled) or sorted(map(sex_of, named)) == ["female", "male"]


def _is_within_place(cells: Cells, column: int, labels: list[str]) -> bool:
    """Whether the labels are areas within the chosen place. Other places would have the same labels for measures."""
    if cells.whole is None or not cells.chosen_by or REMARK.fullmatch(cells.words(column) or "-"):
        return False
    named = {label for label in labels if not (is_unknown(label) or is_total(label))}
    for chosen in cells.chosen_by:
        pairs = set(zip(cells.whole.rows[:, chosen], cells.whole.rows[:, column], strict=True))
        places = {place for place, _ in pairs} - set(cells.rows[:, chosen])
        shared = sum(place in places and label in named for place, label in pairs)
        if places and shared < len(places) * len(named) / 2:
            return True
    return bool(_AREA.search(cells.words(column))) and "place" in cells.options


def _total(sums: dict[str, Array], plain: bool) -> str | None:
    """The label of the whole: one that says so, or one whose values are those of the others added up."""
    named = [label for label in sums if is_total(label, strictly=True)]
    if len(named) == 1:
        return named[0]
    largest = max(sums, key=lambda label: (sums[label].sum(), is_total(label) or is_unknown(label)))
    nameless = is_unknown(largest) or is_code(largest) or not largest.strip("0")
    rest = np.sum([values for label, values in sums.items() if label != largest], axis=0)
    seen = (rest != 0) | (sums[largest] != 0)
    close = np.abs(sums[largest] - rest) <= TOTAL_TOLERANCE * np.abs(rest)
    could_be = nameless or (plain and (len(sums) > 2 or is_total(largest)))
    return largest if could_be and seen.any() and close[seen].mean() >= 0.8 else None


def _added(cells: Cells, group: dict[str, Part], column: int, has_zeros: bool) -> Part:
    """The sum of the parts. An absent row is 0 in a table that prints no zeros, and a gap in any other."""
    values = np.array([part.values for part in group.values()])
    present = np.array([part.present for part in group.values()])
    total = np.where(present, values, 0).sum(axis=0)
    some = np.asarray(present.any(axis=0))
    short = some & ~present[[not is_unknown(label) for label in group]].all(axis=0)
    if short.any():
        fate = "Those sums are read as missing" if has_zeros else "The table has no zeros, so those rows are read as 0"
        cells.notes.warn(
            "missing-values", f"On some dates, not every value of {cells.title(column)} has a row. {fate}."
        )
    total[~some | (short & has_zeros)] = np.nan
    return Part(total, some, next(iter(group.values())).row)
