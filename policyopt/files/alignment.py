"""Put a document's tables on the problem's own clock and bands, so that the core sees only times and single series."""

import datetime
from dataclasses import replace
from itertools import pairwise

import numpy as np

from policyopt.errors import InputError
from policyopt.files.sources import with_tables
from policyopt.problem.ages import band_labels
from policyopt.problem.arrays import Array
from policyopt.problem.axes import AGE
from policyopt.problem.clock import DAYS_IN, read_clock
from policyopt.problem.definition import define
from policyopt.problem.observed import OBSERVING_TABLES, SeriesTable, sections_in, stated_series, with_series
from policyopt.problem.section import Document, Section, stated_at
from policyopt.problem.uncertainty import with_uncertain_entries
from policyopt.tables.ages import TOTAL_TOLERANCE
from policyopt.tables.dates import day_of
from policyopt.tables.labels import OPEN, is_total, is_unknown, label_in, lower_ages, names_age, parse_band
from policyopt.tables.policies import on_clock
from policyopt.tables.selection import EVERY, conditions_of
from policyopt.tables.text import folded
from policyopt.tables.units import names_count

_PROBE = "_observed"


def align_tables(document: Document) -> Document:
    """The document with its schedules in the problem's time, and a series for each label of a table by age."""

    def align(table: object, key: str) -> object:
        if not isinstance(table, SeriesTable):
            return table
        clock = read_clock(Section(document), 0)
        if key.endswith(".file"):
            holds = stated_at(document, f"{key.removesuffix('.file')}.between") == "constant"
            try:
                return on_clock(table, clock, holds)
            except InputError as error:
                raise InputError(error.message, error.key or key, error.source) from None
        if isinstance(table.when[0], datetime.datetime) and DAYS_IN.get(clock.unit, 1) >= 1:
            return replace(table, when=[day_of(one) for one in table.when if isinstance(one, datetime.date)])
        return table

    document = with_uncertain_entries(with_tables(document, align))
    for table in ("fit", "observed"):
        sections = sections_in(Section(document), table)
        if any(map(_age_columns, sections)):
            series = {
                (keys.key.partition("observed.")[2] or keys.key) + label: one
                for keys in sections
                for label, one in by_label(keys, document).items()
            }
            is_named = isinstance(stated_series(document, table), dict)
            document = with_series(document, table, series if is_named else list(series.values()))
    return document


def by_label(keys: Section, document: Document) -> dict[str, Document]:
    """Split a series by age, into the keys of a series for each label. Any other stays whole, under the label ""."""
    return _by_label(keys, document) if _age_columns(keys) else {"": dict(keys.data)}


def _age_columns(keys: Section) -> list[str]:
    """The columns of the series' table that are age bands, if it is a table by age and no one column is asked for."""
    table = keys.data.get("source")
    if not isinstance(table, SeriesTable):
        return []
    table = table.without_trials(keys.text("out_of", ""))
    if folded(keys.data.get("column", keys.data.get("expression"))) in map(folded, table.columns):
        return []
    bands = [name for name in table.columns if not (is_total(label_in(name)) or is_unknown(label_in(name)))]
    return bands if len(bands) > 1 and all(parse_band(label_in(name)) for name in bands) else []


