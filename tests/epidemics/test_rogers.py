"""The check values come from a separate implementation of the model."""

import ast
from pathlib import Path

import numpy as np
import pytest
from examples import table

import policyopt
from policyopt import InputError

BANDS = ["0-9", "10-19", "20-29", "30-39", "40-49", "50-59", "60-69", "70-79", "80+"]
FLOORS = [0.05, 0.05, 0.1, 0.1, 0.1, 0.1, 0.05, 0.05, 0.05]
FIGURES = ["lockdown", "distancing", "mortality", "deaths", "turned_away", "peak_bed_demand"]


def figures(result):
    return [(result.costs | result.outcomes)[name] for name in FIGURES]


def by_band(path, name):
    return path[[f"{name}[{band}]" for band in BANDS]].to_numpy()


@pytest.fixture(scope="module")
def do_nothing():
    return policyopt.simulate("uk-do-nothing")


def test_the_prepared_matrices_give_the_checked_contacts_a_day():
    contacts = policyopt.load("uk-exit")._definition.population.contacts
    outside = [5.015, 10.481, 9.781, 9.540, 10.076, 6.830, 3.524, 2.714, 1.863]
    home = [3.589, 4.177, 2.242, 2.571, 2.490, 1.390, 1.109, 0.726, 0.516]
    assert contacts["outside"].sum(axis=1) == pytest.approx(outside, abs=5e-4)
    assert contacts["home"].sum(axis=1) == pytest.approx(home, abs=5e-4)


def test_doing_nothing(do_nothing):
    assert do_nothing.problem.parameters["beta"] == pytest.approx(0.0315437, rel=2e-6)
    assert figures(do_nothing) == pytest.approx([0, 4.57512e8, 2.27398e10, 109_174, 89_168, 77_198], rel=1e-4)


def test_doing_nothing_at_a_higher_infectivity():
    result = policyopt.simulate(policyopt.load("uk-do-nothing", {"parameters.infectivity": 2.8}))
    assert figures(result) == pytest.approx([0, 4.57512e8, 3.11784e10, 150_624, 133_608, 118_350], rel=1e-4)


def test_a_staged_exit():
    Path("mixing.csv").write_text(
        "time,mixing\n0,.2\n60,.2\n80,.375\n150,.375\n180,.55\n300,.55\n330,.725\n500,.725\n560,.9\n"
    )
    schedule = {
        "controls.activity.start": [20, 20, 30, 30, 40, 60, 90, 200, 400],
        "controls.mixing": {"shape": "table", "file": "mixing.csv"},
    }
    result = policyopt.simulate(policyopt.load("uk-exit-staged", schedule))
    assert figures(result) == pytest.approx([1.54288e10, 1.27646e11, 9.81466e9, 45_967, 18_353, 24_230], rel=1e-4)
    assert [warning["code"] for warning in result.warnings] == ["below-one-case"]


def test_imports_and_arrivals_join_the_population():
    result = policyopt.simulate("uk-exit")
    assert (result.objective, result.outcomes["deaths"]) == pytest.approx((23.03e9, 110_327), rel=2e-4)
    path = policyopt.simulate(policyopt.load("uk-exit", {"parameters.arrivals": 90, "horizon": 50})).trajectory
    assert (path.S + path.I + path.A + path.R).to_numpy() == pytest.approx(66_796_807 + 100 * path.time, abs=0.1)


def test_the_ledger_matches_a_queue_of_patients_with_the_youngest_first(do_nothing):
    need = by_band(do_nothing.trajectory, "critical_need")
    admitted = np.zeros_like(need)
    for day in range(len(need)):
        for band in range(9):
            admitted[day, band] = min(need[day, band], 12_500 - admitted[max(day - 19, 0) : day + 1].sum())
    assert by_band(do_nothing.trajectory, "daily_admitted") == pytest.approx(admitted, abs=1e-6)
    assert do_nothing.trajectory.beds_occupied.max() == pytest.approx(12_500)


@pytest.mark.parametrize(("beds", "dying"), [(0, 1.0), (1e9, 0.5)])
def test_all_who_are_turned_away_die_and_half_of_the_rest(beds, dying):
    result = policyopt.simulate(policyopt.load("uk-do-nothing", {"parameters.beds": beds}))
    assert result.outcomes["deaths"] == pytest.approx(dying * result.trajectory.critical_need.sum())


@pytest.mark.parametrize(("activity", "reproduction_number"), [(FLOORS, 1.05), ([1] * 9, 0.62)])
def test_full_lockdown_is_not_the_safest_policy(activity, reproduction_number):
    """The growth rate r and the nine-stage stay give R = r tau / (1 - (1 + r tau / 9) ** -9)."""
    columns = {f"activity[{band}]": [level] for band, level in zip(BANDS, activity, strict=True)}
    path = policyopt.simulate("uk-do-nothing", table(time=[0], mixing=[0.2], **columns)).trajectory
    growth = 7 * np.log(path.I[200] / path.I[199])
    assert growth / (1 - (1 + growth / 9) ** -9) == pytest.approx(reproduction_number, abs=0.01)


def test_either_infectivity_or_r0_may_be_stated_but_not_both():
    by_r0 = policyopt.load("uk-exit", {"parameters.R0": 3 * 0.715}).parameters
    assert by_r0["beta"] == pytest.approx(policyopt.load("uk-exit", {"parameters.infectivity": 3}).parameters["beta"])
    with pytest.raises(InputError, match=r"infectivity: has no effect once parameters.R0 is set"):
        policyopt.load("uk-exit", {"parameters.R0": 2, "parameters.infectivity": 3})


def test_bundled_models_use_the_public_api_alone():
    paths = list((Path(policyopt.__file__).parent / "epidemics").glob("[a-z]*.py"))
    assert "rogers.py" in [path.name for path in paths]
    for path in paths:
        imports = [node for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        imports = [node for node in imports if not node.module.startswith("policyopt.epidemics")]
        names = {alias.name for node in imports if node.module.startswith("policyopt") for alias in node.names}
        assert names <= set(policyopt.__all__) and ("Model" in names) == ("def build" in path.read_text())
