"""The columns of one table of samples are drawn by the same row, in every command and in what it saves."""

from pathlib import Path

import numpy as np
import pytest
from examples import QUICK, table

import policyopt

FILE = """format = 1
horizon = 10
parameters = { a = 0.1, b = 10, scale = 1 }
model.compartments = { X = 100 }
model.flows = [{ to = "X", total = "scale * b" }, { from = "X", rate = "a + u" }]
controls.u = { min = 0, max = 1, normal = 0, every = 5, between = "constant" }
costs.all = "integral(X / 100 + u**2)"
fit.bootstrap = 20
fit.parameters.scale = { min = 0.1, max = 10 }
fit.observed.x = { expression = "X", source = { time = [2, 4, 6, 8], n = [101, 99, 102, 100] } }
replan.every = 5
replan.observed.x = { expression = "X", sd = 20, source = { time = [2, 4, 5], n = [101, 99, 102] } }
"""
WAYS = {
    "by name": ("a,b", 'a.samples = "draws.csv"\nb.samples = "draws.csv"'),
    "beside": ("p,q", 'a = { samples = "draws.csv", column = "p" }\nb = { samples = "draws.csv", column = "q" }'),
    "within": (
        "p,q",
        'a.samples = { file = "draws.csv", column = "p" }\nb.samples = { file = "draws.csv", column = "q" }',
    ),
    "mixed": ("a,q", 'a.samples = "draws.csv"\nb.samples = { file = "./draws.csv", column = "q" }'),
    "scaled": (
        "p,q",
        'a.samples = { file = "draws.csv", column = "p" }\n'
        'b.samples = { file = "draws.csv", column = "p", scale = 100 }',
    ),
}


def paired(way):
    """In each row, b is 100 times a."""
    header, uncertainty = WAYS[way]
    rows = [f"{a:.4f},{100 * a:.2f}" for a in np.random.default_rng(0).uniform(0.05, 0.2, 40).round(4)]
    Path("draws.csv").write_text("\n".join([header, *rows]))
    Path("paired.toml").write_text(f"{FILE}[uncertainty]\n{uncertainty}\n")
    return policyopt.load("paired.toml", QUICK)


def assert_paired(rows):
    assert rows.a.nunique() > 1 and rows.b.tolist() == pytest.approx((100 * rows.a).tolist())


@pytest.mark.parametrize("way", WAYS)
def test_a_fit_and_a_stress_test_of_its_folder_keep_the_pairs(way):
    result = policyopt.fit(paired(way), progress=False)
    assert_paired(result.tables["samples"])
    result.save("kept")
    Path("draws.csv").unlink()
    assert_paired(policyopt.stress("kept", samples=16, progress=False).tables["samples"])


@pytest.mark.long
def test_scenarios_advice_and_rehearsals_keep_the_pairs():
    problem = paired("within")
    assert_paired(policyopt.solve(problem, scenarios=4, progress=False).tables["scenarios"])
    advice = policyopt.replan(problem, policy=table(time=[0, 5], u=[0, 0]), today=5, progress=False)
    assert_paired(advice.tables["belief"])
    assert_paired(policyopt.replan(problem, truths=3, progress=False).tables["replan"])


def test_two_tables_are_drawn_apart():
    problem = paired("within")
    Path("other.csv").write_text("q\n" + "\n".join(Path("draws.csv").read_text().replace(",", " ").split()[3::2]))
    rows = policyopt.stress(policyopt.load(problem, {"uncertainty.b.samples.file": "other.csv"}), samples=256)
    assert abs(rows.tables["samples"].a.corr(rows.tables["samples"].b)) < 0.2
