"""The problem files that `new` hands out: the commented starter, or a copy of a bundled problem."""

from pathlib import Path

from policyopt.errors import InputError, unknown
from policyopt.tables.bundled import bundled


def original_file(name: str | None) -> Path:
    """The file of a bundled problem, or with no name the starter."""
    if name is None:
        return Path(__file__).with_suffix(".toml")
    problems = bundled("problems")
    if name not in problems:
        raise InputError(unknown("bundled problem", str(name), problems), source="new")
    return problems[name]


def copy_asked_for(path: Path | None, name: str | None) -> tuple[Path | None, str | None]:
    """Where to write, and which bundled problem.

    Every command reads a bundled name as that problem, so a file of that very name would never be found. Such a path
    therefore gains `.toml`, and by default stands for a copy of that problem.
    """
    if path is not None and str(path) in bundled("problems"):
        return Path(f"{path}.toml"), name or str(path)
    return path, name


def write_copy(original: Path, path: Path) -> None:
    """Copy a problem file, with any tables that it reads from beside itself. Nothing is overwritten."""
    text = original.read_bytes()
    tables = [table for table in original.parent.glob("*.csv") if f'"{table.name}"'.encode() in text]
    copies = {path: text} | {path.parent / table.name: table.read_bytes() for table in tables}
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
