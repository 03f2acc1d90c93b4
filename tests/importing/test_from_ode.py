"""Functions written for SciPy, traced into models."""

import math
import re
import tomllib
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from vaccination import seasonal_seir, two_ages

import policyopt
from policyopt import InputError, Model

PEOPLE, BANDS = 1000, 3
CONTACTS = np.array([[3.0, 1, 0], [1.5, 2, 0.5], [0, 0.25, 1]])
SIR = {"S": 990, "I": 10, "R": 0}
BY_AGE = {"S": [99, 200, 300], "I": [1, 0, 0], "R": [0, 0, 0]}


def stated(model):
    return tomllib.loads(policyopt.new(problem=model))


def flows_of(model):
    return {
        (one.get("from"), one.get("to")): one.get("rate", one.get("total")) for one in stated(model)["model"]["flows"]
    }


def assert_follows(function, start, parameters=(), horizon=40):
    """The traced model, written to a file and read back, ends where SciPy takes the function. Returns the model."""
    parameters = dict(parameters)
    model = Model.from_ode(function, start, parameters, horizon)
    Path("traced.toml").write_text(policyopt.new(problem=model))
    last = policyopt.simulate("traced.toml").trajectory.iloc[-1]
    columns = [f"{name}[{k}]" if np.size(own) > 1 else name for name, own in start.items() for k in range(np.size(own))]
    args = [np.array(value, dtype=float) for value in parameters.values()]
    y = np.concatenate([np.ravel(own) for own in start.values()], dtype=float)
    right = solve_ivp(function, (0, horizon), y, args=args or None, rtol=1e-10, atol=1e-11, max_step=1).y[:, -1]
    assert last[columns].tolist() == pytest.approx(right, abs=1e-6 * np.abs(right).max())
    return model


def test_a_seasonal_model_with_vaccination():
    parameters = {"beta": 0.4, "sigma": 0.25, "gamma": 0.2, "doses": 1500}
    model = Model.from_ode(
        seasonal_seir, {"S": 999_900, "E": 0, "I": 100, "R": 0}, parameters, 200, infected=["E", "I"]
    )
    course = policyopt.simulate(model).trajectory
    assert course.iloc[-1][["S", "R"]].tolist() == pytest.approx([188_118.68, 811_872.25], rel=1e-7)
    assert course.reproduction_number[0] == pytest.approx(0.4 * 1.2 / 0.2 * 0.9999)
    assert flows_of(model) == {
        ("S", "E"): "beta * (1 + 0.2 * cos(2 * pi * t / 365)) * I / N",
        ("S", "R"): "doses / N",
        ("E", "I"): "sigma",
        ("I", "R"): "gamma",
    }
    assert len(policyopt.simulate(model, runs=3).tables["bands"]) > 100


def test_two_ages_become_an_axis_and_keep_their_matrix():
    start = {"S": [199_990, 800_000], "I": [10, 0], "R": [0, 0]}
    model = Model.from_ode(two_ages, start, {"beta": 0.04, "gamma": 0.2}, 200, labels=["young", "old"])
    last = policyopt.simulate(model).trajectory.iloc[-1]
    assert last[["R[young]", "R[old]"]].tolist() == pytest.approx([175_393.56, 516_717.18], rel=1e-7)
    assert flows_of(model) == {("S", "I"): "beta * (CONTACTS @ (I / PEOPLE))", ("I", "R"): "gamma"}
    text = policyopt.new(problem=model)
    assert '# infected = ["I"]' in text and "infected" not in stated(model)["model"]


def test_only_what_is_no_flow_becomes_a_state():
    def cholera(t, y, beta, gamma, mu, p, shed):
        S, I, R, _, B, _ = y
        N = S + I + R
        force = beta * I / N + 0.1 * B / (B + 100)
        return (
            mu * N - (force + mu) * S,
            force * S - (gamma + mu) * I,
            (1 - p) * gamma * I - mu * R,
            p * gamma * I,
            shed * I - B / 30,
            force * S,
        )

    parameters = {"beta": 0.3, "gamma": 0.1, "mu": 0.001, "p": 0.02, "shed": 0.05}
    model = assert_follows(cholera, SIR | {"D": 0, "B": 0, "cases": 0}, parameters)
    births_and_deaths = {(None, "S"): "mu * N", ("S", None): "mu", ("I", None): "mu", ("R", None): "mu"}
    assert flows_of(model) == births_and_deaths | {
        ("S", "I"): "force",
        ("I", "R"): "(1 - p) * gamma",
        ("I", "D"): "p * gamma",
    }
    assert list(stated(model)["model"]["states"]) == ["B", "cases"]


