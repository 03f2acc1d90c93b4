"""The folder of a study, which is resumed and never replaced."""

import datetime
import hashlib
import json
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl, urlsplit

import numpy as np

from policyopt.epidemics import MODELS
from policyopt.errors import InputError
from policyopt.files.folders import SUMMARY_FILE, check_writable, earlier_result
from policyopt.files.json_text import finite, json_text
from policyopt.files.loaded import LoadedProblem
from policyopt.files.saved_problem import write_problem
from policyopt.files.scratch import staging
from policyopt.problem.section import shown
from policyopt.tables.text import read_text

Identity = dict[str, Any]
"""All that a study's numbers depend on, by dotted key."""
STUDY_FILE = "study.json"
LOCK_FILE = ".lock"
SCRATCH = ".scratch-"  # what a killed save of an earlier release may have left
STORAGE = "storage"  # the key of a search's identity that says where its trials are
STUDY_FORMAT = 1
POSTGRES_PORT = 5432
IGNORED_KEYS = ("title", "sources", "currency", "plots.", "labels.", "solver.workers")  # these change no number
_DESCRIPTIVE = ("source", "places", "notes", "warnings")  # fields of a table that say only where it came from


def identity_of(problem: LoadedProblem, settings: dict[str, Any], defaults: bool = False) -> Identity:
    """The identity of a study of this problem. A bundled model's version stands for its defaults, unless `defaults`."""
    statement = problem.statement
    own = _flat({} if defaults else statement.model.document)
    stated = _flat(problem.definition.document)
    found = {key: value for key, value in stated.items() if own.get(key) != value and not key.startswith(IGNORED_KEYS)}
    if statement.model_name:
        found["model.use"] = f"{statement.model_name}, version {MODELS[statement.model_name].version}"
    # The order of the controls is that of a trial's parameters.
    return found | {"the order of the controls": list(problem.definition.controls.by_control())} | _flat(settings)


def _flat(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested tables as one, by dotted key."""
    found: dict[str, Any] = {}
    for name, value in table.items():
        found |= _flat(value, f"{prefix}{name}.") if isinstance(value, dict) else {prefix + name: _plain(value)}
    return found


def _plain(value: Any, inside: bool = False) -> Any:
    """A value as JSON could hold it. A table from a file becomes a digest of its contents."""
    if is_dataclass(value):
        material = [field.name for field in fields(value) if field.compare and field.name not in _DESCRIPTIVE]
        parts = [_plain(getattr(value, name), True) for name in material]
        return parts if inside else f"a table ({hashlib.sha256(json.dumps(parts).encode()).hexdigest()[:8]})"
    if isinstance(value, dict):
        return {key: _plain(item, inside) for key, item in value.items() if not isinstance(item, Exception)}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item, inside) for item in value]
    if isinstance(value, datetime.date):
        return str(value)
    return int(value) if isinstance(value, float) and value.is_integer() else value


@dataclass(frozen=True)
class Study:
    """An open study: its folder, if it has one, and its name."""

    folder: Path | None
    name: str
    _problem: LoadedProblem
    _record: dict[str, Any]

    def begin(self) -> None:
        """Mark the folder as this study's. Until then, a failure leaves it free for anything else."""
        if self.folder is not None and not (self.folder / STUDY_FILE).exists():
            with updating(self.folder) as new:
                write_problem(self._problem, new)
                (new / STUDY_FILE).write_text(json_text(self._record, indent=2) + "\n", encoding="utf-8")


@contextmanager
def open_study(
    folder: Path | None, command: str, problem: LoadedProblem, identity: Identity, name: str = ""
) -> Iterator[Study]:
    """Open a study and lock its folder, which must be empty or hold this very study. With none, nothing is kept."""
    record = {"format": STUDY_FORMAT, "command": command, "name": name, "identity": identity}
    if folder is None:
        yield Study(None, name, problem, record)
        return
    from filelock import FileLock, Timeout

    earlier = check_study(folder, command)
    existed = folder.exists()
    if earlier and _comparable(earlier["identity"]) != _comparable(identity):
        raise InputError(
            f"this study was begun with another problem: {differences(earlier['identity'], identity)}. "
            "Undo those changes to resume it, or choose another folder",
            source=str(folder),
        )
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / LOCK_FILE).acquire(timeout=0)
    except Timeout:
        raise InputError("another process is at work on this study", source=str(folder)) from None
    except OSError as error:
        raise InputError(f"cannot write here: {error.strerror}", source=str(folder)) from None
    try:
        with lock:
            for scratch in folder.glob(f"{SCRATCH}*"):
                shutil.rmtree(scratch, ignore_errors=True)
            yield Study(folder, earlier.get("name", name), problem, record)
    finally:
        if not existed and {path.name for path in folder.iterdir()} <= {LOCK_FILE}:
            shutil.rmtree(folder, ignore_errors=True)


def check_study(folder: Path, command: str) -> dict[str, Any]:
    """What the folder's `study.json` holds; nothing if the folder is free. Anything else is refused."""
    held = {name for name in check_writable(folder) - {LOCK_FILE} if not name.startswith(SCRATCH)}
    if not held:
        return {}
    try:
        record: dict[str, Any] = json.loads(read_text(folder / STUDY_FILE)) if STUDY_FILE in held else {}
        if record and record["format"] != STUDY_FORMAT:
            raise InputError(
                f"this study has format {record['format']}, and needs a newer policyopt", source=str(folder)
            )
        if record and record["command"] == command and isinstance(record["identity"], dict):
            return record
    except (json.JSONDecodeError, KeyError, TypeError):
        pass
    raise InputError(
        f"this folder holds files that are not a study of `{command}` ({', '.join(sorted(held)[:3])}); "
        "choose a new or empty one",
        source=str(folder),
    )


def _comparable(identity: Identity) -> Identity:
    """An identity as JSON keeps it, with any database's URL cut down to what tells one database from another."""
    found: Identity = finite(identity)
    if isinstance(address := found.get(STORAGE), str) and "://" in address:
        with suppress(ValueError):
            url = urlsplit(address)
            query = dict(parse_qsl(url.query))
            host = query.get("host", url.hostname)
            port = query.get("port", str(url.port or POSTGRES_PORT))
            found[STORAGE] = [host, port, query.get("dbname", url.path.strip("/") or url.username)]
    return found


def differences(before: Identity, after: Identity) -> str:
    """The first few ways in which two identities differ, in words."""
    old, new = map(_comparable, (before, after))
    keys = [key for key in old | new if old.get(key) != new.get(key)]

    def stated(table: Identity, key: str) -> str:
        return shown(table[key]) if key in table else "not set"

    told = [f"{key} was {stated(before, key)}, and is now {stated(after, key)}" for key in keys[:5]]
    if len(keys) > len(told):
        told.append(f"and {len(keys) - len(told)} more")
    return "; ".join(told)


@contextmanager
def updating(folder: Path) -> Iterator[Path]:
    """Update a folder in place: yield an empty one to fill, whose files then each take their place atomically."""
    try:
        with staging(folder) as new:
            yield new
            names = sorted(
                (path.name for path in new.iterdir()), key=lambda name: (name == SUMMARY_FILE, name != STUDY_FILE)
            )
            outdated = set(earlier_result(folder).files) - set(names) if SUMMARY_FILE in names else set()
            for name in names:
                (new / name).replace(folder / name)
            for path in folder.iterdir():
                if path.name in outdated and path.is_file():
                    path.unlink()
    except OSError as error:
        raise InputError(f"cannot write the result: {error.strerror}", source=str(folder)) from None
