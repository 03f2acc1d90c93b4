"""IPOPT takes the user's options in the same way under both backends."""

from pathlib import Path

import pytest
from examples import solved

from policyopt import InputError
from policyopt.jobs import Jobs
from policyopt.optimize import ipopt
from policyopt.optimize.ipopt_options import file_options
from policyopt.problem.definition import SolverSettings


@pytest.fixture(params=["casadi", "cyipopt"])
def backend(request):
    pytest.importorskip(request.param)
    return request.param


def iterations(backend, ours, problem_s=None):
    return ipopt.run_ipopt(
        ipopt._small_task(), ours, SolverSettings(backend=backend, options=problem_s or {})
    ).iterations


def test_the_file_goes_over_our_options_and_the_problem_s_go_over_the_file(backend, capfd):
    assert iterations(backend, {}) > 3
    assert iterations(backend, {"max_iter": 1}) == 1
    Path("ipopt.opt").write_text("# mine\nmax_iter 2  # few\n")
    assert iterations(backend, {"max_iter": 1}) == 2
    assert iterations(backend, {"max_iter": 1}, {"max_iter": 3}) == 3
    assert capfd.readouterr().out == ""


@pytest.mark.parametrize(
    "options", [{"nlp_scaling_max_gradient": 100}, {"mu_target": 0}, {"acceptable_iter": 5.0}, {"resto.tol": 1}]
)
def test_a_whole_number_serves_for_a_real_option_and_the_other_way_round(backend, options, capfd):
    assert iterations(backend, {}, options) > 3
    assert capfd.readouterr().out == ""


def test_the_result_records_what_the_file_set(backend):
    Path("ipopt.opt").write_bytes('tol 1d-7\r\nmu_strategy "adaptive"\r\nmax_iter 1\r\n'.encode("utf-8-sig"))
    settings = {"solver.backend": backend, "solver.options.max_iter": 200, "controls.u.every": 20, "solver.starts": 1}
    result = solved("sir-budget", settings)
    assert result.status == "optimal"
    assert result.summary["method"]["ipopt_opt"] == {"tol": 1e-7, "mu_strategy": "adaptive"}


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("max_itre 5", "has no such option as max_itre"),
        ("max_iter many", "cannot be 'many'"),
        ("tol -1", "cannot be -1"),
        ("linear_solver none", "cannot be 'none'"),
        ("output_file missing/log.txt", "cannot be 'missing/log.txt'"),
        ("max_iter = 5", "needs a name, a space and a value"),
        ("mu_init 0.2", "already has another value, on line 1"),
    ],
)
def test_a_typo_in_the_file_is_bad_input_that_names_its_line(backend, line, words, capfd):
    Path("ipopt.opt").write_text(f"mu_init 0.1\n{line}\n")
    with pytest.raises(InputError, match=rf"^ipopt\.opt: line 2: .*{words}"):
        iterations(backend, {})
    assert capfd.readouterr().out == ""


def test_a_sweep_refuses_a_typo_before_it_stores_any_cell_as_failed(cli):
    Path("ipopt.opt").write_text("max_itre 5\n")
    status, _, errors = cli("sweep", "sir-budget", "--over", "parameters.budget=5,10", "--out", "out")
    assert (status, "ipopt.opt: line 1" in errors, Path("out").exists()) == (2, True, False)


def test_a_worker_has_the_file_of_whoever_sent_the_job(monkeypatch):
    Path("elsewhere").mkdir()
    Path("ipopt.opt").write_text("max_iter 1\n")
    Path("elsewhere/ipopt.opt").write_text("max_iter 2\n")
    with Jobs(2, "os", 2) as jobs:
        monkeypatch.chdir("elsewhere")
        assert [option.value for option in jobs.map(file_options, [()])[0]] == [2]
