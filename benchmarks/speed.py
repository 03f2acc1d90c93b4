"""The times that users wait, as ratios to P: the time of a CasADi expert's script on `uk-exit`, with ten-day levels.

It prints a Markdown table, each row as soon as it is measured. Needs gcc and the extra `bench`.
"""

import argparse
import json
import math
import sys
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from statistics import median

import peers
from attempts import TOOLS, attempt, last_of
from best_basins import CASES, objective_of
from process import Measured, NoResult, cache_in, header, measure, middle, row, timed
from scaling import in_bands

IN_PROCESS = Path(__file__).resolve().parent / "in_process.py"
SHORT, LONG = 150, 900  # the seconds allowed for one run
PLAINER_SCRIPT = 17.4e9  # the cost for which the target of 0.1 P was set; the script here does better


@dataclass(frozen=True)
class Figure:
    """What a row says. One that is not a time has a note alone."""

    note: str
    seconds: float | None = None
    gigabytes: float | None = None
    of: str = ""  # which part of the row it is, where there are several


class Bench:
    """The rows' measures. Each yields its figures."""

    def __init__(self, repeats: int, limit: float | None, scratch: Path) -> None:
        self.repeats = repeats
        self.limit = limit
        self.scratch = scratch
        runs = [attempt("script", "uk-exit", 90, SHORT) for _ in range(repeats)]
        self.script = middle(runs)
        if self.script.usage.status != 0:
            sys.exit(f"The script gave no P. {self.script.complaint}")
        self.script_answer = last_of("uk-exit", self.script)

    def unit(self) -> Iterator[Figure]:
        note = f"£{self.script_answer.objective / 1e9:.3f} bn{'' if self.script_answer.met else ', which overflows'}"
        yield Figure(note, self.script.seconds, self.script.usage.gigabytes)

    def free(self) -> Iterator[Figure]:
        yield _solved(self._median("solve", "uk-exit-free"))

    def cold(self) -> Iterator[Figure]:
        yield _solved(self._median("solve", "uk-exit"))

    def simple(self) -> Iterator[Figure]:
        yield _solved(self._median("solve", "uk-exit-simple"))

    def windows(self) -> Iterator[Figure]:
        yield _solved(self._median("solve", str(CASES / "uk-windows.toml")))

    def tight(self) -> Iterator[Figure]:
        yield _solved(self._median("solve", "uk-exit-16100"))

    def campaigns(self) -> Iterator[Figure]:
        yield _solved(self._median("solve", str(CASES / "four-campaigns.toml")))

    def cached(self) -> Iterator[Figure]:
        yield _solved(self._median("solve", "uk-exit", cache=self._filled))

    def restart(self) -> Iterator[Figure]:
        earlier = ("--from", str(self._filled / "result"))
        yield _solved(self._median("solve", "uk-exit", *earlier, "--set", "parameters.beds=13750", cache=self._filled))

    def again(self) -> Iterator[Figure]:
        for change, runs in self._inside("again").items():
            seconds, status = sorted(runs)[len(runs) // 2]
            yield Figure(f"`{status}`", seconds, of=change)

    def as_cheap(self) -> Iterator[Figure]:
        runs = self._inside("cold_starts")
        for goal in (self.script_answer.objective, PLAINER_SCRIPT):
            seconds = median(next((seconds for seconds, cost in run if cost <= goal), math.inf) for run in runs)
            reached = seconds if math.isfinite(seconds) else None
            note = "by its progress line" if reached else "never reached"
            yield Figure(note, reached, of=f"£{goal / 1e9:.2f} bn")

    def small(self) -> Iterator[Figure]:
        for name in peers.PROBLEMS:
            ours = peers.best_of("policyopt", name, self.limit or SHORT, self.repeats)
            if not ours.accurate:
                note = peers.verdict(ours)
            elif quickest := peers.quickest_peer(name, self.repeats):
                tool, theirs = quickest
                own, other = (one.seconds - one.run.importing for one in (ours, theirs))
                note = f"{ours.seconds / theirs.seconds:.2f} times the {theirs.seconds:.2f} s of {TOOLS[tool]}"
                note += f"; without imports, {own:.2f} s against {other:.2f} s"
            else:
                note = f"no peer is accurate in {peers.SECONDS} s"
            yield Figure(note, ours.seconds, ours.run.usage.gigabytes, f"`{name}`")

    def front(self) -> Iterator[Figure]:
        axes = ("mortality", "lockdown + distancing")
        run = self._median("tradeoff", "uk-exit-priced", *axes, "--points", "12", limit=LONG)
        yield Figure(f"`{run.summary['status']}`, {run.summary['points']} points", run.seconds, run.gigabytes)

    def scenarios(self) -> Iterator[Figure]:
        yield _solved(self._median("solve", "uk-exit-uncertain", "--scenarios", "16", "--chance", "0.9", limit=LONG))

    def bands(self) -> Iterator[Figure]:
        yield _solved(self._median("solve", "uk-exit", settings=in_bands(1), limit=LONG))

    def step(self) -> Iterator[Figure]:
        rate = self._inside("step")
        share = rate["ours"] / rate["blas"]
        rates = f"{rate['ours'] / 1e9:.1f} against {rate['blas'] / 1e9:.1f} GFLOPS"
        yield Figure(f"{share:.2f} of BLAS's: {rates}, with {rate['operations']:,} operations a step")

    @cached_property
    def _filled(self) -> Path:
        """A folder with the cache that `solve uk-exit` leaves, and its result."""
        folder = self.scratch / "filled"
        measure("solve", "uk-exit", limit=self.limit or SHORT, environment=cache_in(str(folder)), out=folder / "result")
        return folder

    def _median(
        self, *arguments: str, settings: dict | None = None, cache: Path | None = None, limit: float = SHORT
    ) -> Measured:
        """The median run of a command. Each has an empty cache, unless it is given one."""
        runs = []
        for _ in range(self.repeats):
            environment = cache_in(str(cache or tempfile.mkdtemp(dir=self.scratch)))
            runs.append(measure(*arguments, settings=settings, limit=self.limit or limit, environment=environment))
        return middle(runs)

    def _inside(self, name: str):
        """What one of the measures of `in_process.py` finds."""
        folder = tempfile.mkdtemp(dir=self.scratch)
        command = [sys.executable, str(IN_PROCESS), name, str(self.repeats)]
        usage = timed(command, folder, (self.limit or SHORT) * (self.repeats + 1), cache_in(folder))
        if usage.status != 0:
            raise NoResult(usage, folder)
        return json.loads(Path(folder, "output.txt").read_text())


def _solved(run: Measured) -> Figure:
    objective = run.summary.get("objective")
    note = f"`{run.summary['status']}`" if objective is None else objective_of(run.summary)
    return Figure(note, run.seconds, run.gigabytes)


# By the name of its measure, each row's label and target.
ROWS = {
    "unit": ("P: the expert's script, on one core", ""),
    "free": ("`solve uk-exit-free`, empty cache", "0.7 P, £15.88 bn"),
    "cold": ("`solve uk-exit`, empty cache", "0.6 P, £17.80 bn"),
    "simple": ("`solve uk-exit-simple`", "1 P, £16.72 bn"),
    "windows": ("The same in windows", "1 P, £16.72 bn"),
    "tight": ("`solve uk-exit-16100`", "1.5 P, £114.0 bn"),
    "campaigns": ("`four-campaigns`", "0.7 P, 59,270"),
    "cached": ("`solve uk-exit`, with the cache filled", "0.35 P"),
    "restart": ("With `--from`, after a 10% change in beds", "0.2 P"),
    "again": ("In a running process, after a 10% change", "0.08 P"),
    "as_cheap": ("In a running process, from cold starts, until as cheap as the script", "0.1 P"),
    "small": ("A known answer to 1e-4, with no plots", "1.5 times the quickest peer"),
    "front": ("A 12-point front of `uk-exit-priced`", "5 P"),
    "scenarios": ("`solve uk-exit-uncertain --scenarios 16 --chance 0.9`", "6 P, 2 GB"),
    "bands": ("`uk-exit` in 90 bands", "8 P, `optimal`"),
    "step": ("The compiled step's arithmetic rate", "half of BLAS's"),
}


def report(name: str, figure: Figure, unit: float) -> None:
    label, target = ROWS[name]
    times = ("", "") if figure.seconds is None else (f"{figure.seconds:.1f}", f"{figure.seconds / unit:.2f}")
    gigabytes = "" if figure.gigabytes is None else f"{figure.gigabytes:.2f}"
    row(f"{label}: {figure.of}" if figure.of else label, *times, gigabytes, figure.note, target)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"by default all: {', '.join(ROWS)}")
    parser.add_argument("--repeats", type=int, default=3, help="runs of each row, of which the median is given")
    parser.add_argument("--limit", type=float, help=f"seconds for one run; by default {SHORT}, or {LONG} if it is long")
    asked = parser.parse_args()
    if unknown := set(asked.rows) - set(ROWS):
        parser.error(f"the rows are {', '.join(ROWS)}; got {', '.join(sorted(unknown))}")
    if asked.repeats < 1:
        parser.error(f"--repeats must be at least 1; got {asked.repeats}")
    header("Measure", "Seconds", "In P", "GB", "Result", "Target")
    with tempfile.TemporaryDirectory() as scratch:
        bench = Bench(asked.repeats, asked.limit, Path(scratch))
        for name in dict.fromkeys(["unit", *(asked.rows or ROWS)]):
            try:
                for figure in getattr(bench, name)():
                    report(name, figure, bench.script.seconds)
            except NoResult as failure:
                report(name, Figure(str(failure)), bench.script.seconds)


if __name__ == "__main__":
    main()
