"""Refuse work that cannot fit in this machine's memory, before it is allocated."""

import sys
from contextlib import suppress
from pathlib import Path

from policyopt.errors import InputError

ALWAYS_FITS = 5e8  # bytes
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_memory(numbers: float, what: str, way_out: str, key: str = "") -> None:
    """Refuse to hold so many floating-point numbers at once, if they alone would not fit.

    Count only what is certain to be needed, so that nothing is refused which could have run.
    """
    needed = 8 * numbers
    if needed > ALWAYS_FITS and needed > (most := total_memory()):
        raise InputError(
            f"{what} would take at least {needed / 1e9:,.1f} GB of memory, and there are {most / 1e9:,.1f}; {way_out}",
            key,
        )


def total_memory() -> int:
    """The most bytes that this process could have, allowing for swap and for any limit on it or on its container."""
    import psutil

    memory = int(psutil.virtual_memory().total)
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # there is no such file, or it says "max"
            memory = min(memory, int(Path(path).read_text(encoding="ascii")))
    memory += int(psutil.swap_memory().total)
    if sys.platform == "linux" and (limit := psutil.Process().rlimit(psutil.RLIMIT_AS)[0]) > 0:
        memory = min(memory, int(limit))
    return memory
