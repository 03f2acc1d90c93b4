"""Run a command as a whole process, from a cold start, and measure it."""

import json
import math
import os
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from harness.paths import BENCHMARKS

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


def timed(module: str, arguments: list, folder: str, limit: float = math.inf, environment: dict = NO_CACHE) -> Usage:
    """Run `python -m MODULE` in a folder, where it prints to `output.txt` and `errors.txt`. Kill it at the limit."""
    command = [sys.executable, "-m", module, *map(str, arguments)]
    path = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), str(BENCHMARKS)]))
    environment = os.environ | environment | {"PYTHONPATH": path}
    before = os.times()
    began = time.time()
    most = 0
    status = None
    with Path(folder, "output.txt").open("w") as output, Path(folder, "errors.txt").open("w") as errors:
        process = psutil.Popen(command, cwd=folder, stdout=output, stderr=errors, env=environment)
    while status is None and time.time() - began < limit:
        with suppress(psutil.Error):
            most = max(most, sum(member.memory_info().rss for member in (process, *process.children(True))))
        with suppress(psutil.TimeoutExpired):
            status = process.wait(0.2 if time.time() - began > 0.1 else 0.03)  # polling more often would use a core
    if status is None:
        for member in (*process.children(True), process):
            with suppress(psutil.NoSuchProcess):
                member.kill()
        process.wait()
    after = os.times()
    cpu_seconds = after.children_user + after.children_system - before.children_user - before.children_system
    return Usage(began, time.time() - began, cpu_seconds, most / 1e9, status)


def set_flags(settings: dict) -> list[str]:
    """The `--set` flags of a policyopt command."""
    return [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]


def measure(
    *arguments: object,
    limit: float = math.inf,
    environment: dict = NO_CACHE,
    out: Path | None = None,
) -> Measured:
    """Run a policyopt command. Its result folder is kept only if there is an `out`."""
    with tempfile.TemporaryDirectory() as folder:
        result = out or Path(folder, "result")
        usage = timed("policyopt", [*arguments, "--out", result], folder, limit, environment)
        if usage.status is None or not (result / "summary.json").exists():
            raise NoResult(usage, folder)
        summary = json.loads((result / "summary.json").read_text(encoding="utf-8"))
    return Measured(summary, usage.seconds, usage.gigabytes)


def middle(runs):
    """The run that took the median time. Of an even number, the slower of the middle two."""
    runs = sorted(runs, key=lambda run: run.seconds)
    return runs[len(runs) // 2]


def summary_of(*arguments: object) -> dict:
    """The summary of a policyopt command that is not timed. It runs on one core, so that others can run beside it."""
    return measure(*arguments, "--workers", "1").summary
