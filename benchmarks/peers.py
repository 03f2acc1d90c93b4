"""policyopt beside its peers, on the same problems. Usage: peers.py [PROBLEM]... It needs the extra `bench`.

Each run is a process of its own that solves, re-simulates and draws nothing. A peer gets ever finer meshes, and is
timed only on the coarsest that is accurate, so the search for that mesh costs it nothing.
"""

import json
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from known_answers import KNOWN
from process import header, row, timed

import policyopt

RUN = Path(__file__).resolve().parent / "rivals" / "run.py"
PEERS = {"casadi": "Textbook CasADi", "rockit": "rockit", "pyomo": "Pyomo.DAE", "random": "Random search"}
STEPS, SECONDS = (51, 102, 201, 402, 801, 1602, 3201), 15
UK_STEPS, UK_GOAL, UK_PATIENCE = 180, 18.15, 30  # the last is in times policyopt's own time


@dataclass(frozen=True)
class Attempt:
    seconds: float
    gigabytes: float
    objective: float | None
    excess: float
    late: bool

    def error(self, name: str) -> float:
        return max(self.objective - UK_GOAL, 0) if name == "uk-exit" else abs(self.objective - KNOWN[name])

    def accurate(self, name: str) -> bool:
        tolerance = 2e-6 if "peak" in name else 1e-4
        return self.objective is not None and self.error(name) <= tolerance and self.excess <= 1e-3


def uk_inputs() -> str:
    """The numbers that policyopt prepares from the published tables, so that the peers need not."""
    problem = policyopt.load("uk-exit")
    people, stated = problem._definition.population, problem.parameters
    housed = [size * stated[f"households_of_{size}"] for size in range(1, 7)]
    outside, home = people.contacts["outside"] / (60 / 112) ** 2, people.contacts["home"] / (52 / 112) ** 2
    tables = {"people": people.sizes / 1e6, "outside": outside, "home": home}
    return json.dumps(stated | {"housed": housed} | {name: table.tolist() for name, table in tables.items()})


def attempt(tool: str, name: str, steps: int, limit: float, inputs: str) -> Attempt:
    """The solver is asked to stop at the limit and hand over its last policy. Some time later it is killed."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "uk.json").write_text(inputs)
        command = [sys.executable, str(RUN), tool, name, str(steps), str(limit)]
        seconds, gigabytes, status = timed(command, folder, 1.1 * limit + 3)
        last = Path(folder, "output.txt").read_text().split()[-2:]
    objective, excess = map(float, last) if status == 0 else (None, 0.0)
    return Attempt(seconds, gigabytes, objective, excess, late=seconds > limit)


def best_of(tool: str, name: str, inputs: str, limit: float) -> Attempt:
    """The first that is accurate, or else the last, with the nearest answer of them all."""
    tried = []
    for steps in [UK_STEPS] if name == "uk-exit" else STEPS[2:3] if tool in ("policyopt", "random") else STEPS:
        tried.append(last := attempt(tool, name, steps, limit, inputs))
        if last.accurate(name):
            again = [
                attempt(tool, name, steps, limit, inputs) for _ in range(2 * (last.seconds < 10 or tool == "policyopt"))
            ]
            return sorted([last, *again], key=lambda one: one.seconds)[len(again) // 2]
        if last.late:
            break
    ended = [one for one in tried if one.objective is not None]
    nearest = min(ended, key=lambda one: (one.excess > 1e-3, one.error(name)), default=last)
    return replace(last, objective=nearest.objective, excess=nearest.excess)


def report(name: str, label: str, found: Attempt) -> None:
    verdict = "time-out" if found.late else "failed" if found.objective is None else "not accurate"
    verdict = "accurate" if found.accurate(name) else verdict
    verdict += f"; {found.excess:.1%} over its limit" * (found.excess > 1e-3)
    error = ""
    if found.objective is not None:
        error = f"£{found.objective:.2f} bn" if name == "uk-exit" else f"{found.error(name):.0e}"
    row(f"`{name}`", label, f"{found.seconds:.1f}", f"{found.gigabytes:.2f}", error, verdict)


def main() -> None:
    inputs = uk_inputs()
    header("Problem", "Tool", "Seconds", "GB", "Error, or cost", "Verdict")
    for name in sys.argv[1:] or [*(name for name, known in KNOWN.items() if known), "uk-exit"]:
        report(name, "**policyopt**", ours := best_of("policyopt", name, inputs, 600))
        limit = UK_PATIENCE * ours.seconds if name == "uk-exit" else SECONDS
        # Each peer uses one core, so the long runs go two at a time.
        with ThreadPoolExecutor(2 if name == "uk-exit" else 1) as pool:
            found = pool.map(partial(best_of, name=name, inputs=inputs, limit=limit), PEERS)
            for label, one in zip(PEERS.values(), found, strict=True):
                report(name, label, one)


if __name__ == "__main__":
    main()
