"""The commented file that `new` hands out."""

from pathlib import Path

from policyopt.errors import InputError


def starter_text() -> str:
    return Path(__file__).with_suffix(".toml").read_text(encoding="utf-8")


def write_starter(path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with path.open("x", encoding="utf-8") as file:
            file.write(starter_text())
    except OSError as error:
        reason = "this already exists; choose another name" if path.exists() else f"cannot write here: {error.strerror}"
        raise InputError(reason, source=str(path)) from None
