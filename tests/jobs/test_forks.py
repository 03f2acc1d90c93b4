"""Work that is given to a fork gives what it would have given here, whatever becomes of the fork."""

import json
import re
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="forks are made only on Linux")

OPENING = """
import os, signal, threading, time
import psutil
from policyopt import InputError
from policyopt.jobs import Aside, allow_forks, running_on, shared_out
allow_forks()
HERE = os.getpid()
with running_on(workers=2):
"""
CRASH = r"warning: a child process crashed \({}\)\. .*\n"


def run(code, errors="", opening=OPENING):
    """In a process with one thread, which a test runner's is not."""
    line = [sys.executable, "-c", opening + textwrap.indent(textwrap.dedent(code), "    ")]
    done = subprocess.run(line, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0 and re.fullmatch(errors, done.stderr), done.stderr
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


def test_every_call_is_answered_once_even_if_a_fork_dies_and_its_death_is_reported():
    code = """
    def square(k):
        if os.getpid() != HERE:
            os.kill(os.getpid(), signal.SIGKILL)
        while any(child.status() != psutil.STATUS_ZOMBIE for child in psutil.Process().children()):
            time.sleep(0.01)
        return k * k
    print(sorted(shared_out([lambda k=k: square(k) for k in range(12)], 2)) == [(k, k * k) for k in range(12)])
    """
    assert run(code, CRASH.format("signal 9: Killed")) == ["True"]


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("os.kill(os.getpid(), signal.SIGSEGV)", "signal 11: Segmentation fault"),
        ("os._exit(3)", "exit status 3"),
        ("1 / 0", "ZeroDivisionError: division by zero"),
    ],
)
def test_a_crash_is_reported_with_its_cause_whether_or_not_the_result_is_wanted(fault, cause):
    code = f"""
    def call():
        return 7 if os.getpid() == HERE else {fault}
    print(Aside(call).result())
    with Aside(call):
        os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOWAIT)
    """
    assert run(code, CRASH.format(cause) * 2) == ["7"]


def test_bad_input_in_a_fork_is_no_crash_and_is_raised_here():
    code = """
    def refuse():
        raise InputError(str(os.getpid() == HERE))
    try:
        Aside(refuse).result()
    except InputError as error:
        print(error)
    """
    assert run(code) == ["True"]


@pytest.mark.parametrize(
    ("call", "forks"),
    [
        ("policyopt.solve(policyopt.load('sir-cap', settings), progress=False).save('out')", "False"),
        ("sys.argv[1:] = ['solve', 'sir-cap', '--workers=2']; assert policyopt.cli.run() == 0", "True"),
    ],
)
def test_only_the_command_line_forks(call, forks):
    opening = """
import os, sys, policyopt, policyopt.cli
forks = []
os.register_at_fork(before=lambda: forks.append(1))
settings = {"controls.u.every": 10, "solver.form": "condensed", "solver.starts": 16}
with policyopt.running_on(workers=2):
"""
    assert run(f"{call}\nprint(bool(forks))", "(?s)(?!.*(crashed|Traceback)).*", opening)[-1] == forks


def test_a_fork_that_is_no_longer_wanted_is_ended_and_leaves_nothing_open():
    code = """
    before = psutil.Process().num_fds()
    with Aside(lambda: time.sleep(600)):
        print(len(psutil.Process().children()))
    Aside(lambda: time.sleep(600))
    print(len(psutil.Process().children()), psutil.Process().num_fds() - before)
    """
    assert run(code) == ["1", "0", "0"]


@pytest.mark.long
def test_a_solve_writes_the_same_files_with_forks_as_without():
    def files(workers):
        settings = ["controls.u.every=10", "solver.form=condensed", "solver.starts=16"]
        line = [sys.executable, "-m", "policyopt", "solve", "sir-cap", "--workers", workers, "--out", workers]
        subprocess.run([*line, *(f"--set={one}" for one in settings)], check=True, capture_output=True)
        summary = json.loads(Path(workers, "summary.json").read_text()) | {"seconds": 0}
        return summary, [Path(workers, name).read_bytes() for name in ("policy.csv", "policy.png", "costs.png")]

    assert files("2") == files("1")


def test_calls_that_are_shared_out_make_no_forks_of_their_own():
    code = """
    from policyopt.jobs.forks import may_fork
    print([found for _, found in shared_out([may_fork] * 6, 2)] == [False] * 6, may_fork())
    """
    assert run(code) == ["True", "True"]
