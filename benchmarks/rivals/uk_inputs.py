"""The numbers of `uk-exit` for code that does not use policyopt."""

import json
from functools import cache

import policyopt


@cache
def uk_inputs() -> str:
    """The text of the `uk.json` that `cases.UkExit` reads: what policyopt prepares from the published tables."""
    problem = policyopt.load("uk-exit")
    people = problem._definition.population
    stated = problem.parameters
    housed = [size * stated[f"households_of_{size}"] for size in range(1, 7)]
    tables = {
        "people": people.sizes / 1e6,
        "outside": people.contacts["outside"] / (60 / 112) ** 2,
        "home": people.contacts["home"] / (52 / 112) ** 2,
    }
    return json.dumps(stated | {"housed": housed} | {name: table.tolist() for name, table in tables.items()})
