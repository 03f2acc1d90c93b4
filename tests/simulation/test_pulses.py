"""Whatever the equations do in `t` has its exact effect, however brief it is and however long the run."""

import math

import numpy as np
import pytest
from examples import ROOT, solved
from hypothesis import given, settings
from hypothesis import strategies as st

import policyopt
from policyopt.optimize.search.probes import policy_simulator
from policyopt.shooting.batch import simulate_batch

CASES = ROOT / "tests" / "cases" / "wrong"
SHAPES = {  # each of x = (t - place) / width, with its area
    "triangle": ("max(0, 1 - abs(x))", 1.0),
    "trapezium": ("max(0, min(1, 2 - abs(x)))", 3.0),
    "parabola": ("max(0, 1 - x**2)", 4 / 3),
    "bell": ("exp(-x**2)", math.sqrt(math.pi)),
    "spike": ("exp(-abs(3 * x))", 2 / 3),
    "smooth box": ("(tanh(5 * (x + 1)) - tanh(5 * (x - 1))) / 2", 2.0),
    "flat top": ("exp(-x**8)", 2 * math.gamma(1 + 1 / 8)),
}
pulses = st.tuples(st.sampled_from(list(SHAPES)), st.floats(1, 4), st.floats(-7, -2), st.floats(0.1, 0.9))


def campaign(shape, horizon_power, width_power, share):
    """A campaign that leaves a fifth of the people unvaccinated, beside a routine that is chosen."""
    horizon = 10**horizon_power
    formula, area = SHAPES[shape]
    width = horizon * 10**width_power
    model = policyopt.Model(horizon=horizon)
    model.parameter("x", f"(t - {share * horizon!r}) / {width!r}")
    model.control("routine", min=0, max=3, normal=0, every=horizon, between="constant")
    rate = f"log(5) * {formula} / {area * width!r} + routine / {horizon!r}"
    model.flow(model.compartment("S", 1000), model.compartment("V"), rate=rate)
    model.outcome("left", "final(S)")
    model.cost("effort", f"integral(routine) / {horizon!r}")
    model.constraint("coverage", "final(V) >= 900")
    return model


@pytest.mark.long
@settings(max_examples=25)
@given(pulses)
def test_the_simulator_and_the_compiled_step_give_a_pulse_its_exact_effect(pulse):
    problem = policyopt.load(campaign(*pulse))
    assert policyopt.simulate(problem).outcomes["left"] == pytest.approx(200, rel=1e-6)
    definition = problem._definition
    stepped = simulate_batch(policy_simulator(definition, [definition.parametric.outcomes["left"]]), np.zeros((1, 1)))
    assert stepped.totals[0, 0] == pytest.approx(200, rel=2e-4)


@pytest.mark.parametrize("form", ["full", "condensed"])
@pytest.mark.parametrize("pulse", [("triangle", 3, -5, 0.31), ("bell", 2, -4, 0.77), ("smooth box", 4, -6, 0.5)])
def test_both_forms_count_on_a_pulse(pulse, form):
    result = solved(campaign(*pulse), {"solver.form": form})
    assert (result.status, result.objective) == ("optimal", pytest.approx(math.log(2), rel=1e-3))


@pytest.mark.parametrize("horizon", [402, 730, 36_500])
def test_a_short_campaign_vaccinates_as_many_at_any_horizon(horizon):
    changes = {"horizon": horizon, "outcomes.vaccinated": "integral(campaign * S)"}
    vaccinated = policyopt.simulate(policyopt.load(CASES / "short-campaign.toml", changes)).outcomes["vaccinated"]
    assert vaccinated == pytest.approx(26_372 * math.exp(330 / 25_550), rel=1e-4)


def test_a_short_campaign_is_counted_on_by_the_optimiser():
    result = solved(CASES / "short-campaign-solve.toml")
    assert (result.status, result.objective) == ("optimal", pytest.approx(1000 * math.log(2), rel=1e-4))
