"""Select the rows of an observed series that a fit uses: those within the run, without corrections and typos."""

import datetime
from dataclasses import dataclass, replace

import numpy as np

from policyopt.errors import InputError, unknown
from policyopt.problem.arrays import Array, Flags, Indices
from policyopt.problem.clock import DAYS_IN, Clock
from policyopt.problem.definition import Definition
from policyopt.problem.expressions.values import Kind, Quantity
from policyopt.problem.notes import Notes
from policyopt.problem.observed import SeriesTable
from policyopt.problem.section import Section, as_number, shown
from policyopt.tables.dates import DAY, day_of, periods_of, usual_step
from policyopt.tables.text import folded
from policyopt.tables.totals import MISTYPED, find_falls

LIKELIHOODS = ("least_squares", "poisson", "negative_binomial", "binomial", "lognormal")
COUNTS = ("poisson", "negative_binomial", "binomial")
MIN_POINTS = 3
MAX_SHARE = 2.0  # a first count may be revised downwards, but a larger share was meant as a percentage
TIME_RESOLUTION = 1e-6  # times that differ by less are the same


@dataclass(frozen=True, eq=False)
class Observations:
    """The rows that a fit compares with the model, from the earliest."""

    name: str
    column: str
    table: SeriesTable  # of those rows alone
    times: Array
    values: Array
    trials: Array | None  # for a binomial series: how many each value is out of
    period_starts: Array | None  # for a summed series
    arrived: Array | None  # the share of each row's count, where the newest are not complete
    revised: Flags  # the running totals that are lower than the one before
    skipped_rows: dict[str, int]  # how many rows were skipped, for each reason
    notes: Notes  # what was decided here, beyond the reading of the table

    @property
    def observed(self) -> Array:
        """The rows in the unit of the expression: for a binomial series, the shares."""
        return self.values if self.trials is None else self.values / self.trials


def observations(keys: Section, observed: Quantity, problem: Definition, fewest: int = MIN_POINTS) -> Observations:
    """The usable rows in the latest version of a series. `keys` state it, and `observed` is its expression's value."""
    table: SeriesTable = keys["source"].version()
    out_of = trials_column(keys)
    column, values = _column(keys, table.without_trials(out_of))
    trials = table.trials_for(column, out_of) if out_of else None
    notes = Notes()
    clock = problem.clock
    summed = keys.flag("summed", False)
    cumulative = keys.flag("cumulative", False)
    if summed and cumulative:
        advice = 'To fit the increases of a running total, give its source the option as = "daily"'
        raise InputError(f"cannot be combined with `cumulative`. {advice}", keys.at("summed"))
    if table.by_date and clock.start is None:
        raise InputError(f"{table.source} has dates, so the problem needs a start_date", keys.at("source"))
    if table.unit and table.unit != clock.unit:
        notes.warn("table-unit", table.conversion(clock))
    _refuse_repeats(table, clock)
    if summed:
        table = _with_periods(table, clock, notes)
    times = table.times(clock)
    starts = _period_starts(table, times, clock) if summed else None
    earliest = times if starts is None else starts
    # A count by the day has no value at time 0, when no day has ended.
    begun = earliest > 0 if observed.kind == Kind.DAILY and not summed else earliest >= 0
    known = ~np.isnan(values)
    skipped_rows: dict[str, int | np.integer] = {
        "with no value": np.count_nonzero(~known),
        "before the run": np.count_nonzero(known & ~begun),
        "after the run": np.count_nonzero(known & (times > problem.horizon)),
    }
    rows = np.flatnonzero(known & begun & (times <= problem.horizon))
    rows = rows[np.argsort(times[rows])]
    if trials is not None:
        tested = _tested(keys, table, values, trials, rows, notes)
        skipped_rows[f'with "{out_of}" empty or 0'] = len(rows) - len(tested)
        rows = tested
    _refuse_too_few(len(rows), fewest, table, keys, problem)
    if observed.kind == Kind.DAILY or problem.graph.scheme.period:
        broken = (times[rows] % 1 != 0) & (times[rows] != problem.horizon)
        _refuse(broken, "the time must be a whole number, because the model counts in whole days", table, rows)
    corrected, revised = _corrections(keys, table, times, values, rows, notes)
    skipped_rows["with a correction or a likely typo"] = np.count_nonzero(corrected)
    rows = rows[~corrected]
    _refuse_too_few(len(rows), fewest, table, keys, problem)
    if keys.data.get("likelihood") == "lognormal":
        if cumulative:
            raise InputError('cannot be combined with the likelihood "lognormal"; use `summed`', keys.at("cumulative"))
        _refuse(values[rows] <= 0, f'the likelihood "lognormal" of {keys.key} needs values above 0', table, rows)
    if not summed:
        _warn_of_unsummed_periods(keys, table, notes)
    return Observations(
        name=table.name or keys["expression"],
        column=column,
        table=table.only(rows),
        times=times[rows],
        values=values[rows],
        trials=None if trials is None else trials[rows],
        period_starts=None if starts is None else starts[rows],
        arrived=_arrived(keys, times[known], times[rows]),
        revised=revised[~corrected],
        skipped_rows={reason: int(count) for reason, count in skipped_rows.items() if count},
        notes=notes,
    )