def in_loops(t, y, beta, risk):
    S, I, R = y[:BANDS], y[BANDS : 2 * BANDS], y[2 * BANDS :]
    change = np.zeros(3 * BANDS)
    for i in range(BANDS):
        force = sum(CONTACTS[i, j] * I[j] / (S[j] + I[j] + R[j]) for j in range(BANDS))
        change[i] -= beta * risk[i] * force * S[i]
        change[BANDS + i] = -change[i] - I[i] / 5.2
        change[2 * BANDS + i] = I[i] / 5.2
    return change


def with_ageing(t, y, beta, risk):
    S, I, R = np.asarray(y, dtype=float).reshape(3, -1)
    rates = np.array([0.01, 0.02, 0])

    def ageing(x):
        return np.concatenate([[0], rates[:-1] * x[:-1]]) - rates * x

    new = np.where(t < 20, 1, 0.5) * beta * risk * S * np.dot([[1, 2, 0], [0, 1, 1], [1, 1, 3]], I) / y.sum()
    doses = np.minimum(S, 5) * ((t > 10) & (t < 30))
    return np.hstack([ageing(S) - new - doses, ageing(I) + new - 0.2 * I, ageing(R) + 0.2 * I + doses])


def test_loops_and_ageing_come_out_as_short_flows():
    parameters = {"beta": 0.1, "risk": [0.5, 1, 1]}
    flows = flows_of(assert_follows(in_loops, BY_AGE, parameters))
    assert flows == {("S", "I"): "beta * risk * (CONTACTS @ (I / (S + I + R)))", ("I", "R"): "1 / 5.2"}
    flows = flows_of(assert_follows(with_ageing, BY_AGE, parameters))
    assert flows["S", "S"] == [[0, 0.01, 0], [0, 0, 0.02], [0, 0, 0]]
    assert "[[1, 2, 0], [0, 1, 1], [1, 1, 3]] @ I" in flows["S", "I"]


class Town:
    beta = 0.3

    def __call__(self, t, y):
        S, I, _ = y
        return np.array([-self.beta * S * I / PEOPLE, self.beta * S * I / PEOPLE - I / 7, I / 7])


def with_water(t, y, p):
    S, I, W = y[:3], y[3:6], y[6]
    new = (p[0] * np.interp(t, [-5, 20, 30], [1, 0.5, 0.8]) * (I / 200) @ CONTACTS + p[1] * W) * S
    return np.r_[0.1 * I - new, new - 0.1 * I, I.max() - W * math.log(BANDS)]


def swinging(t, y, damping):
    return y[1], -y[0] * np.exp(-t / 50) - damping * np.clip(y[1], -0.1, 0.1) * np.tanh(t) ** 2


@pytest.mark.parametrize(
    ("function", "start", "parameters"),
    [
        (Town(), SIR, {}),
        (with_water, {"S": [99, 200, 300], "I": [1, 0, 0], "W": 0}, {"p": [0.1, 1e-4]}),
        (partial(swinging, damping=0.5), {"x": -1, "v": 0}, {}),
        (lambda t, y, t_, max: [-t_ * np.maximum(y[0], max) * np.sin(t) ** 2], {"time_": 9}, {"t_": 0.1, "max_": 2}),
    ],
)
def test_other_ways_of_writing_a_model(function, start, parameters):
    assert_follows(function, start, parameters)


def test_odeint_s_order_is_taken_when_told_and_a_mix_up_is_refused():
    def sir(y, t, beta, gamma):
        return [-beta * y[0] * y[1] / PEOPLE, beta * y[0] * y[1] / PEOPLE - gamma * y[1], gamma * y[1]]

    model = Model.from_ode(sir, SIR, {"beta": 0.3, "gamma": 0.1}, 50, tfirst=False)
    assert stated(model)["parameters"] == {"beta": 0.3, "gamma": 0.1, "PEOPLE": 1000}
    with pytest.raises(InputError, match="tfirst=False"):
        Model.from_ode(sir, SIR, {"beta": 0.3, "gamma": 0.1}, 50)
    with pytest.raises(InputError, match="order, which is beta, gamma"):
        Model.from_ode(sir, SIR, {"gamma": 0.1, "beta": 0.3}, 50, tfirst=False)


