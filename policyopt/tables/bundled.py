"""Find the bundled problems, price lists and data, and their titles."""

import tomllib
from pathlib import Path

from policyopt.errors import InputError, unknown

_SUFFIXES = {"problems": ".toml", "costs": ".toml", "data": ".csv"}
_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries these folders inside the package; a checkout has them beside it.
_ROOT = _PACKAGE / "_bundled" if (_PACKAGE / "_bundled").is_dir() else _PACKAGE.parent


def bundled(folder: str) -> dict[str, Path]:
    """The files in `problems`, `costs` or `data`, by name."""
    paths = (_ROOT / folder).glob(f"*{_SUFFIXES[folder]}")
    return {path.stem: path for path in sorted(paths, key=lambda path: path.stem)}


def locate(name: str, folder: str, what: str, base: Path) -> Path:
    """The file that a user means: a bundled one by its name, or else a path from `base`."""
    known = bundled(folder)
    if name in known:
        return known[name]
    try:
        path = base / Path(name).expanduser()
        if "\\" in name and not path.exists():
            path = base / name.replace("\\", "/")  # as Windows writes it
        if name and path.exists():
            return path
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f'cannot look for "{name[:200]}": {getattr(error, "strerror", error)}') from None
    if Path(name).suffix or len(Path(name).parts) > 1:
        raise InputError(f'there is no file or folder "{path}"')
    raise InputError(unknown(what, name, known))


def titles(folder: str) -> dict[str, str]:
    """The title of each bundled file in `problems`, `costs` or `data`, by its name."""
    files = bundled(folder)
    if folder == "data":
        index = tomllib.loads((_ROOT / folder / "index.toml").read_text(encoding="utf-8"))
        return {name: f"{index[name]['title']} ({index[name]['credit']})" for name in files}
    return {name: tomllib.loads(path.read_text(encoding="utf-8"))["title"] for name, path in files.items()}
