"""The one way to run many jobs: in this process, or in a pool of worker processes."""

import signal
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, wait
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from importlib import import_module
from types import TracebackType
from typing import Any, TypeVar

from policyopt.errors import PolicyoptError
from policyopt.interrupts import stop_if_interrupted

T = TypeVar("T")
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_IDLE_SECONDS = 120  # after which a worker leaves, so that none outlives a parent that was killed


def available_cores() -> int:
    from loky import cpu_count

    return int(cpu_count())


def one_thread() -> AbstractContextManager[Any]:
    """The matrices here are small, so threads within the linear algebra only get in the way."""
    limits: AbstractContextManager[Any] = _threads().limit(limits=1)
    return limits


@cache
def _threads() -> Any:
    import_module("scipy.linalg")  # only libraries that are already loaded can be limited
    return import_module("threadpoolctl").ThreadpoolController()


class Jobs:
    """Use as a context manager. Workers start at once and import `preload` while the caller gets on with other work.

    The pool is loky's, whose workers do not run the user's script again, so it needs no `__main__` guard.
    """

    def __init__(self, workers: int, preload: str) -> None:
        self.workers = workers
        self._pool: Any = None
        if workers > 1:
            from loky import ProcessPoolExecutor

            self._pool = ProcessPoolExecutor(
                workers, timeout=_IDLE_SECONDS, initializer=_prepare, initargs=(preload,), env=_ONE_THREAD
            )
            with _ctrl_c_held():
                self._pool.submit(int)

    def __enter__(self) -> "Jobs":
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if self._pool is not None:
            self._pool.shutdown(kill_workers=True)

    def run(self, function: Callable[..., T], jobs: Sequence[tuple[Any, ...]]) -> Iterator[tuple[int, T]]:
        """Call the function with each job's arguments, and yield (the job's index, its result) as each one ends."""
        if self._pool is None:
            for index, arguments in enumerate(jobs):
                stop_if_interrupted()
                yield index, function(*arguments)
            return
        waiting, running = list(enumerate(jobs))[::-1], dict[Any, int]()
        try:
            while waiting or running:
                while waiting and len(running) < self.workers:
                    index, arguments = waiting.pop()
                    running[self._pool.submit(function, *arguments)] = index
                for future in wait(running, timeout=0.05, return_when=FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()
                stop_if_interrupted()
        except BrokenExecutor as error:
            raise PolicyoptError(
                "a worker process died, perhaps for lack of memory; solver.workers = 1 runs everything in one process"
            ) from error


def _prepare(preload: str) -> None:
    signal.signal(
        signal.SIGINT, signal.SIG_IGN
    )  # Ctrl-C reaches the whole process group, and is the parent's to handle
    import_module(preload)


@contextmanager
def _ctrl_c_held() -> Iterator[None]:
    """Workers inherit the hold, which covers the moments before they can ignore the signal themselves."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
