"""Workers end with their parent, and a cluster's faults are told apart."""

import subprocess
import sys

import psutil
import pytest
from servers import wait_until

from policyopt import InputError, running_on

PARENT = """
import os, time
from policyopt.jobs import Jobs

with Jobs(2, "os", 2) as jobs:
    for _ in jobs.run(time.sleep, [(0,), (100,), (100,)]):
        print("at work", flush=True)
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
