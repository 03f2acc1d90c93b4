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
from policyopt.problem.observed import SeriesTable, observed_sections
from policyopt.problem.section import Document, Section, stated_at
from policyopt.problem.uncertainty import with_uncertain_entries
from policyopt.tables.dates import day_of
from policyopt.tables.labels import OPEN, is_total, is_unknown, label_in, lower_ages, parse_band
from policyopt.tables.policies import on_clock
from policyopt.tables.text import folded

_PROBE = "_observed"


def aligned(document: Document) -> Document:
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
    sections = observed_sections(Section(document))
    if not any(map(_age_columns, sections)):
        return document
    series = {
        keys.key.removeprefix("fit.observed.") + label: one
        for keys in sections
        for label, one in (_by_label(keys, document) if _age_columns(keys) else {"": dict(keys.data)}).items()
    }
    observed = series if isinstance(document["fit"]["observed"], dict) else list(series.values())
    return document | {"fit": document["fit"] | {"observed": observed}}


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
    """The series that stand for one by age, each under its label."""
    table: SeriesTable = keys["source"]
    table = replace(table, notes=table.notes.copy())
    expression = keys.text("expression")
    spans = _spans(table, _age_columns(keys))
    ages = _ages_of(expression, document, keys)
    out_of = keys.text("out_of", "")
    others = [name for name in table.without_trials(out_of).columns if name not in spans]
    if out_of in table.columns:
        raise InputError(f'{table.source} is by age, and has one "{out_of}" for all ages', keys.at("out_of"))
    unknown = [name for name in others if is_unknown(label_in(name))]

    def series(text: str, name: str, columns: list[str]) -> Document:
        added: dict[str, Array | InputError] = {", ".join(columns): _added(table, columns, keys)}
        if out_of:
            trials = replace(table, columns={column: table.trials_for(column, out_of) for column in columns})
            added[out_of] = _added(trials, columns, keys)
        source = replace(table, columns=added, name=name)
        return {key: value for key, value in keys.data.items() if key != "column"} | {
            "expression": text,
            "source": source,
        }

    if not ages:
        if totals := [name for name in others if name not in unknown]:
            table.notes.say(f'The expression is one number, so "{totals[0]}" is taken.')
            return {"": series(expression, "", totals[:1])}
        if not _covers(sorted(spans.values()), 0, OPEN):
            message = f"{table.source} has only the ages {', '.join(spans)}; "
            message += "name one with `column`, or give an expression by band"
            raise InputError(message, keys.at("expression"))
        message = (
            f"Its {len(spans)} age bands are added, as {expression} is one number. An expression by band fits each."
        )
        table.notes.warn("rows-added", message)
        return {"": series(expression, "", [*spans, *unknown])}
    for name in unknown:
        if lost := np.nansum(_values(table, name)):
            table.notes.warn(
                "rows-passed-over", f'Left out, as of no known age: "{name}", which adds up to {lost:,.10g}.'
            )
    found = {}
    for low, high, columns in _common_bands(spans, ages, table, keys):
        label = band_labels((low,) if high == OPEN else (low, high))[0]
        weights = [int(low <= age < high) for age in ages]
        if out_of and (sum(weights) > 1 or "groups" in document):
            message = f"is a chance, so it cannot be added up over the bands or groups within {label}; give each age "
            raise InputError(f"{message}a series of its own, with its `column` and one number", keys.at("expression"))
        text = f"sum({weights} * ({expression}))"
        if "groups" in document:  # where a list could be by a group
            text = " + ".join(
                f"sum(({expression})['{band}'])" for band, kept in zip(band_labels(ages), weights, strict=True) if kept
            )
        found[f"[{label}]"] = series(text, f"{expression} [{label}]", columns)
    return found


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
    return [low, *(end for _, end in spans)] == [*(begin for begin, _ in spans), high]


def _ages_of(expression: str, document: Document, keys: Section) -> tuple[int, ...]:
    """The problem's lower ages if the expression has a value for each band, and otherwise none."""
    model = Section(document).section("model")
    probed = {**model.data, "observables": {**model.section("observables").data, _PROBE: expression}}
    try:
        problem = define(
            {key: value for key, value in document.items() if key not in ("fit", "uncertainty")} | {"model": probed}
        )
    except InputError as error:
        if _PROBE in error.key:
            raise InputError(error.message, keys.at("expression")) from None
        raise
    return problem.population.ages if any(axis.name == AGE for axis in problem.graph.observables[_PROBE].axes) else ()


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
        message = f"the {theirs} of {table.source} do not fit {ours}; give population.bands that share its cuts"
        raise InputError(message, keys.at("source"))
    if len(found) < len(spans):
        table.notes.warn("rows-added", f"Its {theirs} are added up into {len(found)} series, to fit {ours}.")
    return found


def _values(table: SeriesTable, column: str) -> Array:
    if isinstance(values := table.columns[column], InputError):
        raise values
    return values


def _added(table: SeriesTable, columns: list[str], keys: Section) -> Array:
    """The sum of these columns, which must be counts if there are several. A gap of unknown age adds nothing."""
    rows = [_values(table, name) for name in columns]
    parts = np.array(
        [np.nan_to_num(row) if is_unknown(label_in(name)) else row for name, row in zip(columns, rows, strict=True)]
    )
    said_to_count = keys.data.get("summed") or keys.data.get("likelihood") in ("poisson", "negative_binomial")
    if len(columns) > 1 and (np.nan_to_num(parts) % 1).any() and not said_to_count:
        message = f"{', '.join(columns)} of {table.source} are not counts, so they cannot be added; "
        raise InputError(message + "use the table's own bands, and an expression by band", keys.at("source"))
    return np.asarray(parts.sum(axis=0))
