import gc
import os
import tempfile

import pytest
from hypothesis import settings

from policyopt.cli import main
from policyopt.report import output

# One cache of compiled code serves every process of a test run, and the user's own is left alone.
if "POLICYOPT_TEST_CACHE" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="policyopt-tests-")
    os.environ["POLICYOPT_TEST_CACHE"] = os.environ["XDG_CACHE_HOME"] = _cache.name

gc.set_threshold(100_000)  # as the command line does, since collecting garbage less often saves time

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _one_core_each(monkeypatch):
    """The tests already run side by side, so only those that ask for workers start any."""
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")


@pytest.fixture(autouse=True)
def _away_from_the_checkout(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(autouse=True)
def _plots_must_draw(monkeypatch):
    """A user keeps the result when a plot fails. In a test, the failure must show."""

    def fail(what, error):
        raise error

    monkeypatch.setattr(output, "_not_drawn", fail)


@pytest.fixture(autouse=True)
def _each_plot_painted_once(monkeypatch, request):
    """A study paints the same plots for each of its results, which takes longer than to solve them."""
    if request.path.parent.name == "report":
        return
    painted, paint = {}, output._picture

    def once(name, plot):
        if name not in painted:
            painted[name] = paint(name, plot)
        return painted[name]

    monkeypatch.setattr(output, "_picture", once)


@pytest.fixture
def cli(capsys):
    """Run a command in this process, and return its exit status, output and errors."""

    def run(*arguments):
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run
