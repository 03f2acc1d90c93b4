"""Pyomo and cyipopt, each with a real solver."""

import os
import runpy
import sys
from pathlib import Path

import casadi as ca
import pytest
from examples import cap_cost, solved

import policyopt
from policyopt import InputError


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
    assert theirs.constraints["capacity"]["price"] == pytest.approx(ours.constraints["capacity"]["price"], rel=1e-3)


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
