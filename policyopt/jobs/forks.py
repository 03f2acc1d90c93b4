"""Brief work on a spare core, in a fork of this process.

A fork has every import and symbol already, so it suits work that is over before a worker could have started. It is
made only by the command line, on Linux. Another program may have native threads, which Python cannot see and which
would crash the fork. No answer depends on whether one is made.
"""

import os
import pickle
import select
import signal
import sys
import tempfile
import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import IO, Generic, NoReturn, TypeVar

from policyopt.errors import PolicyoptError, cause_of
from policyopt.interrupts import stop_if_interrupted
from policyopt.jobs.calls import PLACE, Place, using
from policyopt.jobs.processes import available_cores, end_with, report_crash

T = TypeVar("T")
MAX_QUEUED_CALLS = 1_000  # the smallest pipe has room for all their numbers
_DONE, _STOPPED, _CRASHED = 0, 10, 11  # a fork's exit statuses. _STOPPED is for Ctrl-C, or a PolicyoptError
_allowed = False


def allow_forks() -> None:
    """Let this process fork from now on. Only a caller that owns the whole process can know that this is safe."""
    global _allowed
    if sys.platform == "linux":
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # if it was inherited as ignored, exit statuses would be lost
        _allowed = True


def may_fork() -> bool:
    """Whether a fork is safe, and has a core to run on."""
    place = PLACE.get()
    if not _allowed or threading.active_count() > 1 or place.cluster is not None:
        return False
    return (place.workers or available_cores()) > 1


class Aside(Generic[T]):
    """A call that runs in the background, in a fork, while this process goes on.

    If no fork can be made, or it fails, `result` makes the call here. A crash is reported even if no result is wanted.
    """

    def __init__(self, call: Callable[[], T], worthwhile: bool = True) -> None:
        self._call = call
        self._results: list[T] = []
        self._fork: _Fork | None = None
        if worthwhile and may_fork():
            with suppress(OSError):  # there is no room for another process
                self._fork = _Fork(call)

    def __enter__(self) -> "Aside[T]":
        return self

    def __exit__(self, *_: object) -> None:
        if self._fork is not None:
            self._fork.end()

    def result(self, interruptible: bool = True) -> T:
        """What the call returned. Unless it is `interruptible`, a deferred Ctrl-C does not end the wait."""
        if not self._results:
            sent = b"" if self._fork is None else self._fork.received(interruptible)
            self._results.append(pickle.loads(sent) if sent else self._call())
        return self._results[0]


def shared_out(calls: Sequence[Callable[[], T]], most: int, interruptible: bool = True) -> Iterator[tuple[int, T]]:
    """Run the calls from a queue in up to `most` processes, including this one. Yield each one's index and result."""
    done: set[int] = set()
    if most > 1 and 1 < len(calls) <= MAX_QUEUED_CALLS and may_fork():
        count = min(most, len(calls), PLACE.get().workers or available_cores())
        with ExitStack() as stack:
            queue, filling = os.pipe()
            stack.callback(os.close, queue)
            os.write(filling, b"".join(place.to_bytes(2) for place in range(len(calls))))
            os.close(filling)

            def taken() -> Iterator[tuple[int, T]]:
                while number := os.read(queue, 2):
                    yield int.from_bytes(number), _on_one_core(calls[int.from_bytes(number)])

            forks = [stack.enter_context(Aside(lambda: list(taken()))) for _ in range(count - 1)]
            for place, result in taken():
                done.add(place)
                yield place, result
            for place, result in (pair for fork in forks for pair in fork.result(interruptible)):
                done.add(place)
                yield place, result
    for place, call in enumerate(calls):  # all of them if there were no forks, or those of a fork that failed
        if place not in done:
            yield place, call()


def _on_one_core(call: Callable[[], T]) -> T:
    """A call's result, with no forks or threads of its own, since the other cores are taken."""
    with using(replace(PLACE.get(), workers=1)):
        return call()


class _Fork:
    """A copy of this process that makes one call, pickles the result to a file with no name, and ends."""

    def __init__(self, call: Callable[[], object]) -> None:
        self._parent = os.getpid()
        with ExitStack() as stack:
            file = stack.enter_context(tempfile.TemporaryFile())
            self._ended, write_end = os.pipe()  # nothing is written to it: it closes however the fork ends
            stack.callback(os.close, self._ended)
            try:
                child = os.fork()
                if child == 0:
                    self._work(call, file)
            finally:
                os.close(write_end)
            self.end = weakref.finalize(self, _reap, self._parent, child, self._ended, file, stack.pop_all())

    def _work(self, call: Callable[[], object], file: IO[bytes]) -> NoReturn:
        status = _CRASHED
        try:
            end_with(self._parent, watching=False)
            signal.signal(signal.SIGINT, signal.SIG_IGN)
            os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # the progress line is the parent's
            PLACE.set(Place(workers=1, option_file=PLACE.get().option_file))
            file.write(pickle.dumps(call()))
            file.flush()
            status = _DONE
        except (PolicyoptError, KeyboardInterrupt):
            status = _STOPPED
        except Exception as error:
            os.ftruncate(file.fileno(), 0)
            os.pwrite(file.fileno(), cause_of(error).encode(), 0)
        finally:
            os._exit(status)

    def received(self, interruptible: bool) -> bytes:
        """The pickled result. Nothing if the call failed, or if this process is itself a later fork."""
        if os.getpid() != self._parent or not self.end.alive:
            return b""
        while not _is_closed(self._ended, milliseconds=50):
            if interruptible:
                stop_if_interrupted()
        return self.end() or b""


def _is_closed(pipe: int, milliseconds: int) -> bool:
    waiting = select.poll()
    waiting.register(pipe)
    return bool(waiting.poll(milliseconds))


def _reap(parent: int, child: int, ended: int, file: IO[bytes], held: ExitStack) -> bytes:
    """End a fork, and return its pickled result if it has one. If it crashed, report that."""
    if os.getpid() != parent:
        return b""
    with held:
        if not _is_closed(ended, milliseconds=0):
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
            return b""
        status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        file.seek(0)
        if status == _DONE:
            return file.read()
        if status < 0:
            report_crash(f"signal {-status}: {signal.strsignal(-status)}")
        elif status != _STOPPED:
            cause = file.read().decode(errors="replace") if status == _CRASHED else ""
            report_crash(cause or f"exit status {status}")
        return b""
