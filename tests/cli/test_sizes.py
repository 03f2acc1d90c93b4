"""What is too large is refused before it is allocated."""

import math
import tracemalloc
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest
import tomli_w

import policyopt
from policyopt import InputError, memory
from policyopt.cli import commands
from policyopt.integrators import step
from policyopt.simulation import ode

INFECTION, RECOVERY = {"from": "S", "to": "I", "rate": "(1 - u) * beta * I"}, {"from": "I", "to": "R", "rate": 0.2}


def problem(*labels, flows=(INFECTION, RECOVERY), more=(), **tables):
    """An epidemic in each cell of groups with so many labels, and `more` compartments."""
    document = {
        "format": 1,
        "horizon": 100,
        "groups": {f"g{rank}": [f"L{k}" for k in range(count)] for rank, count in enumerate(labels)},
        "parameters": {"beta": 0.001},
        "model": {"compartments": {"S": 990, "I": 10, "R": 0} | dict.fromkeys(more, 0), "flows": list(flows)},
        "controls": {"u": {"min": 0, "max": 1, "normal": 0, "every": 10_000}},
        "costs": {"all": "integral(u**2 + sum(I))"},
    }
    Path("p.toml").write_text(tomli_w.dumps(document | tables))
    return "p.toml"


@contextmanager
def traced():
    """Yields a list, which afterwards has the most bytes that Python and NumPy held within the block."""
    policyopt.check("sir-cap")  # so that imports are not counted
    most = []
    tracemalloc.start()
    try:
        yield most
        most.append(tracemalloc.get_traced_memory()[1])
    finally:
        tracemalloc.stop()


def refusal(cli, *arguments):
    """The command's one line of error, and the most bytes that it held."""
    with traced() as most:
        status, _, errors = cli(*arguments)
    assert status == 2
    return errors.splitlines()[-1], most[0]


@pytest.mark.parametrize(
    ("labels", "states"), [((700, 700, 700), "1,372,000,000"), ((1000,) * 7, "4,000,000,000,000,000,000,000")]
)
def test_too_many_states_are_refused_before_they_are_laid_out(cli, labels, states):
    error, most = refusal(cli, "check", problem(*labels))
    assert error == f"error: p.toml: model: may have at most 50,000 states; got {states}" and most < 5e7


@pytest.mark.parametrize("command", [["solve"], ["search", "--trials", 10]])
def test_a_long_memory_of_many_labels_is_refused_with_the_way_out(cli, command):
    error, most = refusal(cli, *command, problem(3000, costs={"ill": "integral(sum(last(I, 1000)))"}))
    assert "costs.ill: the compiled integrator can store at most 2,000,000 earlier values, and needs 2,997,000" in error
    assert "last(sum(x), days)" in error and most < 2e8


def test_a_delay_of_many_steps_in_many_labels_is_refused(cli):
    flows = [INFECTION, {"from": "I", "to": "R", "delay": 90}]
    error, _ = refusal(cli, "solve", problem(40, flows=flows, solver={"step": 0.001}))
    assert "model.flows[1].delay: the compiled integrator can store at most 2,000,000 earlier values" in error


def test_a_long_chain_of_delays_is_refused(cli):
    names = [f"X{k}" for k in range(1501)]
    flows = [{"from": f"X{k}", "to": f"X{k + 1}", "delay": 1} for k in range(1500)]
    status, _, errors = cli("check", problem(flows=[INFECTION, *flows], more=names))
    assert status == 2 and "need more than 1,000,000 earlier values" in errors


def test_the_ledger_is_built_in_as_many_passes_for_ten_times_the_labels(monkeypatch):
    passes, value = [], step._Ledger.value
    monkeypatch.setattr(step._Ledger, "value", lambda *arguments: passes.append(1) or value(*arguments))
    counts = []
    for labels in (3, 30):
        stated = problem(labels, horizon=5, costs={"ill": "sum(integral(last(I, 3))) + integral(u**2)"})
        passes.clear()
        policyopt.search(policyopt.load(stated, {"solver.step": 0.1}), 4, polish=False, progress=False)
        counts.append(len(passes))
    assert counts[0] == counts[1] > 0


