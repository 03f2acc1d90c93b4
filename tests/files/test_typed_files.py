"""Problem files as people type and paste them: read as meant, or refused with the line and the cause."""

from pathlib import Path

import pytest
from examples import CAP_FILE, ROOT

import policyopt
from policyopt import InputError

TYPED = ROOT / "tests" / "cases" / "typed"


def load(content):
    Path("typed.toml").write_bytes(content.encode() if isinstance(content, str) else content)
    return policyopt.load("typed.toml")


def warned(problem):
    return [notice.code for notice in problem._loaded.notices]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("bare-accent", ["line 30", 'write "décès"', 'décès = "0.002 * final(R)"']),
        ("bare-fraction", ["line 17", 'write "1/5"', "rate = 1/5 }"]),
        ("capital-true", ["line 36", "write true", "whole = True"]),
        ("format-as-text", ["line 1", "without quotes", 'format = "1"']),
        ("percent", ["line 22", "write 0.7", "max = 70%"]),
        ("smart-quotes", ["line 27", "curly", "economy = \u201cprice"]),
        ("thousands", ["line 8", "write 1_000", "beds = 1,000"]),
        ("windows-path", ["parameters.m.file", r'"data\new.csv"', "single quotes"]),
    ],
)
def test_a_slip_is_quoted_with_its_cause(name, words):
    with pytest.raises(InputError) as caught:
        policyopt.load(TYPED / f"{name}.toml")
    assert [word for word in words if word not in str(caught.value)] == []


def test_typeset_signs_and_letters_are_read_as_meant():
    plain = load((TYPED / "unicode-minus.toml").read_text(encoding="utf-8").replace("\u2212", "-"))
    known = policyopt.simulate(plain)
    margin = known.constraints["capacity"]["margin"]
    greek = (TYPED / "micro-sign.toml").read_text(encoding="utf-8").replace('"\u00b5" =', '"\u03bc" =')
    for problem in (
        *(TYPED / f"{name}.toml" for name in ("micro-sign", "unicode-less-equal", "unicode-minus")),
        load(greek),
    ):
        result = policyopt.simulate(problem)
        # A rate given as a parameter need not round as the same one given as 1 / 5.
        assert result.outcomes == pytest.approx(known.outcomes, rel=1e-9)
        assert result.constraints["capacity"]["margin"] == pytest.approx(margin, rel=1e-9)


@pytest.mark.parametrize(
    ("name", "code"),
    [("thousands-in-min", "comma-in-number"), ("total-as-rate", "total-as-rate"), ("stray-byte", "file-encoding")],
)
def test_a_legal_slip_is_warned_of(name, code):
    assert warned(policyopt.load(TYPED / f"{name}.toml")) == [code]


def test_a_stray_byte_spoils_no_other_letter():
    assert policyopt.load(TYPED / "stray-byte.toml").title == "Fië Fâdä-Seçvéfî"


@pytest.mark.parametrize(
    ("old", "new", "warnings"),
    [
        ('rate = "gamma"', 'rate = "gamma * I"', ["total-as-rate"]),
        ('rate = "gamma"', 'rate = "I / 5"', ["total-as-rate"]),
        ('rate = "gamma"', 'rate = "gamma * I / (I + 0.1)"', []),
        ('rate = "gamma"', 'rate = "gamma * (1 + I)"', []),
        ('rate = "gamma"', 'rate = "max(gamma, 0,1)"', ["comma-in-number"]),
        ('rate = "gamma"', 'rate = "min(gamma,1)"', []),
        ('effort"\nh', 'Â£"\nh', ["file-encoding"]),
        ('effort"\nh', 'São Tomé, Âge, £"\nh', []),
    ],
)
def test_only_likely_slips_are_warned_of(old, new, warnings):
    assert old in CAP_FILE and warned(load(CAP_FILE.replace(old, new))) == warnings


@pytest.mark.parametrize(
    "content",
    [
        CAP_FILE.replace("\n", "\r"),
        CAP_FILE.replace(" = ", "\u00a0=\u00a0").replace("I <= cap", "I\u00a0<=\u00a0cap"),
        f"```toml\n{CAP_FILE}\n```\n",
        f"\u200b{CAP_FILE}",
        CAP_FILE.encode("utf-16"),
        f"# caf\u00e9\n{CAP_FILE}".encode("cp1252"),
    ],
    ids=["CR", "no-break spaces", "fence", "zero width", "utf-16", "a code page in a comment"],
)
def test_a_pasted_file_reads_as_the_plain_one(content):
    problem = load(content)
    assert (problem.parameters, warned(problem)) == (load(CAP_FILE).parameters, [])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("gamma = 0,2", "write 0.2"),
        ("gamma = .2", "write 0.2"),
        ("gamma = \u22120.2", "write -0.2"),
        ("gamma = 5 days", "cannot have a unit"),
        ("gamma = 1 / 5", 'write "1 / 5"'),
        ("gamma = max(1, 2)", 'write "max(1, 2)"'),
        ("gamma: 0.2", "not :"),
        ("gamma =", "a value is missing"),
        ('gamma = "0.2', "not closed"),
        ("gamma = 0.2\ngamma = 0.3", "stated already"),
        ("gamma = [1,000, 2]", "write 1_000"),
        ("recovery rate = 0.2", "write recovery_rate"),
        ("// gamma = 0.2", "begins with #"),
        (r'gamma = { file = "C:\Users\me.csv" }', "Windows path"),
        ('gamma = "20%"', "write 70% as 0.7"),
        ('gamma = "2 beta"', "an operator is missing"),
        ('gamma = "(1 / 5"', "opens 1 round brackets, and closes 0"),
    ],
)
def test_other_slips_have_their_cause_named(line, cause):
    with pytest.raises(InputError) as caught:
        load(CAP_FILE.replace("gamma = 0.2", line))
    assert cause in str(caught.value) and line.split("\n")[-1].removeprefix("gamma = ") in str(caught.value)


def test_a_windows_path_in_double_quotes_finds_its_file():
    Path("data").mkdir()
    Path("data/new.csv").write_text("time,gamma\n0,0.2\n")
    assert load(CAP_FILE.replace("gamma = 0.2", r'gamma = { file = "data\new.csv" }')).horizon == 100
