import math
import operator
import pickle

import casadi as ca
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from policyopt.codegen import ir
from policyopt.codegen.derivatives import Derivative
from policyopt.codegen.jit import LANES, Build, Kernel, compile_function, lane_array
from policyopt.codegen.tape import tape_of

UNARY = [ca.exp, ca.log, ca.sqrt, ca.sin, ca.cos, ca.tanh, ca.fabs, ca.sign, operator.neg, ca.logic_not]
UNARY += [lambda a: a * a, lambda a: 2 * a, lambda a: 1 / a, lambda a: a**1.5, lambda a: a**-3]
BINARY = [operator.add, operator.sub, operator.mul, operator.truediv, operator.pow, ca.fmin, ca.fmax]
BINARY += [operator.lt, operator.le, ca.eq, ca.ne, ca.logic_and, ca.logic_or, lambda a, b: ca.if_else(a, b, 0)]
AWKWARD = [0.0, -0.0, 1.0, -1.0, 0.5, -2.0, 3.0, 709.7, -745.0, 1e300, -1e-300, math.inf, -math.inf, math.nan]
X = ca.SX.sym("x", 2)
P = ca.SX.sym("p")


def unsigned(op, a, b):
    """C leaves it open whether the least or the greatest of 0 and -0 has a sign, so that is dropped."""
    return ca.if_else(op(a, b), op(a, b), 0) if op in (ca.fmin, ca.fmax) else op(a, b)


expressions = st.recursive(
    st.sampled_from([X[0], X[1]]),
    lambda parts: (
        st.builds(lambda op, a: op(a), st.sampled_from(UNARY), parts)
        | st.builds(unsigned, st.sampled_from(BINARY), parts, parts)
    ),
    max_leaves=6,
)


def by_both(values, pairs, tuned=True):
    """Each value at each pair of arguments, by machine code and by CasADi."""
    function = ca.Function("all", [X], [ca.densify(values)])
    inputs, outputs = lane_array(len(pairs) // LANES, 2), lane_array(len(pairs) // LANES, function.nnz_out(0))
    inputs[:] = pairs.reshape(-1, LANES, 2).transpose(0, 2, 1)
    pickle.loads(pickle.dumps(Kernel(function, Build(tuned=tuned))))(inputs, outputs)
    return outputs.transpose(0, 2, 1).reshape(len(pairs), -1), function(pairs.T).full().T


def awkward_pairs():
    return np.array([(a, b) for a in AWKWARD for b in AWKWARD])


@pytest.mark.parametrize("tuned", [True, False])
def test_every_operation_and_its_derivative_are_casadis_at_zeros_infinities_and_nan(tuned):
    values = ca.vertcat(*(op(X[0]) for op in UNARY), *(op(X[0], X[1]) for op in BINARY))
    ours, theirs = by_both(ca.vertcat(values, ca.vec(ca.jacobian(values, X))), awkward_pairs(), tuned)
    np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-300)


