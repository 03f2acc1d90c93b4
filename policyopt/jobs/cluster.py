"""A Dask cluster. A job carries all that it needs, so the workers share no files with this process."""

import logging
import pickle
import queue
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from importlib import metadata
from typing import Any

from policyopt.errors import InputError, PolicyoptError, import_extra
from policyopt.interrupts import stop_if_interrupted
from policyopt.jobs.calls import Job, call
from policyopt.version import __version__
from policyopt.wording import without_passwords

CONNECT_SECONDS, FIRST_WORKER_SECONDS, NO_WORKER_SECONDS = 5, 15, 60


class Cluster:
    def __init__(self, address: str) -> None:
        self._dask = import_extra("distributed", "dask", "a scheduler")
        self._name = without_passwords(address)
        # Dask would log tracebacks, and the address as it was given.
        names = [name for name in logging.root.manager.loggerDict if name.startswith(("distributed", "tornado"))]
        self._levels = {log: log.level for log in map(logging.getLogger, names)}
        for log in self._levels:
            log.setLevel(logging.CRITICAL + 1)
        try:
            self._client = self._dask.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError, TypeError):
            self._restore_logs()
            message = "cannot reach a Dask scheduler here; start one with `dask scheduler`, or check the address"
            raise InputError(message, source=self._name) from None
        try:
            self._check_workers()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        with suppress(OSError, CancelledError):
            self._client.close(timeout=2)
        self._restore_logs()

    def _restore_logs(self) -> None:
        for log, level in self._levels.items():
            log.setLevel(level)

    def run(self, jobs: list[Job]) -> Iterator[tuple[int, Any]]:
        """Dask itself runs a job again if its worker dies."""
        waiting, running, done = list(range(len(jobs)))[::-1], dict[Any, int](), queue.SimpleQueue[Any]()
        lively = time.monotonic()
        try:
            while waiting or running:
                while waiting and len(running) < 2 * self.workers:
                    self._check_scheduler()
                    future = self._client.submit(call, pickle.dumps(jobs[waiting[-1]]), pure=False)
                    running[future] = waiting.pop()
                    future.add_done_callback(done.put)
                try:
                    future = done.get(timeout=0.2)
                except queue.Empty:
                    lively = self._still_there(lively)
                else:
                    result, lively = self._result(future), time.monotonic()
                    yield running.pop(future), result
                stop_if_interrupted()
        finally:
            for future in running:
                future.release()

    def _check_workers(self) -> None:
        try:
            self._client.wait_for_workers(1, timeout=FIRST_WORKER_SECONDS)
        except TimeoutError:
            raise InputError(
                "this scheduler has no workers; start some with `dask worker`", source=self._name
            ) from None
        versions = self._client.run(metadata.version, "policyopt", on_error="return")
        for worker, version in versions.items():
            if version != __version__:
                has = version if isinstance(version, str) else "none"
                raise InputError(f"the worker {worker} needs policyopt {__version__}, and has {has}", source=self._name)
        self.workers = max(len(versions), 1)

    def _check_scheduler(self) -> None:
        if self._client.status != "running":
            raise self._lost()

    def _still_there(self, lively: float) -> float:
        """The time at which there last was a worker."""
        self._check_scheduler()
        if time.monotonic() - lively < 2:
            return lively
        try:
            if count := len(self._client.nthreads()):
                self.workers = count
                return time.monotonic()
        except (OSError, CancelledError):
            raise self._lost() from None
        if time.monotonic() - lively > NO_WORKER_SECONDS:
            raise InputError(f"this scheduler has had no workers for {NO_WORKER_SECONDS} s", source=self._name)
        return lively

    def _result(self, future: Any) -> Any:
        try:
            return pickle.loads(future.result())
        except self._dask.KilledWorker:
            raise PolicyoptError("a job keeps killing its Dask worker, perhaps for lack of memory") from None
        except (OSError, CancelledError):
            raise self._lost() from None

    def _lost(self) -> InputError:
        return InputError("lost the Dask scheduler; a study keeps what it has finished", source=self._name)
