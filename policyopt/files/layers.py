"""A problem is stated in layers: a model, a price list, files that extend one another, and settings on top."""

import re
import tomllib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from policyopt.errors import InputError, SimulationError, unknown
from policyopt.files.sources import Source, anchored
from policyopt.problem.controls.keys import COMMON_KEYS
from policyopt.problem.expressions.expr import plain
from policyopt.problem.section import Document, Section, shown
from policyopt.problem.uncertainty import FAMILIES
from policyopt.tables.bundled import locate
from policyopt.tables.reader import OPTIONS
from policyopt.tables.text import read_text

FORMAT = 1
PROBLEM_FILE = "problem.toml"
MAX_BYTES = 5_000_000
MAX_NESTING = 20
MAX_EXTENDS = 50
_FORMS = {
    ("start", 1): ({"infected", "immune"}, {"result", "time"}, {"state", "past", "waiting"}),
    ("uncertainty", 2): (*({family} for family in FAMILIES), {"samples", "column"}),
    ("parameters", 2): ({"solves"}, {"time", "value"}, {"file", "column"}),
}


@dataclass(frozen=True)
class Layer:
    """A document, and where each of its keys was stated."""

    document: Document = field(default_factory=dict)
    origins: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, document: Document, origin: str, base: Path) -> "Layer":
        try:
            _check_nesting(document)
            return cls(anchored(document, base), dict.fromkeys(_keys(document), origin))
        except InputError as error:
            raise InputError(error.message, error.key, origin) from None

    def over(self, below: "Layer") -> "Layer":
        """Tables merge, arrays are replaced, and a new shape replaces the control's shape keys."""
        return Layer(_merged(below.document, self.document, ()), below.origins | self.origins)

    def has(self, key: str) -> bool:
        return key in _keys(self.document)

    def without(self, key: str) -> "Layer":
        origins = {name: origin for name, origin in self.origins.items() if not f"{name}.".startswith(f"{key}.")}
        return Layer(_without(self.document, key.split(".")), origins)

    @contextmanager
    def blamed(self, default: str) -> Iterator[None]:
        """Add to any complaint the file or setting that stated its key."""
        try:
            yield
        except (InputError, SimulationError) as error:
            if error.source:
                raise
            key = error.key
            while key and key not in self.origins:
                key = re.sub(r"[.\[]?[^.\[]*$", "", key, count=1)
            raise type(error)(error.message, error.key, self.origins.get(key, default)) from None


def find_problem(name: str, base: Path) -> Path:
    """The file for a bundled problem's name, a path, or a result folder."""
    path = locate(name, "problems", "problem", base)
    if path.is_dir() and not (path / PROBLEM_FILE).is_file():
        raise InputError(f"this folder is not a result: it has no {PROBLEM_FILE}", source=str(path))
    return path / PROBLEM_FILE if path.is_dir() else path


def read_toml(path: Path) -> Document:
    try:
        document = tomllib.loads(read_text(path, MAX_BYTES))
    except InputError:
        raise
    except RecursionError:
        raise InputError(f"tables and lists may be nested at most {MAX_NESTING} deep", source=str(path)) from None
    except ValueError as error:
        hint = "; write a Windows path with / or in 'single quotes'" * any(
            word in str(error) for word in ("scape", "hex")
        )
        raise InputError(f"this is not valid TOML: {error}{hint}", source=str(path)) from None
    stated = document.pop("format", None)
    if stated is None:
        raise InputError(f"is missing; begin the file with format = {FORMAT}", "format", str(path))
    if isinstance(stated, bool) or stated != FORMAT:
        raise InputError(
            f"this policyopt reads format {FORMAT}; got {shown(stated)}. A newer file needs a newer policyopt",
            "format",
            str(path),
        )
    return document


def read_layers(path: Path, readers: tuple[Path, ...] = ()) -> Layer:
    """A problem file, over whatever it extends."""
    if path.resolve() in (reader.resolve() for reader in readers):
        circle = " -> ".join(file.name for file in (*readers, path))
        raise InputError(f"the files extend one another in a circle: {circle}", "extends", str(readers[-1]))
    if len(readers) > MAX_EXTENDS:
        raise InputError(f"at most {MAX_EXTENDS} files may extend one another", "extends", str(readers[0]))
    layer = Layer.of(read_toml(path), str(path), path.parent)
    if "extends" not in layer.document:
        return layer
    with layer.blamed(str(path)):
        name = Section(layer.document).text("extends")
        try:
            base = find_problem(name, path.parent)
        except InputError as error:
            raise InputError(str(error), "extends") from None
    return layer.without("extends").over(read_layers(base, (*readers, path)))


def settings_layer(settings: Mapping[str, Any], origin: str) -> Layer:
    """Dotted keys and their values. Paths in them are relative to the working directory."""
    document: Document = {}
    for key, value in settings.items():
        parts = key.split(".") if isinstance(key, str) else [""]
        if not all(parts):
            raise InputError(f"a key looks like parameters.beds; got {shown(key)}", source=origin)
        if parts[0] in ("format", "extends"):
            raise InputError("can be stated only in a problem file", key, origin)
        nested = plain(value)
        for part in reversed(parts):
            nested = {part: nested}
        document = _merged(document, nested, ("settings",))
    return Layer.of(document, origin, Path())


def no_such_key(key: str, *layers: Layer) -> str:
    return unknown("key", key, [known for layer in layers for known in _keys(layer.document)])


def source_at(layer: Layer, table: str) -> Source | None:
    """What `use` names under `[model]` or `[costs]`."""
    source: Source | None = Section(layer.document).section(table).data.get("use")
    return source


def _check_nesting(document: Document) -> None:
    level: list[Any] = [document]
    for _ in range(MAX_NESTING):
        level = [
            inner
            for item in level
            for inner in (item.values() if isinstance(item, dict) else item)
            if isinstance(inner, dict | list)
        ]
    if level:
        raise InputError(f"tables and lists may be nested at most {MAX_NESTING} deep")


def _keys(document: Document, prefix: str = "") -> Iterator[str]:
    for name, value in document.items():
        yield prefix + name
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{name}.")


def _merged(below: Document, above: Document, path: tuple[str, ...]) -> Document:
    is_control = len(path) == 2 and path[0] == "controls"
    if is_control and "shape" in above and above["shape"] != below.get("shape", "free"):
        below = {name: value for name, value in below.items() if name in COMMON_KEYS}
    # These tables each have several forms, and keys of one form replace those of the others.
    forms = _FORMS.get((path[0], len(path)) if path else ("", 0), ())
    if any(keys & above.keys() for keys in forms):
        replaced = {name for keys in forms if not keys & above.keys() for name in keys}
        below = {name: value for name, value in below.items() if name not in replaced}
    merged = dict(below)
    for name, value in above.items():
        under = below.get(name)
        if isinstance(value, dict) and path[-1:] != ("settings",) and path[-1:] != ("parameters",):
            if (
                "file" in value and path[-1:] != ("controls",) and path[:1] != ("settings",)
            ):  # another file's options are not this one's
                under = None
            elif isinstance(under, Source | str) and value.keys() <= set(OPTIONS):
                under = {"file": under}
        both = isinstance(value, dict) and isinstance(under, dict)
        merged[name] = _merged(under or {}, value, (*path, name)) if both else value
    return merged


def _without(document: Document, parts: list[str]) -> Document:
    name, *rest = parts
    if not rest:
        return {key: value for key, value in document.items() if key != name}
    return document | {name: _without(document[name], rest)} if isinstance(document.get(name), dict) else document
