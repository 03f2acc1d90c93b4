"""Real servers on loopback, started by the tests themselves."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

PASSWORD = "correct-horse-7"


def need(program, name):
    if program is None:
        (pytest.fail if os.environ.get("POLICYOPT_NEEDS_PROGRAMS") else pytest.skip)(f"{name} is not installed")
    return program


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def command(*arguments):
    """Start policyopt in a process group of its own, as a shell would."""
    return subprocess.Popen(
        [sys.executable, "-m", "policyopt", *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


@contextmanager
def postgres():
    """Yields the URL, and a function that runs pg_ctl."""
    found = shutil.which("initdb") or max(Path("/usr/lib/postgresql").glob("*/bin/initdb"), default=None)
    programs, port = Path(need(found, "PostgreSQL")).resolve().parent, free_port()
    user = "postgres" if os.geteuid() == 0 else None  # the server refuses to run as root
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "password").write_text(PASSWORD)
        if user:
            shutil.chown(folder, user)

        def run(program, *arguments):
            subprocess.run(
                [programs / program, "-D", "data", *arguments], cwd=folder, user=user, check=True, capture_output=True
            )

        def control(action):
            options = f"-p {port} -c listen_addresses=127.0.0.1 -c unix_socket_directories= -c fsync=off"
            run("pg_ctl", "-w", "-l", "log", "-m", "immediate", "-o", options, action)

        run("initdb", "-U", "modeller", "--pwfile", "password", "-A", "scram-sha-256", "-E", "UTF8", "--no-sync")
        control("start")
        try:
            yield f"postgresql://modeller:{PASSWORD}@127.0.0.1:{port}/postgres", control
        finally:
            with suppress(subprocess.CalledProcessError):
                control("stop")


def _dask(folder, *arguments):
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    line = [sys.executable, "-m", "dask", *arguments, *local]
    return subprocess.Popen(line, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def dask_worker(address, folder):
    """Start a worker, whose imports look in its folder first."""
    return _dask(folder, "worker", address, "--nthreads", "1", "--no-nanny")


@contextmanager
def dask_cluster(workers):
    """Yields the address and the processes, the scheduler first. They run in an empty folder."""
    distributed, port = pytest.importorskip("distributed"), free_port()
    address = f"tcp://127.0.0.1:{port}"
    with tempfile.TemporaryDirectory() as folder:
        processes = [_dask(folder, "scheduler", "--port", str(port))]
        processes += [dask_worker(address, folder) for _ in range(workers)]
        try:
            with distributed.Client(address, timeout=90, set_as_default=False) as client:
                client.wait_for_workers(workers, timeout=90)
            yield address, processes
        finally:
            for process in processes:
                process.kill()
                process.wait()
