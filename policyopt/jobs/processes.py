"""Helpers for workers and forks: counting cores, ending with the parent process, and reporting a crash."""

import ctypes
import logging
import os
import signal
import sys
import threading
import time

_PR_SET_PDEATHSIG = 1


def available_cores() -> int:
    """The cores that this process may use, allowing for a container's limits."""
    from loky import cpu_count

    return int(cpu_count())


def report_crash(cause: str) -> None:
    """Warn that a worker or a fork has crashed. Unless the user's program handles logs, this goes to standard error."""
    logging.getLogger("policyopt").warning(
        "warning: a child process crashed (%s). Any of its work that is still needed is done again.", cause
    )


def end_with(parent: int, watching: bool = True) -> None:
    """Have this process end when its parent does, even if that is killed and can tell nobody."""
    if sys.platform == "linux":  # the kernel does it at once, even while compiled code holds Python's lock
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
    if watching and os.name == "posix":  # this also covers a parent that has gone already
        threading.Thread(target=_watch, args=(parent,), daemon=True).start()


def _watch(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)
