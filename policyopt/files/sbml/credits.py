"""What an SBML file says of itself: its title, its authors, its reference and its unit of time."""

import math
import re
from xml.etree import ElementTree

from policyopt.files.sbml.reading import Sbml, libsbml
from policyopt.problem.clock import DAYS_IN
from policyopt.wording import listed


def title_of(model: Sbml) -> str:
    return " ".join((model.getName() or model.getId()).split())


def sources_of(model: Sbml) -> list[str]:
    """Sentences for `sources`. An address is only quoted, and never opened."""
    library = libsbml()
    addresses: dict[int, list[str]] = {}
    for term in map(model.getCVTerm, range(model.getNumCVTerms())):
        kind = term.getModelQualifierType()
        if term.getBiologicalQualifierType() == library.BQB_IS_DESCRIBED_BY:
            kind = library.BQM_IS_DESCRIBED_BY
        addresses.setdefault(kind, []).extend(map(term.getResourceURI, range(term.getNumResources())))
    history = model.getModelHistory()
    creators = map(history.getCreator, range(history.getNumCreators())) if history else ()
    names = [f"{one.getGivenName()} {one.getFamilyName()}".strip() or one.getName() for one in creators]
    parts = {
        "The model": title_of(model),
        "Described in": " ".join([*_article(model), *addresses.get(library.BQM_IS_DESCRIBED_BY, [])]),
        "Written in SBML by": listed(filter(None, names)),
        "Kept at": " ".join(addresses.get(library.BQM_IS, [])),
    }
    return [f"{heading}: {' '.join(text.split())}" for heading, text in parts.items() if text]


def _article(model: Sbml) -> list[str]:
    """The authors, the title and the journal, as BioModels puts them in the notes."""
    try:
        notes = ElementTree.fromstring(model.getNotesString())
    except ElementTree.ParseError:
        return []
    texts = {part.get("class"): "".join(part.itertext()).strip() for part in notes.iter()}
    return [
        re.sub(r"\.?$", ".", texts[key], count=1)
        for key in ("bibo:authorList", "bibo:title", "bibo:Journal")
        if key in texts
    ]


def time_unit_of(model: Sbml) -> str | None:
    """The unit that the file states, if it is longer than the second, which editors put in unasked."""
    definition = model.getUnitDefinition(model.getTimeUnits() or "time")
    if definition is None or definition.getNumUnits() != 1 or not (unit := definition.getUnit(0)).isSecond():
        return None
    days = unit.getMultiplier() * 10.0 ** min(unit.getScale(), 300) / 86_400
    return next(
        (name for name, own in DAYS_IN.items() if math.isclose(days, own, rel_tol=0.02) and name != "second"), None
    )
