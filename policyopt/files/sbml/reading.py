"""Open an SBML file safely, and refuse by name whatever in it cannot be imported."""

import re
from collections import Counter
from pathlib import Path
from typing import Any
from xml.parsers import expat

from policyopt.errors import InputError, import_extra
from policyopt.problem.dynamics.flows import MAX_FLOWS
from policyopt.tables.text import read_text

MAX_BYTES = 20_000_000
MAX_NESTING = 150
MAX_COUNTS = {"reaction": MAX_FLOWS, "species": 2_000, "parameter": 20_000, "event": 500}
MAX_IN_FORMULA = 10_000  # elements
DIAGRAM_PACKAGES = ("layout", "render")
# libSBML's errors about the ids of metadata and of units, about annotations, and about notes.
_IGNORED_ERRORS = {10_307, 10_308, 10_309, 10_311, *range(10_401, 10_405), *range(10_801, 10_806)}
_STEM = "http://www.sbml.org/sbml/level"
_NAMESPACES = {("1", "1"): f"{_STEM}1", ("1", "2"): f"{_STEM}1", ("2", "1"): f"{_STEM}2"}
_NAMESPACES |= {("2", version): f"{_STEM}2/version{version}" for version in "2345"}
_NAMESPACES |= {("3", version): f"{_STEM}3/version{version}/core" for version in "12"}
Sbml = Any
"""An object of libSBML, which has no types."""


def libsbml() -> Any:
    return import_extra("libsbml", "sbml", "reading SBML")


def unsupported(what: str, place: str = "", way_out: str = "") -> InputError:
    """The error for a feature of SBML that cannot be imported."""
    return InputError(f"{what} cannot be imported{'; ' if way_out else ''}{way_out}", place)


def read_document(path: Path) -> Sbml:
    """The file's document. libSBML is given only text that is known to be plain XML of a modest size."""
    text = re.sub(r"^\s*<\?xml[^>]*\?>", "", read_text(path, MAX_BYTES))
    _check_xml(text)
    document = libsbml().readSBMLFromString(f'<?xml version="1.0" encoding="UTF-8"?>{text}')
    for error in map(document.getError, range(document.getNumErrors())):
        is_ignored = error.getPackage() in DIAGRAM_PACKAGES or error.getErrorId() in _IGNORED_ERRORS
        if (error.isError() or error.isFatal()) and not is_ignored:
            detail = " ".join(error.getMessage().strip().splitlines()[-1].split())[:300]
            message = f"this is not valid SBML: {error.getShortMessage()}. {detail.removeprefix('Reference: ')}"
            raise InputError(message, f"line {error.getLine()}")
    if document.getModel() is None:
        raise InputError("this SBML file has no model in it")
    _check_features(document)
    return document


def _check_xml(text: str) -> None:
    parser = expat.ParserCreate()
    open_tags: list[str] = []
    counts = Counter[str]()
    in_formula = 0  # elements of the formula that is being read

    def refuse(message: str) -> None:
        raise InputError(message, f"line {parser.CurrentLineNumber}")

    def start(tag: str, attributes: dict[str, str]) -> None:
        nonlocal in_formula
        if not open_tags:
            _check_root(tag, attributes)
        tag = tag.rpartition(":")[2]
        open_tags.append(tag)
        counts[tag] += 1
        in_formula = in_formula + 1 if "math" in open_tags[:-1] else 0
        if len(open_tags) > MAX_NESTING:
            refuse(f"elements may be nested at most {MAX_NESTING} deep")
        if in_formula > MAX_IN_FORMULA:
            refuse(f"a formula may have at most {MAX_IN_FORMULA:,} parts")
        if counts[tag] > MAX_COUNTS.get(tag, MAX_BYTES):
            refuse(f"a model may have at most {MAX_COUNTS[tag]:,} <{tag}> elements")

    parser.StartElementHandler = start
    parser.EndElementHandler = lambda _: open_tags.pop()
    # Entities could name other files, or expand without limit.
    parser.StartDoctypeDeclHandler = lambda *_: refuse("an SBML file must not have a <!DOCTYPE>; delete it")
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise InputError(
            f"this is not well-formed XML: {expat.ErrorString(error.code)}", f"line {error.lineno}"
        ) from None


def _check_root(tag: str, attributes: dict[str, str]) -> None:
    prefix, _, own = tag.rpartition(":")
    if own != "sbml":
        raise InputError(f"this is not SBML: it begins with <{tag[:40]}>, and not with <sbml>")
    for key, value in attributes.items():
        if key.endswith(":required") and value in ("true", "1"):
            raise unsupported(f'the SBML package "{key.partition(":")[0]}"', way_out="flatten it to plain SBML first")
    level, version = (attributes.get(key, "").strip() for key in ("level", "version"))
    namespace = attributes.get(f"xmlns:{prefix}" if prefix else "xmlns")
    if (level, version) not in _NAMESPACES or namespace != _NAMESPACES[level, version]:  # libSBML would abort
        raise InputError(
            f'level "{level}" and version "{version}" of SBML do not go with the namespace "{namespace}"',
            "<sbml>",
        )


def _check_features(document: Sbml) -> None:
    model = document.getModel()
    for plugin in map(document.getPlugin, range(document.getNumPlugins())):
        if (package := plugin.getPackageName()) in ("fbc", "qual", "multi", "spatial", "distrib", "arrays", "comp"):
            raise unsupported(f'the SBML package "{package}"')
    for rule in model.getListOfRules():
        if rule.isAlgebraic():
            raise unsupported("an algebraic rule", place_of(rule), "solve it for one variable, as an assignment rule")
    for constraint in model.getListOfConstraints():
        raise unsupported("an SBML constraint", place_of(constraint), "delete it, and state it under [constraints]")
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise unsupported("a fast reaction", place_of(reaction), "give it a large rate instead")
        if not reaction.isSetKineticLaw():
            raise unsupported("a reaction with no kinetic law", place_of(reaction))


def place_of(element: Sbml) -> str:
    """An element's line and id, for an error message."""
    own = f' "{element.getId()}"' if element.getId() else ""
    return f"line {element.getLine()}, {element.getElementName()}{own}"
