import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from examples import CAP_FILE, cap_problem

import policyopt
from policyopt import InputError

QUICK = ["--set", "solver.workers=1", "--set", "solver.starts=4", "--set", "controls.u.every=10"]


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.fixture
def cap():
    Path("cap.toml").write_text(CAP_FILE)
    return "cap.toml"


def test_list_names_everything_and_loads_nothing_heavy():
    code = "import sys, policyopt.cli as c; c.main(['list']); print({'numpy', 'casadi'} & set(sys.modules))"
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert all(name in output for name in ("uk-exit-staged", "rogers-2020", "population_uk_2019"))
    assert output.endswith("set()\n")


def test_simulate_prints_the_answer_and_writes_the_result_folder(cli):
    status, output, errors = cli("simulate", "uk-do-nothing")
    folder = Path("results/uk-do-nothing/simulate")
    summary = json.loads((folder / "summary.json").read_text())
    assert (status, errors, summary["format"], summary["status"], summary["verified"]) == (0, "", 1, "simulated", False)
    assert "109,174" in output
    assert summary["objective"] == pytest.approx(sum(summary["costs"].values()))
    assert sorted(path.name for path in folder.iterdir()) == summary["files"]
    assert list(pd.read_csv(folder / "policy.csv"))[::8] == ["time", "activity[70-79]"]
    assert {"time", "I", "I[70-79]", "bed_demand"} <= set(pd.read_csv(folder / "trajectory.csv"))


def test_simulate_says_that_a_constraint_breaks_and_still_exits_0(cli, cap):
    status, output, _ = cli("simulate", cap)
    assert status == 0 and "breaks capacity" in output


def test_solve_exits_1_without_a_verified_answer(cli, cap):
    status, output, _ = cli("solve", cap, *QUICK, "--set", "controls.u.max=.1", "--out", "out")
    assert status == 1 and "Found no policy" in output
    assert json.loads(Path("out/summary.json").read_text())["status"] == "infeasible"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_policy_saved_by_a_spreadsheet_is_read(cli, cap, encoding):
    Path("p.csv").write_text("u; Time;\r\n1;0;\r\n1;10;\r\n\r\n0;10;\r\n;;\r\n", encoding=encoding, newline="")
    assert cli("simulate", cap, "--policy", "p.csv", "--out", "out")[0] == 0
    assert json.loads(Path("out/summary.json").read_text())["objective"] == pytest.approx(10)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("uk-exitt", 'unknown problem "uk-exitt"; did you mean "uk-exit"?'),
        ("missing.toml", 'no file or folder "missing.toml"'),
        (".", "not a result"),
        ("uk-exit --set parameters.bedz=1", 'unknown parameter "bedz"; did you mean "beds"?'),
        ("uk-exit --set paramters.beds=1", 'did you mean "parameters"?'),
        ("uk-exit --set beds=1", 'did you mean "parameters.beds"?'),
        ("uk-exit --set parameters.beds", "needs KEY=VALUE"),
        ("uk-exit --set parameters.beds=-5", "--set: parameters.beds: must be at least 0; got -5"),
        ("uk-exit --set parameters.beds=nan", "finite number"),
        ("uk-exit --set parameters.beds=true", "got true"),
        ("uk-exit --set parameters.beds=lots", 'unknown name "lots"'),
        ("uk-exit --set parameters.beds=[1,2,3,4,5,6,7,8,9]", "parameters.beds: must be one number"),
        ("uk-exit --set parameters.beds.x=1", "parameters.beds.x"),
        ("uk-exit --set parameters.p=1.5", "parameters.p: must be at least 0 and at most 1; got 1.5"),
        ("uk-exit --set parameters.tau=0", "parameters.tau: must be above 0"),
        ("uk-exit --set parameters.infectivity=-1", "parameters.infectivity: must be above 0"),
        ("uk-exit --set parameters.death_factor=-1", "parameters.death_factor: must be at least 0"),
        ("uk-exit --set parameters.bed_days=2.5", "whole number"),
        ("uk-exit --set parameters.years_left=[1,2]", "9 in all; got 2"),
        ("uk-exit --set horizon=0", "horizon: must be above 0"),
        ("uk-exit --set controls.mixing.min=2", "min must not exceed max"),
        ("uk-exit --set controls.mixing.every=0", "controls.mixing.every: must be at least"),
        ("uk-exit --set controls.mixng.every=5", 'did you mean "mixing"?'),
        ("uk-exit --set controls.mixing.level=1", 'belongs to the shape "window" or "ramp"'),
        ("uk-exit --set controls.mixing.shape=rmap", 'did you mean "ramp"?'),
        ("uk-exit --set controls=3", "controls: must be a table"),
        ("uk-exit --set model.use=roger", 'did you mean "rogers"?'),
        ("uk-exit --set model.version=9", "has version 1"),
        ("uk-exit --set costs.use=nice", 'unknown price list "nice"'),
        ("uk-exit --set contacts.home=none.csv", "contacts.home: there is no file"),
        ("uk-exit --set contacts.hom=contacts_prem2017_uk_work", 'did you mean "home"?'),
        ("uk-exit --set population.sizes=[1,2]", "list of 9 numbers"),
        ("uk-exit --set solver.starts=0", "solver.starts: must be a whole number"),
        ("uk-exit-staged --set controls.mixing.finish_by=10", "cannot be finished by 10"),
        ("uk-exit --unset constraints.capasity", 'did you mean "constraints.capacity"?'),
        ("uk-exit --unset outcomes.deaths", "part of the model"),
        ("uk-exit --seed -1", "seed: must be a whole number"),
        ("uk-exit --sett x=1", "unrecognized arguments"),
    ],
)
def test_bad_input_gets_one_message_and_status_2(cli, arguments, complaint):
    status, output, errors = cli("solve", *arguments.split())
    assert (status, output, errors.count("\n"), contents(".")) == (2, "", 1, {})
    assert complaint in errors


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("time,activity\n0,1", 'p.csv: lacks the column "mixing"'),
        ("activity,mixing\n1,1", 'lacks the column "time"'),
        ("time,activity[0-9],mixing\n0,1,1", 'lacks the column "activity[10-19]"'),
        ("time,activity,activity[80+],mixing\n0,1,1,1", "has both"),
        ("time,activity,mixin\n0,1,1", 'did you mean "mixing"?'),
        ("time,activity,mixing,mixing\n0,1,1,1", "twice"),
        ("time,activity,mixing\n0,1,1\n5,0.07,1", "line 3: activity[20-29] must stay between 0.1 and 1; got 0.07"),
        ("time,activity,mixing\n0,1,1\n5,1,", 'line 3: column "mixing" must hold numbers'),
        ("time,activity,mixing\n0,1,1\n5,1,1\n4,1,1", "line 4: times must not go back"),
        ("time,activity,mixing\n3,1,1", "must start at time 0"),
        ("time,activity,mixing\n0,1", 'line 2: column "mixing" must hold numbers; got an empty cell'),
        ("", "holds no table"),
    ],
)
def test_a_bad_policy_file_is_refused(cli, text, complaint):
    Path("p.csv").write_text(text)
    status, _, errors = cli("simulate", "uk-exit", "--policy", "p.csv")
    assert status == 2 and complaint in errors
    assert not Path("results").exists()


