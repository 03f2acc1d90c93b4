"""The one way to run many jobs: in this process, in worker processes, or on a Dask cluster."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import TypeVar

from policyopt.errors import InputError
from policyopt.interrupts import stop_if_interrupted
from policyopt.jobs.calls import PLACE, Executor, Job, Place, Shared, one_thread, using
from policyopt.jobs.forks import Aside, allow_forks, may_fork, shared_out
from policyopt.jobs.processes import available_cores
from policyopt.jobs.threads import on_threads

__all__ = ["Aside", "Jobs", "Shared", "allow_forks", "at_most", "on_threads", "one_thread", "running_on", "shared_out"]
T = TypeVar("T")
MAX_WORKERS = 1_024


@contextmanager
def running_on(workers: int | None = None, scheduler: str | None = None) -> Iterator[None]:
    """Choose where jobs run, within a `with` block. No answer depends on it.

    Args:
        workers: How many local processes to use. By default `solver.workers`, or else one for each core.
        scheduler: The address of a Dask scheduler, whose workers then run every job. A problem file cannot name one,
            since whoever runs a scheduler can run code on its clients.
    """
    if workers is not None and not (hasattr(workers, "__index__") and 1 <= workers <= MAX_WORKERS):
        raise InputError(f"must be a whole number from 1 to {MAX_WORKERS:,}; got {workers!r}", "workers")
    if not isinstance(scheduler, str | None):
        raise InputError(f"must be an address such as tcp://host:8786; got a {type(scheduler).__name__}", "scheduler")
    with ExitStack() as stack:
        cluster = None
        if scheduler is not None:
            from policyopt.jobs.cluster import Cluster

            cluster = Cluster(scheduler)
            stack.callback(cluster.close)
        if workers or cluster:
            stack.enter_context(using(Place(workers, cluster)))
        yield


def at_most(workers: int | None) -> AbstractContextManager[None]:
    """Within a `with` block, use the number of workers that a problem states, unless the user has chosen one."""
    place = PLACE.get()
    return using(replace(place, workers=place.workers or workers))


class Jobs:
    """A runner of independent jobs, as a context manager.

    A job whose worker dies is run again, so it must do no more than return a value.
    """

    def __init__(self, useful: int, preload: str, stated: int | None = None, brief: bool = False) -> None:
        """Start up to `useful` workers, or as many as the problem has `stated`.

        Local workers start at once, and import `preload` while the caller gets on with other work.
        Jobs that are `brief` run in forks instead, where that is possible.
        """
        place = PLACE.get()
        self._executor: Executor | None = place.cluster
        self.remote = place.cluster is not None
        wanted = place.workers or stated
        self._forks = 1
        if brief and wanted != 1 and may_fork():
            self._forks = min(wanted or useful, useful)
        elif not self.remote and useful > 1 and wanted != 1:
            from policyopt.jobs.pool import start_pool

            count = min(wanted or available_cores(), useful)
            self._executor = start_pool(count, preload) if count > 1 else None

    @property
    def workers(self) -> int:
        """How many jobs can run at once."""
        return self._forks if self._executor is None else self._executor.workers

    def __enter__(self) -> "Jobs":
        return self

    def __exit__(self, *_: object) -> None:
        if self._executor is not None and not self.remote:
            self._executor.close()

    def run(self, function: Callable[..., T], jobs: Sequence[tuple[object, ...]]) -> Iterator[tuple[int, T]]:
        """Call the function with each job's arguments, and yield (the job's index, its result) as each one ends."""
        if self._executor is None:
            yield from shared_out([partial(_run_locally, function, arguments) for arguments in jobs], self._forks)
        else:
            yield from self._executor.run([Job(function, arguments) for arguments in jobs])

    def map(self, function: Callable[..., T], jobs: Sequence[tuple[object, ...]]) -> list[T]:
        """Call the function with each job's arguments, and return the results in the jobs' order."""
        done = dict(self.run(function, jobs))
        return [done[index] for index in range(len(jobs))]


def _run_locally(function: Callable[..., T], arguments: tuple[object, ...]) -> T:
    stop_if_interrupted()
    return function(*(item.value if isinstance(item, Shared) else item for item in arguments))
