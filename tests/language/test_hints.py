"""A hint corrects a typo, and never offers a name that means something else."""

import pytest
from stating import SIR, stated

import policyopt
from policyopt.errors import unknown


@pytest.mark.parametrize(
    ("typed", "known"),
    [
        ("inflow", "outflow"),
        ("max_stay", "min_stay"),
        ("maximise", "minimize"),
        ("beta2", "beta1"),
        ("beta_E", "beta_I"),
        ("theta", "beta"),
        ("65-69", "60-69"),
        ("South", "North"),
        ("female", "male"),
        ("unvaccinated", "vaccinated"),
        ("asymptomatic", "symptomatic"),
        ("birth_rate", "death_rate"),
    ],
)
def test_another_thing_is_not_offered(typed, known):
    assert unknown("name", typed, [known]) == f'unknown name "{typed}"; choose from {known}'


@pytest.mark.parametrize(
    ("typed", "meant"), [("gama", "gamma"), ("Beta", "beta"), ("maximise", "maximize"), ("betta_2", "beta_2")]
)
def test_a_typo_is_corrected(typed, meant):
    known = ["gamma", "beta", "beta_1", "beta_2", "minimize", "maximize"]
    assert unknown("name", typed, known).endswith(f'did you mean "{meant}"?')


@pytest.mark.parametrize(
    ("function", "hint"),
    [
        ("log10", r"write log\(x\) / log\(10\)"),
        ("tan", r"write sin\(x\) / cos\(x\)"),
        ("ceil", r"write -floor\(-x\)"),
        ("sign", "choose from"),
        ("argmax", "choose from"),
        ("lag", "choose from"),
        ("intergral", 'did you mean "integral"'),
        ("in_flow", 'did you mean "inflow"'),
    ],
)
def test_a_function_from_elsewhere_is_not_taken_for_a_typo(function, hint):
    with pytest.raises(policyopt.InputError, match=hint):
        stated(model=SIR, outcomes={"x": f"final({function}(I))"})