def _arrived(keys: Section, reported: Array, times: Array) -> Array | None:
    """The share of the count at each of `times` that has been reported so far, by the key `complete`.

    `reported` has the times of all the table's rows, since the share depends on how many rows are newer.
    """
    shares = complete_shares(keys)
    if not shares:
        return None
    later = len(reported) - np.searchsorted(np.sort(reported), times, side="right")
    return np.append(shares, 1.0)[np.minimum(later, len(shares))]


def complete_shares(keys: Section) -> list[float]:
    """The shares in a series' key `complete`, newest row first. This checks that key and `weekday` against the rest."""
    likelihood = keys.choice("likelihood", LIKELIHOODS, "least_squares")
    for key in (key for key in ("complete", "weekday") if keys.data.get(key)):
        if likelihood == "binomial":
            raise InputError('cannot be combined with the likelihood "binomial", whose rows are shares', keys.at(key))
        if keys.flag("cumulative", False):
            message = 'cannot be combined with `cumulative`; give the source the option as = "daily", and use `summed`'
            raise InputError(message, keys.at(key))
    shares = [as_number(share, keys.at("complete")) for share in keys.items("complete")]
    if not all(0 < share <= MAX_SHARE for share in shares):
        raise InputError(f"must be shares above 0, as in [0.6, 0.9]; got {shown(shares)}", keys.at("complete"))
    return shares


def trials_column(keys: Section) -> str:
    """The title of the column that a binomial series is out of. Empty for any other series."""
    if keys.choice("likelihood", LIKELIHOODS, "least_squares") != "binomial":
        if "out_of" in keys:
            raise InputError('can be used only with likelihood = "binomial"', keys.at("out_of"))
        return ""
    if not keys.text("out_of", ""):
        message = 'is missing; the likelihood "binomial" needs the column that says how many were tested'
        raise InputError(message, keys.at("out_of"))
    if keys.flag("summed", False):
        message = 'cannot be combined with the likelihood "binomial": its expression is a probability, and not a count'
        raise InputError(message, keys.at("summed"))
    if keys.flag("cumulative", False):
        advice = 'If both columns are running totals, give the source the option as = "daily"'
        raise InputError(f'cannot be combined with the likelihood "binomial". {advice}', keys.at("cumulative"))
    return keys.text("out_of")


