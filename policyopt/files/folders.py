"""Write a result folder atomically, and never over anything but an earlier result of the same command."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from policyopt.errors import InputError
from policyopt.files.json_text import json_text
from policyopt.files.scratch import clear_abandoned, is_scratch, staging, swap_in

SUMMARY_FILE = "summary.json"
RESULT_FORMAT = 1
SYSTEM_FILES = {"__pycache__", ".DS_Store", "Thumbs.db", "desktop.ini"}


@dataclass(frozen=True)
class FolderRecord:
    """The command that wrote a folder, and the files that it wrote. Both are empty if the folder is no result."""

    command: str = ""
    files: tuple[str, ...] = ()


def check_writable(folder: Path) -> set[str]:
    """Refuse a path where no folder can be written, and return the names of whatever is there already.

    What a killed save left in or beside the folder is cleared first, which may bring an earlier result back.
    """
    try:
        clear_abandoned(folder.resolve().parent)
        clear_abandoned(folder)
        nearest = next(path for path in (folder, *folder.resolve().parents) if path.exists())
        if not nearest.is_dir():
            raise InputError(f"{nearest} is a file, so no folder can be made here; choose another", source=str(folder))
        if not os.access(nearest, os.W_OK):
            raise InputError("there is no permission to write here; choose another folder", source=str(nearest))
        if nearest != folder:
            return set()
        return {path.name for path in folder.iterdir() if not is_scratch(path.name)} - SYSTEM_FILES
    except (OSError, RuntimeError) as error:
        raise InputError(f"cannot use this folder: {getattr(error, 'strerror', error)}", source=str(folder)) from None


def check_folder(folder: Path, command: str) -> None:
    """Refuse a folder that the command may not replace. Call this before long work too, not only after it."""
    if not (held := check_writable(folder)):
        return
    earlier = earlier_result(folder)
    if others := sorted(name for name in held if name not in earlier.files or (folder / name).is_dir()):
        listed = ", ".join(others[:3]) + (", ..." if len(others) > 3 else "")
        raise InputError(
            f"this folder holds files that are not part of a result ({listed}); choose a new or empty one",
            source=str(folder),
        )
    if earlier.command != command:
        raise InputError(
            f"this folder holds the result of `{earlier.command}`, which `{command}` may not replace; choose another",
            source=str(folder),
        )


@contextmanager
def replacing(folder: Path, command: str) -> Iterator[Path]:
    """Replace a folder atomically: yield an empty one to fill, which takes its place if the block succeeds."""
    check_folder(folder, command)
    target = folder.resolve()
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        # The working directory, or a folder that cannot be renamed, stays where it is and has its files swapped.
        in_place = target.is_dir() and (
            target == Path.cwd() or target.is_mount() or not os.access(target.parent, os.W_OK)
        )
        with staging(target if in_place else target.parent) as new:
            if in_place:
                yield new
                swap_in(new, [path for path in target.iterdir() if not is_scratch(path.name)])
            else:
                (new / target.name).mkdir()
                yield new / target.name
                swap_in(new, [target] if target.exists() else [])
    except OSError as error:
        raise InputError(f"cannot write the result: {error.strerror}", source=str(folder)) from None


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    """Write `summary.json`, last of all. It lists the folder's files, so a later run knows what it may replace."""
    files = sorted([SUMMARY_FILE, *(path.name for path in folder.iterdir())])
    (folder / SUMMARY_FILE).write_text(json_text(summary | {"files": files}, indent=2) + "\n", encoding="utf-8")


def earlier_result(folder: Path) -> FolderRecord:
    """What the folder's summary says of the result that is there."""
    try:
        summary = json.loads((folder / SUMMARY_FILE).read_text(encoding="utf-8"))
        if summary["format"] == RESULT_FORMAT and "policyopt" in summary["versions"]:
            return FolderRecord(summary["command"], tuple(summary["files"]))
    except (OSError, ValueError, KeyError, TypeError):
        pass
    return FolderRecord()
