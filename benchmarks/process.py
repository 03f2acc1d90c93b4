"""Run a command as a whole process, from a cold start, and measure it."""

import io
import json
import math
import os
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import psutil

NO_CACHE = {"POLICYOPT_CACHE": "off"}


@dataclass(frozen=True)
class Usage:
    """What a process and its workers took."""

    began: float  # by time.time()
    seconds: float
    cpu_seconds: float
    gigabytes: float  # the most that they held at one time
    status: int | None  # None after a time-out


@dataclass(frozen=True)
class Measured:
    """A policyopt command's result, and what it took."""

    summary: dict
    seconds: float
    gigabytes: float
    tables: dict[str, str]

    def table(self, name: str) -> pd.DataFrame:
        return pd.read_csv(io.StringIO(self.tables[name]))


class NoResult(Exception):
    """A process ran out of time, or failed."""

    def __init__(self, usage: Usage, folder: str) -> None:
        said = Path(folder, "errors.txt").read_text().splitlines()[-1:]
        late = usage.status is None
        super().__init__(f"stopped after {usage.seconds:.0f} s" if late else f"failed: {''.join(said)}")


def cache_in(folder: str) -> dict[str, str]:
    """The environment that keeps policyopt's compiled code in this folder. Matplotlib's fonts stay where they are."""
    import matplotlib

    return {"POLICYOPT_CACHE": "on", "XDG_CACHE_HOME": folder, "MPLCONFIGDIR": matplotlib.get_cachedir()}


def timed(command: list[str], folder: str, limit: float = math.inf, environment: dict = NO_CACHE) -> Usage:
    """Run a command in a folder, where it prints to `output.txt` and `errors.txt`. It is killed at the limit."""
    before = os.times()
    began = time.time()
    most = 0
    status = None
    with Path(folder, "output.txt").open("w") as output, Path(folder, "errors.txt").open("w") as errors:
        process = psutil.Popen(command, cwd=folder, stdout=output, stderr=errors, env=os.environ | environment)
    while status is None and time.time() - began < limit:
        with suppress(psutil.Error):
            most = max(most, sum(member.memory_info().rss for member in (process, *process.children(True))))
        with suppress(psutil.TimeoutExpired):
            status = process.wait(0.2 if time.time() - began > 0.1 else 0.03)  # looking takes a core's time
    if status is None:
        for member in (*process.children(True), process):
            with suppress(psutil.NoSuchProcess):
                member.kill()
        process.wait()
    after = os.times()
    cpu_seconds = after.children_user + after.children_system - before.children_user - before.children_system
    return Usage(began, time.time() - began, cpu_seconds, most / 1e9, status)


def measure(
    *arguments: str,
    settings: dict | None = None,
    limit: float = math.inf,
    environment: dict = NO_CACHE,
    out: Path | None = None,
) -> Measured:
    """Run a policyopt command. Its result folder is kept only if there is an `out`."""
    changes = [word for key, value in (settings or {}).items() for word in ("--set", f"{key}={value}")]
    with tempfile.TemporaryDirectory() as folder:
        result = out or Path(folder, "result")
        command = [sys.executable, "-m", "policyopt", *arguments, *changes, "--out", str(result)]
        usage = timed(command, folder, limit, environment)
        if usage.status is None or not (result / "summary.json").exists():
            raise NoResult(usage, folder)
        tables = {path.stem: path.read_text(encoding="utf-8") for path in result.glob("*.csv")}
        return Measured(json.loads((result / "summary.json").read_text()), usage.seconds, usage.gigabytes, tables)


def middle(runs):
    """The run that took the median time. Of an even number, the slower of the middle two."""
    runs = sorted(runs, key=lambda run: run.seconds)
    return runs[len(runs) // 2]


def median_of(repeats: int, *arguments: str) -> Measured:
    return middle(measure(*arguments) for _ in range(repeats))


def header(*names: str) -> None:
    row(*names)
    print("|" + "---|" * len(names))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
