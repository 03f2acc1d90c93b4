"""Studies outlast interruptions and deaths, and give the same trials wherever their jobs run."""

import json
import os
import signal
from pathlib import Path

import optuna
import pandas as pd
import psutil
import pytest
from servers import PASSWORD, command, dask_cluster, free_port, postgres, wait_until

import policyopt
from policyopt import InputError, PolicyoptError
from policyopt.jobs import Jobs

SMALL = ["search", "sir-peak", "--no-polish"]
UK = {"horizon": 400, "solver.step": 0.5}  # expensive enough to be worth sending to workers


def trials(count, folder=None, problem="sir-peak", **keys):
    found = policyopt.search(problem, count, folder=folder, polish=False, progress=False, **keys).tables["trials"]
    assert found.objective.count() == len(found) >= count  # `equals` takes two missing numbers for the same
    return found


def stored(folder="out"):
    path = Path(folder, "study.log")
    return sum(b'"params"' in line for line in path.read_bytes().split(b"\n")[:-1]) if path.exists() else 0


@pytest.mark.long
@pytest.mark.parametrize("sampler", ["cmaes", "tpe", "nsga2", "qmc", "random"])
def test_a_study_that_is_resumed_has_the_trials_of_one_that_was_not(sampler):
    policyopt.search("sir-peak", 70, sampler=sampler, polish=False, progress=False).save("out")
    assert trials(170, "out", sampler=sampler).equals(trials(170, sampler=sampler)) and stored() == 170


def test_resuming_with_another_problem_names_the_difference_and_changes_nothing(cli):
    assert cli(*SMALL, "--trials", 40, "--out", "out")[0] == 0
    Path("out/notes.txt").write_text("mine")
    before = {path.name: path.read_bytes() for path in Path("out").iterdir()}
    for more, words in (
        (["--set", "parameters.R0=3.5"], "parameters.R0 was 3, and is now 3.5"),
        (["--seed", 4], "seed was 0, and is now 4"),
        (["--sampler", "random"], 'sampler was "cmaes", and is now "random"'),
    ):
        status, _, errors = cli(*SMALL, "--trials", 80, "--out", "out", *more)
        assert status == 2 and words in errors
    assert cli("solve", "sir-peak", "--out", "out")[0] == 2
    assert before == {path.name: path.read_bytes() for path in Path("out").iterdir()}
    assert cli("search", "out", "--no-polish", "--trials", 20, "--out", "out", "--set", "title=Again")[0] == 0
    assert stored() == 40 and Path("out/notes.txt").read_text() == "mine"
    Path("other").mkdir()
    Path("other/thesis.tex").touch()
    assert cli(*SMALL, "--trials", 5, "--out", "other")[0] == 2


@pytest.mark.long
def test_no_trial_is_lost_or_doubled_by_ctrl_c_or_a_kill(cli):
    first = command(*SMALL, "--trials", 10**6, "--out", "out")
    wait_until(lambda: stored() > 100)
    assert "another process is at work" in cli(*SMALL, "--trials", 10, "--out", "out")[2]
    os.killpg(first.pid, signal.SIGINT)
    output, summary = first.communicate()[0], json.loads(Path("out/summary.json").read_text())
    assert (first.returncode, summary["status"], summary["method"]["trials"]) == (130, "interrupted", stored())
    assert "Traceback" not in output

    second, kept = command(*SMALL, "--trials", 10**6, "--out", "out"), stored()
    wait_until(lambda: stored() > kept + 100)
    os.killpg(second.pid, signal.SIGKILL)
    second.communicate()
    with Path("out/study.log").open("ab") as file:
        file.write(b'{"op_code":4,"worker_id":"half a li')
    total = stored() + 50
    assert trials(total, "out").equals(trials(total)) and stored() == total


