"""Small problems as documents, for the tests of the language."""

from pathlib import Path

import pytest
import tomli_w

import policyopt

SIR = {
    "compartments": {"S": 990, "I": 10, "R": 0},
    "infected": ["I"],
    "flows": [{"from": "S", "to": "I", "rate": "0.4 * I / N"}, {"from": "I", "to": "R", "rate": 0.2}],
}
U = {"u": {"min": 0, "max": 1, "normal": 0}}
PUSHED = {"compartments": {"P": 1}, "flows": [], "states": {"x": {"change": "u"}}}
"""A model in which the control is the rate of change of x."""
BOTH_FORMS = pytest.mark.parametrize("form", ["full", "condensed"])


def written(**tables):
    path = Path(f"problem-{len(list(Path().glob('*.toml')))}.toml")
    path.write_text(tomli_w.dumps({"format": 1, "horizon": 10} | tables))
    return path


def stated(**tables):
    return policyopt.load(written(**tables))


def simulated(policy=None, **tables):
    return policyopt.simulate(stated(**tables), policy, progress=False)


def solved(form="auto", starts=4, **tables):
    result = policyopt.solve(stated(solver={"form": form, "starts": starts}, **tables), progress=False)
    assert result.status == "optimal", result.summary["reason"]
    return result


def model(*flows, **compartments):
    return {"compartments": compartments, "flows": list(flows)}