def _by_label(keys: Section, document: Document) -> dict[str, Document]:
    """Split a series whose table is by age, to match the bands of its expression."""
    table: SeriesTable = keys["source"]
    table = replace(table, notes=table.notes.copy())
    expression = keys.text("expression")
    spans = _spans(table, _without_subtotals(table, _age_columns(keys)))
    ages, by_group = _axes_of(expression, document, keys)
    out_of = keys.text("out_of", "")
    others = [name for name in table.without_trials(out_of).columns if name not in _age_columns(keys)]
    if out_of in table.columns:
        raise InputError(f'{table.source} is by age, but has only one "{out_of}" for all ages', keys.at("out_of"))
    unknown = [name for name in others if is_unknown(label_in(name))]
    totals = [name for name in others if name not in unknown]
    if ages and totals and not isinstance(whole := table.columns[totals[0]], InputError):
        parts = np.sum([_values(table, name) for name in spans], axis=0)
        if np.nansum(parts - whole) > np.nansum(whole) / 2:  # a rate for all ages lies among those of the bands
            table.notes.rates = table.notes.rates or totals[0]

    def series(text: str, name: str, columns: list[str], model_adds: bool = False) -> Document:
        added: dict[str, Array | InputError] = {", ".join(columns): _added(table, columns, keys, model_adds)}
        if out_of:
            trials = replace(table, columns={column: table.trials_for(column, out_of) for column in columns})
            added[out_of] = _added(trials, columns, keys, model_adds)
        source = replace(table, columns=added, name=name)
        kept = {key: value for key, value in keys.data.items() if key != "column"}
        return kept | {"expression": text, "source": source}

    if not ages:
        if totals:
            table.notes.say(f'The expression is one number, so "{totals[0]}" is used.')
            return {"": series(expression, "", totals[:1])}
        if _is_told_to_add(table):
            table.notes.say(f"Its {len(spans)} age bands are added.")
            return {"": series(expression, "", [*spans, *unknown])}
        if not _covers(sorted(spans.values()), 0, OPEN):
            message = f"{table.source} has only the ages {', '.join(spans)}; "
            message += "name one with `column`, list in `where` those to add, or give an expression by band"
            raise InputError(message, keys.at("expression"))
        message = f"Its {len(spans)} age bands are added, because {expression} is one number."
        table.notes.warn("rows-added", f"{message} To fit each band, give an expression with a value for each.")
        return {"": series(expression, "", [*spans, *unknown])}
    for name in unknown:
        if lost := np.nansum(_values(table, name)):
            message = f'"{name}", which adds up to {lost:,.10g}, is skipped because its age is unknown.'
            table.notes.warn("rows-passed-over", message)
    found = {}
    for low, high, columns in _common_bands(spans, ages, table, keys):
        label = band_labels((low,) if high == OPEN else (low, high))[0]
        weights = [int(low <= age < high) for age in ages]
        if out_of and (sum(weights) > 1 or "groups" in document):
            message = (
                f"is a probability, so it cannot be added up over the bands or groups within {label}; "
                "give each age a series of its own, with its `column` and an expression that is one number"
            )
            raise InputError(message, keys.at("expression"))
        text = f"sum({weights} * ({expression}))"
        if "groups" in document:  # where a list could be by a group
            text = " + ".join(
                f"sum(({expression})['{band}'])" for band, kept in zip(band_labels(ages), weights, strict=True) if kept
            )
        is_shared = keys.key.startswith("observed.")
        name = f"{keys.key.removeprefix('observed.')}[{label}]" if is_shared else f"{expression} [{label}]"
        found[f"[{label}]"] = series(text, name, columns, model_adds=sum(weights) > 1 or by_group)
    return found


def _without_subtotals(table: SeriesTable, columns: list[str]) -> list[str]:
    """The columns by age, except those whose band is made up of narrower ones, as 0-59 is of 0-29 and 30-59."""
    bands = {name: band for name in columns if (band := parse_band(label_in(name)))}
    kept: list[str] = []
    for name in sorted(bands, key=lambda name: bands[name][1] - bands[name][0]):
        low, high = bands[name]
        parts = [other for other in kept if low <= bands[other][0] and bands[other][1] <= high]
        if len(parts) < 2 or not _covers(sorted(bands[part] for part in parts), low, high):
            kept.append(name)
            continue
        told = f"The band {label_in(name)} is left out, as a subtotal of {', '.join(map(label_in, parts))}."
        total = _values(table, name)
        excess = np.abs(total - np.sum([_values(table, part) for part in parts], axis=0))
        if np.nansum(excess) > TOTAL_TOLERANCE * np.nansum(np.abs(total)) and not table.notes.rates:
            table.notes.warn("rows-passed-over", f"{told} They do not add up to it; choose the bands with `where`.")
        else:
            table.notes.say(told)
    return [name for name in columns if name in kept]


def _spans(table: SeriesTable, columns: list[str]) -> dict[str, tuple[int, int]]:
    """Each column's lowest age, and the first age past it."""
    labels = [label_in(name) for name in columns]
    try:
        lows = lower_ages(labels, lambda message, _: InputError(message, "the ages", table.source), table.notes)
    except InputError:
        bands = {name: band for name, label in zip(columns, labels, strict=True) if (band := parse_band(label))}
        if any(band[0] < 0 or band[1] > after[0] for band, after in pairwise([*sorted(bands.values()), (OPEN, OPEN)])):
            raise
        return bands  # only some ages are observed
    ends = dict(pairwise([*sorted(lows), OPEN]))
    return {name: (low, ends[low]) for name, low in zip(columns, lows, strict=True)}