@pytest.mark.long
def test_the_simulator_of_very_many_states_reserves_no_square_and_is_right_even_if_they_are_stiff(monkeypatch):
    monkeypatch.setattr(ode, "MAX_STATES_FOR_DENSE", 1000)
    flows = [{"from": "S", "to": "I", "rate": 0.5}, {"from": "I", "to": "R", "rate": 100}]
    stated = problem(1000, flows=flows, horizon=1, outcomes={"ill": "sum(final(I))"})
    with traced() as most:
        ill = policyopt.simulate(stated, progress=False).outcomes["ill"]
    assert ill == pytest.approx(1000 * 990 * 0.5 / 99.5 * math.exp(-0.5), rel=1e-8)
    assert most[0] < 8 * 4000**2


def test_the_simulator_of_many_states_goes_on_with_a_dense_jacobian_where_they_are_stiff():
    flows = [{"from": "S", "to": "I", "rate": 0.5}, {"from": "I", "to": "R", "rate": 1e7}]
    stated = problem(60, flows=flows, horizon=1, outcomes={"ill": "sum(final(I))"})
    ill = policyopt.simulate(stated, progress=False).outcomes["ill"]
    assert ill == pytest.approx(60 * 990 * 0.5 / (1e7 - 0.5) * math.exp(-0.5), rel=1e-7)


MANY_OUTCOMES = {"outcomes": {"ever": "final(R)"}, "uncertainty": {"beta": {"uniform": [0.001, 0.002]}}}
SMALL_STEPS = {"solver": {"step": 0.002}}
MANY_STARTS = {"solver": {"starts": 100_000}, "controls": {"u": {"min": 0, "max": 1, "normal": 0, "every": 0.1}}}


@pytest.mark.parametrize(
    ("arguments", "labels", "tables", "words"),
    [
        (["simulate"], 500, {"horizon": 100_000}, "horizon: a trajectory of 100,001 rows and 2,000 states"),
        (["simulate", "--policy", "zigzag.csv"], 500, {}, "a path of 2,000 states through 20,001 changes"),
        (["check"], 1000, {"flows": [INFECTION] * 2000}, "model.flows: 2,000 flows in each of 1,000 cells"),
        (["solve"], 100, SMALL_STEPS, "the compiled run, of 50,000 steps"),
        (["solve", "--set", "solver.form=condensed"], 2, MANY_STARTS, "starts of 1,001 decisions"),
        (["simulate", "--runs", 10**6], 200, MANY_OUTCOMES, "runs: 1,000,000 runs of 200 outcomes"),
        (["stress", "--samples", 10**6], 200, MANY_OUTCOMES, "samples: 1,000,000 samples of 200 outcomes"),
    ],
)
def test_what_cannot_fit_in_this_machine_is_refused(cli, monkeypatch, arguments, labels, tables, words):
    monkeypatch.setattr(memory, "total_memory", lambda: 6e8)
    Path("zigzag.csv").write_text("time,u\n" + "".join(f"{k / 200},{k % 2}\n" for k in range(20_000)))
    status, _, errors = cli(*arguments, problem(labels, **tables))
    assert status == 2 and words in errors and "GB of memory, and there are 0.6; " in errors


def test_what_fits_is_let_through_and_a_container_s_limit_counts(monkeypatch):
    Path("unlimited").write_text("max\n")
    Path("limited").write_text("1000000000\n")
    monkeypatch.setattr(memory, "_CONTAINER_LIMITS", ("missing", "unlimited", "limited"))
    most = 1e9 + psutil.swap_memory().total
    memory.check_memory(most / 8, "this", "do less")
    with pytest.raises(InputError, match=r"^this would take at least .* GB of memory, .*; do less$"):
        memory.check_memory(most / 8 + 1, "this", "do less")


@pytest.mark.parametrize("error", [MemoryError("Unable to allocate 18.6 GiB"), RuntimeError("std::bad_alloc")])
def test_running_out_of_memory_all_the_same_is_one_line_and_no_success(cli, monkeypatch, error):
    def fail(_):
        raise error

    monkeypatch.setitem(commands.COMMANDS, "list", fail)
    status, _, errors = cli("list")
    assert status == 1 and errors.startswith("error: ran out of memory") and str(error) in errors
