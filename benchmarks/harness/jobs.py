"""Independent runs on every core, and a store of finished runs from which a slow benchmark resumes."""

import json
import multiprocessing
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path

from harness.tables import log


@contextmanager
def _pool() -> Iterator[ProcessPoolExecutor]:
    pool = ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"))
    try:
        yield pool
    finally:
        pool.shutdown(cancel_futures=True)


def in_parallel(function: Callable, jobs: Iterable[tuple]) -> Iterator:
    """Call the function with each job's arguments, on every core, and yield the results in the order of the jobs."""
    with _pool() as pool:
        for future in [pool.submit(function, *job) for job in jobs]:
            yield future.result()


class Store:
    """A folder whose `runs.jsonl` has a line for each finished run. Studies that resume by themselves go beside it.

    A run is known by its function's name and its arguments. Its result comes back as JSON has it, so a dataclass comes
    back as a dict.
    """

    def __init__(self, folder: Path) -> None:
        self.folder = folder.resolve()
        self.folder.mkdir(parents=True, exist_ok=True)
        self._file = self.folder / "runs.jsonl"
        lines = self._file.read_text(encoding="utf-8").splitlines() if self._file.exists() else []
        self._results = {_key(*one["run"]): one["result"] for one in map(json.loads, lines)}
        if any(self.folder.iterdir()):
            log(f"Resuming from {folder}. The time of a study that was interrupted leaves out the work done before.")

    def result(self, function: Callable, *arguments: object):
        """The result of one call, which is made in this process unless it is stored."""
        run = (function.__name__, *arguments)
        if _key(*run) not in self._results:
            self._save(run, function(*arguments))
        return self._results[_key(*run)]

    def in_parallel(self, function: Callable, jobs: Iterable[tuple]) -> Iterator:
        """As the function `in_parallel`, but each result is stored as soon as it is ready, and is never made twice."""
        runs = [(function.__name__, *job) for job in jobs]
        with _pool() as pool:
            waiting = {pool.submit(function, *run[1:]): run for run in runs if _key(*run) not in self._results}
            finished = as_completed(waiting)
            for run in runs:
                while _key(*run) not in self._results:
                    future = next(finished)
                    self._save(waiting[future], future.result())
                yield self._results[_key(*run)]

    def _save(self, run: tuple, result: object) -> None:
        line = json.dumps({"run": run, "result": result}, default=_plain)
        with self._file.open("a", encoding="utf-8") as file:
            print(line, file=file)
        self._results[_key(*run)] = json.loads(line)["result"]


def _key(*run: object) -> str:
    return json.dumps(run, default=_plain)


def _plain(value: object) -> object:
    """A path or a dataclass, in a form that JSON can hold."""
    return str(value) if isinstance(value, Path) else asdict(value)
