"""Run a policyopt command as a whole process, from a cold start, and measure it."""

import io
import json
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


def measure(*arguments: str, settings: dict | None = None) -> Measured:
    changes = [word for key, value in (settings or {}).items() for word in ("--set", f"{key}={value}")]
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "policyopt", *arguments, *changes, "--out", "result"]
        began, most = time.monotonic(), 0
        process = psutil.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        while process.poll() is None:
            with suppress(psutil.Error):
                most = max(most, sum(member.memory_info().rss for member in (process, *process.children(True))))
            time.sleep(0.05)
        seconds = time.monotonic() - began
        result = Path(folder, "result")
        tables = {path.stem: path.read_text(encoding="utf-8") for path in result.glob("*.csv")}
        return Measured(json.loads((result / "summary.json").read_text()), seconds, most / 1e9, tables)


def median_of(repeats: int, *arguments: str) -> Measured:
    return sorted((measure(*arguments) for _ in range(repeats)), key=lambda run: run.seconds)[repeats // 2]


def header(*names: str) -> None:
    row(*names)
    print("|" + "---|" * len(names))


def row(*cells: object) -> None:
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
