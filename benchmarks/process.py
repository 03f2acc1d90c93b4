"""Run a policyopt command as a whole process, from a cold start, and measure it."""

import io
import json
import math
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import psutil


@dataclass(frozen=True)
class Measured:
    summary: dict
    seconds: float
    gigabytes: float  # the most that the process and its workers held at one time
    tables: dict[str, str]

    def table(self, name: str) -> pd.DataFrame:
        return pd.read_csv(io.StringIO(self.tables[name]))


def timed(command: list[str], folder: str, limit: float = math.inf) -> tuple[float, float, int | None]:
    """Seconds, gigabytes and the exit status, which is None after a time-out."""
    began, most, status = time.monotonic(), 0, None
    cold = os.environ | {"POLICYOPT_CACHE": "off"}
    with Path(folder, "output.txt").open("w") as output:
        process = psutil.Popen(command, cwd=folder, stdout=output, stderr=subprocess.DEVNULL, env=cold)
    while status is None and time.monotonic() - began < limit:
        with suppress(psutil.Error):
            most = max(most, sum(member.memory_info().rss for member in (process, *process.children(True))))
        with suppress(psutil.TimeoutExpired):
            status = process.wait(0.2 if time.monotonic() - began > 0.1 else 0.03)  # looking takes a core's time
    if status is None:
        for member in (*process.children(True), process):
            member.kill()
        process.wait()
    return time.monotonic() - began, most / 1e9, status


def measure(*arguments: str, settings: dict | None = None) -> Measured:
    changes = [word for key, value in (settings or {}).items() for word in ("--set", f"{key}={value}")]
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "policyopt", *arguments, *changes, "--out", "result"]
        seconds, gigabytes, _ = timed(command, folder)
        result = Path(folder, "result")
        tables = {path.stem: path.read_text(encoding="utf-8") for path in result.glob("*.csv")}
        return Measured(json.loads((result / "summary.json").read_text()), seconds, gigabytes, tables)


def median_of(repeats: int, *arguments: str) -> Measured:
    return sorted((measure(*arguments) for _ in range(repeats)), key=lambda run: run.seconds)[repeats // 2]


def header(*names: str) -> None:
    row(*names)
    print("|" + "---|" * len(names))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
