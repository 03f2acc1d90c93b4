import errno
import os
import stat
import subprocess
import sys
from pathlib import Path

import casadi as ca
import pytest
from examples import QUICK, cap_problem, seir

import policyopt
from policyopt.codegen import cache, jit

DOUBLE = """
import casadi as ca
from policyopt.codegen.jit import Build, Kernel, lane_array
for factor in range(3, 9):
    x, found = ca.SX.sym("x"), lane_array(1, 1)
    Kernel(ca.Function("f", [x], [factor * x]), Build())(lane_array(1, 1) + 2, found)
    assert (found == 2 * factor).all()
"""


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr("platformdirs.user_cache_path", lambda name, appauthor: tmp_path / "cache" / name)
    jit._object_code.cache_clear()
    return tmp_path / "cache" / "policyopt"


@pytest.fixture
def compiled(monkeypatch):
    """A list that gains an item whenever anything is compiled."""
    calls, compile_function = [], jit.compile_function

    def counted(function, build):
        calls.append(build)
        return compile_function(function, build)

    monkeypatch.setattr(jit, "compile_function", counted)
    return calls


def as_a_new_process():
    """Three times two, by a kernel that this process has forgotten."""
    jit._object_code.cache_clear()
    x, found = ca.SX.sym("x"), jit.lane_array(1, 1)
    jit.Kernel(ca.Function("f", [x], [3 * x]), jit.Build())(jit.lane_array(1, 1) + 2, found)
    return found[0, 0, 0]


def test_a_later_run_compiles_nothing_and_the_folder_is_private(home, compiled):
    assert (as_a_new_process(), as_a_new_process(), len(compiled)) == (6, 6, 1)
    assert stat.S_IMODE(home.stat().st_mode) == 0o700


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-9], lambda data: data[:99] + b"!" + data[99:]]
)
def test_a_damaged_entry_is_compiled_again_and_mended(home, compiled, damage):
    as_a_new_process()
    (entry,) = home.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert (as_a_new_process(), as_a_new_process(), len(compiled)) == (6, 6, 2)


def test_a_full_disk_costs_only_the_time_to_compile(home, compiled, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "replace", full)
    assert (as_a_new_process(), as_a_new_process(), len(compiled), list(home.iterdir())) == (6, 6, 2, [])


def test_a_home_that_cannot_hold_the_folder_costs_only_the_time_to_compile(home, compiled):
    home.parent.write_text("a file is in the way")
    assert (as_a_new_process(), as_a_new_process(), len(compiled)) == (6, 6, 2)


def test_a_folder_that_others_can_write_to_is_not_trusted(home, compiled):
    as_a_new_process()
    home.chmod(0o777)
    assert (as_a_new_process(), len(compiled)) == (6, 2)


def test_another_processor_or_version_has_its_own_entries(compiled, monkeypatch):
    as_a_new_process()
    assert all(part in jit._toolchain() for part in (*jit.processor(), ca.__version__, policyopt.__version__))
    monkeypatch.setattr(jit, "_toolchain", lambda: "another")
    assert (as_a_new_process(), len(compiled)) == (6, 2)


def test_the_entries_used_longest_ago_make_room(home, monkeypatch):
    monkeypatch.setattr(cache, "MAX_BYTES", 3500)
    for age, key in enumerate("abc"):
        cache.write(key, bytes(1000))
        os.utime(home / f"{key}.o", (age, age))
    cache.read("a")
    cache.write("d", bytes(1000))
    assert sorted(path.stem for path in home.iterdir()) == ["a", "c", "d"]


@pytest.mark.skipif(sys.platform != "linux", reason="the folder is moved by XDG_CACHE_HOME")
def test_two_runs_may_fill_it_at_once(home):
    runs = [subprocess.Popen([sys.executable, "-c", DOUBLE]) for _ in range(2)]
    assert [run.wait(120) for run in runs] == [0, 0]
    assert [cache.read(path.stem) is not None for path in home.iterdir()] == [True] * 6


def test_no_answer_depends_on_it(home, monkeypatch):
    def objective():
        jit._object_code.cache_clear()
        return policyopt.solve(
            cap_problem({"controls.u.every": 10, "solver.form": "condensed"}), progress=False
        ).objective

    monkeypatch.setenv("POLICYOPT_CACHE", "off")
    without = objective()
    assert not home.exists()
    monkeypatch.delenv("POLICYOPT_CACHE")
    assert objective() == objective() == without


@pytest.mark.parametrize(
    "change",
    [{"parameters.beta": 0.5}, {"parameters.gamma": 0.25}, {"parameters.cap": 0.1}, {"horizon": 120}],
    ids=str,
)
def test_other_numbers_compile_nothing(compiled, change):
    settings = {"controls.u.every": 10, "solver.form": "condensed", "solver.step": 0.25}
    first = policyopt.solve(cap_problem(settings), progress=False)
    before = len(compiled)
    assert abs(policyopt.solve(cap_problem(settings | change), progress=False).objective - first.objective) > 0
    assert len(compiled) == before > 0


@pytest.mark.long
@pytest.mark.parametrize(
    "study",
    [
        lambda problem, size: policyopt.sweep(problem, {"parameters.beta": [0.5, 0.55, 0.62][:size]}),
        lambda problem, size: policyopt.tradeoff(problem, "effort", "ever_infected", points=size + 2),
        lambda problem, size: policyopt.solve(problem, scenarios=4 * size),
        lambda problem, size: policyopt.stress(problem, None, samples=20 * size, seed=size),
    ],
    ids=["sweep", "front", "scenarios", "stress"],
)
def test_a_larger_study_compiles_no_more_than_a_small_one(compiled, study):
    model = seir(every=50)
    model.cost("both", "effort + 30 * ever_infected")
    uncertain = {"uncertainty.beta": {"uniform": [0.5, 0.7]}, "solver.form": "condensed", "solver.step": 0.5}
    problem = policyopt.load(model, QUICK | uncertain)
    study(problem, 2)
    before = len(compiled)
    study(problem, 3)
    assert len(compiled) == before > 0
