"""The problem files that `new` writes: the commented starter, a copy of a bundled problem, or an import."""

from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

from policyopt.errors import InputError, unknown
from policyopt.tables.bundled import bundled

T = TypeVar("T")
WARNING = "# Warning: "  # begins each warning at the top of an imported file


def original_file(name: str | None) -> Path:
    """The file of a bundled problem, or with no name the starter."""
    if name is None:
        return Path(__file__).with_suffix(".toml")
    problems = bundled("problems")
    if name not in problems:
        raise InputError(unknown("bundled problem", str(name), problems), source="new")
    return problems[name]


def copy_asked_for(path: Path | None, name: T | None) -> tuple[Path | None, T | str | None]:
    """The path that `new` writes to, and the problem that it copies.

    Every command reads a bundled name as that problem, so a file of that very name would never be found. Such a path
    therefore gains `.toml`, and by default stands for a copy of that problem.
    """
    if path is not None and str(path) in bundled("problems"):
        return Path(f"{path}.toml"), name or str(path)
    return path, name


def is_model_file(name: str) -> bool:
    """Whether what is to be copied is a user's SBML file, and not the name of a bundled problem."""
    return name not in bundled("problems") and (bool(Path(name).suffix) or Path(name).name != name)


def tables_beside(original: Path, text: str) -> list[Path]:
    """The tables that a bundled problem reads from beside itself."""
    return [table for table in original.parent.glob("*.csv") if f'"{table.name}"' in text]


def write_new(path: Path, text: str, tables: Sequence[Path] = ()) -> None:
    """Write a problem file, with copies of some tables beside it. Nothing is overwritten."""
    copies = {path: text.encode()} | {path.parent / table.name: table.read_bytes() for table in tables}
    try:
        for copy, contents in list(copies.items()):
            if copy != path and copy.is_file() and copy.read_bytes() == contents:
                del copies[copy]
            elif copy.exists():
                other = "name" if copy == path else "folder"
                raise InputError(f"this already exists; choose another {other}", source=str(copy))
        path.parent.mkdir(parents=True, exist_ok=True)
        for copy, contents in copies.items():
            with copy.open("xb") as file:
                file.write(contents)
    except OSError as error:
        raise InputError(f"cannot write here: {error.strerror}", source=str(path)) from None
