"""Work that is given to a fork gives what it would have given here, whatever becomes of the fork."""

import json
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks are made only on Linux")

OPENING = """
import os, signal, threading, time
import psutil
from policyopt.jobs import Aside, running_on, shared_out
HERE = os.getpid()
with running_on(workers=2):
"""


def run(code):
    """In a process with one thread, which a test runner's is not."""
    line = [sys.executable, "-c", OPENING + textwrap.indent(textwrap.dedent(code), "    ")]
    done = subprocess.run(line, capture_output=True, text=True, timeout=120)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.split()


def test_a_call_runs_in_a_fork_unless_there_is_another_thread_or_one_worker():
    code = """
    print(Aside(os.getpid).result() == HERE)
    with running_on(workers=1):
        print(Aside(os.getpid).result() == HERE)
    threading.Thread(target=time.sleep, args=(60,), daemon=True).start()
    print(Aside(os.getpid).result() == HERE)
    """
    assert run(code) == ["False", "True", "True"]


def test_every_call_is_answered_once_even_if_a_fork_dies_and_an_error_is_raised_here():
    code = """
    def square(k):
        time.sleep(0.02)
        if os.getpid() != HERE and k > 5:
            os.kill(os.getpid(), signal.SIGKILL)
        return k * k
    print(sorted(shared_out([lambda k=k: square(k) for k in range(12)], 2)) == [(k, k * k) for k in range(12)])
    try:
        Aside(lambda: 1 / 0).result()
    except ZeroDivisionError:
        print("raised")
    """
    assert run(code) == ["True", "raised"]


def test_a_fork_that_is_no_longer_wanted_is_ended_and_leaves_nothing_open():
    code = """
    before = psutil.Process().num_fds()
    with Aside(lambda: time.sleep(600)):
        print(len(psutil.Process().children()))
    Aside(lambda: time.sleep(600))
    print(len(psutil.Process().children()), psutil.Process().num_fds() - before)
    """
    assert run(code) == ["1", "0", "0"]


def test_a_solve_writes_the_same_files_with_forks_as_without():
    def files(workers):
        settings = ["controls.u.every=10", "solver.form=condensed", "solver.starts=16"]
        line = [sys.executable, "-m", "policyopt", "solve", "sir-cap", "--workers", workers, "--out", workers]
        subprocess.run([*line, *(f"--set={one}" for one in settings)], check=True, capture_output=True)
        summary = json.loads(Path(workers, "summary.json").read_text()) | {"seconds": 0}
        return summary, [Path(workers, name).read_bytes() for name in ("policy.csv", "policy.png", "costs.png")]

    assert files("2") == files("1")
