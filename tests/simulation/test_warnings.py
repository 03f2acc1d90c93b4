import math
import re

import pytest
from examples import sir, table
from scipy.optimize import brentq

import policyopt


def warnings(model, policy=None, settings=None):
    result = policyopt.simulate(policyopt.load(model, settings), policy)
    return {warning["code"]: warning["message"] for warning in result.warnings}


def test_an_epidemic_that_has_run_its_course_gets_no_warning():
    assert warnings(sir(people=1e6)) == {}


@pytest.mark.parametrize("horizon", [50, 600])
def test_an_epidemic_suppressed_until_the_horizon_is_unfinished_by_the_final_size(horizon):
    final_size = 1e6 * brentq(lambda z: 1 - z - math.exp(-1.5 * z), 0.1, 1)
    found = warnings(sir(horizon=horizon, people=1e6, beta=0.3), table(time=[0], u=[1]))
    added = re.search(r"would add ([\d,]+) infections to the 100 so far", found["unfinished-epidemic"])
    assert float(added[1].replace(",", "")) == pytest.approx(final_size, rel=1e-3)


@pytest.mark.parametrize(("horizon", "warned"), [(30, True), (40, False)])
def test_the_threshold_for_an_unfinished_epidemic_is_five_per_cent(horizon, warned):
    so_far, whole = (policyopt.simulate(sir(horizon=end)).outcomes["ever_infected"] for end in (horizon, 400))
    assert (whole / so_far > 1.05) == warned
    assert ("unfinished-epidemic" in warnings(sir(horizon=horizon))) == warned


@pytest.mark.parametrize(("days", "warned"), [(20, False), (26, True)])
def test_regrowth_from_under_one_person_is_reported(days, warned):
    lockdown = table(time=[0, days, days], u=[1, 1, 0])  # 100 cases fall under 1 after ln(100) / 0.2 = 23 days
    assert ("below-one-case" in warnings(sir(horizon=200, people=1e6), lockdown)) == warned


def test_a_model_in_shares_needs_a_population_to_count_cases():
    lockdown = table(time=[0, 26, 26], u=[1, 1, 0])
    assert warnings(sir(horizon=200), lockdown) == {}
    assert (
        "0.55 of a person on day 26"
        in warnings(sir(horizon=200), lockdown, {"population.sizes": 1e6})["below-one-case"]
    )
