"""`new`, `check`, faults of a model, and the limits on a problem's size."""

import json
import shlex
from pathlib import Path

import pytest
from examples import CAP_FILE

import policyopt


def test_the_starter_file_is_checked_and_solved_and_never_overwritten(cli):
    assert cli("new", "mine.toml")[0] == 0
    status, output, _ = cli("check", "mine.toml")
    assert status == 0 and "with no intervention, is 2.5" in output and "E: 100, in 2 stages" in output
    assert not Path("results").exists()
    assert cli("solve", "mine.toml")[0] == 0
    assert {"costates.csv", "reproduction.png"} <= set(
        json.loads(Path("results/mine/solve/summary.json").read_text())["files"]
    )
    Path("mine.toml").write_text("edited")
    assert cli("new", "mine.toml")[0] == 2 and Path("mine.toml").read_text() == "edited"


@pytest.mark.parametrize("name", policyopt.list()["problems"])
def test_every_bundled_problem_passes_its_check(name):
    assert "warning" not in policyopt.check(name)


@pytest.mark.parametrize("command", ["check", "simulate", "solve"])
def test_a_nan_names_its_expression(cli, command):
    Path("p.toml").write_text(CAP_FILE.replace("gamma = 0.2", 'gamma = "0.2 * sqrt(S - 0.5)"'))
    status, _, errors = cli(command, "p.toml")
    assert status == 2 and 'p.toml: parameters.gamma: "0.2 * sqrt(S - 0.5)" is not a finite number at time' in errors


def test_a_compartment_that_goes_negative_is_reported_with_the_time():
    model = policyopt.Model(horizon=10)
    model.flow(model.compartment("S", 100), model.compartment("V"), total=16)
    [warning] = policyopt.simulate(model).warnings
    assert (
        warning["code"] == "negative-compartment"
        and "S goes negative on day 6.25 and falls to -60" in warning["message"]
    )


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("[costs]", "#" * 6_000_000 + "\n[costs]", "at most 5 MB"),
        ("beta = 0.6", "beta = " + "[" * 30 + "]" * 30, "nested at most 20 deep"),
        ("beta = 0.6", "beta = " + "[" * 5000 + "]" * 5000, "nested at most 20 deep"),
        ("beta = 0.6", 'beta = "9 ** 9 ** 9 ** 9"', "not a finite number"),
        ("horizon = 100", "horizon = 1e9", "horizon: must be above 0 and at most 100,000"),
        ("normal = 0", "normal = 0\nevery = 1e-6", "200,000 decisions"),
        ("infected =", "stages = { I = 1000000 }\ninfected =", "model.stages.I: must be a whole number from 1 to"),
        (
            "[model]",
            f"[groups]\nplace = {[f'P{k}' for k in range(900)]}\n[model]\nstages.I = 60",
            "at most 50,000 states",
        ),
        ("[costs]", '[solver.options]\nhsllib = "x.so"\n[costs]', "names a file"),
    ],
    ids=lambda text: text[:24],
)
def test_a_problem_past_a_limit_is_refused(cli, old, new, complaint):
    Path("p.toml").write_text(CAP_FILE.replace(old, new))
    status, _, errors = cli("solve", "p.toml")
    assert status == 2 and complaint in errors and "p.toml" in errors


@pytest.mark.parametrize(
    ("arguments", "name"),
    [(["sir-cap"], "sir-cap"), (["--from", "uk-do-nothing", "my copy/p.toml"], "uk-do-nothing")],
)
def test_a_bundled_problem_is_copied_and_the_hint_checks_the_copy(cli, arguments, name):
    status, output, _ = cli("new", *arguments)
    hint = shlex.split(output.partition("policyopt ")[2])
    copy = Path(hint[1])
    assert status == 0 and policyopt.load(copy).parameters == policyopt.load(name).parameters
    copy.write_text(copy.read_text(encoding="utf-8").replace('title = "', 'title = "Mine: '), encoding="utf-8")
    assert cli(*hint)[1].startswith("Mine: ") and cli("new", *arguments)[0] == 2
