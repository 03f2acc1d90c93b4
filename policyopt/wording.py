"""Numbers, counts and lists as people read them."""

import math
import re
from collections.abc import Iterable

NO_INTERVENTION = "No intervention"


def number(value: float, currency: str = "") -> str:
    """A number to about four figures, with large ones in millions, billions or trillions.

    >>> number(18_066_000_000, "£"), number(34_350.2), number(0.59490251), number(3.2e-9)
    ('£18.07 bn', '34,350', '0.5949', '3.2e-09')
    """
    size = abs(value)
    if size >= 1e15 or not math.isfinite(size) or size < 1e-3:
        text = f"{size:.4g}"
    elif size >= 999_999.5:
        unit, name = next(pair for pair in ((1e12, "tn"), (1e9, "bn"), (1e6, "m")) if size >= pair[0] * 0.99995)
        text = f"{size / unit:.4g} {name}"
    else:
        text = f"{size:,.0f}" if size >= 1000 else f"{size:.4g}"
    sign = "-" if value < 0 else ""
    return f"{sign}{currency}{text}"


def rough(value: float, currency: str = "", figures: int = 3) -> str:
    """A number rounded to a few significant figures, for one that is known no better.

    >>> rough(45_012.7, "£"), rough(0.3983, figures=2)
    ('£45,000', '0.4')
    """
    return number(float(f"{value:.{figures}g}"), currency)


def counted(count: int, noun: str) -> str:
    """A count with its noun, in the plural unless there is one.

    >>> counted(1, "start"), counted(1600, "start")
    ('1 start', '1,600 starts')
    """
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def listed(names: Iterable[str], conjunction: str = "and") -> str:
    """Names as a list in a sentence.

    >>> listed("a"), listed("ab"), listed("abc")
    ('a', 'a and b', 'a, b and c')
    """
    every = list(names)
    return f"{', '.join(every[:-1])} {conjunction} {every[-1]}" if len(every) > 1 else "".join(every)


def capitalised(text: str) -> str:
    """Text with a capital first letter, and its others as they are."""
    return text[:1].upper() + text[1:]


def percent(share: float) -> str:
    """A share as a percentage. Only none and all read as 0% and 100%.

    >>> percent(0.4567), percent(0.0004), percent(0.9996), percent(1)
    ('45.7%', '0.04%', '99.96%', '100%')
    """
    nearest = min(share, 1 - share)
    decimals = 0 if nearest <= 0 else max(1, math.ceil(-math.log10(nearest)) - 2)
    return f"{share:.{decimals}%}"


def without_passwords(text: str) -> str:
    """A URL, or a message that holds one, with any password starred out.

    >>> without_passwords("postgresql://ann:p@ss/1@db:5432/studies?password=x&sslmode=require")
    'postgresql://ann:***@db:5432/studies?password=***&sslmode=require'
    """
    text = re.sub(r"(?i)(password=)[^&]*", r"\1***", text)
    return re.sub(r"^((?:.*?://)?[^:@/]*):(?!//).*@", r"\1:***@", text)


def day(time: float) -> str:
    """A time to three figures, or to the nearest whole day where that is finer."""
    return f"{time:,.0f}" if time >= 100 else f"{round(time, 2):.3g}"
