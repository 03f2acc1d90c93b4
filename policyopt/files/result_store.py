"""The results that a study is made of, each in a folder of its own inside the study's."""

import io
import json
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from policyopt.errors import InputError
from policyopt.files.folders import RESULT_FORMAT, SUMMARY_FILE, replacing
from policyopt.files.json_text import json_text, with_nans
from policyopt.files.loaded import LoadedProblem
from policyopt.files.sources import POLICY_FILE
from policyopt.files.studies import Identity, open_study
from policyopt.problem.arrays import Array
from policyopt.problem.controls.policy import Policy
from policyopt.tables.policies import read_policy
from policyopt.tables.reader import text_cells

Files = dict[str, bytes]
_PICTURE, _TRAJECTORY = "policy.png", "trajectory.csv"
_KEPT_IN_MEMORY = (SUMMARY_FILE, POLICY_FILE, _PICTURE)


@dataclass(frozen=True, eq=False)
class StoredResult:
    """One result of a study. For a job that gave no policy, the summary has only a `status` and a `reason`."""

    key: str  # its path within the study
    summary: dict[str, Any]
    files: Files
    folder: Path | None  # which has the files that are too large to keep in memory

    @property
    def policy(self) -> Policy:
        """The policy in its `policy.csv`."""
        return read_policy(text_cells(self.files[POLICY_FILE].decode(), self.key)).policy

    @property
    def picture(self) -> bytes:
        """The plot of its policy, as a PNG. Empty if that could not be drawn."""
        return self.files.get(_PICTURE, b"")

    def trajectory(self) -> dict[str, Array]:
        """The columns of its `trajectory.csv`. Empty if that has been deleted."""
        import pandas as pd

        file = io.BytesIO(self.files[_TRAJECTORY]) if self.folder is None else self.folder / _TRAJECTORY
        try:
            table = pd.read_csv(file).select_dtypes("number")
        except FileNotFoundError:
            return {}
        return dict(zip(table.columns, table.to_numpy(dtype=float).T, strict=True))


class ResultStore:
    """A study's results by key: in its folder, or in memory if it has none."""

    def __init__(self, folder: Path | None, command: str, problem: LoadedProblem, identity: Identity) -> None:
        self._folder = None if folder is None else folder.resolve()
        self._command = command
        self._problem = problem
        self._identity = identity
        self._kept: dict[str, StoredResult] = {}

    def get(self, key: str) -> StoredResult | None:
        """The result under a key, if it is finished."""
        if key not in self._kept and self._folder is not None and (self._folder / key / SUMMARY_FILE).is_file():
            paths = [self._folder / key / name for name in _KEPT_IN_MEMORY]
            self._note(key, {path.name: path.read_bytes() for path in paths if path.is_file()})
        return self._kept.get(key)

    def put(self, key: str, files: Files) -> StoredResult:
        """Store a result atomically."""
        if self._folder is not None:
            _write(self._folder / key, files)
            files = {name: files[name] for name in _KEPT_IN_MEMORY if name in files}
        return self._note(key, files)

    def __call__(self, folder: Path) -> None:
        """Make a folder a copy of the study, or refuse it."""
        with open_study(folder, self._command, self._problem, self._identity) as study:
            study.begin()
            for key, kept in self._kept.items():
                if (folder / key).exists():
                    continue
                if self._folder is None:
                    _write(folder / key, kept.files)
                else:
                    with replacing(folder / key, "solve") as new:
                        shutil.copytree(self._folder / key, new, dirs_exist_ok=True)

    def _note(self, key: str, files: Files) -> StoredResult:
        folder = None if self._folder is None else self._folder / key
        try:
            self._kept[key] = StoredResult(key, _restored(json.loads(files[SUMMARY_FILE])), files, folder)
        except ValueError:
            raise InputError(
                "this result is damaged; delete it, and it will be computed again", key, str(self._folder)
            ) from None
        return self._kept[key]


def nothing(status: str, reason: str) -> Files:
    """The files of a job that left no result."""
    summary = {"format": RESULT_FORMAT, "status": status, "verified": False, "reason": reason}
    return {SUMMARY_FILE: json_text(summary).encode()}


def _restored(summary: dict[str, Any]) -> dict[str, Any]:
    """A summary as it was before it was written: a total that JSON had to leave null is NaN again."""
    return summary | {key: with_nans(summary[key]) for key in ("objective", "costs", "outcomes") if key in summary}


def _write(folder: Path, files: Files) -> None:
    with replacing(folder, "solve") as new:
        for name, data in files.items():
            (new / name).write_bytes(data)
