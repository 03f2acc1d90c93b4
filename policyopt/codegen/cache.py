"""A cache of object code on disk, so that a run need not compile what an earlier one did.

The entries are code that will be run, so the folder must be the user's alone. Nothing here is ever an error: whatever
goes wrong costs only the time to compile.
"""

import hashlib
import os
import stat
import tempfile
from contextlib import suppress
from pathlib import Path

SWITCH = "POLICYOPT_CACHE"
"""The environment variable that turns the cache off, when it is `off`, `0`, `no` or `false`."""
MAX_BYTES = 128 * 2**20
MAX_ENTRIES = 2_000
_CHECKSUM_BYTES = 32


def folder() -> Path | None:
    """The cache's folder, made if need be. None if the cache is off, or if anyone else could write to the folder."""
    if os.environ.get(SWITCH, "").strip().lower() in ("off", "0", "no", "false"):
        return None
    from platformdirs import user_cache_path

    try:
        path = user_cache_path("policyopt", appauthor=False)
        if not path.is_absolute():  # there is no home, or the variable that names the place is relative
            return None
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        return path if _is_private(path.stat()) else None
    except (OSError, RuntimeError, KeyError):
        return None


def read(key: str) -> bytes | None:
    """The code stored under this key. None if it is missing, damaged, or could have been written by someone else."""
    if (home := folder()) is None:
        return None
    path = home / f"{key}.o"
    try:
        found = path.stat()
        if not (stat.S_ISREG(found.st_mode) and _is_private(found) and found.st_size <= MAX_BYTES):
            return None
        entry = path.read_bytes()
    except OSError:
        return None
    with suppress(OSError):
        path.touch()  # the entries that were used longest ago are the first to go
    code = entry[_CHECKSUM_BYTES:]
    return code if entry[:_CHECKSUM_BYTES] == _checksum(key, code) else None


def write(key: str, code: bytes) -> None:
    """Store code atomically, so that two runs may do so at once, and then keep the folder within its bounds."""
    if (home := folder()) is None:
        return
    with suppress(OSError):
        handle, name = tempfile.mkstemp(".part", dir=home)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_checksum(key, code) + code)
            Path(name).replace(home / f"{key}.o")
        finally:
            Path(name).unlink(missing_ok=True)
        _trim(home)


def _checksum(key: str, code: bytes) -> bytes:
    return hashlib.sha256(key.encode() + code).digest()


def _is_private(found: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # on Windows the folder lies inside the user's own profile
        return True
    return found.st_uid == os.geteuid() and not found.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _trim(home: Path) -> None:
    """Delete the least recently used entries, until the cache is within its limits."""
    entries = []
    for entry in os.scandir(home):
        with suppress(OSError):  # another run may have taken it
            if entry.name.endswith((".o", ".part")):
                entries.append((entry.stat().st_mtime, entry.stat().st_size, entry.path))
    total = 0
    for count, (_, size, path) in enumerate(sorted(entries, reverse=True)):
        total += size
        if total > MAX_BYTES or count >= MAX_ENTRIES:
            Path(path).unlink(missing_ok=True)
