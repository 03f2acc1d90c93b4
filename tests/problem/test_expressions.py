import operator
from pathlib import Path

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import policyopt
from policyopt import Expr, InputError, Model

MATRIX = np.array([[1.0, 2.0, 0.5], [0.0, 3.0, 4.0], [7.0, 0.25, 1.0]])
A, X = np.array([2.0, 3.0, 5.0]), np.array([0.5, 7.0, 11.0])


def value_of(expression, **parameters):
    model = Model(horizon=1)
    model.population([10, 20, 30], bands=[0, 20, 60])
    model.contacts("M", MATRIX)
    model.compartment("S", model.N)
    for name, value in {"a": A, "x": X, **parameters, "answer": expression}.items():
        model.parameter(name, value)
    model.observable("shown", "answer")
    return policyopt.load(model, {"contacts.reciprocal": False}).parameters["answer"]


def combine(parts):
    op, (left, a), (right, b) = parts
    try:
        value = op(a, b)
    except (ZeroDivisionError, OverflowError):
        value = np.nan
    assume(isinstance(value, float) and 1e-6 < abs(value) < 1e6)
    return op(left, right), value


leaves = st.sampled_from([(Expr("p"), 1.5), (Expr("q"), 0.7), (-Expr("q"), -0.7), (Expr("p - q"), 0.8), (-2.0, -2.0)])
operators = st.sampled_from([operator.add, operator.sub, operator.mul, operator.truediv, operator.pow])


@given(st.recursive(leaves, lambda inner: st.tuples(operators, inner, inner).map(combine), max_leaves=6))
def test_an_expression_built_in_python_means_what_python_means(case):
    expression, value = case
    assert value_of(expression, p=1.5, q=0.7) == pytest.approx(value, rel=1e-8)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("M @ x", MATRIX @ X),
        ("x @ M", X @ MATRIX),
        ("a * M @ x", A * (MATRIX @ X)),
        ("M * a @ x", MATRIX @ (A * X)),
        ("a @ x", A @ X),
        ("cumsum(x)", np.cumsum(X)),
        ("min(a, x, 4)", [0.5, 3, 4]),
        ("max(x) - min(x)", 10.5),
        ("overflow(x, a)", [0, 4, 6]),
        ("spectral_radius(M)", np.abs(np.linalg.eigvals(MATRIX)).max()),
        ("initial(N)", [10, 20, 30]),
        ("-2 ** 2 + cos(pi)", -5),
    ],
)
def test_bands_and_matrices_follow_linear_algebra(text, expected):
    assert value_of(text) == pytest.approx(expected)


def test_python_keywords_and_built_in_names_can_be_a_users_names():
    assert value_of("lambda * pi + min", **{"lambda": 2, "pi": 3, "min": 1}) == 7


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("gama", 'unknown name "gama"; did you mean "gamma"'),
        ("expp(1)", 'did you mean "exp"'),
        ("exp(1, 2)", "takes 1 argument; got 2"),
        ("2 ^ 3", r"\*\*"),
        ("15,000", "a comma"),
        ("1 +", "cannot read"),
        ("1 / 0", "not a finite number"),
        ("[1, 2]", "3 in all; got 2"),
        ("answer + 1", "defined in terms of itself"),
        ("2 @ M", "@ needs"),
        ("integral(S) + S", "mixes a total"),
        ("(" * 500 + "1" + ")" * 500, "cannot read|too deeply"),
        ("1" + " + 1" * 5000, "deep"),
    ],
    ids=lambda case: case[:20],
)
def test_a_bad_expression_is_named_with_its_key(text, complaint):
    with pytest.raises(InputError, match=complaint) as caught:
        value_of(text, gamma=1)
    assert "parameters.answer" in str(caught.value)


@pytest.mark.parametrize("text", ["open('made', 'w')", "__import__('os').mkdir('made')", "a.real", "[y for y in a]"])
def test_code_in_an_expression_is_refused_not_run(text):
    with pytest.raises(InputError):
        value_of(text)
    assert not Path("made").exists()


@given(st.text("ax1 ()+-*/@[],.<=e_#\n\0'", max_size=12))
def test_any_text_gives_a_value_or_an_input_error(text):
    try:
        assert np.isfinite(value_of(text)).all()
    except InputError as error:
        assert "answer" in str(error) or "shown" in str(error)
