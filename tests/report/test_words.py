"""The policy in words. The property reads them back as a listener would, and holds them against the policy."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from examples import ROOT
from hypothesis import given, settings
from hypothesis import strategies as st

import policyopt
from policyopt.problem.clock import Clock
from policyopt.problem.controls.policy import Policy
from policyopt.report.words import policy_in_words

NUMBER = r"-?\d[\d,]*\.?\d*(?<![,.])"
SPAN = re.compile(rf"({NUMBER}) to ({NUMBER})(?: \((.*?)\))?")


@pytest.fixture(scope="module")
def uk():
    return policyopt.load("uk-exit")._definition.controls


def said(controls, paths):
    every = {column: controls.no_intervention().path(column) for column in controls.columns}
    every |= {column: tuple(np.array(part, dtype=float) for part in path) for column, path in paths.items()}
    return policy_in_words(controls, Policy.joined(every, controls.horizon), Clock())


def numbers(text):
    return [float(number.replace(",", "")) for number in re.findall(NUMBER, text)]


def claims(words, normal):
    """What a line promises: rows of (begin, end, lowest, highest), rows of (time, level), and the rest's leeway."""
    ranges, moments, leeway = [], [], 0.0
    for clause in words.split("; "):
        opening, _, spans = clause.partition(" on days ")
        if not spans:
            leeway = max(numbers(clause), default=0.0)
            continue
        if " spells" in opening:
            begin, end, _, *levels = numbers(spans)
            ranges.append((begin, end, min(*levels, normal), max(*levels, normal)))
            continue
        spans, _, closing = spans.partition(", with ")
        for *times, detail in SPAN.findall(spans):
            (begin, end), levels = numbers(" ".join(times)), numbers(opening + closing)
            if detail.startswith("from") or opening.startswith(("rising", "falling")):
                levels = levels or numbers(detail)
                moments += [(begin, levels[0]), (end, levels[1])]
            elif detail.startswith(("up", "down")):
                moments.append(numbers(detail)[::-1])
                levels = [normal, numbers(detail)[0]]
            elif detail.startswith("between"):
                levels = numbers(detail)
            else:
                moments.append(((begin + end) / 2, levels[0]))
                for edge in numbers(detail):
                    ranges.append((*sorted([edge, begin if edge < end else end]), *sorted([normal, levels[0]])))
            ranges.append((begin, end, min(levels), max(levels)))
    return ranges, moments, leeway


def assert_true_of(words, times, values, normal):
    """To within the promised day, and a twentieth of the greatest use."""
    ranges, moments, leeway = claims(words, normal)
    policy, close = Policy.joined({"u": (times, values)}, 900.0), 0.05 * np.abs(values - normal).max() + 1e-3
    knots = np.unique(policy.times)
    probes = np.concatenate([knots[:-1] + share * np.diff(knots) for share in (0.001, 0.25, 0.5, 0.75, 0.999)])
    for time, value in zip(probes, policy.at(probes)[:, 0], strict=True):
        inside = [row for row in ranges if row[0] + 0.5 < time < row[1] - 0.5]
        near = [row[2:] for row in ranges if row[0] - 1.5 <= time <= row[1] + 1.5]
        assert all(low - close <= value <= high + close for *_, low, high in inside), (time, value)
        reach = [normal - leeway, normal + leeway, *np.ravel(near)]
        assert min(reach) - close <= value <= max(reach) + close, (time, value)
    for time, level in moments:
        around = np.clip([time - 0.5, time + 0.5, *knots[np.abs(knots - time) <= 0.5]], 0, 900)
        nearby = np.concatenate([policy.at(around, side) for side in ("left", "right")])
        assert nearby.min() - close <= level <= nearby.max() + close, (time, level)


pieces = st.tuples(
    st.sampled_from([0.02, 0.5, 1, 3.7, 10, 45]),
    st.sampled_from([0.2, 1.0, 1.0]) | st.floats(0.2, 1),
    st.booleans(),
)


@settings(max_examples=200)
@given(st.lists(pieces, min_size=1, max_size=19), st.booleans(), st.sampled_from([1.0, 0.6]))
def test_the_words_are_true_of_any_path_of_jumps_and_ramps(uk, path, returns, normal):
    """With the second normal, the control goes both ways and has no phrase."""
    controls = replace(uk, channels=(replace(uk.channels[-1], normal=normal, phrase="shut" if normal == 1 else ""),))
    times, values = [0.0], [normal]
    for length, level, jumps in path:
        times += [times[-1], times[-1] + length]
        values += [level if jumps else values[-1], level]
    times, values = np.array([*times, times[-1]]), np.array([*values, normal if returns else values[-1]])
    words = said(controls, {"mixing": (times, values)})[0].removeprefix("mixing: ")
    assert_true_of(words, times, values, normal)
    assert len(words) < 600


@pytest.mark.parametrize(
    ("times", "values", "words"),
    [
        ([50, 50, 110, 110], [1, 0.05, 0.05, 1], "locked down on days 50 to 110, with activity at 0.05"),
        ([200, 200, 200.25, 200.25], [1, 0.5, 0.5, 1], "at 0.5 on days 200 to 200.25"),
        ([40, 50, 110, 120], [1, 0.5, 0.5, 1], "at 0.5 on days 50 to 110 (phased in from day 40 and out by day 120)"),
        ([10, 10, 60], [1, 0.3, 1], "partly locked down on days 10 to 60 (from 0.3 to 1)"),
        (
            [40, 50, 60, 70, 80],
            [1, 0.5, 1, 0.7, 1],
            "partly locked down on days 40 to 60 (down to 0.5 on day 50) and 60 to 80 (down to 0.7 on day 70)",
        ),
    ],
)
def test_bands_that_act_alike_are_said_together(uk, times, values, words):
    lines = said(uk, dict.fromkeys(["activity[70-79]", "activity[80+]"], (times, values)))
    assert lines == ["0-69: normal throughout", f"70+: {words}", "mixing: normal throughout"]


def test_the_pulses_of_a_zigzag_are_each_named(uk):
    zigzag = ([50, 60, 70, 80, 90, 100, 110], [1, 0.27, 1, 0.43, 0.99, 0.82, 1])
    assert re.findall(r"(\d+) to (\d+) \(down to ([\d.]+)", said(uk, {"mixing": zigzag})[-1]) == [
        ("50", "70", "0.27"),
        ("70", "90", "0.43"),
        ("90", "110", "0.82"),
    ]


def test_the_words_are_true_of_the_headline_policy(uk):
    rows = pd.read_csv(ROOT / "results/headline/policy.csv")
    for column in ("activity[60-69]", "activity[80+]", "mixing"):
        times, values = rows.time.to_numpy(), rows[column].to_numpy()
        (line,) = [line for line in said(uk, {column: (times, values)}) if not line.endswith("normal throughout")]
        assert_true_of(line.partition(": ")[2], times, values, normal=1.0)


def test_a_measure_shorter_than_a_pixel_shows_in_the_plot():
    from matplotlib import pyplot

    problem = policyopt.load("vaccination-by-age")
    rows = pd.DataFrame({"time": [0, 250.01, 250.01, 250.03, 250.03], "share": [0, 0, 1, 1, 0]})
    figure = policyopt.simulate(problem, rows).plot()["policy"]
    figure.canvas.draw()
    x, y = figure.axes[0].transData.transform((250.5, 0.5))
    assert np.asarray(figure.canvas.buffer_rgba())[-int(y), int(x), 0] < 100
    pyplot.close("all")
