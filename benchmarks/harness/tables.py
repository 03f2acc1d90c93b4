"""Markdown tables and sentences for docs/figures.md. Anything else goes to standard error."""

import math
import sys


def header(*names: str) -> None:
    row(*names)
    print("|" + "---|" * len(names), flush=True)


def row(*cells: object) -> None:
    print("|" + "".join(f" {text} |" if text else " |" for text in map(str, cells)), flush=True)


def paragraph(*sentences: str) -> None:
    """Print figures that the page quotes in its prose."""
    print("\n" + " ".join(sentences), flush=True)


def log(text: str) -> None:
    """Report progress, or a detail that is not for the page."""
    print(text, file=sys.stderr, flush=True)


def two_figures(value: float) -> str:
    """A positive number to two significant figures, or to a whole number if it has more digits: 0.76, 2.0, 131."""
    return f"{value:.{max(1 - math.floor(math.log10(float(f'{value:.2g}'))), 0)}f}"


def span(values: list[float], style: str) -> str:
    """The least and the greatest of some values, as in "3 to 4", or just one of them if they look the same."""
    return " to ".join(dict.fromkeys(format(value, style) for value in (min(values), max(values))))
