"""The Pyomo model does its arithmetic as CasADi does, at zeros, infinities and NaN."""

import itertools
import json
import math
import runpy
from pathlib import Path

import casadi as ca
import pytest

import policyopt
from policyopt import InputError

pyo = pytest.importorskip("pyomo.environ")
pyomo_model = pytest.importorskip("policyopt.optimize.full.pyomo_model")

NUMBERS = [0.0, 1.0, -1.0, 0.5, -2.5, 3.0, -3.0, 801.0, -801.0, 1e200, -1e200, math.inf, -math.inf, math.nan]


def with_casadi(name, *args):
    code = getattr(ca, f"OP_{name.upper()}")
    return float(ca.DM.unary(code, *args) if len(args) == 1 else ca.DM.binary(code, *args))


def arity(name):
    binary = "add sub mul div pow constpow fmin fmax lt le eq ne and or if_else_zero"
    return 2 if name in binary.split() else 1


@pytest.mark.parametrize("name", pyomo_model.OPERATIONS)
def test_an_operation_on_numbers_is_casadi_s(name):
    for args in itertools.product(NUMBERS, repeat=arity(name)):
        assert pyomo_model.apply(name, *args) == pytest.approx(with_casadi(name, *args), nan_ok=True), args


@pytest.mark.parametrize("name", [name for name in pyomo_model.OPERATIONS if arity(name) == 2])
def test_an_operation_on_a_variable_is_casadi_s_or_is_withheld(name):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=2.0)
    for number, order in itertools.product([0.0, 0.5, 3.0, math.inf, -math.inf, math.nan], (1, -1)):
        found = pyo.value(pyomo_model.apply(name, *(model.x, number)[::order]))
        may_be_withheld = not math.isfinite(number) or (name, number, order) == ("div", 0, 1)
        if not (math.isnan(found) and may_be_withheld):
            assert found == pytest.approx(with_casadi(name, *(2.0, number)[::order])), (number, order)


def test_a_steep_logistic_in_time_exports_as_the_step_that_it_is(cli):
    flows = [
        {"from": "S", "to": "I", "rate": "(1 - u) * beta * (1 + 0.2 / (1 + exp(-10 * (t - 80)))) * I"},
        {"from": "I", "to": "R", "rate": "gamma"},
    ]
    problem = policyopt.load("sir-budget", {"model.flows": flows, "controls.u.every": 20, "solver.starts": 1})
    policyopt.export(problem, "out", progress=False)
    json.loads(Path("out/model.json").read_text(), parse_constant=pytest.fail)
    model = runpy.run_path("out/model.py")["build"]()
    rows = list(model.component_data_objects(pyo.Constraint))
    assert min(min(row.lslack(), row.uslack()) for row in rows) > -1e-2
    assert pyo.value(model.objective) == pytest.approx(policyopt.solve(problem, progress=False).objective, rel=1e-2)


def program_of(*instructions):
    """A program that minimises what these instructions leave in slot 0, where its one variable starts."""
    block = {"instructions": [("input", [0, 0], [0]), *instructions, ("output", [0], [0, 0])]}
    return {
        "format": 1,
        "title": "small",
        "variables": [{"name": "x", "columns": [1], "start": [1], "lower": [0], "upper": [2]}],
        "blocks": [block | {"applications": [([[(1, 1)]], [], [2])]}],
        "objective": [(2, 1)],
        **{"rows": [], "time": [], "state": {}, "control": {}, "cost": {}, "outcome": {}},
    }


def test_what_pyomo_cannot_hold_is_refused_with_the_cause():
    from policyopt.files.exports import build_model

    with pytest.raises(InputError, match='cannot be exported: Pyomo has nothing for the operation "erfinv"'):
        build_model(program_of(("erfinv", [0], [0])))
    with pytest.raises(InputError, match=r"cannot be exported: .* not a finite number"):
        build_model(program_of(("const", 0.0, [1]), ("div", [0, 1], [0])))
    assert pyo.value(build_model(program_of(("const", "inf", [1]), ("fmin", [0, 1], [0]))).objective) == 1
