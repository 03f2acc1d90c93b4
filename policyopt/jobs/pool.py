"""Worker processes on this machine. They are loky's, which do not run the user's script again."""

import multiprocessing
import os
import pickle
import re
import signal
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from loky import ProcessPoolExecutor

from policyopt.errors import PolicyoptError, cause_of
from policyopt.interrupts import stop_if_interrupted
from policyopt.jobs.calls import Job, call
from policyopt.jobs.processes import end_with, report_crash
from policyopt.version import __version__

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# Loky would take a worker that has compiled a large model for one that leaks, and restart it with a warning.
_ENVIRONMENT = _ONE_THREAD | {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}
_IDLE_SECONDS = 120  # after which a worker leaves, even where it cannot tell that its parent has gone
MAX_CRASHES = 3  # with no job finished in between


def start_pool(workers: int, preload: str) -> "Pool | None":
    """A pool of so many workers. None where this process cannot have any, and must do the jobs itself."""
    if multiprocessing.current_process().daemon:  # as a worker of `multiprocessing.Pool` is
        return None
    try:
        return Pool(workers, preload)
    except (OSError, NotImplementedError):  # there are no semaphores, as in a container without /dev/shm
        return None


class Pool:
    """A pool of worker processes, each of which has imported `preload`. It is started again if one dies."""

    def __init__(self, workers: int, preload: str) -> None:
        self.workers = workers
        self._preload = preload
        self._start()

    def close(self) -> None:
        """End the workers, in mid-job if need be."""
        self._pool.shutdown(kill_workers=True)

    def run(self, jobs: list[Job]) -> Iterator[tuple[int, Any]]:
        """Yield each job's index and result, as it ends."""
        waiting = list(reversed(range(len(jobs))))
        running: dict[Future[bytes], int] = {}
        crashes = 0
        while waiting or running:
            try:
                while waiting and len(running) < self.workers:
                    future = self._pool.submit(call, jobs[waiting[-1]].pickled(), __version__)
                    running[future] = waiting.pop()
                for future in wait(running, timeout=0.05, return_when=FIRST_COMPLETED).done:
                    result = pickle.loads(future.result())
                    crashes = 0
                    yield running.pop(future), result
            except BrokenExecutor as error:
                crashes += 1
                if crashes == MAX_CRASHES:
                    raise PolicyoptError(
                        f"worker processes keep dying ({_cause(error)}), perhaps for lack of memory; "
                        "use --workers 1 to run everything in this process"
                    ) from error
                report_crash(_cause(error))
                waiting += running.values()
                running.clear()
                self.close()
                self._start()
            stop_if_interrupted()

    def _start(self) -> None:
        self._pool = ProcessPoolExecutor(
            self.workers,
            timeout=_IDLE_SECONDS,
            initializer=_prepare,
            initargs=(self._preload, os.getpid()),
            env=_ENVIRONMENT,
        )
        with _ctrl_c_blocked():
            self._pool.submit(int)


def _cause(error: BrokenExecutor) -> str:
    """How a worker died. Loky gives the exit statuses between braces, within a long explanation."""
    statuses = re.search(r"\{(.+)\}", str(error))
    return statuses[1] if statuses else cause_of(error)


def _prepare(preload: str, parent: int) -> None:
    """Set up a new worker."""
    end_with(parent)
    # Ctrl-C reaches the whole process group, and is the parent's to handle.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    import_module(preload)


@contextmanager
def _ctrl_c_blocked() -> Iterator[None]:
    """Block Ctrl-C. New workers inherit the block, which protects them until they can ignore the signal."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
