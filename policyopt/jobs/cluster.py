"""A Dask cluster. A job carries all that it needs, so the workers share no files with this process."""

import logging
import pickle
import queue
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import suppress
from pkgutil import resolve_name
from typing import Any

from policyopt.errors import InputError, PolicyoptError, cause_of, import_extra
from policyopt.interrupts import stop_if_interrupted
from policyopt.jobs.calls import Job, call
from policyopt.version import __version__
from policyopt.wording import without_passwords

CONNECT_SECONDS = 5
FIRST_WORKER_SECONDS = 15
NO_WORKER_SECONDS = 60


class WorkerOSError(PolicyoptError, OSError):
    """A job failed because of its worker's machine, as when a disk is full."""


class Cluster:
    """A client of a Dask scheduler, whose workers have been checked to have this policyopt."""

    def __init__(self, address: str) -> None:
        self._dask = import_extra("distributed", "dask", "a scheduler")
        self._name = without_passwords(address)
        self.workers = 1
        self._check_address(address)
        # Dask would log tracebacks, and the address as it was given.
        names = [name for name in logging.root.manager.loggerDict if name.startswith(("distributed", "tornado"))]
        self._levels = {log: log.level for log in map(logging.getLogger, names)}
        for log in self._levels:
            log.setLevel(logging.CRITICAL + 1)
        # A client that fails to start must still be closed, or it hangs and prints a traceback when Python exits.
        self._client = self._dask.Client.__new__(self._dask.Client)
        try:
            self._client.__init__(address, timeout=CONNECT_SECONDS, set_as_default=False)
            self._check_workers()
        except BaseException as error:
            self.close()
            # A scheduler of another version sends back whatever it raised.
            if isinstance(error, Exception) and not isinstance(error, PolicyoptError):
                raise self._unusable(error) from None
            raise

    def close(self) -> None:
        """Disconnect, and leave the cluster running."""
        with suppress(OSError, CancelledError, AttributeError):  # the last is from a client that never started
            self._client.close(timeout=2)
        for log, level in self._levels.items():
            log.setLevel(level)

    def run(self, jobs: list[Job]) -> Iterator[tuple[int, Any]]:
        """Yield each job's index and result, as it ends. Dask itself runs a job again if its worker dies."""
        waiting = list(reversed(range(len(jobs))))
        running: dict[Any, int] = {}
        done = queue.SimpleQueue[Any]()
        last_seen = time.monotonic()
        try:
            while waiting or running:
                while waiting and len(running) < 2 * self.workers:
                    self._check_scheduler()
                    future = self._client.submit(call, jobs[waiting[-1]].pickled(), __version__, pure=False)
                    running[future] = waiting.pop()
                    future.add_done_callback(done.put)
                try:
                    future = done.get(timeout=0.2)
                except queue.Empty:
                    last_seen = self._check_alive(last_seen)
                else:
                    result = self._result(future)
                    last_seen = time.monotonic()
                    yield running.pop(future), result
                stop_if_interrupted()
        finally:
            for future in running:
                future.release()

    def _check_address(self, address: str) -> None:
        try:
            scheme, location = self._dask.comm.parse_address(address)
            self._dask.comm.registry.get_backend(scheme).get_address_host(location)
        except ValueError:
            raise InputError("a Dask scheduler's address looks like tcp://host:8786", source=self._name) from None

    def _unusable(self, error: Exception) -> InputError:
        """The error for a scheduler that did not let this client start."""
        if isinstance(error, OSError):
            message = "cannot reach a Dask scheduler here; start one with `dask scheduler`, or check the address"
        else:
            message = (
                f"this scheduler answers, but does not work with Dask {self._dask.__version__} here "
                f"({cause_of(error)}); install the same version of `distributed` on every machine"
            )
        return InputError(message, source=self._name)

    def _check_workers(self) -> None:
        try:
            self._client.wait_for_workers(1, timeout=FIRST_WORKER_SECONDS)
        except TimeoutError:
            raise InputError(
                "this scheduler has no workers; start some with `dask worker`", source=self._name
            ) from None
        self._check_releases()

    def _check_releases(self) -> None:
        """Refuse a worker of another release. Its code is asked, since a clone's metadata may be out of date."""
        versions = self._client.run(resolve_name, "policyopt:__version__", on_error="return")
        for worker, version in versions.items():
            if version == __version__:
                continue
            if isinstance(version, str):
                fault = f"has {version}; install the same version there"
            elif isinstance(version, ModuleNotFoundError) and version.name == "policyopt":
                fault = "does not have it; install it there"
            else:
                fault = f"cannot report its version ({cause_of(version)}); its Python and Dask must match those here"
            raise InputError(f"the worker {worker} needs policyopt {__version__}, and {fault}", source=self._name)
        self.workers = max(len(versions), 1)

    def _check_scheduler(self) -> None:
        if self._client.status != "running":
            raise self._lost()

    def _check_alive(self, last_seen: float) -> float:
        """Check that the scheduler has had a worker recently, and return the time at which it last had one."""
        self._check_scheduler()
        if time.monotonic() - last_seen < 2:
            return last_seen
        try:
            if count := len(self._client.nthreads()):
                self.workers = count
                return time.monotonic()
        except (OSError, CancelledError):
            raise self._lost() from None
        if time.monotonic() - last_seen > NO_WORKER_SECONDS:
            message = f"this scheduler has had no workers for {NO_WORKER_SECONDS} s; start some with `dask worker`"
            raise InputError(message, source=self._name)
        return last_seen

    def _result(self, future: Any) -> Any:
        """A finished job's result. The job's own errors are told apart from those of the connection."""
        try:
            if future.status != "error":
                return pickle.loads(future.result())
            error = future.exception()
            if isinstance(error, TypeError):  # as from an early release, on a worker that joined after the check
                self._check_releases()
        except (OSError, CancelledError):
            raise self._lost() from None
        if isinstance(error, self._dask.KilledWorker):
            raise PolicyoptError("a job keeps killing its Dask worker, perhaps for lack of memory")
        if isinstance(error, OSError):
            raise WorkerOSError(f"a job failed on its Dask worker ({cause_of(error)})") from error
        if isinstance(error, ImportError):
            message = f"a worker cannot import what a job needs ({cause_of(error)}); install policyopt there again"
            raise InputError(message, source=self._name) from error
        raise error.with_traceback(future.traceback())

    def _lost(self) -> InputError:
        message = "lost the Dask scheduler; check that it is running, then try again. A study keeps its finished work"
        return InputError(message, source=self._name)
