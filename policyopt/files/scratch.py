"""The hidden folder in which a save is prepared, and the recovery of one that a killed process left behind.

A scratch folder holds `new`, with whatever is to go into the folder around it. What that displaces is moved to `old`,
which is renamed `replaced` once it is all there. So its contents always show how far a save had got.
"""

import hashlib
import os
import platform
import re
import shutil
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

ABANDONED_SECONDS = 7 * 24 * 3600  # for a save on another machine, whose process cannot be seen from here
_NAME = re.compile(r"\.policyopt-saving-(?P<machine>[0-9a-f]{8})-(?P<process>\d{1,9})-[0-9a-f]{8}")


def is_scratch(name: str) -> bool:
    """Whether this is the name of a scratch folder."""
    return bool(_NAME.fullmatch(name))


@contextmanager
def staging(parent: Path) -> Iterator[Path]:
    """Yield the empty `new` of a scratch folder inside `parent`, and clear the scratch folder away afterwards."""
    scratch = parent / _new_name()
    scratch.mkdir()  # `tempfile` would make it private, and on Windows what is moved out of it would stay so
    try:
        (scratch / "new").mkdir()
        yield scratch / "new"
    finally:
        with suppress(OSError):
            _clear(scratch)


def swap_in(new: Path, displaced: Iterable[Path]) -> None:
    """Move the contents of a staged folder into place, and the `displaced` paths out. A failure undoes every move."""
    scratch = new.parent
    old = scratch / "old"
    old.mkdir()
    moves = [(path, old / path.name) for path in displaced]
    moves.append((old, scratch / "replaced"))
    moves += [(path, scratch.parent / path.name) for path in new.iterdir()]
    done = []
    try:
        for source, destination in moves:
            source.rename(destination)
            done.append((source, destination))
    except BaseException:
        for source, destination in reversed(done):
            destination.rename(source)
        raise


def clear_abandoned(parent: Path) -> None:
    """Clear the scratch folders in `parent` whose processes have gone. One that cannot be cleared is left."""
    with suppress(OSError):
        for path in list(parent.glob(".policyopt-saving-*")):
            with suppress(OSError):
                if _is_abandoned(path):
                    _clear(path.rename(parent / _new_name()))  # of two processes, only one can rename it


def _clear(scratch: Path) -> None:
    """Delete a scratch folder. A swap that was cut short is first undone, or finished if it had gone too far for that.

    If something else has taken a file's place since, the scratch folder is kept: it may have the only copy.
    """
    wanted = scratch / ("new" if (scratch / "replaced").exists() else "old")
    paths = list(wanted.iterdir()) if wanted.exists() else []
    if wanted.is_symlink() or any(os.path.lexists(scratch.parent / path.name) for path in paths):
        return
    for path in paths:
        path.rename(scratch.parent / path.name)
    shutil.rmtree(scratch)


def _is_abandoned(path: Path) -> bool:
    """Whether this is a scratch folder of this user's, in which no process is at work."""
    import psutil

    name = _NAME.fullmatch(path.name)
    found = path.lstat()
    if name is None or path.is_symlink() or (hasattr(os, "geteuid") and found.st_uid != os.geteuid()):
        return False
    if name["machine"] != _machine():
        return time.time() - found.st_mtime > ABANDONED_SECONDS
    try:
        return bool(psutil.Process(int(name["process"])).status() == psutil.STATUS_ZOMBIE)
    except psutil.Error as error:
        return isinstance(error, psutil.NoSuchProcess)


def _new_name() -> str:
    return f".policyopt-saving-{_machine()}-{os.getpid()}-{uuid.uuid4().hex[:8]}"


def _machine() -> str:
    """A digest of where a process's number has its meaning: the host and, on Linux, the container."""
    place = platform.node()
    with suppress(OSError):
        place += str(Path("/proc/self/ns/pid").readlink())
    return hashlib.sha256(place.encode()).hexdigest()[:8]