def _tested(keys: Section, table: SeriesTable, values: Array, trials: Array, rows: Indices, notes: Notes) -> Indices:
    """Those of the rows in which anyone was tested. Counts that cannot be binomial are refused."""
    out_of = keys["out_of"]
    if (blank := np.isnan(trials[rows])).any():
        first = table.places[int(rows[np.argmax(blank)])]
        message = f'Rows skipped because "{out_of}" is empty: {blank.sum():,}, starting at {first}.'
        notes.warn("rows-passed-over", message)
    rows = rows[~blank]
    both = np.array([values[rows], trials[rows]])
    broken = np.asarray(((both < 0) | (np.abs(both - both.round()) > 1e-6)).any(axis=0))
    message = f'the likelihood "binomial" needs whole counts of 0 or more, and not shares, in the series and "{out_of}"'
    _refuse(broken, message, table, rows)
    if (over := both[0] > both[1]).any():
        positive, tested = both[:, np.argmax(over)]
        _refuse(over, f'the count, {positive:,.0f}, is more than its "{out_of}", {tested:,.0f}', table, rows)
    rows = rows[trials[rows] > 0]
    if len(rows) >= MIN_POINTS and (values[rows] == trials[rows]).all():
        message = f"equals the series in every row of {table.source}; name the column of all who were tested"
        raise InputError(message, keys.at("out_of"))
    return rows


def _column(keys: Section, table: SeriesTable) -> tuple[str, Array]:
    """The title and values of the column to fit: the only one, the one named, or the one titled as the expression."""
    wanted = keys.text("column", keys["expression"])
    names = list(table.columns)
    if not names:
        raise InputError(f"must name a column of {table.source} other than the series' own", keys.at("out_of"))
    if len(names) > 1:
        names = [wanted] if wanted in names else [name for name in names if folded(name) == folded(wanted)]
    if len(names) != 1:
        choices = (
            f"has several columns of numbers, so the series needs a `column`; choose from {', '.join(table.columns)}"
        )
        message = unknown("column", wanted, table.columns) if "column" in keys else choices[:600]
        raise InputError(f"{table.source}: {message}", keys.at("column"))
    if isinstance(values := table.columns[names[0]], InputError):
        raise values
    return names[0], values


def _refuse(faulty: Flags, message: str, table: SeriesTable, rows: Indices) -> None:
    if faulty.any():
        raise InputError(message, table.places[int(rows[np.argmax(faulty)])], table.source)


def _refuse_repeats(table: SeriesTable, clock: Clock) -> None:
    times = table.times(clock)
    rows = np.argsort(times, kind="stable")
    message = (
        f"has a second row for this date, at another time of day or for another period. When time is in "
        f'{clock.unit}s, the time of day is ignored: keep one row a day, or use time_unit = "hour"'
    )
    _refuse(np.diff(times[rows]) == 0, message, table, rows[1:])


def _refuse_too_few(count: int, fewest: int, table: SeriesTable, keys: Section, problem: Definition) -> None:
    if count >= fewest:
        return
    if table.by_date:
        read = f"Its dates were read as {min(table.when)} to {max(table.when)}"
        run = f"{problem.clock.start} to {problem.clock.date(problem.horizon)}; see start_date and horizon"
    else:
        read = f"Its times were read as {min(table.when):g} to {max(table.when):g}"
        run = f"0 to {problem.horizon:g}"
    raise InputError(
        f"has too few points: {count} of the {len(table.when)} rows of {table.source} have a value and lie within "
        f"the horizon, and a series needs {fewest}. {read}, and the run is from {run}",
        keys.at("source"),
    )


