"""Find top-level keys that have slipped under a table. In TOML, a key belongs to the last heading above it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from policyopt.errors import InputError
from policyopt.files.lint.formulas import Formulas
from policyopt.notices import Notice
from policyopt.problem.definition import TOP_KEYS
from policyopt.problem.section import Document

_PLAIN_KEYS = ("format", "title", "horizon", "time_unit", "start_date", "currency", "minimize", "extends", "sources")
_OBJECTIVES = ("minimize", "minimise", "maximize", "maximise")
_TABLES_OF_NAMES = ("parameters", "outcomes", "costs", "constraints", "model.observables", "model.compartments")
# The keys of these tables are not checked until a command uses them.
_UNCHECKED_TABLES = re.compile(r"fit|fit\.parameters|fit\.observed(\.\w+|\[\d+\])|solver\.options")


@dataclass(frozen=True)
class _MisplacedKey:
    """A top-level key that was written under a table's heading."""

    table: str
    name: str

    @property
    def key(self) -> str:
        return f"{self.table}.{self.name}"

    @property
    def way_out(self) -> str:
        if self.name in TOP_KEYS:
            return "move it above the first table"
        if self.name.startswith("max"):
            return "write it as maximize, above the first table"
        return "write it as minimize, above the first table"


def misplaced_keys(formulas: Formulas) -> Iterator[Notice]:
    """Warn of a top-level key that is ignored, or is read as a name to which nothing refers."""
    used = {name for formula in formulas.all for name in formula.tree.names()}
    for misplaced in _find_misplaced(formulas.document):
        is_plain = misplaced.name in (*_PLAIN_KEYS, *_OBJECTIVES)
        is_idle_name = misplaced.table in _TABLES_OF_NAMES and misplaced.name not in used
        if is_plain and (is_idle_name or _UNCHECKED_TABLES.fullmatch(misplaced.table)):
            what = "objective" if misplaced.name in _OBJECTIVES else misplaced.name
            yield Notice(
                "misplaced-key",
                f"{misplaced.name} is under [{misplaced.table}], so it does not set the problem's {what}. "
                f"To set that, {misplaced.way_out}. Otherwise give it another name.",
            )


@contextmanager
def naming_misplaced_keys(stated: Document) -> Iterator[None]:
    """Within this block, an error that a misplaced key may have caused says so."""
    try:
        yield
    except InputError as error:
        for misplaced in _find_misplaced(stated):
            is_at_fault = f"{error.key}.".startswith(f"{misplaced.key}.")
            is_missed = misplaced.name not in stated and misplaced.name in (error.key, "extends")
            if is_at_fault or is_missed:
                hint = f"{misplaced.name} is under [{misplaced.table}]; "
                hint += f"if it is meant for the whole problem, {misplaced.way_out}"
                raise InputError(f"{error.message.rstrip('.')}. Here {hint}", error.key, error.source) from None
        raise


def _find_misplaced(document: Document, path: str = "") -> Iterator[_MisplacedKey]:
    """Every key within a table that has the name of a top-level key."""
    for name, value in document.items():
        is_own = name == "title" and path.startswith("plots.")
        is_dotted = name in TOP_KEYS and isinstance(value, dict) and path in _TABLES_OF_NAMES  # as in solver.starts
        if path and not is_own and (is_dotted or name in (*_PLAIN_KEYS, *_OBJECTIVES)):
            yield _MisplacedKey(path, name)
        key = f"{path}.{name}" if path else name
        if isinstance(value, dict):
            yield from _find_misplaced(value, key)
        elif isinstance(value, list) and value and isinstance(value[-1], dict):
            yield from _find_misplaced(value[-1], f"{key}[{len(value) - 1}]")
