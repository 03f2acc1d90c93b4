"""Write a result folder whole or not at all, and never over anything but an earlier result of the same command."""

import json
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from policyopt.errors import InputError

SUMMARY_FILE = "summary.json"
RESULT_FORMAT = 1
LITTER = {"__pycache__", ".DS_Store", "Thumbs.db", "desktop.ini"}


def check_writable(folder: Path) -> set[str]:
    """The names of what the folder holds, if it exists."""
    try:
        nearest = next(path for path in (folder, *folder.resolve().parents) if path.exists())
        if not nearest.is_dir():
            raise InputError(f"{nearest} is a file, so no folder can be made here; choose another", source=str(folder))
        if not os.access(nearest, os.W_OK):
            raise InputError("there is no permission to write here; choose another folder", source=str(nearest))
        return {path.name for path in folder.iterdir()} - LITTER if nearest == folder else set()
    except (OSError, RuntimeError) as error:
        raise InputError(f"cannot use this folder: {getattr(error, 'strerror', error)}", source=str(folder)) from None


def check_folder(folder: Path, command: str) -> None:
    """Refuse a folder that the command may not replace. Call this before long work too, not only after it."""
    if not (held := check_writable(folder)):
        return
    earlier, files = earlier_result(folder)
    if others := sorted(name for name in held if name not in files or (folder / name).is_dir()):
        listed = ", ".join(others[:3]) + (", ..." if len(others) > 3 else "")
        raise InputError(
            f"this folder holds files that are not part of a result ({listed}); choose a new or empty one",
            source=str(folder),
        )
    if earlier != command:
        raise InputError(
            f"this folder holds the result of `{earlier}`, which `{command}` may not replace; choose another",
            source=str(folder),
        )


@contextmanager
def replacing(folder: Path, command: str) -> Iterator[Path]:
    """Yield an empty folder to fill. It takes the given one's place only if the block succeeds."""
    check_folder(folder, command)
    target = folder.resolve()
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        # A folder that someone stands in, or that cannot be renamed, keeps its identity and has its files swapped.
        in_place = target.is_dir() and (
            target == Path.cwd() or target.is_mount() or not os.access(target.parent, os.W_OK)
        )
        scratch = Path(tempfile.mkdtemp(prefix=f".{target.name}-", dir=target if in_place else target.parent))
        new, old = scratch / "new", scratch / "old"
        try:
            new.mkdir()
            yield new
            if in_place:
                old.mkdir()
                moves = [(path, old / path.name) for path in target.iterdir() if path != scratch]
                _move_all(moves + [(path, target / path.name) for path in new.iterdir()])
            else:
                _move_all([(target, old)] * target.exists() + [(new, target)])
        finally:
            shutil.rmtree(scratch, ignore_errors=True)
    except OSError as error:
        raise InputError(f"cannot write the result: {error.strerror}", source=str(folder)) from None


def write_summary(folder: Path, summary: dict[str, Any]) -> None:
    """Call this last. The summary lists the folder's files, which is how a later run knows what it may replace."""
    files = sorted([SUMMARY_FILE, *(path.name for path in folder.iterdir())])
    (folder / SUMMARY_FILE).write_text(json.dumps(summary | {"files": files}, indent=2) + "\n", encoding="utf-8")


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    done = []
    try:
        for source, destination in moves:
            source.rename(destination)
            done.append((source, destination))
    except BaseException:
        for source, destination in reversed(done):
            destination.rename(source)
        raise


def earlier_result(folder: Path) -> tuple[str, list[str]]:
    """The command that wrote the folder and the files it wrote, if it is a result."""
    try:
        summary = json.loads((folder / SUMMARY_FILE).read_text(encoding="utf-8"))
        if summary["format"] == RESULT_FORMAT and "policyopt" in summary["versions"]:
            return summary["command"], list(summary["files"])
    except (OSError, ValueError, KeyError, TypeError):
        pass
    return "", []
