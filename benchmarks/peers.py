"""policyopt beside its peers, on the small problems with known answers. Needs the extra `bench`.

Each run is a process of its own that solves, re-simulates and draws nothing. A peer gets ever finer meshes, and is
timed only on the coarsest that is accurate, so the search for that mesh costs it nothing.
"""

import argparse
from dataclasses import dataclass

from attempts import TOOLS, Attempt, Priced, attempt, last_of
from known_answers import KNOWN
from process import header, middle, row

PROBLEMS = [name for name, known in KNOWN.items() if known]
PEERS = ("fatrop", "slsqp", "collocation", "rockit-fatrop", "rockit-ipopt", "pyomo", "random")
MESHES = (51, 102, 201, 402, 801, 1602, 3201)  # in steps
ONE_MESH = (201,)  # for tools that choose their own, or that gain nothing from a finer one
TOLERANCE = 1e-4
SECONDS = 15
OUR_SECONDS = 120


@dataclass(frozen=True)
class Outcome:
    """How near a tool came to a known answer."""

    name: str
    steps: int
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
        last = Outcome(name, steps, run, last_of(name, run))
        if last.accurate:
            others = [attempt(tool, name, steps, limit) for _ in range(repeats - 1)]
            return Outcome(name, steps, middle([run, *others]), last.answer)
        tried.append(last)
        if run.seconds > limit:
            break
    return min(tried, key=lambda one: (not (one.answer and one.answer.met), one.error))


def quickest_peer(name: str, repeats: int) -> tuple[str, Outcome] | None:
    """The peer that is accurate soonest. Each is given only as long as the quickest before it took."""
    quickest = None
    limit = SECONDS
    for tool in PEERS:
        found = best_of(tool, name, limit, repeats)
        if found.accurate and found.seconds < limit:
            quickest = tool, found
            limit = found.seconds
    return quickest


def verdict(found: Outcome) -> str:
    if found.answer is None:
        return f"failed: {found.run.complaint}" if found.run.complaint else "no policy in time"
    if not found.answer.met:
        return "breaks its limit"
    return "accurate" if found.accurate else "not accurate"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=PROBLEMS)
    parser.add_argument("--tools", nargs="+", choices=["policyopt", *PEERS], default=["policyopt", *PEERS])
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--limit", type=float, default=SECONDS, help="seconds for a peer, on each mesh")
    asked = parser.parse_args()
    header("Problem", "Tool", "Steps", "Seconds", "CPU seconds", "GB", "Error", "Verdict")
    for name in asked.problems:
        for tool in asked.tools:
            ours = tool == "policyopt"
            found = best_of(tool, name, OUR_SECONDS if ours else asked.limit, asked.repeats)
            usage = found.run.usage
            took = f"{usage.seconds:.1f}", f"{usage.cpu_seconds:.1f}", f"{usage.gigabytes:.2f}"
            error = f"{found.error:.0e}" if found.answer else ""
            row(f"`{name}`", TOOLS[tool], "" if ours else found.steps, *took, error, verdict(found))


if __name__ == "__main__":
    main()
