from dataclasses import replace

import numpy as np
import pytest
from examples import sir
from hypothesis import given
from hypothesis import strategies as st

import policyopt
from policyopt.problem.controls.free import Free
from policyopt.problem.controls.keys import Range
from policyopt.problem.controls.policy import Policy, sample
from policyopt.problem.controls.stages import Stages
from policyopt.problem.controls.windows import Window, Windows


@given(st.lists(st.floats(0, 1), min_size=8, max_size=8))
def test_any_decisions_give_valid_stages(z):
    times, values = Stages(Range(0.2, 0.2), Range(0.9, 0.9), 4, 5.0, 840.0).path(np.array(z))
    assert values == pytest.approx([0.2, 0.375, 0.375, 0.55, 0.55, 0.725, 0.725, 0.9])
    assert times[0] >= 0 and times[-1] <= 840 + 1e-9 and (np.diff(times) >= 0).all()
    assert (times[1::2] - times[::2] >= 5 - 1e-9).all()


def test_a_free_control_has_a_decision_at_each_knot_or_in_each_interval():
    linear, constant = (Free(Range(1, 3), 1.0, 25.0, 10.0, linear, False) for linear in (True, False))
    assert sample(linear.path(np.array([0, 1, 0, 0.5])), [5, 10, 22.5]) == pytest.approx([2, 3, 1.5])
    assert sample(constant.path(np.array([0, 1, 0.5])), [9.9, 10, 25]) == pytest.approx([1, 3, 2])


@pytest.mark.parametrize(("duration", "effort"), [(10, 0.8 * 35), (0, 0.8 * 30), (140, 0.8 * 30 + 0.6 * 70)])
def test_a_ramp_holds_its_level_and_then_goes_straight_to_normal(duration, effort):
    model = sir(shape="ramp", level=0.8, start=30, duration=duration)
    model.cost("effort", "integral(u)")
    assert policyopt.simulate(model).objective == pytest.approx(effort)


def three_windows(longest):
    window = Window(Range(0, 90), Range(0, longest), Range.of(0.5), 90.0)
    return Windows((window, window, replace(window, latest_end=100.0)), 0.0, 100.0)


@given(st.lists(st.sampled_from([0, 0, 0.1, 0.45, 1]), min_size=6, max_size=6))
def test_pruning_windows_keeps_their_path(z):
    shape = three_windows(40)
    pruned, own = shape.pruned(np.array(z))
    times = np.arange(100) + 0.123456
    assert sample(pruned.path(own), times) == pytest.approx(sample(shape.path(np.array(z)), times))


@pytest.mark.parametrize(("longest", "durations"), [(40, [30]), (20, [10, 20])])
def test_windows_that_meet_are_one_if_it_may_last_so_long(longest, durations):
    shape, z = three_windows(longest).pruned(np.array([0.1, 10 / longest, 0, 10 / longest, 0, 10 / longest]))
    assert [value for name, value in shape.named(z).items() if name.endswith("duration")] == pytest.approx(durations)


@given(st.lists(st.floats(0, 0.7), min_size=6, max_size=6))
def test_widened_windows_keep_their_area(z):
    shape = three_windows(0.5)
    shape = replace(shape, windows=tuple(replace(one, start=Range(0, 60)) for one in shape.windows))
    own, wide = (one.path(np.array(z)) for one in (shape, shape.widened(4.0)))
    assert np.trapezoid(*wide[::-1]) == pytest.approx(np.trapezoid(*own[::-1]), abs=1e-9)
    assert wide[1].max() == 0.5 / 8 and shape.widened(0.5) is None


knots = st.lists(st.tuples(st.integers(0, 12), st.floats(0, 1)), min_size=1, max_size=6).map(
    lambda rows: tuple(np.array(sorted(rows, key=lambda row: row[0]), dtype=float).T)
)


@given(knots, knots)
def test_joining_paths_on_shared_rows_changes_neither(one, other):
    policy, times = Policy.joined({"one": one, "other": other}, 10.0), np.arange(0.25, 10, 0.25)
    for side in ("left", "right"):
        assert pytest.approx(np.array([sample(path, times, side) for path in (one, other)])) == policy.at(times, side).T