@given(st.lists(expressions, min_size=1, max_size=8), st.booleans())
def test_random_expressions_are_casadis_at_zeros_infinities_and_nan(values, tuned):
    pairs = awkward_pairs()
    pairs = pairs[(~np.isfinite(pairs) | (np.abs(pairs) < 10)).all(axis=1)][: 30 * LANES]  # sin(huge) is all rounding
    np.testing.assert_allclose(*by_both(ca.vertcat(*values), pairs, tuned), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("tuned", [True, False])
def test_an_overflow_and_the_sign_of_zero_survive_a_sum(tuned):
    values = ca.vertcat(X[0] + ca.exp(X[1]), 1 / (X[0] + X[1]), 1 / ca.sin(-X[0]))
    np.testing.assert_allclose(*by_both(values, awkward_pairs(), tuned), rtol=1e-9, atol=1e-300)


def test_a_long_function_that_is_cut_into_blocks_gives_the_same(monkeypatch):
    monkeypatch.setenv("POLICYOPT_CACHE", "off")
    values = ca.vertcat(*(op(X[1] + 0.123) for op in UNARY), *(op(X[1], X[0]) for op in BINARY))
    function = ca.Function("all", [X], [values])
    whole = compile_function(function, Build())
    monkeypatch.setattr(ir, "LONG", 0)
    monkeypatch.setattr(ir, "BLOCK", 7)
    assert compile_function(function, Build()) != whole
    np.testing.assert_allclose(
        *by_both(values, np.random.default_rng(0).uniform(0.1, 3, (40, 2))), rtol=1e-11, equal_nan=False
    )


def test_a_kernel_is_compiled_again_on_another_processor():
    kernel = Kernel(ca.Function("f", [X], [3 * X[0]]), Build())
    kernel._processor, kernel._code = ("elsewhere", "", ""), b"code that cannot run here"
    found = lane_array(1, 1)
    pickle.loads(pickle.dumps(kernel))(lane_array(1, 2) + 2, found)
    assert (found == 6).all()


@given(st.integers(0, 2**32 - 1))
def test_a_tape_of_matrices_and_its_adjoint_are_casadis(seed):
    random = np.random.default_rng(seed)
    size = int(random.integers(1, 14))
    x, shared = ca.SX.sym("x", size), ca.SX.sym("shared", size * size)
    matrix = ca.reshape(shared, size, size) * ca.sparsify(ca.DM(1.0 * (random.random((size, size)) < 0.8)))
    mixed = matrix @ x - shared[0] * shared[-1] - 0.3 * x[::-1]
    values = ca.densify(ca.vertcat(-(matrix.T @ ca.sin(mixed)) / (2 + x**2) - mixed, shared[0], x[0], 1.5))
    function = ca.Function("f", [x, shared], [values])
    reverse = Derivative((0,), 1, reverse=True)
    point, seeds = lane_array(2, size), lane_array(2, values.numel())
    point[:], seeds[:] = random.normal(size=point.shape), random.normal(size=seeds.shape)
    numbers = random.normal(size=(2, size * size))
    found, derivatives = lane_array(2, values.numel()), lane_array(2, size)
    Kernel(function, Build((1,), tuned=False))(point, numbers, found)
    Kernel(function, Build((1,), tuned=False, derivative=reverse))(point, numbers, seeds, derivatives)
    for row in range(2):
        np.testing.assert_allclose(found[row], function(point[row], numbers[row]), atol=1e-11)
        np.testing.assert_allclose(
            derivatives[row], reverse.of(function)(point[row], numbers[row], seeds[row]), atol=1e-10
        )


def test_a_tape_has_as_many_loops_for_ten_times_the_labels():
    def loops(size):
        x, shared = ca.SX.sym("x", size), ca.SX.sym("shared", size, size)
        return len(tape_of(ca.Function("f", [x, shared], [x * (shared @ ca.exp(shared.T @ x))]), (1,)).loops)

    assert loops(10) == loops(100) < 8


def gradient_at_0_and_2(value, tuned):
    """In x and y, where the shared number P is infinite."""
    point, found = lane_array(1, 2), lane_array(1, 2)
    point[0, 1] = 2
    build = Build((1,), tuned, Derivative((0,), 1, reverse=True))
    Kernel(ca.Function("f", [X, P], [value]), build)(point, np.array([[math.inf]]), lane_array(1, 1) + 1, found)
    return found[0, :, 0].tolist()


@pytest.mark.parametrize("tuned", [True, False])
@pytest.mark.parametrize("branch", [ca.sqrt(X[0]), X[1] * ca.log(X[0]), X[1] / X[0], X[0] ** X[1], P * X[0]], ids=str)
def test_a_branch_that_is_not_taken_adds_nothing_to_the_adjoint_whatever_its_derivative(branch, tuned):
    assert gradient_at_0_and_2(ca.if_else(X[0] > 0, branch, 3 * X[1]), tuned) == [0, 3]
    assert gradient_at_0_and_2(X[1] * (1 + (branch > 1e300) * (X[1] < 0)), tuned) == [0, 1]


@pytest.mark.parametrize(
    "value",
    [ca.fmax(ca.sqrt(X[0]), X[1]), ca.fmin(X[1], 1 / X[0]), ca.sqrt(ca.fmax(X[0] - 1, 0)) + X[1]],
    ids=str,
)
def test_on_a_tape_the_side_of_min_or_max_that_is_not_taken_adds_nothing(value):
    assert gradient_at_0_and_2(value, tuned=False) == [0, 1]


@pytest.mark.parametrize("tuned", [True, False])
@pytest.mark.parametrize("value", [ca.cos(ca.sqrt(X[0])), -ca.sqrt(X[0]) * ca.sin(ca.sqrt(X[0]))], ids=str)
def test_an_adjoint_that_only_comes_to_zero_does_not_hide_an_infinite_derivative(value, tuned):
    """Their derivatives are -1/2 and -1, so 0 would be wrong."""
    assert math.isnan(gradient_at_0_and_2(value, tuned)[0])
