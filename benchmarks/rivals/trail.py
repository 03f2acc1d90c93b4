"""The policies that a peer passes through, written as it goes, so that a peer that is killed still leaves them."""

import pickle
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

FILE = "trail.pickle"
SECONDS_APART = 0.1


@dataclass(frozen=True)
class Mark:
    """A policy, and the moment at which the peer had it."""

    moment: float  # by time.time(), which every process shares
    u: np.ndarray
    v: np.ndarray


class Trail:
    """A peer's record of its policies, and its time limit."""

    def __init__(self, seconds: float) -> None:
        self._deadline = time.monotonic() + seconds
        self._written = 0.0

    def seconds_left(self) -> float:
        return max(self._deadline - time.monotonic(), 0.0)

    def due(self) -> bool:
        """Whether it is time for another policy. Writing them all would slow a quick peer."""
        return time.time() - self._written > SECONDS_APART

    def write(self, u, v=()) -> None:
        self._written = time.time()
        with Path(FILE).open("ab") as file:
            pickle.dump(Mark(self._written, np.array(u), np.ravel(v)), file)


def read_trail(folder: str) -> list[Mark]:
    """The marks that a peer left in its folder."""
    marks = []
    with suppress(FileNotFoundError, EOFError, pickle.UnpicklingError), Path(folder, FILE).open("rb") as file:
        while True:
            marks.append(pickle.load(file))
    return marks
