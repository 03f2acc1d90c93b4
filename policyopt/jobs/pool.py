"""Worker processes on this machine. They are loky's, which do not run the user's script again."""

import pickle
import signal
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, wait
from contextlib import contextmanager
from importlib import import_module
from typing import Any

from loky import ProcessPoolExecutor, cpu_count

from policyopt.errors import PolicyoptError
from policyopt.interrupts import stop_if_interrupted
from policyopt.jobs.calls import Job, call

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# Loky would take a worker that has compiled a large model for one that leaks, and restart it with a warning.
_ENVIRONMENT = _ONE_THREAD | {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e15"}
_IDLE_SECONDS = 120  # after which a worker leaves, so that none outlives a parent that was killed
MOST_DEATHS = 3  # with no job finished in between


def available_cores() -> int:
    return int(cpu_count())


class Pool:
    def __init__(self, workers: int, preload: str) -> None:
        self.workers, self._preload = workers, preload
        self._start()

    def close(self) -> None:
        self._pool.shutdown(kill_workers=True)

    def run(self, jobs: list[Job]) -> Iterator[tuple[int, Any]]:
        waiting, running, deaths = list(range(len(jobs)))[::-1], dict[Any, int](), 0
        while waiting or running:
            try:
                while waiting and len(running) < self.workers:
                    future = self._pool.submit(call, pickle.dumps(jobs[waiting[-1]]))
                    running[future] = waiting.pop()
                for future in wait(running, timeout=0.05, return_when=FIRST_COMPLETED).done:
                    result, deaths = pickle.loads(future.result()), 0
                    yield running.pop(future), result
            except BrokenExecutor as error:
                if (deaths := deaths + 1) == MOST_DEATHS:
                    raise PolicyoptError(
                        "worker processes keep dying, perhaps for lack of memory; --workers 1 uses none"
                    ) from error
                waiting, running = [*waiting, *running.values()], {}
                self.close()
                self._start()
            stop_if_interrupted()

    def _start(self) -> None:
        self._pool = ProcessPoolExecutor(
            self.workers, timeout=_IDLE_SECONDS, initializer=_prepare, initargs=(self._preload,), env=_ENVIRONMENT
        )
        with _ctrl_c_held():
            self._pool.submit(int)


def _prepare(preload: str) -> None:
    # Ctrl-C reaches the whole process group, and is the parent's to handle.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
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
