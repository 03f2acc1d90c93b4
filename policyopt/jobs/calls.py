"""A job as it travels to a worker, and what happens to it there."""

import pickle
import threading
import uuid
from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache, cached_property
from importlib import import_module
from typing import Any

Job = tuple[Callable[..., Any], tuple[Any, ...]]
MOST_KEPT = 2


@dataclass(frozen=True)
class Place:
    workers: int | None = None
    cluster: Any = None


PLACE: ContextVar[Place] = ContextVar("place", default=Place())  # noqa: B039 (it is frozen)
_kept: dict[str, Any] = {}
_one_at_a_time = threading.Lock()  # CasADi's symbols are not safe between threads


class Shared:
    """An argument of many jobs. It is pickled once, and each worker unpickles it once and then keeps it."""

    def __init__(self, value: Any) -> None:
        self.value, self._key = value, uuid.uuid4().hex

    @cached_property
    def _data(self) -> bytes:
        return pickle.dumps(self.value)

    def __reduce__(self) -> tuple[Any, ...]:
        return _restore, (self._key, self._data)


def _restore(key: str, data: bytes) -> Any:
    if key not in _kept:
        _kept[key] = pickle.loads(data)
        if len(_kept) > MOST_KEPT:
            del _kept[next(iter(_kept))]
    return _kept[key]


def one_thread() -> AbstractContextManager[Any]:
    """The matrices here are small, so threads in the linear algebra only get in the way, and change its rounding."""
    limits: AbstractContextManager[Any] = _threads().limit(limits=1)
    return limits


@cache
def _threads() -> Any:
    import_module("scipy.linalg")  # only libraries that are already loaded can be limited
    return import_module("threadpoolctl").ThreadpoolController()


def call(job: bytes) -> bytes:
    """Run a pickled job. Any jobs of its own stay in this process."""
    with _one_at_a_time, one_thread():
        token = PLACE.set(Place(workers=1))
        try:
            function, arguments = pickle.loads(job)
            return pickle.dumps(function(*arguments))
        finally:
            PLACE.reset(token)
