"""A sensitivity to a time is right or withheld."""

from pathlib import Path

import pytest
import tomli_w
from examples import ROOT, solved
from timed_problems import timed_problem, verdicts

CASES = ROOT / "tests/cases/numbers"
BOTH = pytest.mark.parametrize("form", ["full", "condensed"])


@BOTH
def test_the_control_jumps_with_the_price(form):
    """The cost is 4 / (1 + 0.75 b)."""
    result = solved(CASES / "price-changes.toml", {"solver.form": form})
    assert result.sensitivities["b"] == pytest.approx(-3 / (1 + 0.75 * 1.3) ** 2, rel=1e-3)


@BOTH
def test_the_control_jumps_with_the_end_of_an_integral(form):
    result = solved(CASES / "dear-start.toml", {"solver.form": form})
    assert result.sensitivities["day"] == pytest.approx(0.121, rel=0.01)


def pushed(form, control=None, flows=(), b=1.3, **tables):
    document = {
        "format": 1,
        "horizon": 4,
        "parameters": {"b": b},
        "model": {"compartments": {"X": 1}, "flows": [{"to": "X", "total": "u"}, *flows]},
        "controls": {"u": {"min": 0, "max": 9, "normal": 0} | (control or {})},
        "costs": {"effort": "integral(where(t < b, 1, 4) * u**2)"},
        "constraints": {"end": "final(X) >= 3"},
    }
    Path("pushed.toml").write_text(tomli_w.dumps(document | tables))
    return solved("pushed.toml", {"solver.form": form})


@BOTH
def test_the_control_jumps_with_an_event(form):
    """X is halved at time b, so the cost is 2.5**2 / (b / 4 + 4 - b)."""
    result = pushed(form, flows=[{"from": "X", "share": 0.5, "at": "b"}], costs={"effort": "integral(u**2)"})
    assert result.sensitivities["b"] == pytest.approx(0.75 * 6.25 / (4 - 0.75 * 1.3) ** 2, rel=5e-3)


@BOTH
def test_the_end_of_a_peak_moves_the_control(form):
    """X must be 3 from time b on, so the cost is 4 / b."""
    result = pushed(form, costs={"effort": "integral(u**2)"}, constraints={"high": "peak(-X, b, 4) <= -3"})
    assert result.sensitivities["b"] == pytest.approx(-4 / 1.3**2, rel=0.02)


@BOTH
def test_a_shifted_grid_moves_the_control(form):
    """The levels hold from 0 and from b, and the price rises at 2. The cost is 4 / (b + (4 - b)**2 / (10 - b))."""
    control = {"every": 7, "offset": "b", "between": "constant"}
    result = pushed(form, control, costs={"effort": "integral(where(t < 2, 1, 4) * u**2)"})
    low, high = (4 / (b + (4 - b) ** 2 / (10 - b)) for b in (1.3 - 1e-6, 1.3 + 1e-6))
    assert result.sensitivities["b"] == pytest.approx((high - low) / 2e-6, rel=1e-3)


@BOTH
def test_a_time_on_the_controls_own_grid_has_no_derivative(form):
    result = pushed(form, {"every": 1, "between": "constant"}, b=2)
    assert result.objective == pytest.approx(1.6, rel=1e-4)
    assert result.sensitivities == {}
    assert ["a rise and a fall" in one["message"] for one in result.summary["warnings"]] == [True]


def test_two_jumps_that_the_policy_takes_for_one_have_no_derivative():
    """The jumps are a tenth of a day apart. Without the level between them, the derivatives are 24% and 4% out."""
    times = timed_problem(5, Path("timed.toml"))
    assert abs(times["a"] - times["b"]) == pytest.approx(0.1)
    full, condensed = (solved("timed.toml", {"solver.form": form}) for form in ("full", "condensed"))
    assert full.sensitivities == pytest.approx({"a": -0.030, "b": 0.168}, rel=0.02)
    assert condensed.sensitivities == {}
    assert ["too coarse" in one["message"] for one in condensed.summary["warnings"]] == [True]


def share_given(seeds):
    """Of the sensitivities of some random problems, none of which may be wrong."""
    found = {}
    for seed in seeds:
        found |= verdicts(seed, Path("timed.toml"))
    assert [key for key, verdict in found.items() if verdict == "wrong"] == []
    return list(found.values()).count("right") / len(found)


@pytest.mark.long
def test_sensitivities_to_times_are_those_of_solving_again():
    assert share_given(range(2, 7)) > 0.5  # too few to judge the share by


@pytest.mark.long
def test_sensitivities_to_times_are_those_of_solving_again_on_many_problems():
    assert share_given(range(50)) >= 0.9


@pytest.mark.long
def test_a_time_that_has_no_effect_is_given_none():
    """Transmission is multiplied by 1 from `b` on."""
    assert verdicts(20, Path("timed.toml"))[20, "b"] != "wrong"
