"""The rows of the table of speed: the commands that users wait for, and solves in a running process."""

import json
import math
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from statistics import median

import numpy as np

import policyopt
from harness.paths import HARD_CASES
from harness.process import Measured, NoResult, cache_in, measure, middle, set_flags, timed
from rivals.attempts import attempt, last_of

SHORT, LONG = 150, 900  # the seconds allowed for one run
BY_DECADE = ("critical_survival", "hospital_share", "critical_share", "lockdown_weight", "years_left")
MORE_BEDS = ("--set", "parameters.beds=13750")


@dataclass(frozen=True)
class Timing:
    """What one row measured."""

    seconds: float | None
    gigabytes: float | None = None
    result: str = ""


def in_process(name: str, repeats: int):
    """What one of the measurements of `in_process.py` finds, in a new process with an empty cache."""
    with tempfile.TemporaryDirectory() as folder:
        usage = timed("timing.in_process", [name, repeats], folder, SHORT * (repeats + 1), cache_in(folder))
        if usage.status != 0:
            raise NoResult(usage, folder)
        return json.loads(Path(folder, "output.txt").read_text())


def in_yearly_bands() -> dict:
    """Settings that cut each of the UK's nine decades of age into ten bands."""
    stated = policyopt.load("uk-exit").parameters
    by_year = np.repeat(list(policyopt.read_column("population_uk_2019").values()), 5) / 5
    return {f"parameters.{name}": np.repeat(stated[name], 10).tolist() for name in BY_DECADE} | {
        "population.bands": list(range(90)),
        "population.sizes": by_year.tolist(),
        "parameters.first_cases": 5.0,
        "controls.activity.min": [0.1 if 20 <= age < 60 else 0.05 for age in range(90)],
    }


class Commands:
    """The rows' measurements. Each is the median of so many runs."""

    def __init__(self, repeats: int, scratch: Path) -> None:
        self._repeats = repeats
        self._scratch = scratch

    def rows(self) -> dict[str, Callable[[], Timing]]:
        cases = "../tests/cases/optimum"
        scenarios = ("uk-exit-uncertain", "--scenarios", "16", "--chance", "0.9")
        return {
            "`solve uk-exit-free`": partial(self._solve, "uk-exit-free"),
            "`solve uk-exit-simple`": partial(self._solve, "uk-exit-simple"),
            f"The same in [windows]({cases}/uk-windows.toml)": partial(self._solve, HARD_CASES / "uk-windows.toml"),
            "`solve uk-exit-16100`": partial(self._solve, "uk-exit-16100"),
            f"[`four-campaigns`]({cases}/four-campaigns.toml)": partial(
                self._solve, HARD_CASES / "four-campaigns.toml"
            ),
            "`solve uk-exit`": partial(self._solve, "uk-exit"),
            "The same, with the cache filled": lambda: self._solve("uk-exit", cache=self._filled),
            "With `--from`, after a 10% change in beds": self._warm_start,
            "In a running process, after a 10% change in a price or in beds": self._warm_start_in_process,
            "In a running process, from cold starts, until as cheap as the script": self._until_as_cheap,
            "A 12-point front of `uk-exit-priced`": self._front,
            f"`solve {' '.join(scenarios)}`": partial(self._solve, *scenarios, limit=LONG),
            "`uk-exit` in 90 bands": lambda: self._solve("uk-exit", *set_flags(in_yearly_bands()), limit=LONG),
        }

    @cached_property
    def script(self):
        """The median run of the expert's script with ten-day levels. Its time is the unit P."""
        run = middle(attempt("script", "uk-exit", 90, SHORT) for _ in range(self._repeats))
        if run.usage.status != 0:
            raise SystemExit(f"The expert's script failed, so there is no unit of time. {run.complaint}")
        return run

    def _solve(self, *arguments: str | Path, cache: Path | None = None, limit: float = SHORT) -> Timing:
        run = self._median("solve", *arguments, cache=cache, limit=limit)
        objective = run.summary.get("objective") or 0
        cells = [f"{objective / 1e9:.3f}"] if objective > 1e9 else []  # the other problems are not in pounds
        if run.summary["status"] != "optimal":
            cells.append(f"`{run.summary['status']}`")
        return Timing(run.seconds, run.gigabytes, ", ".join(cells))

    def _warm_start(self) -> Timing:
        return self._solve("uk-exit", "--from", self._filled / "result", *MORE_BEDS, cache=self._filled)

    def _warm_start_in_process(self) -> Timing:
        """The slower of the two changes."""
        medians = [sorted(runs)[len(runs) // 2] for runs in in_process("again", self._repeats).values()]
        others = {f"`{status}`" for _, status in medians if status != "optimal"}
        return Timing(max(seconds for seconds, _ in medians), result=", ".join(sorted(others)))

    def _until_as_cheap(self) -> Timing:
        goal = last_of("uk-exit", self.script).objective
        runs = in_process("cold_starts", self._repeats)
        seconds = median(next((seconds for seconds, cost in run if cost <= goal), math.inf) for run in runs)
        return Timing(seconds) if math.isfinite(seconds) else Timing(None, result="never reached")

    def _front(self) -> Timing:
        run = self._median(
            "tradeoff", "uk-exit-priced", "mortality", "lockdown + distancing", "--points", "12", limit=LONG
        )
        return Timing(run.seconds, run.gigabytes, f"{run.summary['points']} points, `{run.summary['status']}`")

    @cached_property
    def _filled(self) -> Path:
        """A folder with the cache that `solve uk-exit` leaves, and its result."""
        folder = self._scratch / "filled"
        measure("solve", "uk-exit", limit=SHORT, environment=cache_in(str(folder)), out=folder / "result")
        return folder

    def _median(self, *arguments: str | Path, cache: Path | None = None, limit: float = SHORT) -> Measured:
        """The median run of a command. Each run has an empty cache, unless it is given one."""
        runs = []
        for _ in range(self._repeats):
            environment = cache_in(str(cache or tempfile.mkdtemp(dir=self._scratch)))
            runs.append(measure(*arguments, limit=limit, environment=environment))
        return middle(runs)
