"""Age bands as tables label them."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import pairwise

from policyopt.errors import InputError
from policyopt.problem.ages import MAX_AGE
from policyopt.tables.dates import ORDERS, parse_date
from policyopt.tables.text import folded

OPEN = 999
Band = tuple[int, int]
"""The lowest age, and the first age that is past the band: `OPEN` if there is none."""
_NOISE = re.compile(
    r"\b(?:aged?|ages|years?|yrs?|old|of age|group)\b|(?<=\d)(?:years?|yrs?|y)\b|^(?:age|[ay])\s?(?=\d|lt|ge)"
)
_N = r"(\d{1,3})(?:\.0)?"
_FORMS: list[tuple[re.Pattern[str], Callable[..., Band]]] = [
    (re.compile(pattern), band)
    for pattern, band in (
        (_N, lambda a: (a, a + 1)),
        (
            rf"{_N} ?(?:[-\u2010-\u2015\u2212~ ]|to|through|\.\.) ?{_N}|x(\d+)\.(\d+)|\[{_N} ?[,;] ?{_N}\]",
            lambda a, b: (a, b + 1),
        ),
        (rf"\[{_N} ?[,;] ?{_N} ?[)\[]|{_N} (?:to|-) (?:under|less than|<) ?{_N}", lambda a, b: (a, b)),
        (rf"\({_N} ?[,;] ?{_N}\]", lambda a, b: (a + 1, b + 1)),
        (rf"(?:under|below|less than|younger than|lt|<) ?{_N}", lambda b: (0, b)),
        (rf"(?:<=|\u2264|up to) ?{_N}|{_N} (?:and|or|&) (?:under|below|less|younger)", lambda b: (0, b + 1)),
        (
            rf"{_N} ?(?:\+|-|plus|(?:and|or|&) (?:over|older|above|more|up))|(?:>=|\u2265|ge) ?{_N}"
            rf"|x(\d+)\.|\[{_N} ?[,;] ?(?:\+?inf|\u221e)?[)\]]",
            lambda a: (a, OPEN),
        ),
        (rf"(?:over|above|older than|>) ?{_N}|\({_N} ?, ?inf[)\]]", lambda a: (-a, OPEN)),  # from a, or from a + 1
    )
]
_TOTALS = re.compile(
    r"(?:grand )?totals?(?: .*)?|all(?: ages?| persons| people)?|sum|overall|both(?: sexes)?|persons|t"
)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")


def parse_band(label: str) -> Band | None:
    """
    >>> parse_band("[0,5)"), parse_band("Aged 5 to 9"), parse_band("under 5"), parse_band("85 and over")
    ((0, 5), (5, 10), (0, 5), (85, 999))
    """
    if len(label) > 40:
        return None
    text = " ".join(_NOISE.sub(" ", folded(label).lstrip("'")).split())
    for pattern, band in _FORMS:
        if match := pattern.fullmatch(text):
            low, high = band(*(int(part) for part in match.groups() if part))
            return (low, high) if low < high and abs(low) <= MAX_AGE else None
    return None


def is_total(label: str) -> bool:
    return bool(_TOTALS.fullmatch(folded(label)))


def date_parts(label: str) -> list[int]:
    """The numbers in a label that a spreadsheet has turned into a date, such as 9-May for 5-9; otherwise none."""
    if date := parse_date(label, ORDERS[0]) or parse_date(label, ORDERS[1]):
        return [date.month, date.day, date.year % 100]
    words = re.fullmatch(r"(\d+|[a-z]{3})[a-z]*[-/ .]+(\d+|[a-z]{3})[a-z]*\.?", label.lower())
    parts = [
        int(word) if word.isdigit() else _MONTHS.index(word) + 1 if word in _MONTHS else 0
        for word in (words.groups() if words else ())
    ]
    return parts if all(parts) else []


def lower_ages(labels: Sequence[str], refuse: Callable[[str, int], InputError], notes: list[str]) -> list[int]:
    """The lowest age of each label, in the labels' own order. Together they must cover all ages from 0, once.

    The oldest band is taken as open. `refuse` makes the error for a message and a label's index.
    """
    bands = dict(enumerate(map(parse_band, labels)))
    mangled = {index: date_parts(labels[index]) for index, band in bands.items() if band is None}
    for index in (index for index, parts in mangled.items() if not parts):
        raise refuse(f'an age band looks like 0-4, [0,5), 17 or 85+; got "{labels[index]}"', index)
    waiting = sorted(((band, index) for index, band in bands.items() if band), key=lambda pair: abs(pair[0][0]))
    steps = [(one, other[0]) for (one, _), (other, _) in pairwise(waiting)]
    bare = (
        all(high == low + 1 for (low, high), _ in steps)
        and sum(low + 1 < then for (low, _), then in steps) > len(steps) / 2
    )
    touching = bool(steps) and all(high - 1 == abs(then) > low for (low, high), then in steps)
    if (bare or touching) and not mangled:
        notes.append(f"Each label is taken as {'its lowest age' if bare else 'ending just before its second age'}.")
        waiting = [
            ((band[0], abs(then[0])), index) for (band, index), (then, _) in pairwise([*waiting, ((OPEN, OPEN), 0)])
        ]
    ages, reached = [0] * len(labels), 0
    while waiting or mangled:
        fits = [
            (last, index)
            for index, parts in mangled.items()
            for last in parts
            if reached < last < 40 and not Counter([reached, last]) - Counter(parts)
        ]
        if waiting and reached in (
            waiting[0][0][0],
            -waiting[0][0][0],
            1 - waiting[0][0][0] if waiting[0][0][0] < 0 else -1,
        ):
            (_, end), index = waiting.pop(0)
        elif fits:
            last, index = min(fits)
            end = last + 1
            notes.append(
                f'The label "{labels[index]}" is taken as {reached}-{last}, which a spreadsheet turned into a date.'
            )
            del mangled[index]
        elif mangled:
            index = min(mangled)
            raise refuse(
                f'"{labels[index]}" looks like an age band that a spreadsheet turned into a date; retype it', index
            )
        else:
            (low, _), index = waiting[0]
            fault = (
                f"ages {reached} to {abs(low) - 1} are missing before"
                if abs(low) > reached
                else "another band overlaps"
            )
            raise refuse(f'{fault} "{labels[index]}"', index)
        ages[index], reached = reached, end
    return ages
