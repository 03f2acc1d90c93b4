"""The names of months and weekdays in the main European languages, from the Unicode CLDR through Babel."""

from collections import defaultdict
from functools import cache

from policyopt.tables.text import folded

LANGUAGES = "de de_AT fr es it pt nl pl cs sv da nb fi hu ro el ru uk"
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_ALSO = {"mrz": 3, "maerz": 3}  # as German spreadsheets and keyboards write März


def month_number(word: str, english_only: bool = False) -> int:
    """The number of the month that a case-folded word names, from 1 for January; 0 if it names none.

    >>> month_number("sept"), month_number("marca"), month_number("aout"), month_number("total")
    (9, 3, 8, 0)
    """
    found = _english(word, _MONTHS)
    if found or english_only:
        return found
    return _ALSO.get(word) or _names("months").get(word, 0)


def weekday_number(word: str) -> int:
    """The number of the weekday that a case-folded word names, from 1 for Monday; 0 if none, -1 if ambiguous."""
    return _english(word, _WEEKDAYS) or _names("days").get(word, 0)


def _english(word: str, names: tuple[str, ...]) -> int:
    if len(word) < 3:
        return 0
    return next((number for number, name in enumerate(names, start=1) if name.startswith(word)), 0)


@cache
def _names(kind: str) -> dict[str, int]:
    from babel import Locale

    numbers: dict[str, set[int]] = defaultdict(set)
    for language in LANGUAGES.split():
        for widths in getattr(Locale.parse(language), kind).values():
            for width in ("wide", "abbreviated"):
                for number, name in widths[width].items():
                    word = folded(name).rstrip(".").removesuffix("-feira")
                    numbers[word].add(number + 1 if kind == "days" else number)
    unclear = -1 if kind == "days" else 0
    return {word: found.pop() if len(found) == 1 else unclear for word, found in numbers.items()}
