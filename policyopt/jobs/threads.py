"""Compiled code on several cores at once, since it runs without Python's lock.

The threads end with the calls, because a process that has other threads makes no forks.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import cache
from typing import TypeVar

from policyopt.jobs.calls import PLACE
from policyopt.jobs.processes import available_cores

T = TypeVar("T")
MAX_THREADS = 4  # more would only wait for the lock
_cores = cache(available_cores)


def on_threads(calls: Sequence[Callable[[], T]]) -> list[T]:
    """Run the calls on threads, and return their results. They must share no state, and make no CasADi symbols."""
    count = min(PLACE.get().workers or _cores(), len(calls), MAX_THREADS)
    if count < 2:
        return [call() for call in calls]

    def share(first: int) -> list[T]:
        return [call() for call in calls[first::count]]

    with ThreadPoolExecutor(count - 1) as pool:
        others = [pool.submit(copy_context().run, share, first) for first in range(1, count)]
        shares = [share(0), *(other.result() for other in others)]
    return [shares[place % count][place // count] for place in range(len(calls))]
