"""What is bundled, and what each thing is."""

import tomllib
from pathlib import Path
from typing import Any

from policyopt.tables.bundled import bundled


def titles(folder: str) -> dict[str, str]:
    """The title of each bundled file in `problems`, `costs` or `data`, by its name."""
    files = bundled(folder)
    if folder == "data":
        index = _read(next(iter(files.values())).with_name("index.toml"))
        return {name: f"{index[name]['title']} ({index[name]['credit']})" for name in files}
    return {name: _read(path)["title"] for name, path in files.items()}


def _read(path: Path) -> dict[str, Any]:
    return tomllib.loads(path.read_text(encoding="utf-8"))
