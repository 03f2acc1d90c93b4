"""Pyomo, cyipopt and HiGHS, each with a real solver."""

import os
import runpy
import sys
from concurrent.futures import ThreadPoolExecutor
from itertools import groupby, product
from pathlib import Path

import casadi as ca
import highspy
import numpy as np
import pytest
from examples import cap_cost, cap_problem, solved
from scipy.signal import lfilter

import policyopt
from policyopt import InputError, PolicyoptError
from policyopt.errors import import_extra
from policyopt.optimize.tiers import rounding


@pytest.fixture
def pounce(monkeypatch):
    """A port of IPOPT that Pyomo can call. It is installed beside this Python."""
    pyo = pytest.importorskip("pyomo.environ")
    pytest.importorskip("pyomo_pounce")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")

    def solve(model):
        assert pyo.check_optimal_termination(pyo.SolverFactory("pounce").solve(model))
        return pyo.value

    return solve


@pytest.mark.parametrize("name", ["sir-cap", "sir-peak"])
def test_the_pyomo_model_has_casadi_s_optimum(pounce, name):
    model = policyopt.export(name, progress=False)
    value = pounce(model)
    assert value(model.objective) == pytest.approx(solved(name).objective, rel=1e-4)
    assert value(model.state["S", 0]) == pytest.approx(1, abs=1e-3)


def test_the_exported_model_is_the_problem_and_not_a_record_of_its_answer(pounce):
    model = policyopt.export(policyopt.load("sir-budget", {"controls.u.every": 5}), progress=False)
    value = pounce(model)
    before = value(model.objective)
    model.less = pytest.importorskip("pyomo.environ").Constraint(expr=model.outcome["effort"] <= 5)
    pounce(model)
    tighter = solved("sir-budget", {"controls.u.every": 5, "parameters.budget": 5}).objective
    assert value(model.objective) == pytest.approx(tighter, rel=1e-4) and tighter > 1.05 * before


@pytest.mark.long
def test_export_writes_a_model_and_an_nl_file_that_stand_alone(cli, pounce):
    assert cli("export", "sir-cap", "--out", "out")[0] == 0
    model = runpy.run_path("out/model.py")["build"]()
    assert pounce(model)(model.objective) == pytest.approx(cap_cost(0.075), rel=1e-4)
    read = ca.NlpBuilder()
    read.import_nl("out/model.nl")
    solver = ca.nlpsol("nl", "ipopt", read, {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}})
    found = solver(x0=read.x_init, lbx=read.x_lb, ubx=read.x_ub, lbg=read.g_lb, ubg=read.g_ub)
    assert float(found["f"]) == pytest.approx(cap_cost(0.075), rel=1e-4)


@pytest.mark.parametrize("form", ["full", "condensed"])
def test_cyipopt_finds_the_same_optimum_and_price(form):
    pytest.importorskip("cyipopt")
    settings = {"solver.form": form, "controls.u.every": 4}
    ours, theirs = (solved("sir-cap", settings | {"solver.backend": name}) for name in ("casadi", "cyipopt"))
    assert (theirs.status, theirs.summary["method"]["backend"]) == ("optimal", "cyipopt")
    assert theirs.objective == pytest.approx(ours.objective, rel=1e-6)
    assert 0 < theirs.constraints["capacity"]["price"] == pytest.approx(ours.constraints["capacity"]["price"], rel=1e-3)


@pytest.mark.parametrize("backend", ["casadi", "cyipopt"])
def test_the_user_s_options_reach_ipopt(backend):
    pytest.importorskip(backend)
    settings = {"solver.backend": backend, "solver.form": "full", "controls.u.every": 10}
    assert solved("sir-cap", settings | {"solver.options.max_iter": 1}).status != "optimal"
    with pytest.raises(InputError, match=r"solver\.options\.tool: this build of IPOPT has no such option"):
        solved("sir-cap", settings | {"solver.options.tool": 1e-6})


@pytest.mark.parametrize(
    ("module", "arguments"),
    [("pyomo.environ", ["export", "sir-cap"]), ("cyipopt", ["solve", "sir-cap", "--set", "solver.backend=cyipopt"])],
)
def test_a_missing_extra_gives_the_command_that_installs_it(cli, monkeypatch, module, arguments):
    monkeypatch.setitem(sys.modules, module, None)
    status, _, errors = cli(*arguments)
    assert status == 2 and f'pip install "policyopt[{module.split(".")[0]}]"' in errors


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("raise ImportError('type ObjSense is already registered')", "ObjSense is already registered"),
        ("import something_it_needs", "No module named 'something_it_needs'"),
        ("raise ValueError('numpy.dtype size changed')", "numpy.dtype size changed"),
    ],
)
def test_an_extra_that_is_installed_but_broken_gives_the_cause(monkeypatch, tmp_path, code, cause):
    Path("clashing.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match=f"installed but cannot be imported.*{cause}"):
        import_extra("clashing", "pyomo", "export")


@pytest.fixture
def tiers():
    """Three tiers that last for three reviews, and a relaxed path that no schedule follows."""
    keys = {"shape": "tiers", "levels": {"open": 0, "careful": 0.3, "shut": 1}, "every": 2, "min_stay": 6}
    shape = cap_problem({"controls.u": keys, "horizon": 40})._definition.controls.channels[0].shape
    return shape, np.random.default_rng(0).uniform(0.4, 0.9, shape.size)


def test_rounding_neither_depends_on_the_user_s_own_highs_runs_nor_spoils_them(tiers):
    def own_run():
        highs = highspy.Highs()
        highs.silent()
        highs.setOptionValue("threads", 3)
        highs.addVar(0, 1)
        return highs.run()

    def in_turn():
        return rounding.rounded(*tiers).tolist(), own_run(), rounding.rounded(*tiers).tolist()

    with ThreadPoolExecutor(1) as thread:  # so that no other test meets these settings
        before, status, after = thread.submit(in_turn).result()
    shape, z = tiers
    assert status == highspy.HighsStatus.kOk
    assert before == after != shape.lasting(shape.schedule(z)).tolist()


def test_rounding_needs_no_pyomo_and_is_within_its_gap_of_the_best_of_all_schedules(tiers, monkeypatch):
    for module in {"pyomo", *(name for name in sys.modules if name.startswith("pyomo."))}:
        monkeypatch.setitem(sys.modules, module, None)
    shape, z = tiers[0], tiers[1][:8]

    def miss(schedule):
        debts = lfilter([1], [1, -7 / 8], z - np.array([0, 0.3, 1])[list(schedule)])
        return np.abs(debts).sum() + 1e-3 * len(list(groupby(schedule)))

    def lasts(schedule):
        lengths = [len(list(spell)) for _, spell in groupby(schedule)]
        return min(lengths[:-1], default=3) >= 3

    best = min(map(miss, filter(lasts, product(range(3), repeat=len(z)))))
    assert best <= miss(rounding._solved(shape, z)) <= 1.02 * best


@pytest.mark.parametrize("nodes", [0, 1])
def test_highs_reaches_its_node_limit_in_silence(tiers, monkeypatch, capfd, caplog, nodes):
    monkeypatch.setitem(rounding.OPTIONS, "mip_max_nodes", nodes)
    assert len(rounding.rounded(*tiers)) == tiers[0].size
    assert (*capfd.readouterr(), caplog.text) == ("", "", "")


def test_any_other_status_of_highs_is_an_error(tiers, monkeypatch):
    monkeypatch.setitem(rounding.OPTIONS, "time_limit", 0.0)
    with pytest.raises(PolicyoptError, match=r"HiGHS could not round.*Time limit reached"):
        rounding.rounded(*tiers)