def _covers(spans: list[tuple[int, int]], low: int, high: int) -> bool:
    """Whether sorted spans of age run from `low` to `high`, with no gap or overlap."""
    return [low, *(end for _, end in spans)] == [*(begin for begin, _ in spans), high]


def _axes_of(expression: str, document: Document, keys: Section) -> tuple[tuple[int, ...], bool]:
    """The problem's lower ages if the expression has a value for each band, and whether it is by a group too."""
    model = Section(document).section("model")
    probed = {**model.data, "observables": {**model.section("observables").data, _PROBE: expression}}
    try:
        problem = define(
            {key: value for key, value in document.items() if key not in (*OBSERVING_TABLES, "uncertainty")}
            | {"model": probed}
        )
    except InputError as error:
        if _PROBE in error.key:
            raise InputError(error.message, keys.at("expression")) from None
        raise
    axes = {axis.name for axis in problem.graph.observables[_PROBE].axes}
    return problem.population.ages if AGE in axes else (), bool(axes - {AGE})


def _common_bands(
    spans: dict[str, tuple[int, int]], ages: tuple[int, ...], table: SeriesTable, keys: Section
) -> list[tuple[int, int, list[str]]]:
    """The finest bands that are whole bands of both the table and the problem, each with its columns."""
    cuts = sorted({age for span in spans.values() for age in span} & {*ages, OPEN})
    found = []
    for low, high in pairwise(cuts):
        columns = [name for name, (begin, end) in spans.items() if low <= begin and end <= high]
        if _covers(sorted(spans[name] for name in columns), low, high):
            found.append((low, high, columns))
    theirs = f"ages ({', '.join(map(label_in, spans))})"
    ours = f"the problem's bands ({', '.join(band_labels(ages))})"
    if sum(len(columns) for _, _, columns in found) < len(spans) or [band[:2] for band in found] == [(0, OPEN)]:
        advice = "choose population.bands whose boundaries are also the table's"
        raise InputError(f"the {theirs} of {table.source} do not fit {ours}; {advice}", keys.at("source"))
    if len(found) < len(spans):
        table.notes.warn("rows-added", f"Its {theirs} are added up into {len(found)} series, to fit {ours}.")
    return found


def _values(table: SeriesTable, column: str) -> Array:
    if isinstance(values := table.columns[column], InputError):
        raise values
    return values


def _is_told_to_add(table: SeriesTable) -> bool:
    """Whether the source's `where` keeps several ages, which asks for them to be added."""
    return any(
        all(parse_band(str(value)) for value in values) if len(values) > 1 else values == [EVERY] and names_age(name)
        for name, values in conditions_of(Section(table.notes.original)).items()
    )


def _added(table: SeriesTable, columns: list[str], keys: Section, model_adds: bool) -> Array | InputError:
    """The sum of these columns, which must be counts if several are added, here or on the model's side.

    A missing value in a column of unknown age counts as 0.
    """
    rows = [_values(table, name) for name in columns]
    parts = np.array(
        [np.nan_to_num(row) if is_unknown(label_in(name)) else row for name, row in zip(columns, rows, strict=True)]
    )
    total = np.asarray(parts.sum(axis=0))
    if len(columns) == 1 and not model_adds:
        return total
    is_stated = _is_told_to_add(table) or keys.data.get("likelihood", "least_squares") != "least_squares"
    is_whole = not (np.nan_to_num(parts) % 1).any()
    is_titled = names_count(columns[0].partition("[")[0]) or table.notes.is_copy
    reason = f'rates, judging by "{table.notes.rates}"' if table.notes.rates else "not whole numbers"
    are_counts = is_stated or is_whole or (is_titled and (keys.data.get("summed") or len(columns) == 1))
    if are_counts and not table.notes.rates:
        return total
    if is_stated or not (table.notes.rates or len(columns) > 1):
        table.notes.warn(
            "rows-added", f"Its bands, or the model's, are added as counts, though its values are {reason}."
        )
        return total
    message = (
        f"{', '.join(columns)} of {table.source} are {reason}, so they are not counts that can be added over ages. Use "
        "the table's own bands as population.bands, with an expression by band. If they are counts, say so with "
        'likelihood = "poisson", or with "*" for the ages in `where`'
    )
    if table.notes.is_copy:  # a stored result must still open
        return InputError(message, keys.at("source"))
    raise InputError(message, keys.at("source"))
