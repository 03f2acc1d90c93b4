"""The one way to run many jobs: in this process, in worker processes, or on a Dask cluster."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

from policyopt.errors import InputError
from policyopt.interrupts import stop_if_interrupted
from policyopt.jobs.calls import PLACE, Place, Shared, one_thread

__all__ = ["Jobs", "Shared", "one_thread", "running_on"]
T = TypeVar("T")
MAX_WORKERS = 1_024


@contextmanager
def running_on(workers: int | None = None, scheduler: str | None = None) -> Iterator[None]:
    """Within this block, all jobs go to so many local processes, or to that Dask scheduler.

    A problem file cannot name a scheduler, since whoever runs one can run code on its clients.
    """
    if workers is not None and not (hasattr(workers, "__index__") and 1 <= workers <= MAX_WORKERS):
        raise InputError(f"must be a whole number from 1 to {MAX_WORKERS:,}; got {workers!r}", "workers")
    with ExitStack() as stack:
        cluster = None
        if scheduler is not None:
            from policyopt.jobs.cluster import Cluster

            stack.callback((cluster := Cluster(scheduler)).close)
        if workers or cluster:
            stack.callback(PLACE.reset, PLACE.set(Place(workers, cluster)))
        yield


class Jobs:
    """Use as a context manager. A job whose worker dies is run again, so it must do no more than return a value."""

    def __init__(self, useful: int, preload: str, stated: int | None = None) -> None:
        """At most `useful` workers can be kept busy, and the problem may have `stated` a number.

        Local workers start at once, and import `preload` while the caller gets on with other work.
        """
        place = PLACE.get()
        self._backend: Any = place.cluster
        self.remote = place.cluster is not None
        if not self.remote and useful > 1 and (stated := place.workers or stated) != 1:
            from policyopt.jobs.pool import Pool, available_cores

            count = min(stated or available_cores(), useful)
            self._backend = Pool(count, preload) if count > 1 else None

    @property
    def workers(self) -> int:
        return 1 if self._backend is None else int(self._backend.workers)

    def __enter__(self) -> "Jobs":
        return self

    def __exit__(self, *_: object) -> None:
        if self._backend is not None and not self.remote:
            self._backend.close()

    def run(self, function: Callable[..., T], jobs: Sequence[tuple[Any, ...]]) -> Iterator[tuple[int, T]]:
        """Call the function with each job's arguments, and yield (the job's index, its result) as each one ends."""
        if self._backend is None:
            for index, arguments in enumerate(jobs):
                stop_if_interrupted()
                yield index, function(*(item.value if isinstance(item, Shared) else item for item in arguments))
        else:
            yield from self._backend.run([(function, arguments) for arguments in jobs])

    def map(self, function: Callable[..., T], jobs: Sequence[tuple[Any, ...]]) -> list[T]:
        """The results, in the jobs' order."""
        done = dict(self.run(function, jobs))
        return [done[index] for index in range(len(jobs))]