def _with_periods(table: SeriesTable, clock: Clock, notes: Notes) -> SeriesTable:
    """The table with each date as the period that it stands for."""
    has_clocks = isinstance(table.when[0], datetime.datetime) and DAYS_IN[clock.unit] < 1
    if table.first_days or not table.by_date or has_clocks:
        return table
    days = [day_of(day) for day in table.when if isinstance(day, datetime.date)]
    side = table.side or ("starting" if all(day.day == 1 for day in days) else "ending")
    periods = periods_of(days, side)
    first = min(periods)
    if first.first < first.last:
        taken = f"Each date is read as the {'first' if side == 'starting' else 'last'} day of its period, "
        taken += f"so the earliest row counts {first.first} to {first.last}."
        if not table.side and all(day.weekday() == 0 for day in days):
            advice = 'They are all Mondays: give the table period = "starting" if they begin their weeks, or "ending".'
            notes.warn("table-guess", f"{taken} {advice}")
        else:
            notes.say(taken)
    return replace(table, when=[one.last for one in periods], first_days=[one.first for one in periods])


def _period_starts(table: SeriesTable, times: Array, clock: Clock) -> Array:
    """When each row's period begins. As with `today`, the day of a date ends at that date's time."""
    if table.first_days:
        return replace(table, when=[day - DAY for day in table.first_days]).times(clock)
    ticks = np.round(np.sort(times) / TIME_RESOLUTION).astype(int).tolist()
    starts = times - usual_step(ticks) * TIME_RESOLUTION
    # A period that begins where another ends must do so exactly.
    ends = np.sort(np.append(times, 0.0))
    nearest = ends[np.minimum(np.searchsorted(ends, starts - 10 * TIME_RESOLUTION), len(ends) - 1)]
    return np.where(np.abs(nearest - starts) < 10 * TIME_RESOLUTION, nearest, starts)


def _corrections(
    keys: Section, table: SeriesTable, times: Array, values: Array, rows: Indices, notes: Notes
) -> tuple[Flags, Flags]:
    """Which of the rows to skip, and which are running totals that were revised downwards."""
    counts = keys.choice("likelihood", LIKELIHOODS, "least_squares") in COUNTS
    counts = counts or keys.data.get("resample") == "counts"
    values = values[rows]
    none = np.zeros(len(rows), dtype=bool)
    cumulative = keys.flag("cumulative", False)
    if counts:
        totals = values if cumulative else np.cumsum(values)
        message = f"a count cannot be negative in total, but the counts of {keys.key} so far add up to less than 0"
        _refuse(totals < 0, message, table, rows)

    def tell(flags: Flags, words: str) -> None:
        if flags.any():
            named = [f"{table.places[int(rows[k])]} ({values[k]:,.10g})" for k in np.flatnonzero(flags)[:5]]
            more = f" and {flags.sum() - 5} more" if flags.sum() > 5 else ""
            notes.warn("negative-corrections", f"{words}: {', '.join(named)}{more}. The other rows are used.")

    if not cumulative:
        made_daily = table.notes.original.get("as") == "daily"
        negative = values < 0 if counts or made_daily else none
        tell(negative, "Negative counts are skipped, as corrections of earlier ones")
        return negative, none
    falls = find_falls(times[rows], values)
    tell(falls.mistyped, MISTYPED)
    fate = "so that one increase is skipped" if counts else "and least squares fits it unchanged"
    tell(falls.revised, f"The running total is revised downwards, {fate}")
    return falls.mistyped, falls.revised


def _warn_of_unsummed_periods(keys: Section, table: SeriesTable, notes: Notes) -> None:
    """Warn where rows that are weeks or months are compared with one day's count, or with their first day."""
    if table.side == "starting" and not table.first_days and np.diff(np.sort(table.elapsed())).min() >= 7:
        message = (
            "Its dates are the first days of their periods, and each row is compared with the model on that day. "
            'To compare it on the last day, give the table period = "starting". '
            "To compare it with the whole period, give the series summed = true."
        )
        notes.warn("period-not-summed", message)
    expression = keys["expression"]
    is_daily = "today(" in expression and "past(" not in expression and not keys.flag("cumulative", False)
    if is_daily and table.first_days and table.first_days != table.when:
        message = f"Each row is a week or a longer period, and {expression} counts only its last day. If the rows "
        notes.warn("period-not-summed", f"{message}count their whole periods, give the series summed = true.")
