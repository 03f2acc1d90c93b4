"""Run a tool on a problem as a whole process, and price its policies with policyopt's simulator."""

import json
import re
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

import policyopt
from harness.process import NO_CACHE, Usage, timed
from rivals.cases import CASES, Case, UkExit
from rivals.trail import Mark, read_trail
from rivals.uk_inputs import uk_inputs

TOOLS = {
    "policyopt": "policyopt",
    "script": "The expert's script",
    "slsqp": "CasADi, single shooting, SLSQP",
    "fatrop": "CasADi, multiple shooting, FATROP",
    "rockit-fatrop": "rockit, multiple shooting, FATROP",
    "rockit-ipopt": "rockit, multiple shooting, IPOPT",
    "collocation": "CasADi, collocation, IPOPT",
    "pyomo": "Pyomo.DAE, collocation, POUNCE",
    "random": "Random search",
}
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}  # more only slow the peers' small matrices
# A peer is asked to stop at its limit, and is killed at this multiple of the limit plus these seconds.
GRACE_FACTOR = 1.1
GRACE_SECONDS = 3


@dataclass(frozen=True)
class Priced:
    """The cost of the policy that a tool had so many seconds after it began."""

    seconds: float
    objective: float
    met: bool  # whether it meets the constraints, by the tolerance that policyopt's own answers must meet


@dataclass(frozen=True)
class Attempt:
    """One run of one tool. A peer leaves `marks` to be priced. policyopt `reported` its own costs."""

    usage: Usage
    marks: list[Mark]
    reported: list[Priced]
    complaint: str  # the last line of its errors, if it failed
    importing: float  # seconds

    @property
    def seconds(self) -> float:
        return self.usage.seconds


def case_of(name: str) -> Case:
    return UkExit(uk_inputs()) if name == "uk-exit" else CASES[name]()


def attempt(tool: str, name: str, steps: int, limit: float) -> Attempt:
    """Run a tool once, on policies that are constant in each of so many steps."""
    with tempfile.TemporaryDirectory() as folder:
        if name == "uk-exit":
            Path(folder, "uk.json").write_text(uk_inputs())
        environment = (NO_CACHE if tool == "policyopt" else ONE_THREAD) | {"PYTHONPROFILEIMPORTTIME": "1"}
        usage = timed(
            "rivals.run_tool", [tool, name, steps, limit], folder, GRACE_FACTOR * limit + GRACE_SECONDS, environment
        )
        errors = Path(folder, "errors.txt").read_text()
        importing = sum(map(int, re.findall(r"^import time: +(\d+)", errors, re.MULTILINE))) / 1e6
        complaint = "".join(errors.splitlines()[-1:]) if usage.status else ""
        found = Attempt(usage, read_trail(folder), [], complaint, importing)
        if tool != "policyopt" or usage.status != 0:
            return found
        own = json.loads(Path(folder, "policyopt.json").read_text())
    on_the_way = [Priced(moment - usage.began, cost, True) for moment, cost in own["costs"]]
    return replace(found, reported=[*on_the_way, Priced(usage.seconds, own["objective"], own["met"])])


def priced(name: str, run: Attempt, mark: Mark) -> Priced:
    """What policyopt's simulator makes of a peer's policy."""
    case = case_of(name)
    edges, levels = case.schedule(np.clip(mark.u, *case.u_bounds.T), np.clip(mark.v, *case.v_bounds.T))
    problem = policyopt.load(name)
    table = pd.DataFrame(np.repeat(levels, 2, axis=0), columns=problem._definition.controls.columns)
    table.insert(0, "time", np.repeat(edges, 2)[1:-1])
    result = policyopt.simulate(problem, table, progress=False)
    met = all(constraint["met"] for constraint in result.constraints.values())
    return Priced(mark.moment - run.usage.began, result.objective, met)


def last_of(name: str, run: Attempt) -> Priced | None:
    """The policy that a tool ended with, if it had any."""
    if run.reported:
        return run.reported[-1]
    return priced(name, run, run.marks[-1]) if run.marks else None
