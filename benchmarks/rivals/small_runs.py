"""The tools' runs on the small problems whose optima are known.

Each run is a process of its own that solves, re-simulates and draws nothing. A peer gets finer and finer meshes, and is
timed only on the coarsest that is accurate, so the search for that mesh costs it nothing.
"""

from dataclasses import dataclass

from harness.process import middle
from rivals.attempts import Attempt, Priced, attempt, last_of
from rivals.known import KNOWN

PEERS = ("fatrop", "slsqp", "collocation", "rockit-fatrop", "rockit-ipopt", "pyomo", "random")
MESHES = (51, 102, 201, 402, 801, 1602, 3201)  # in steps
ONE_MESH = (201,)  # for tools that choose their own, or that gain nothing from a finer one
TOLERANCE = 1e-4
PEER_SECONDS = 15  # on each mesh
OUR_SECONDS = 150


@dataclass(frozen=True)
class Outcome:
    """How near a tool came to a known answer."""

    name: str
    run: Attempt
    answer: Priced | None

    @property
    def seconds(self) -> float:
        return self.run.seconds

    @property
    def error(self) -> float:
        return abs(self.answer.objective - KNOWN[self.name]) if self.answer else float("inf")

    @property
    def accurate(self) -> bool:
        return self.error <= TOLERANCE and self.answer.met


def best_of(tool: str, name: str, limit: float, repeats: int) -> Outcome:
    """The median run on the coarsest mesh that is accurate, or else the run that came nearest."""
    tried = []
    for steps in ONE_MESH if tool in ("policyopt", "random") else MESHES:
        run = attempt(tool, name, steps, limit)
        last = Outcome(name, run, last_of(name, run))
        if last.accurate:
            others = [attempt(tool, name, steps, limit) for _ in range(repeats - 1)]
            return Outcome(name, middle([run, *others]), last.answer)
        tried.append(last)
        if run.seconds > limit:
            break
    return min(tried, key=lambda one: (not (one.answer and one.answer.met), one.error))


def quickest_peer(name: str, repeats: int) -> tuple[str, Outcome] | None:
    """The peer that is accurate soonest. Each is given only as long as the quickest before it took."""
    quickest = None
    limit = PEER_SECONDS
    for tool in PEERS:
        found = best_of(tool, name, limit, repeats)
        if found.accurate and found.seconds < limit:
            quickest = tool, found
            limit = found.seconds
    return quickest
