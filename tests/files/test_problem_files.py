import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from examples import CAP_FILE, ROOT, sir

import policyopt
from policyopt import InputError


def write(name, text):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(f"format = 1\n{text}")
    return name


def test_every_bundled_problem_loads():
    problems = policyopt.list()["problems"]
    assert set(problems) == {path.stem for path in (ROOT / "problems").glob("*.toml")} > {"uk-exit"}
    for name, title in problems.items():
        assert policyopt.load(name).title == title


def test_tables_merge_and_paths_follow_the_file_that_names_them():
    write("study/base.toml", 'extends = "uk-do-nothing"\n[controls.mixing]\nfile = "m.csv"\n[parameters]\np = 0.2')
    Path("study/m.csv").write_text("time,mixing\n0,0.5\n")
    problem = policyopt.load(write("top.toml", 'extends = "study/base.toml"\nhorizon = 73\n[parameters]\nbeds = 7'))
    assert (problem.parameters["p"], problem.parameters["beds"]) == (0.2, 7)
    assert policyopt.simulate(problem).costs["distancing"] == pytest.approx(2500 * 66_796_807 * 0.5 / 5)


def test_a_new_shape_replaces_the_shape_keys_and_keeps_the_bounds():
    ramp = {"controls.mixing.shape": "ramp", "controls.mixing.start": 3, "controls.mixing.duration": 1, "horizon": 10}
    policy = policyopt.simulate(policyopt.load("uk-exit", ramp | {"controls.mixing.level": 0.3})).policy
    assert policy[["time", "mixing"]].to_numpy().tolist() == [[0, 0.3], [3, 0.3], [4, 1], [10, 1]]
    with pytest.raises(InputError, match=r"between 0\.2 and 1; got 0\.1"):
        policyopt.load("uk-exit", ramp | {"controls.mixing.level": 0.1})


def test_unsetting_removes_a_key_or_uncovers_a_default():
    problem = policyopt.load(
        "uk-exit", {"horizon": 5}, unset=["constraints.capacity", "parameters.imports", "costs.lockdown"]
    )
    result = policyopt.simulate(problem)
    assert (problem.parameters["imports"], result.constraints, list(result.costs)) == (
        0,
        {},
        ["distancing", "mortality"],
    )
    assert list(policyopt.simulate(result.save("out")).costs) == ["distancing", "mortality"]


def test_a_model_and_a_price_list_can_be_the_users_own_files():
    Path("model.toml").write_text(CAP_FILE)
    write("prices.toml", 'currency = "$"\n[parameters]\nfee = 2\n[costs]\ntime = "fee * integral(1)"')
    problem = write("mine.toml", '[model]\nuse = "model.toml"\n[costs]\nuse = "prices.toml"\n[parameters]\nfee = 3')
    assert policyopt.simulate(problem).costs == pytest.approx({"time": 300, "effort": 0})


def test_a_saved_problem_runs_again_anywhere_and_still_follows_its_settings():
    Path("people.csv").write_text("age,people\n" + "".join(f"{a}-{a + 9},{a + 5}00000\n" for a in range(0, 90, 10)))
    settings = {"population.sizes": Path("people.csv"), "parameters.years_left": np.arange(9.0, 0, -1)}
    first = policyopt.simulate(policyopt.load("uk-do-nothing", settings))
    hotter = policyopt.load(first.problem, {"parameters.infectivity": 3})
    shutil.move(first.save("out"), "elsewhere")
    Path("people.csv").unlink()
    assert policyopt.simulate("elsewhere").costs == first.costs
    assert policyopt.load("elsewhere", {"parameters.infectivity": 3}).parameters == hotter.parameters
    assert {str(ROOT) in path.read_text() for path in Path("elsewhere").glob("*.[tj]*")} == {False}


def test_a_model_built_in_python_is_saved_as_flows_and_pickles():
    result = policyopt.simulate(sir(stages=3))
    assert list(result.outcomes) == ["ever_infected", "highest"]
    assert policyopt.simulate(result.save("out")).outcomes == result.outcomes
    assert policyopt.simulate(pickle.loads(pickle.dumps(result)).problem).outcomes == result.outcomes


def test_a_result_stored_in_format_1_still_opens():
    stored = ROOT / "tests" / "stored" / "format-1"
    assert policyopt.simulate(stored, stored).outcomes["deaths"] == pytest.approx(109_174, rel=1e-4)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        (
            'rate = "gamma"',
            'rate = "gama"',
            'cap.toml: model.flows[1].rate: unknown name "gama"; did you mean "gamma"?',
        ),
        ('to = "R"', 'to = "Q"', 'model.flows[1].to: unknown compartment "Q"'),
        ("horizon", "horizont", 'horizont: unknown key "horizont"; did you mean "horizon"?'),
        ("format = 1", "format = 2", "format: this policyopt reads format 1; got 2"),
        ("format = 1", "", "format: is missing"),
        ("gamma = 0.2", "gamma = -0.2", "model.flows[1].rate: must not be negative; got -0.2"),
        ("gamma = 0.2", "gamma = 0.2\nS = 1", "parameters.S: this name is already taken by model.compartments.S"),
        ("gamma = 0.2", "gamma = ", "not valid TOML"),
        ("normal = 0", "", "controls.u.normal: this required key is missing"),
        ("integral(u)", "u", "costs.effort: changes over time"),
        ("I <= cap", "I < cap", "constraints.capacity: must compare two expressions with one <= or >="),
        ("horizon = 100", 'extends = "cap.toml"', "extend one another in a circle"),
    ],
)
def test_a_mistake_in_a_file_is_named(old, new, complaint):
    Path("cap.toml").write_text(CAP_FILE.replace(old, new))
    with pytest.raises(InputError) as caught:
        policyopt.load("cap.toml")
    assert complaint in str(caught.value) and str(caught.value).startswith("cap.toml: ")


def test_a_misspelt_parameter_of_a_bundled_model_is_not_taken_for_a_new_one():
    with pytest.raises(InputError, match=r'mine.toml: parameters.bed: .*did you mean "beds"'):
        policyopt.load(write("mine.toml", 'extends = "uk-exit"\n[parameters]\nbed = 5'))
