"""Units in a table's titles and notes: percentages, thousands, and rates for so many people."""

import re
from dataclasses import dataclass

from policyopt.tables.text import folded, title_words

_PERCENT = r"%|per ?cent(?!il)(?:age)?s?|prozent|pourcent(?:age)?|porcentaje"
_THOUSANDS = r"thousands?|\b(?:1[ ,.]?)?000s\b|['\u2019]000s?|(?:\b|x)1 ?[,.]?000\b|\btsd\b|tausend|milliers|\bths\b"
_MILLIONS = r"\bmillions?\b|\bmillionen\b|\bmio\b"
_PER = re.compile(
    r"(?:\b(?:per|pro|je|pour|por)|/) ?(?:(10{0,2}(?:[ ,.]?000)*)(k?)\b|(thousand|mille|(?:1 ?)?million))|\u2030"
)
# A confidence level, as in "95% CI" or "97.5%", is not a unit. Nor is "nearest thousand".
_NO_UNIT = re.compile(r"(?<![\d-])\d\d?(?:\.\d+)?(?:%| %(?= ?\w)| ?per ?cent\b)|nearest [\w,]+")
_LEAD = r"(?:^|[(\[]|[,:] ?|\b(?:in|en|as|are|x) )"
_TRAIL = r"(?: of \w+| persons| people)?(?: ?[)\].,;]|$)"
_RATE_WORD = re.compile(
    rf"{_PERCENT}|(?<!emi)(?<!mode)(?<!cto)(?<!rno)(?<!rpo)(?<!epa)(?<!ccu)rates?\b|in[cz]iden[cz]"
    r"|pr[ae]valen|positivity|proportion|\bper\b(?! (?:day|week|month|year|date|age))|100 ?k\b"
    r"|\b(?:ratio|share|fraction|pct|mean|median|average|avg|index(?! case)|[ci]fr|taux|tas[as]o?|taxa|anteil)\b"
)
_COUNT_WORD = re.compile(
    r"\b(?:n|counts?|number|total|cases|deaths|infections|admissions|tests|doses|people|patients|casos|casi|cas)\b"
    r"|anzahl|falle|faelle"
)
_BRACKETED = re.compile(r" ?\([^()]*\)$| \[[^\[\]]*\]$|,? ?(?:in )?%$")
_UNIT_WORD = re.compile(
    rf"[(\[].*[)\]]|[-#]?|(?:in )?(?:{_PERCENT}|{_THOUSANDS}|{_MILLIONS}|pct|days?|weeks?|years?|[ymd]+[-/.][-/.ymd]+)"
    r"|per .*|units?:?|no\.|number|count|persons|people"
)


@dataclass(frozen=True)
class Unit:
    """A unit, and the `factor` that turns a number in it into a plain one."""

    name: str
    factor: float


PERCENT = Unit("percentages", 0.01)
MAYBE_PERCENT = Unit("perhaps percentages", 0.01)
THOUSANDS = Unit("thousands", 1e3)
MILLIONS = Unit("millions", 1e6)
_SPELLINGS = {PERCENT: _PERCENT, THOUSANDS: _THOUSANDS, MILLIONS: _MILLIONS}


def unit_of_column(title: str) -> Unit | None:
    """The unit that a column's title names.

    >>> unit_of_column("IFR (%)").name, unit_of_column("deaths per 1,000").factor, unit_of_column("upper 95% CI")
    ('percentages', 0.001, None)
    """
    text = _NO_UNIT.sub("", folded(title))
    found = (unit for unit, spelling in _SPELLINGS.items() if re.search(spelling, text))
    return _rate(text) or next(found, MAYBE_PERCENT if re.search(r"\bpct\b", text) else None)


def unit_of_table(remark: str) -> Unit | None:
    """The unit that a title or a footnote states outright. One that it only mentions does not count.

    >>> unit_of_table("Residents, in thousands").name, unit_of_table("Thousands of tests were lost in the post")
    ('thousands', None)
    """
    text = _NO_UNIT.sub("", folded(remark))
    found = (unit for unit, spelling in _SPELLINGS.items() if re.search(f"{_LEAD}(?:{spelling}){_TRAIL}", text))
    return _rate(text) or next(found, MAYBE_PERCENT if re.match(r"(?:percent(?:age)?|%) of ", text) else None)


def unit_of_label(label: str) -> Unit | None:
    """The unit in a row's label, which may also be the name of a place or of a scenario.

    >>> unit_of_label("IFR %").name, unit_of_label("Thousand Oaks"), unit_of_label("100% uptake")
    ('percentages', None, None)
    """
    unit = unit_of_column(re.sub(r"\b100 ?%", "", label))
    return unit_of_table(label) if unit in (THOUSANDS, MILLIONS) else unit


def names_rate(text: str) -> bool:
    """Whether a text speaks of a rate, a share or a mean, which cannot be added over groups of people."""
    return bool(_RATE_WORD.search(_NO_UNIT.sub("", title_words(text))) or _rate(folded(text)))


def names_count(text: str) -> bool:
    return bool(_COUNT_WORD.search(title_words(text)))


def _rate(text: str) -> Unit | None:
    if not (match := _PER.search(text)):
        return None
    if match[1]:
        people = int(re.sub(r"\D", "", match[1])) * (1000 if match[2] else 1)
    else:
        people = 1_000_000 if "million" in match[0] else 1000
    return Unit(f"per {people:,}", 1 / people) if 100 <= people <= 10**9 else None


def is_unit(cell: str) -> bool:
    """Whether a cell could stand in a row of units, under the header."""
    return bool(_UNIT_WORD.fullmatch(folded(cell)))


def without_unit(title: str) -> str:
    """A title without the unit at its end. A band's label is no unit.

    >>> without_unit("Distancing (%)"), without_unit("beds [count]"), without_unit("shielding[65+]")
    ('Distancing', 'beds', 'shielding[65+]')
    """
    return _BRACKETED.sub("", title) or title