@pytest.mark.parametrize(
    ("line", "way_out"),
    [
        ("x = beta / 2 if y[1] > 100 else beta", "not the state"),
        ("x = np.where(y[1] > 100, 0, beta)", "not the state"),
        ("x = beta if t < 30 else 0", "np.where"),
        ("x = 1 if beta > 0 else 0", "np.where"),
        ("x = math.exp(-t)", "write np.exp"),
        ("x = math.cos(beta)", "write np.cos"),
        ("x = max(y[0] - 5, 0)", "write np.maximum"),
        ("x = [1, 2, 3][int(t / 30)]", "np.interp"),
        ("x = np.arctan(y[0])", "np.arctan cannot"),
        ("x = y[7]", "IndexError"),
    ],
)
def test_what_cannot_be_traced_is_refused_with_its_line(line, way_out):
    source = f"import math\nimport numpy as np\ndef f(t, y, beta):\n    {line}\n    return [-x * y[0], x * y[0], 0]\n"
    (path := Path("mine.py").resolve()).write_text(source)
    exec(compile(source, str(path), "exec"), names := {})
    with pytest.raises(InputError, match=rf"mine\.py, line 4: .*`{re.escape(line)}`.*{re.escape(way_out)}"):
        Model.from_ode(names["f"], SIR, {"beta": 0.3}, 50)


def test_a_function_that_does_otherwise_on_numbers_is_found_out():
    def sly(t, y, beta):
        rate = beta * (2 if isinstance(t, float) and t > 25 else 1)
        return [-rate * y[0], rate * y[0], 0]

    with pytest.raises(InputError, match="differs from the function"):
        Model.from_ode(sly, SIR, {"beta": 0.3}, 50)


@pytest.mark.parametrize(
    ("start", "words"),
    [
        ({"S": [1, 2], "I": [1, 2, 3]}, "one length"),
        ([1, 2], "values by name"),
        ({"S": "many"}, "must be a number"),
        ({"S": 1}, "return 1 numbers"),
    ],
)
def test_start_values_that_do_not_fit_are_refused(start, words):
    with pytest.raises(InputError, match=words):
        Model.from_ode(lambda t, y: [0, 0], start, horizon=1)


RATES = ["a", "b", "0.3", "p * a", "(1 - p) * a", "a * {0} / N", "b * ({0} + p * {1}) / N", "a * {0} / (1 + {1})"]
RATES += ["b * where(t < 7, 1, p)", "a * (1 + cos(t / 3))", "minimum({0}, 2) * b", "(a + b)"]
ENDS = st.sampled_from(["A", "B", "C", "D", None])


@pytest.mark.long
@settings(max_examples=25)
@given(
    st.lists(st.tuples(ENDS, ENDS, st.sampled_from(RATES), st.permutations("ABCD")), max_size=7),
    st.sampled_from([1, 3]),
)
def test_a_random_model_written_out_as_a_function_simulates_as_the_original_does(flows, width):
    parameters = {"a": 0.2, "b": [0.1, 0.4, 0.05] if width > 1 else 0.1, "p": 0.3}
    start = {
        name: (np.arange(width) + size).squeeze().tolist() for name, size in zip("ABCD", (9, 2, 0.5, 0), strict=True)
    }
    original, terms = Model(horizon=15), dict.fromkeys(start, "0 * A")
    if width > 1:
        original.group("group", list("012"))
    for name, value in parameters.items():
        original.parameter(name, value)
    for name, value in start.items():
        original.compartment(name, value)
    for source, target, rate, others in (one for one in flows if one[0] != one[1]):
        rate = rate.format(*others)
        original.flow(source, target, **{"rate" if source else "total": rate.replace("minimum", "min")})
        for end, sign in ((source, "-"), (target, "+")):
            if end:
                terms[end] += f" {sign} {rate} * {source or 1}"
    body = f"A, B, C, D = y.reshape(4, -1); N = A + B + C + D; return concatenate([{', '.join(terms.values())}])"
    exec(f"from numpy import concatenate, cos, minimum, where\ndef f(t, y, a, b, p): {body}", names := {})
    theirs = policyopt.simulate(original).trajectory
    ours = policyopt.simulate(Model.from_ode(names["f"], start, parameters, 15)).trajectory
    assert ours[theirs.columns].to_numpy() == pytest.approx(theirs.to_numpy(), rel=1e-6, abs=1e-6)
