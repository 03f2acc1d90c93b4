"""The results that a study is made of, each in a folder of its own inside the study's."""

import json
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from policyopt.errors import InputError
from policyopt.files.folders import SUMMARY_FILE, replacing
from policyopt.files.problems import Problem
from policyopt.files.sources import POLICY_FILE
from policyopt.files.studies import open_study
from policyopt.problem.controls.policy import Policy
from policyopt.tables.policies import read_policy
from policyopt.tables.reader import text_cells

Files = dict[str, bytes]
_AT_HAND = (SUMMARY_FILE, POLICY_FILE, "policy.png")


@dataclass(frozen=True, eq=False)
class StoredResult:
    """One result. A job that left nothing worth keeping has a summary with only a `status` and a `reason`."""

    key: str  # its path within the study
    summary: dict[str, Any]
    files: Files

    @property
    def policy(self) -> Policy:
        return read_policy(text_cells(self.files[POLICY_FILE].decode(), self.key)).policy


class ResultStore:
    """With no folder, the results are held in memory. Call it with a folder to make that a copy of the study."""

    def __init__(self, folder: Path | None, command: str, problem: Problem, identity: dict[str, Any]) -> None:
        self._folder, self._study, self._kept = (
            folder and folder.resolve(),
            (command, problem, identity),
            dict[str, StoredResult](),
        )

    def get(self, key: str) -> StoredResult | None:
        if key not in self._kept and self._folder is not None and (self._folder / key / SUMMARY_FILE).is_file():
            paths = [self._folder / key / name for name in _AT_HAND]
            self._note(key, {path.name: path.read_bytes() for path in paths if path.is_file()})
        return self._kept.get(key)

    def put(self, key: str, files: Files) -> StoredResult:
        """Whole or not at all."""
        if self._folder is not None:
            _write(self._folder / key, files)
            files = {name: files[name] for name in _AT_HAND if name in files}
        return self._note(key, files)

    def __call__(self, folder: Path) -> None:
        with open_study(folder, *self._study) as study:
            study.begin()
            for key, kept in self._kept.items():
                if (folder / key).exists():
                    continue
                if self._folder is None:
                    _write(folder / key, kept.files)
                else:
                    shutil.copytree(self._folder / key, folder / key)

    def _note(self, key: str, files: Files) -> StoredResult:
        try:
            self._kept[key] = StoredResult(key, json.loads(files[SUMMARY_FILE]), files)
        except ValueError:
            raise InputError(
                "this result is damaged; delete it, and it will be made again", key, str(self._folder)
            ) from None
        return self._kept[key]


def nothing(status: str, reason: str) -> Files:
    return {SUMMARY_FILE: json.dumps({"format": 1, "status": status, "verified": False, "reason": reason}).encode()}


def _write(folder: Path, files: Files) -> None:
    with replacing(folder, "solve") as new:
        for name, data in files.items():
            (new / name).write_bytes(data)
