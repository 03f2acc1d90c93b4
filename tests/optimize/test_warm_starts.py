"""A solve from an earlier optimum must not settle for a far worse one than a cold solve finds."""

import pytest

import policyopt
from policyopt import Model, fn


def epidemic(horizon, people, seed, r0, infectious, latent=None, immune=None, **control):
    model = Model(horizon=horizon)
    S = model.compartment("S", people * (1 - seed))
    I, R = model.compartment("I", people * seed, infected=True), model.compartment("R")
    u = model.control("u", min=0, normal=0, **control)
    first = model.compartment("E", infected=True) if latent else I
    force = (1 - u) * model.parameter("r0", r0) / infectious * I / model.N
    model.flow(S, first, rate=force)
    model.flow(I, R, rate=1 / infectious)
    if latent:
        model.flow(first, I, rate=1 / latent)
        model.flow(R, S, rate=1 / immune)
    return model, fn.integral(force * S), I / people, u


def after_a_rise_in_r0(model):
    problem = policyopt.load(model, {"solver.workers": 1})
    first = policyopt.solve(problem, progress=False)
    changed = policyopt.load(model, {"solver.workers": 1, "parameters.r0": 1.01 * problem.parameters["r0"]})
    return policyopt.solve(changed, start_from=first, progress=False)


@pytest.mark.long
def test_a_long_window_is_kept_where_ipopt_slides_to_a_short_one():
    horizon = 310.6288598640721
    window = {"start": {"min": 0, "max": horizon}, "duration": {"min": 0, "max": 90}, "level": {"min": 0, "max": 1}}
    numbers = (559.7483869691393, 3.5803439600883935e-06, 7.182868542769242, 5.67400597372933)
    model, infections, _, u = epidemic(horizon, *numbers, max=1, shape="window", **window)
    model.minimize(infections)
    model.constraint("kept", fn.integral(u**2) <= 57.52732574594433)
    result = after_a_rise_in_r0(model)
    assert result.status == "optimal" and result.objective == pytest.approx(474.167, rel=1e-3)  # the other is 485.8


@pytest.mark.long
def test_the_usual_starts_follow_where_a_steep_penalty_throws_the_descent_out_of_its_basin():
    numbers = (1.994680915795735, 1.5692031890487503e-06, 4.139716461449874, 8.714301796923458, 6.870736111678108)
    model, _, share, u = epidemic(240.02156017529296, *numbers, 203.36627433847235, max=0.9656505871603829)
    model.minimize(fn.integral(u) + 1304.6047961703891 * fn.integral(fn.overflow(share, 0.0810278871480882)))
    result = after_a_rise_in_r0(model)
    assert result.verified and result.objective <= 35.16  # an early lockdown costs 91.6


def test_only_an_optimum_that_has_lost_its_basin_brings_on_more_starts():
    model = Model(horizon=1)
    x, u = model.compartment("x", 1), model.control("u", min=0, max=1, normal=0, every=1, between="constant")
    model.flow(x, None, rate=u)
    model.cost("miss", fn.integral(1 + (u - model.parameter("aim", 0.9)) ** 2))
    first = policyopt.solve(model, progress=False)
    for aim, start, is_alone in [(0.8, first, True), (0.1, first, False), (0.1, first.policy, True)]:
        result = policyopt.solve(policyopt.load(model, {"parameters.aim": aim}), start_from=start, progress=False)
        assert result.objective == pytest.approx(1, abs=1e-8)
        assert (result.summary["method"]["starts"] == 1) == is_alone
