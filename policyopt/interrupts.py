"""Turn Ctrl-C into a request to stop, which long work honours at points where it can keep what it has.

Left alone, the signal could land inside IPOPT or CasADi, which swallow it or report it as some other error.
"""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

_requested = threading.Event()


@contextmanager
def deferred_interrupts(then_raise: bool = False) -> Iterator[None]:
    """Defer Ctrl-C: within this block the first only sets a flag, and a second interrupts at once.

    With `then_raise`, a Ctrl-C takes its usual effect when the block ends. Otherwise the block has dealt with it.
    """
    ours = threading.current_thread() is threading.main_thread()
    if not ours or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, _note)
    try:
        yield
        if then_raise:
            stop_if_interrupted()
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        _requested.clear()


def interrupt_handled() -> None:
    """Let the work that wraps up after a Ctrl-C run to its end."""
    _requested.clear()


def interrupt_requested() -> bool:
    """Whether a deferred Ctrl-C is waiting."""
    return _requested.is_set()


def stop_if_interrupted() -> None:
    """Raise `KeyboardInterrupt` if a deferred Ctrl-C is waiting."""
    if _requested.is_set():
        raise KeyboardInterrupt


def _note(number: int, frame: FrameType | None) -> None:
    stop_if_interrupted()
    _requested.set()
