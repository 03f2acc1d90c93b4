"""Jobs run in a slim container and in another's worker, workers end cleanly, and a cluster's faults are told apart."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from servers import command, dask_cluster, dask_worker, wait_until

from policyopt import InputError, __version__, running_on
from policyopt.jobs import Jobs, pool
from policyopt.jobs.calls import Job, call

PARENT = """
import os, time
from policyopt.jobs import Jobs

with Jobs(2, "os", 2) as jobs:
    for _ in jobs.run(time.sleep, [(0,), (100,), (100,)]):
        print("at work", flush=True)
"""

IN_A_POOL = """
import highspy, multiprocessing, policyopt, warnings
warnings.filterwarnings("ignore", ".*is multi-threaded, use of fork")  # the script's own fork

def work(workers):
    problem = policyopt.load("sir-cap", {"controls.u.every": 20, "solver.form": "condensed", "solver.starts": 16})
    with policyopt.running_on(workers=workers):
        sweep = policyopt.sweep(problem, {"parameters.cap": [0.1, 0.15]}, progress=False)
        return [*sweep.tables["sweep"].objective, policyopt.solve(problem, progress=False).objective]

if __name__ == "__main__":
    alone = work(1)
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("threads", 3)
    assert highs.run() == highspy.HighsStatus.kOk
    with multiprocessing.Pool(1) as pool:
        print([pool.apply_async(work, [2]).get(240), work(2), alone])
    assert highs.run() == highspy.HighsStatus.kOk
"""


def is_over(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.skipif(sys.platform == "win32", reason="a worker there cannot tell that its parent has gone")
def test_busy_workers_end_when_their_parent_is_killed():
    with subprocess.Popen([sys.executable, "-c", PARENT], stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as parent:
        assert parent.stdout.readline() == b"at work\n"
        children = psutil.Process(parent.pid).children(recursive=True)
        parent.kill()
    try:
        assert len(children) >= 2
        wait_until(lambda: all(map(is_over, children)), seconds=20)
    finally:
        for child in children:
            if not is_over(child):
                child.kill()


@pytest.mark.long
@pytest.mark.skipif(sys.platform == "win32", reason="there are no process groups there")
@pytest.mark.parametrize(("caps", "status"), [("0.1,0.15", 0), (",".join(str(k / 2000) for k in range(200, 400)), 130)])
def test_a_sweep_with_no_other_program_ends_cleanly_by_itself_or_on_ctrl_c(monkeypatch, caps, status):
    monkeypatch.setenv("PATH", "")
    sweep = command("sweep", "sir-cap", "--over", f"parameters.cap={caps}", "--workers", 2, "--out", "out")
    wait_until(lambda: len(psutil.Process(sweep.pid).children()) > 2)  # beside the trackers of resources
    children = psutil.Process(sweep.pid).children()
    if status:
        wait_until(lambda: any(Path("out").glob("*/*/summary.json")))
        os.killpg(sweep.pid, signal.SIGINT)
    output = sweep.communicate(timeout=120)[0]
    assert sweep.returncode == status and "The study and its report.html are in out" in output
    assert not any(word in output for word in ("Traceback", "Warning", "crashed")), output
    wait_until(lambda: all(map(is_over, children)))


@pytest.mark.long
def test_beside_native_threads_and_inside_another_program_s_pool_the_answers_are_the_same():
    Path("script.py").write_text(IN_A_POOL)
    done = subprocess.run([sys.executable, "script.py"], capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stderr) == (0, "")
    inside, beside, alone = json.loads(done.stdout)
    assert inside == beside == alone and inside[2] > inside[0] > inside[1] > 0


def test_where_there_are_no_semaphores_the_jobs_run_here(monkeypatch):
    def refuse(*_, **__):
        raise OSError(38, "Function not implemented")

    monkeypatch.setattr(pool, "ProcessPoolExecutor", refuse)
    with Jobs(2, "os", 2) as jobs:
        assert jobs.map(os.getpid, [(), ()]) == [os.getpid()] * 2


def test_a_worker_s_crash_is_reported_and_its_job_is_done_again(caplog):
    dies_once = "import os; os.path.exists('died') or (os.mkdir('died'), os._exit(5))"
    with Jobs(2, "os", 2) as jobs:
        assert jobs.map(exec, [(dies_once, {})]) == [None]
    (message,) = caplog.messages
    assert "a child process crashed (EXIT(5))" in message


def test_a_job_of_another_release_is_not_run():
    with pytest.raises(InputError, match=f"needs policyopt 0.1.0, and has {__version__}"):
        call(Job(os.mkdir, ("ran",)).pickled(), "0.1.0")
    assert not Path("ran").exists()


def test_a_dask_worker_of_an_earlier_release_is_refused_even_if_it_joins_late(tmp_path):
    (tmp_path / "old/policyopt/jobs").mkdir(parents=True)
    (tmp_path / "old/policyopt/__init__.py").write_text('__version__ = "0.1.0"')
    (tmp_path / "old/policyopt/jobs/calls.py").write_text("def call(pickled): return pickled")
    refusal = f"the worker tcp://127.0.0.1:.* needs policyopt {__version__}, and has 0.1.0"
    with dask_cluster(workers=1) as (address, processes):
        with running_on(scheduler=address):
            assert Jobs(1, "os").map(abs, [(-1,)]) == [1]
            processes[1].kill()
            processes.append(dask_worker(address, tmp_path / "old"))
            with pytest.raises(InputError, match=refusal):
                Jobs(1, "os").map(abs, [(-1,)])
        with pytest.raises(InputError, match=refusal), running_on(scheduler=address):
            pass


def test_a_scheduler_of_another_version_is_not_said_to_be_out_of_reach(monkeypatch):
    distributed = pytest.importorskip("distributed")

    closed = []

    class Client:
        def __init__(self, *_, **__):
            raise TypeError("Scheduler.identity() got an unexpected keyword argument 'n_workers'")  # as 2024.1 answers

        def close(self, timeout):
            closed.append(self)

    monkeypatch.setattr(distributed, "Client", Client)
    expected = r"answers, but does not work with Dask .*n_workers.*same version"
    with pytest.raises(InputError, match=expected), running_on(scheduler="tcp://127.0.0.1:8786"):
        pass
    assert len(closed) == 1


@pytest.mark.parametrize("address", ["tpc://127.0.0.1:8786", "tcp://127.0.0.1:port"])
def test_a_mistyped_address_is_refused_without_trying_it(address, monkeypatch):
    monkeypatch.delattr(pytest.importorskip("distributed"), "Client")
    with pytest.raises(InputError, match="looks like tcp://host:8786"), running_on(scheduler=address):
        pass
