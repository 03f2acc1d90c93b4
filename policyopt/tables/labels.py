"""The labels of a table's rows and columns: age bands, sexes, totals and unknowns."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import pairwise

from policyopt.errors import InputError
from policyopt.problem.ages import MAX_AGE
from policyopt.problem.notes import Notes
from policyopt.tables.calendar_names import month_number
from policyopt.tables.dates import DAY_FIRST, MONTH_FIRST, parse_date
from policyopt.tables.numbers import BLANKS, unmarked
from policyopt.tables.text import folded, title_words

OPEN = 999
OLD_AGE = 75  # a last band that ends before this suggests a table that was cut short
Band = tuple[int, int]
"""The lowest age, and the first age that is past the band: `OPEN` if there is none.

A label such as "over 65" may begin at 65 or at 66. Its lowest age is kept as -65 until the band before it decides.
"""
_NOISE = re.compile(
    r"\b(?:aged?|ages|years?|yrs?|old|of age|group|jahren?|ans|anos|anni|jaar|lat)\b|(?<=\d)(?:years?|yrs?|y)\b"
    r"|^(?:age|[ay]|de)\s?(?=\d|lt|ge)|(?<=-)a(?=\d)"
)
_N = r"(\d{1,3})(?:\.0)?"
_FORMS: list[tuple[re.Pattern[str], Callable[..., Band]]] = [
    (re.compile(pattern), band)
    for pattern, band in (
        (_N, lambda a: (a, a + 1)),
        (
            rf"{_N} ?(?:[-\u2010-\u2015\u2212~ ]|to|through|bis|a|tot|\.\.) ?{_N}|x(\d+)\.(\d+)|\[{_N} ?[,;] ?{_N}\]",
            lambda a, b: (a, b + 1),
        ),
        (rf"\[{_N} ?[,;] ?{_N} ?[)\[]|{_N} (?:to|-|bis) (?:under|unter|less than|<) ?{_N}", lambda a, b: (a, b)),
        (rf"\({_N} ?[,;] ?{_N}\]", lambda a, b: (a + 1, b + 1)),
        (rf"(?:under|unter|below|less than|younger than|moins de|menos de|lt|<) ?{_N}", lambda b: (0, b)),
        (rf"(?:<=|\u2264|up to) ?{_N}|{_N} (?:and|or|&) (?:under|below|less|younger)", lambda b: (0, b + 1)),
        (
            rf"{_N} ?(?:\+|-|plus|(?:and|or|&) (?:over|older|above|more|up)"
            rf"|und (?:alter|mehr)|(?:et|ou) plus|[yo] mas|e (?:piu|oltre)|(?:en|of) ouder)|(?:>=|\u2265|ge) ?{_N}"
            rf"|x(\d+)\.|\[{_N} ?[,;] ?(?:\+?inf|\u221e)?[)\]]",
            lambda a: (a, OPEN),
        ),
        (rf"(?:over|above|older than|>) ?{_N}|\({_N} ?, ?inf[)\]]", lambda a: (-a, OPEN)),  # from a, or from a + 1
    )
]
_TOTAL = re.compile(
    r"(?:grand )?totals?|all(?: ages?| persons| people| sexes| areas| regions| groups| age groups)?|sum|overall"
    r"|both(?: sexes)?|persons|t|(?:ins)?gesamt|summe|alle|totale|totaal|totalt"
    r"|ensemble|tous(?: ages)?|todos|i alt|yhteensa|celkem|razem|ogo.em"
)
_AGE_TITLE = re.compile(r"\bage|age\b|\balter|\bedad\b|\beta\b|leeftijd|\bwiek")
_NOT_AGE_TITLE = re.compile(r"\d|\ball\b|average|percentage|coverage|usage|village|stage|lineage|triage")
_SEX = re.compile(
    r"(?:pop(?:ulation)? ?)?(?:(m|males?|men|boys|mannlich|manner|hommes?|hombres?|maschi|mannen)"
    r"|f|w|females?|women|girls|weiblich|frauen|femmes?|mujer(?:es)?|femmine|vrouwen)(?: ?\(.*\)| pop(?:ulation)?)?"
)
_UNKNOWN = re.compile(
    r"(?:age )?(?:unknown|unk|not (?:stated|known|specified|reported))(?: age)?|missing|unspecified|unassigned"
    r"|unbekannt|inconnu|desconocido|non noto|onbekend|nc|\?|\d{4}-?w99"
)


def parse_band(label: str) -> Band | None:
    """The band that a label stands for, if it is one.

    >>> parse_band("[0,5)"), parse_band("Aged 5 to 9"), parse_band("under 5"), parse_band("85 and over")
    ((0, 5), (5, 10), (0, 5), (85, 999))
    """
    if len(label) > 40:
        return None
    text = " ".join(_NOISE.sub(" ", folded(unmarked(label)).lstrip("'")).split())
    for pattern, band in _FORMS:
        if match := pattern.fullmatch(text):
            low, high = band(*(int(part) for part in match.groups() if part))
            return (low, high) if low < high and abs(low) <= MAX_AGE else None
    return None


def label_in(title: str) -> str:
    """The label in a title such as `cases[0-19]` or `cases_0_19`; otherwise the title."""
    if parse_band(title):
        return title
    match = re.fullmatch(r"[^\[]+\[(.+)\]|[^\W\d]+[_ ](\d+(?:[-_]\d+|_?\+|_?plus))", title)
    return (match[1] or match[2]) if match else title


def names_age(title: str) -> bool:
    words = title_words(title)
    return bool(_AGE_TITLE.search(words)) and not _NOT_AGE_TITLE.search(words)


def is_total(label: str, strictly: bool = False) -> bool:
    """Whether a label stands for the whole. With `strictly`, a measure such as "total cases" does not."""
    text = folded(unmarked(label)).rstrip(":")
    return bool(_TOTAL.fullmatch(text)) or (not strictly and text.startswith(("total ", "totals ", "grand total ")))


def sex_of(label: str) -> str:
    """The sex in a label, as "male" or "female"; empty for any other label."""
    match = _SEX.fullmatch(folded(unmarked(label)))
    if not match:
        return ""
    return "male" if match[1] else "female"


def is_unknown(label: str) -> bool:
    """Whether a label is blank, or says that it is not known."""
    return label.lower() in BLANKS or bool(_UNKNOWN.fullmatch(folded(unmarked(label))))


def is_code(label: str) -> bool:
    """Whether a label is a number that cannot be an age, as the 999 that stands for all ages or for none."""
    return bool(re.fullmatch(r"-[19]+|9+[89]", label)) and not 0 <= int(label) <= MAX_AGE


def date_parts(label: str) -> list[int]:
    """The numbers in a label that a spreadsheet has turned into a date, such as 9-May for 5-9; otherwise none."""
    if date := parse_date(label, DAY_FIRST) or parse_date(label, MONTH_FIRST):
        return [date.month, date.day, date.year % 100]
    words = re.fullmatch(r"(\d{1,4}|[a-z]{3,9})[-/ .]+(\d{1,4}|[a-z]{3,9})\.?", folded(label))
    if not words:
        return []
    parts = [int(word) if word.isdecimal() else month_number(word) for word in words.groups()]
    return parts if all(parts) else []


def lower_ages(labels: Sequence[str], refuse: Callable[[str, int], InputError], notes: Notes) -> list[int]:
    """The lowest age of each label, in the labels' own order. Together they must cover all ages from 0, once.

    The oldest band is taken as open. `refuse` makes the error for a message and a label's index.
    """
    bands = dict(enumerate(map(parse_band, labels)))
    mangled = {index: date_parts(labels[index]) for index, band in bands.items() if band is None}
    for index, parts in mangled.items():
        if not parts:
            raise refuse(f'an age band looks like 0-4, [0,5), 17 or 85+; got "{labels[index]}"', index)
    waiting = sorted(((band, index) for index, band in bands.items() if band), key=lambda pair: abs(pair[0][0]))
    if not mangled:
        waiting = _made_contiguous(waiting, labels, notes)
    ages = [0] * len(labels)
    reached = index = 0
    while waiting or mangled:
        fits = [
            (last, index)
            for index, parts in mangled.items()
            for last in parts
            if reached < last < 40 and not Counter([reached, last]) - Counter(parts)
        ]
        if waiting and _begins_at(waiting[0][0], reached):
            (_, end), index = waiting.pop(0)
        elif fits:
            last, index = min(fits)
            end = last + 1
            message = f'The label "{labels[index]}" is read as the ages {reached}-{last}'
            notes.warn("table-guess", f"{message}, which a spreadsheet turned into a date. Retype it to be sure.")
            del mangled[index]
        elif mangled:
            index = min(mangled)
            raise refuse(
                f'"{labels[index]}" looks like an age band that a spreadsheet turned into a date; retype it', index
            )
        else:
            (low, _), index = waiting[0]
            if abs(low) > reached:
                raise refuse(f'ages {reached} to {abs(low) - 1} are missing before "{labels[index]}"', index)
            raise refuse(f'another band overlaps "{labels[index]}"; `where` or `rows` can leave subtotals out', index)
        ages[index] = reached
        reached = end
    if labels and reached < OLD_AGE:
        message = f'The oldest band, "{labels[index]}", is assumed to include all older ages. If it does, label it '
        notes.warn("table-guess", f"{message}{ages[index]}+; if not, add the older bands.")
    return ages


def _begins_at(band: Band, age: int) -> bool:
    low = band[0]
    return age == low if low >= 0 else age in (-low, 1 - low)


def _made_contiguous(bands: list[tuple[Band, int]], labels: Sequence[str], notes: Notes) -> list[tuple[Band, int]]:
    """Sorted bands, each made to end where the next begins if they are labelled as 0, 5, 10 or as 0-5, 5-10."""
    steps = [(*one, other[0]) for (one, _), (other, _) in pairwise(bands)]
    skips = sum(low + 1 < then for low, _, then in steps)
    if all(high == low + 1 for low, high, _ in steps) and skips > len(steps) / 2:
        message = f'Each label, such as "{labels[bands[1][1]]}", is read as the lowest age of a band. '
        notes.warn("table-guess", f"{message}To be sure, label the bands as 0-4, 5-9 and so on.")
    elif steps and all(high - 1 == abs(then) > low for low, high, then in steps):
        notes.say("Each band is read as ending just before its second age, so that 0-5 means the ages 0 to 4.")
    else:
        return bands
    ends = [*(abs(then) for _, _, then in steps), OPEN]
    return [((band[0], end), index) for (band, index), end in zip(bands, ends, strict=True)]