@pytest.mark.long
def test_the_trials_do_not_depend_on_the_workers_even_if_one_dies():
    settings = [word for pair in UK.items() for word in ("--set", "{}={}".format(*pair))]
    search = command(
        "search",
        "uk-exit-staged",
        *settings,
        "--no-polish",
        "--sampler",
        "random",
        "--trials",
        1500,
        "--workers",
        2,
        "--out",
        "out",
    )
    wait_until(lambda: stored() > 100)
    workers = [child for child in psutil.Process(search.pid).children() if "popen_loky" in " ".join(child.cmdline())]
    assert len(workers) == 2
    workers[0].kill()
    assert "Traceback" not in search.communicate()[0] and search.returncode == 0
    alone = trials(1500, problem=policyopt.load("uk-exit-staged", UK | {"solver.workers": 1}), sampler="random")
    assert stored() == 1500
    assert pd.read_csv("out/trials.csv").objective.to_numpy() == pytest.approx(alone.objective, rel=1e-9)


def test_a_job_that_kills_every_worker_gives_up():
    with pytest.raises(PolicyoptError, match="keep dying"), Jobs(2, "os", 2) as jobs:
        jobs.map(os._exit, [(1,)])


@pytest.mark.long
def test_a_dask_cluster_gives_the_same_answers_and_outlasts_a_worker(cli):
    fit = policyopt.load("poland-fit", {"fit.bootstrap": 30})

    def others():
        runs = policyopt.simulate(policyopt.load("shielding-scenario", {"horizon": 30}), runs=60, progress=False)
        return (
            runs.outcomes,
            policyopt.fit(fit, progress=False).summary["intervals"],
            policyopt.solve("sir-peak", progress=False).objective,
        )

    with dask_cluster(workers=2) as (address, (scheduler, worker, _)):
        with policyopt.running_on(scheduler=address):
            remote = others()
            with pytest.raises(PolicyoptError, match=r"a job failed on its Dask worker \(FileNotFoundError"):
                Jobs(1, "os").map(os.stat, [("nothing-here",)])
        assert remote == others()

        search = command(*SMALL, "--trials", 10**6, "--scheduler", address, "--out", "out")
        wait_until(lambda: stored() > 100)
        worker.kill()
        kept = stored()
        wait_until(lambda: stored() > kept + 300)
        scheduler.kill()
        output = search.communicate(timeout=60)[0]
        assert search.returncode == 2 and "lost the Dask scheduler" in output and "Traceback" not in output

    status, _, errors = cli(*SMALL, "--trials", 10**6, "--scheduler", address, "--out", "out")
    assert status == 2 and "cannot reach a Dask scheduler" in errors
    total = stored() + 20
    assert trials(total, "out").equals(trials(total))


@pytest.mark.long
def test_postgresql_keeps_a_study_through_its_own_death_and_no_password_is_shown(cli):
    pytest.importorskip("psycopg")
    with postgres() as (url, control):
        arguments = [*SMALL, "--storage", url, "--out", "out", "--trials"]
        shown = list(cli(*arguments, 40)[1:])
        study = optuna.load_study(study_name=None, storage=url.replace("postgresql", "postgresql+psycopg"))
        assert len(study.trials) == 40 and not Path("out/study.log").exists()

        search = command(*arguments, 10**6)
        wait_until(lambda: len(study.get_trials(deepcopy=False)) > 80)
        with pytest.raises(InputError, match="another search is at work"):
            trials(10, storage=url)
        control("stop")
        shown.append(search.communicate(timeout=60)[0])
        assert search.returncode == 2 and "cannot use this database" in shown[-1] and "Traceback" not in shown[-1]
        status, _, errors = cli(*arguments, 10**6)
        assert status == 2 and "cannot use this database" in errors

        control("start")
        kept = len(trials(1, storage=url))
        assert kept > 80 and trials(kept + 30, "out", storage=url).equals(trials(kept + 30))
        wrong = cli(*SMALL, "--storage", url.replace(PASSWORD, f"{PASSWORD}x"), "--out", "new", "--trials", 5)
        assert wrong[0] == 2 and "authentication failed" in wrong[2] and not Path("new").exists()
    files = [path.read_text("latin-1") for path in Path("out").iterdir()]
    assert not any(PASSWORD in text for text in [*shown, errors, wrong[2], *files])


def test_a_password_with_an_at_sign_is_not_shown_either(cli):
    pytest.importorskip("psycopg")
    status, _, errors = cli(
        *SMALL, "--trials", 5, "--storage", f"postgresql://ann:top@secret@127.0.0.1:{free_port()}/x"
    )
    assert status == 2 and "%40" in errors and "secret" not in errors
