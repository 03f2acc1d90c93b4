"""Move a problem to another country: `population.country`."""

from dataclasses import replace
from pathlib import Path

from policyopt.errors import InputError
from policyopt.files.layers import Layer
from policyopt.problem.ages import Pyramid
from policyopt.problem.section import Document, Section
from policyopt.tables.countries import KEY, Country

YEAR = 2020
TERMS = "The terms of"
"""The start of a line of `sources` that gives a licence, and so must be saved with every copy of a table."""
_BUNDLED = {f"contacts_prem2017_uk_{place}": place for place in ("home", "work", "school")}
_BUNDLED |= {
    "contacts_prem2017_uk_other": "community",
    "contacts_polymod_gb_all": "all",
    "contacts_bbc_uk_all_blyuss": "all",
}
_NAMED = {name: [name] for name in ("home", "work", "school", "community", "all")}
_NAMED |= {"other": ["community"], "outside": ["work", "school", "community"], "everywhere": ["all"], "normal": ["all"]}


def in_country(stated: Layer, merged: Layer, still_local: list[str]) -> Layer:
    """The stated layer with the country's tables in place of its name. Tables stated beside the name are kept.

    `still_local` are the other inputs that belong to the country for which the problem was written.
    """
    top = Section(merged.document)
    population = top.section("population")
    country = Country(population.text("country"))
    sizes = population.data.get("sizes")
    if "bands" not in population and not isinstance(sizes, Pyramid):
        raise InputError("needs a model with ages; give population.bands", KEY)

    def beside(key: str) -> bool:
        return merged.origins.get(key) == merged.origins[KEY]

    contacts: Document = {}
    kept = []
    for name, value in top.section("contacts").data.items():
        surveys = [_BUNDLED.get(Path(getattr(table, "source", "")).stem, "") for table in _as_list(value)]
        if name == "reciprocal" or (beside(f"contacts.{name}") and not all(surveys) and value != "country"):
            continue
        if wanted := surveys if all(surveys) else _NAMED.get(name, []):
            contacts[name] = [country.contacts(setting) for setting in wanted]
        elif value == "country":
            raise InputError(f"a country's matrices have only the names {', '.join(_NAMED)}", f"contacts.{name}")
        else:
            kept.append(f"contacts.{name}")
    pyramid = country.pyramid(population.count("year", 2100, 1950) if "year" in population else YEAR)
    own_people = beside("population.sizes")
    notice = _notice(country, not own_people, bool(contacts), still_local, kept)
    people = sizes if own_people else pyramid
    changes = {"sizes": replace(people, warnings=(notice,)) if isinstance(people, Pyramid) else people}
    if "surveyed" in population:
        changes["surveyed"] = pyramid
    if "bands" not in population:
        changes["bands"] = list(population["sizes"].ages)
    sources = [*Section(stated.document).items("sources"), notice]
    if contacts:
        copies = ", ".join(f"contacts-{name}*.csv" for name in contacts)
        sources.append(f"{TERMS} {country.name}'s contact matrices ({copies} in a result): {country.terms('prem')}")
    if not own_people or "surveyed" in population:
        sources.append(
            f"{TERMS} {country.name}'s population (population*.csv in a result): {country.terms('population')}"
        )
    layer = Layer({"population": changes, "contacts": contacts, "sources": sources})
    return layer.over(stated.without(KEY).without("population.year"))


def _as_list(value: object) -> list[object]:
    return value if isinstance(value, list) else [value]


def _notice(country: Country, people: bool, contacts: bool, still_local: list[str], kept: list[str]) -> str:
    """What has come from the country, and what has not."""
    taken = [words for words, came in (("the population", people), ("the contacts", contacts)) if came]
    notice = f"{country.name} supplies {' and '.join(taken) or 'nothing'}. The rest is as the problem states it"
    if still_local:
        return f"{notice}, and these are still the UK's: {', '.join([*still_local, *kept])}."
    return f"{notice}: {', '.join(kept)}." if kept else f"{notice}."
