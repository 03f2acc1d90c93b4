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
_UNCHECKED_TABLES = re.compile(
    r"fit|fit\.parameters|fit\.observed(\.\w+|\[\d+\])|solver\.options"
)  # until they are used


@dataclass(frozen=True)
class _Slip:
    """A key of the top level that stands in a table."""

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
    """Warn of a top-level key that is passed over, or is read as a name to which nothing refers."""
    used = {name for formula in formulas.all for name in formula.tree.names()}
    for slip in _slips(formulas.document):
        is_plain = slip.name in (*_PLAIN_KEYS, *_OBJECTIVES)
        is_idle_name = slip.table in _TABLES_OF_NAMES and slip.name not in used
        if is_plain and (is_idle_name or _UNCHECKED_TABLES.fullmatch(slip.table)):
            what = "objective" if slip.name in _OBJECTIVES else slip.name
            yield Notice(
                "misplaced-key",
                f"{slip.name} stands under [{slip.table}], so it does not set the problem's {what}. "
                f"To set that, {slip.way_out}. Otherwise give it another name.",
            )


@contextmanager
def naming_misplaced_keys(stated: Document) -> Iterator[None]:
    """Within this block, an error that a misplaced key may have caused says so."""
    try:
        yield
    except InputError as error:
        for slip in _slips(stated):
            is_at_fault = f"{error.key}.".startswith(f"{slip.key}.")
            is_missed = slip.name not in stated and slip.name in (error.key, "extends")
            if is_at_fault or is_missed:
                hint = f"{slip.name} stands under [{slip.table}]; if it is meant for the whole problem, {slip.way_out}"
                raise InputError(f"{error.message.rstrip('.')}. Here {hint}", error.key, error.source) from None
        raise


def _slips(document: Document, path: str = "") -> Iterator[_Slip]:
    """Every key below the top level that is named like one of it."""
    for name, value in document.items():
        is_own = name == "title" and path.startswith("plots.")
        is_dotted = name in TOP_KEYS and isinstance(value, dict) and path in _TABLES_OF_NAMES  # as in solver.starts
        if path and not is_own and (is_dotted or name in (*_PLAIN_KEYS, *_OBJECTIVES)):
            yield _Slip(path, name)
        key = f"{path}.{name}" if path else name
        if isinstance(value, dict):
            yield from _slips(value, key)
        elif isinstance(value, list) and value and isinstance(value[-1], dict):
            yield from _slips(value[-1], f"{key}[{len(value) - 1}]")
