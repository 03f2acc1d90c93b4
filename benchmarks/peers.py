"""policyopt beside its peers, on the problems with known answers. Usage: peers.py [PROBLEM]... Needs the extra `bench`.

Each run is a process of its own that solves, re-simulates and draws nothing. A peer gets ever finer meshes, and is
timed only on the coarsest that is accurate, so the search for that mesh costs it nothing.

`uk-exit` is left out. These peers make every state a variable, where single shooting suits that problem far better, so
their failing on it would say nothing about the tools.
"""

import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

from known_answers import KNOWN
from process import header, row, timed

RUN = Path(__file__).resolve().parent / "rivals" / "run.py"
PEERS = {"casadi": "Textbook CasADi", "rockit": "rockit", "pyomo": "Pyomo.DAE", "random": "Random search"}
MESHES = (51, 102, 201, 402, 801, 1602, 3201)  # in steps
ONE_MESH = (201,)  # for tools that choose their own, or that gain nothing from a finer one
SECONDS = 15
MOST_EXCESS = 1e-3


@dataclass(frozen=True)
class Attempt:
    """One run of one tool. `excess` is the share by which its policy breaks a limit."""

    seconds: float
    gigabytes: float
    objective: float | None
    excess: float
    late: bool

    def error(self, name: str) -> float:
        """The distance from the known answer."""
        return abs(self.objective - KNOWN[name])

    def accurate(self, name: str) -> bool:
        """Whether it has the known answer, within the limits."""
        tolerance = 2e-6 if "peak" in name else 1e-4
        return self.objective is not None and self.error(name) <= tolerance and self.excess <= MOST_EXCESS


def attempt(tool: str, name: str, steps: int, limit: float) -> Attempt:
    """Run a tool once. It is asked to stop at the limit and hand over its last policy, and is killed a little later."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, str(RUN), tool, name, str(steps), str(limit)]
        seconds, gigabytes, status = timed(command, folder, 1.1 * limit + 3)
        last = Path(folder, "output.txt").read_text().split()[-2:]
    objective, excess = map(float, last) if status == 0 else (None, 0.0)
    return Attempt(seconds, gigabytes, objective, excess, late=seconds > limit)


def best_of(tool: str, name: str, limit: float) -> Attempt:
    """The first attempt that is accurate, or else the last, with the nearest answer of them all."""
    tried = []
    for steps in ONE_MESH if tool in ("policyopt", "random") else MESHES:
        last = attempt(tool, name, steps, limit)
        tried.append(last)
        if last.accurate(name):
            if last.seconds >= 10 and tool != "policyopt":
                return last
            three = [last, attempt(tool, name, steps, limit), attempt(tool, name, steps, limit)]
            return sorted(three, key=lambda one: one.seconds)[1]
        if last.late:
            break
    ended = [one for one in tried if one.objective is not None]
    nearest = min(ended, key=lambda one: (one.excess > MOST_EXCESS, one.error(name)), default=last)
    return replace(last, objective=nearest.objective, excess=nearest.excess)


def report(name: str, label: str, found: Attempt) -> None:
    """Print a row of the table."""
    if found.accurate(name):
        verdict = "accurate"
    elif found.late:
        verdict = "time-out"
    else:
        verdict = "failed" if found.objective is None else "not accurate"
    if found.excess > MOST_EXCESS:
        verdict += f"; {found.excess:.1%} over its limit"
    error = "" if found.objective is None else f"{found.error(name):.0e}"
    row(f"`{name}`", label, f"{found.seconds:.1f}", f"{found.gigabytes:.2f}", error, verdict)


def main() -> None:
    problems = [name for name, known in KNOWN.items() if known]
    if set(sys.argv[1:]) - set(problems):
        sys.exit(f"choose from {', '.join(problems)}")
    header("Problem", "Tool", "Seconds", "GB", "Error", "Verdict")
    for name in sys.argv[1:] or problems:
        report(name, "**policyopt**", best_of("policyopt", name, 600))
        for tool, label in PEERS.items():
            report(name, label, best_of(tool, name, SECONDS))


if __name__ == "__main__":
    main()
