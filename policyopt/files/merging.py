"""Merge one document over another: tables merge, arrays are replaced, and a new `file` keeps its source's options."""

from pathlib import Path

from policyopt.files.sources import ORIGINAL, SOURCE_KEYS, Source
from policyopt.notices import Notice
from policyopt.problem.controls.keys import COMMON_KEYS
from policyopt.problem.groups import is_by_label
from policyopt.problem.notes import Notes
from policyopt.problem.section import Document
from policyopt.problem.uncertainty import FAMILIES
from policyopt.tables.grids import is_frame

# These tables, by their name and depth, each have several forms. Keys of one form replace those of the others.
_FORMS = {
    ("start", 1): ({"infected", "immune"}, {"result", "time", "continue"}, {"state", "past", "waiting"}),
    ("uncertainty", 2): (*({family} for family in FAMILIES), {"samples", "column"}),
    ("parameters", 2): ({"solves"}, {"time", "value"}, {"values"}, set(SOURCE_KEYS) - {"by"}),
}
# If one of these options is dropped, a file may be read as different numbers without any error.
_QUIET_OPTIONS = ("as", "scale", "rows", "period", "when", "count")
_WITH_SHEETS = (".xlsx", ".xlsm", ".xls", ".ods", ".zip")
KeyPath = tuple[str, ...]


def merged(below: Document, above: Document, path: KeyPath, warnings: list[Notice]) -> Document:
    """The table at `path`, with `above` over `below`. Any doubt is added to `warnings`."""
    below = _without_replaced(below, above, path)
    if len(path) == 2 and path[0] == "parameters" and "file" in below and above.keys() & set(SOURCE_KEYS):
        # A parameter's options may stand beside its file, or within it.
        if isinstance(inner := above.get("file"), dict):
            above = {name: value for name, value in above.items() if name != "file"} | inner
        stated = _as_stated(below["file"])
        if "file" in above or "file" in stated:
            below = _for_new_file(below | stated, above.get("file"))
    elif "observed" in path[:2] and above.keys() & {"column", "out_of"} and "file" in _as_stated(below.get("source")):
        below = below | {"source": _as_stated(below["source"])}  # another column needs another reading
    result = dict(below)
    for name, value in above.items():
        under = below.get(name)
        is_options = isinstance(value, dict) and value.keys() <= set(SOURCE_KEYS)
        if is_by_label(value) and "values" in value and _is_source((*path, name)):
            under = None
        elif under is not None and _is_source((*path, name)):
            under = _under_source(under, value, (*path, name), warnings)
            if name == "file" and isinstance(under, dict) and not isinstance(value, dict):
                value = {"file": value}
        elif path[:1] == ("settings",) and isinstance(under, str) and is_options:
            under = {"file": under}  # one setting names a source, and a later one gives it an option
        if isinstance(value, dict) and isinstance(under, dict):
            value = merged(under, value, (*path, name), warnings)
        result[name] = value
    return result


def _without_replaced(below: Document, above: Document, path: KeyPath) -> Document:
    """`below` without the keys of a shape, or of a form, that `above` replaces."""
    is_control = len(path) == 2 and path[0] == "controls"
    if is_control and "shape" in above and above["shape"] != below.get("shape", "free"):
        return {name: value for name, value in below.items() if name in COMMON_KEYS}
    if "file" in above and "values" in below:
        return {}
    forms = _FORMS.get((path[0], len(path)), ()) if path else ({"minimize"}, {"maximize"})
    if not any(keys & above.keys() for keys in forms):
        return below
    replaced = {name for keys in forms if not keys & above.keys() for name in keys}
    return {name: value for name, value in below.items() if name not in replaced}


def _is_source(path: KeyPath) -> bool:
    match path:
        case (
            ("population", "sizes" | "surveyed")
            | ("contacts" | "groups", _)
            | ("fit" | "replan", "observed", _, "source")
            | ("observed", _, "source")
        ):
            return True
        case ("controls", _, "file") | ("uncertainty", _, "samples"):
            return True
    return False


def _as_stated(source: object) -> Document:
    """A source's `file` and options, whether or not it has been read. Empty for anything else."""
    if isinstance(notes := getattr(source, "notes", None), Notes):
        return notes.stated
    if isinstance(source, dict):
        return source if "file" in source else {}
    return {"file": source} if isinstance(source, Source) or is_frame(source) else {}


def _for_new_file(stated: Document, file: object) -> Document:
    """The keys that stay when a source gets this `file`, if it gets one."""
    if file is None:
        return stated
    if isinstance(original := stated.get(ORIGINAL), dict):
        stated = {name: value for name, value in stated.items() if name not in (ORIGINAL, "scale", "when")} | original
    has_sheets = isinstance(file, Source) and Path(file.name).suffix.lower() in _WITH_SHEETS
    return {name: value for name, value in stated.items() if name != "file" and (name != "sheet" or has_sheets)}


def _under_source(under: object, value: object, path: KeyPath, warnings: list[Notice]) -> object:
    """What a new value of a source is merged with; None where it replaces the source whole."""
    stated = _as_stated(under)
    if isinstance(value, dict):
        if "file" in value:
            return _for_new_file(stated, value["file"])
        is_inline = all(isinstance(cells, list) for cells in value.values()) and not value.keys() <= set(SOURCE_KEYS)
        return (None if stated else under) if is_inline else stated or under
    options = _for_new_file(stated, value)
    if path[-1] == "file":
        return options or None
    if isinstance(value, Source) and (lost := [name for name in _QUIET_OPTIONS if name in options]):
        key = ".".join(path)
        message = f"{key} is replaced entirely by {value.name}, and loses its option {' and '.join(lost)}. "
        warnings.append(Notice("options-dropped", f"{message}To keep its options, set {key}.file instead."))
    return None