def test_only_a_result_of_the_same_command_is_replaced(cli, cap):
    Path("mine").mkdir()
    Path("mine/summary.json").write_text('{"format": 1}')
    assert [cli("simulate", cap, "--out", out, "--set", "horizon=5")[0] for out in ("result", "annotated")] == [0, 0]
    Path("annotated/notes.txt").write_text("keep me")
    before = contents(".")
    for command, out in [("simulate", "mine"), ("simulate", "annotated"), ("solve", "result"), ("solve", "cap.toml/x")]:
        status, _, errors = cli(command, cap, "--out", out)
        assert status == 2 and out in errors
    assert contents(".") == before
    assert cli("simulate", "result", "--out", "result", "--set", "horizon=6")[0] == 0
    assert policyopt.load("result").horizon == 6


@pytest.mark.parametrize("inside", [False, True])
def test_a_save_that_fails_leaves_the_earlier_result_whole(monkeypatch, inside):
    result = policyopt.simulate(cap_problem())
    folder = result.save("out").resolve()
    monkeypatch.chdir(folder if inside else ".")
    before = contents(result.save(folder).parent)

    def disk_full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("policyopt.files.results.write_csv", disk_full)
    with pytest.raises(InputError, match="No space left"):
        result.save(folder)
    assert contents(folder.parent) == before and Path.cwd().exists()


def test_python_writes_nothing_unasked_and_plots_on_request():
    from matplotlib import pyplot

    figures = policyopt.simulate("uk-do-nothing").plot()
    assert list(figures) == ["policy", "infections", "reproduction", "beds", "costs"] and contents(".") == {}
    assert figures["beds"].axes[0].lines[1].get_ydata().max() == pytest.approx(77_198, rel=1e-4)
    pyplot.close("all")


@pytest.mark.skipif(os.name != "posix", reason="sends a signal to a process group")
def test_ctrl_c_keeps_the_best_policy_so_far():
    command = [sys.executable, "-m", "policyopt", "solve", "uk-exit", "--out", "out", "--set", "solver.starts=400"]
    with subprocess.Popen(
        command,
        stderr=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        next(line for line in process.stderr if "best so far" in line)
        os.killpg(process.pid, signal.SIGINT)
        output, errors = process.communicate(timeout=120)
    summary = json.loads(Path("out/summary.json").read_text())
    assert (process.returncode, summary["status"], summary["verified"]) == (130, "interrupted", False)
    assert summary["constraints"]["capacity"]["met"] and "Interrupted" in output and "Traceback" not in errors


def test_ctrl_c_stops_ipopt(monkeypatch):
    from policyopt.optimize.local.active_set import _Part

    calls, hessian = [], _Part._hessian

    def pressed(*arguments):
        calls.append(signal.raise_signal(signal.SIGINT))
        return hessian(*arguments)

    monkeypatch.setattr(_Part, "_hessian", pressed)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = policyopt.solve(cap_problem({"controls.u.every": 5, "solver.form": "condensed"}), progress=False)
    finally:
        signal.signal(signal.SIGINT, before)
    assert (result.status, len(calls), result.constraints["capacity"]["met"]) == ("interrupted", 1, True)
    assert result.objective < 16
