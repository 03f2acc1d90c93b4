"""Numbers as people read them."""

import math
import re


def number(value: float, currency: str = "") -> str:
    """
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
    return f"{'-' if value < 0 else ''}{currency}{text}"


def percent(share: float) -> str:
    """Only none and all read as 0% and 100%.

    >>> percent(0.4567), percent(0.0004), percent(0.9996), percent(1)
    ('45.7%', '0.04%', '99.96%', '100%')
    """
    nearest = min(share, 1 - share)
    return f"{share:.{0 if nearest <= 0 else max(1, math.ceil(-math.log10(nearest)) - 2)}%}"


def without_passwords(text: str) -> str:
    """
    >>> without_passwords("postgresql://ann:p@ss/1@db:5432/studies?password=x&sslmode=require")
    'postgresql://ann:***@db:5432/studies?password=***&sslmode=require'
    """
    text = re.sub(r"(?i)(password=)[^&]*", r"\1***", text)
    return re.sub(r"^((?:.*?://)?[^:@/]*):(?!//).*@", r"\1:***@", text)


def day(time: float) -> str:
    """A time to three figures, or to the nearest whole day where that is finer."""
    return f"{time:,.0f}" if time >= 100 else f"{round(time, 2):.3g}"
