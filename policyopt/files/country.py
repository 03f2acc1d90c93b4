"""Move a problem to another country: `population.country`."""

from dataclasses import replace
from pathlib import Path

from policyopt.errors import InputError
from policyopt.files.layers import Layer
from policyopt.problem.ages import ContactTable, Pyramid
from policyopt.problem.section import Document, Section
from policyopt.tables.countries import KEY, Country

YEAR = 2020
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
    top, origins = Section(merged.document), merged.origins
    population = top.section("population")
    country, sizes = Country(population.text("country")), population.data.get("sizes")
    if "bands" not in population and not isinstance(sizes, Pyramid):
        raise InputError("needs a model with ages; give population.bands", KEY)

    def beside(key: str) -> bool:
        return origins.get(key) == origins[KEY]

    contacts: Document = {}
    kept = []
    for name, value in top.section("contacts").data.items():
        tables = value if isinstance(value, list) else [value]
        settings = [
            _BUNDLED.get(Path(table.source).stem) if isinstance(table, ContactTable) else None for table in tables
        ]
        own = beside(f"contacts.{name}") and not all(settings) and value != "country"
        if wanted := [] if own else [str(setting) for setting in settings] if all(settings) else _NAMED.get(name, []):
            contacts[name] = [country.contacts(setting) for setting in wanted]
        elif value == "country":
            raise InputError(f"a country has matrices by the names {', '.join(_NAMED)}", f"contacts.{name}")
        elif name != "reciprocal" and not own:
            kept.append(f"contacts.{name}")
    pyramid = country.pyramid(population.count("year", 2100, 1950) if "year" in population else YEAR)
    mine = beside("population.sizes")
    taken = " and ".join(["its people"] * (not mine) + ["its contacts"] * bool(contacts)) or "nothing"
    notice = f"From {country.name} come {taken}. The rest is as the problem states it"
    notice += (
        f", and these are still the UK's: {', '.join([*still_local, *kept])}."
        if still_local
        else f": {', '.join(kept)}."
        if kept
        else "."
    )
    changes: Document = (
        {"sizes": replace(sizes, warnings=(notice,)) if isinstance(sizes, Pyramid) else sizes} if mine else {}
    )
    changes = changes or {"sizes": replace(pyramid, warnings=(notice,))}
    changes |= {"surveyed": pyramid} if "surveyed" in population else {}
    changes |= {} if "bands" in population else {"bands": list(population["sizes"].ages)}
    sources = [*Section(stated.document).items("sources"), notice]
    layer = Layer({"population": changes, "contacts": contacts, "sources": sources})
    return layer.over(stated.without(KEY).without("population.year"))
