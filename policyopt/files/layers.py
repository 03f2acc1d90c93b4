"""A problem is stated in layers: a model, a price list, files that extend one another, and settings on top."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from policyopt.errors import InputError, SimulationError, unknown
from policyopt.files.merging import merged
from policyopt.files.sources import Source, anchor_paths
from policyopt.files.toml_text import MAX_NESTING, read_toml
from policyopt.notices import Notice
from policyopt.problem.expressions.expr import plain
from policyopt.problem.section import Document, Section, shown
from policyopt.tables.bundled import locate

PROBLEM_FILE = "problem.toml"
MAX_EXTENDS = 50


@dataclass(frozen=True)
class Layer:
    """A document, and where each of its keys was stated."""

    document: Document = field(default_factory=dict)
    origins: dict[str, str] = field(default_factory=dict)
    warnings: tuple[Notice, ...] = ()  # from reading its files, and from merging them

    @classmethod
    def read(cls, path: Path) -> "Layer":
        """The layer of one file, apart from any that it extends."""
        file = read_toml(path)
        return replace(cls.of(file.document, str(path), path.parent), warnings=file.warnings)

    @classmethod
    def of(cls, document: Document, origin: str, base: Path) -> "Layer":
        """The layer of a document, whose paths are from `base`. `origin` is its name in error messages."""
        try:
            _check_nesting(document)
            return cls(anchor_paths(document, base), dict.fromkeys(_keys(document), origin))
        except InputError as error:
            raise InputError(error.message, error.key, origin) from None

    def over(self, below: "Layer") -> "Layer":
        """This layer merged over another."""
        warnings = [*below.warnings, *self.warnings]
        document = merged(below.document, self.document, (), warnings)
        return Layer(document, below.origins | self.origins, tuple(dict.fromkeys(warnings)))

    def has(self, key: str) -> bool:
        """Whether the document has this dotted key."""
        return key in _keys(self.document)

    def without(self, key: str) -> "Layer":
        """The layer without this dotted key and everything under it."""
        origins = {name: origin for name, origin in self.origins.items() if not f"{name}.".startswith(f"{key}.")}
        return Layer(_without(self.document, key.split(".")), origins, self.warnings)

    @contextmanager
    def blamed(self, default: str) -> Iterator[None]:
        """Within this block, add to any error the file or setting that stated its key, or else `default`."""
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


def read_layers(path: Path, readers: tuple[Path, ...] = ()) -> Layer:
    """The layer of a problem file, over whatever it extends."""
    if path.resolve() in (reader.resolve() for reader in readers):
        circle = " -> ".join(file.name for file in (*readers, path))
        raise InputError(f"the files extend one another in a circle: {circle}", "extends", str(readers[-1]))
    if len(readers) > MAX_EXTENDS:
        raise InputError(f"at most {MAX_EXTENDS} files may extend one another", "extends", str(readers[0]))
    layer = Layer.read(path)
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
    """The layer of dotted keys and their values. Paths in them are relative to the working directory."""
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
        document = merged(document, nested, ("settings",), [])
    return Layer.of(document, origin, Path())


def no_such_key(key: str, *layers: Layer) -> str:
    """The message for a key that none of the layers has."""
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


def _without(document: Document, parts: list[str]) -> Document:
    name, *rest = parts
    if not rest:
        return {key: value for key, value in document.items() if key != name}
    return document | {name: _without(document[name], rest)} if isinstance(document.get(name), dict) else document
