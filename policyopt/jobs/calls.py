"""Jobs, their pickling, and how a worker runs them."""

import pickle
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path
from typing import Any, Protocol

from policyopt.errors import InputError
from policyopt.version import __version__

MAX_CACHED = 2  # `Shared` arguments, in each worker
OPTION_FILE = "ipopt.opt"


@dataclass(frozen=True)
class Job:
    """A function and its arguments."""

    function: Callable[..., Any]
    arguments: tuple[object, ...]

    def pickled(self) -> bytes:
        """The job and this process's `ipopt.opt`, pickled, so that a worker in any folder runs it the same way."""
        try:
            options = option_file()
        except InputError:  # a job that uses IPOPT is sent only once the file has been checked
            options = b""
        return pickle.dumps((self, options))


class Executor(Protocol):
    """Workers that run jobs: a local pool, or a cluster."""

    workers: int

    def run(self, jobs: list[Job]) -> Iterator[tuple[int, Any]]:
        """Yield each job's index and result, as it ends."""

    def close(self) -> None:
        """Release the workers."""


@dataclass(frozen=True)
class Place:
    """Where jobs run. Inside a job, it also has the `ipopt.opt` of the process that sent it."""

    workers: int | None = None
    cluster: Executor | None = None
    option_file: bytes | None = None


PLACE: ContextVar[Place] = ContextVar("place", default=Place())  # noqa: B039 (it is frozen)
_cached: dict[str, object] = {}
_one_at_a_time = threading.Lock()  # CasADi's symbols are not safe between threads


@contextmanager
def using(place: Place) -> Iterator[None]:
    """Run jobs in this place, within a `with` block."""
    token = PLACE.set(place)
    try:
        yield
    finally:
        PLACE.reset(token)


class Shared:
    """An argument of many jobs. It is pickled once, and each worker unpickles it once and then keeps it."""

    def __init__(self, value: object) -> None:
        self.value = value
        self._key = uuid.uuid4().hex

    @cached_property
    def _data(self) -> bytes:
        return pickle.dumps(self.value)

    def __reduce__(self) -> tuple[object, ...]:
        return _restore, (self._key, self._data)


def _restore(key: str, data: bytes) -> object:
    if key not in _cached:
        _cached[key] = pickle.loads(data)
        if len(_cached) > MAX_CACHED:
            del _cached[next(iter(_cached))]
    return _cached[key]


def option_file() -> bytes:
    """The contents of `ipopt.opt` in the folder where the command was given. Empty if there is none."""
    sent = PLACE.get().option_file
    if sent is not None:
        return sent
    try:
        return Path(OPTION_FILE).read_bytes() if Path(OPTION_FILE).is_file() else b""
    except OSError as error:
        raise InputError(f"cannot read this file: {error.strerror}", source=OPTION_FILE) from None


def one_thread() -> AbstractContextManager[object]:
    """Limit the linear algebra to one thread. Its matrices are small, so more only slow it and change its rounding."""
    limits: AbstractContextManager[object] = _threads().limit(limits=1)
    return limits


@cache
def _threads() -> Any:
    import_module("scipy.linalg")  # only libraries that are already loaded can be limited
    return import_module("threadpoolctl").ThreadpoolController()


def call(pickled: bytes, release: str) -> bytes:
    """Run a job that a `release` of policyopt pickled, and pickle its result. Its own jobs stay in this process."""
    if release != __version__:
        raise InputError(f"a worker needs policyopt {release}, and has {__version__}; install the same version there")
    with _one_at_a_time, one_thread(), using(Place(workers=1)):
        job, options = pickle.loads(pickled)
        PLACE.set(Place(workers=1, option_file=options))
        return pickle.dumps(job.function(*job.arguments))
