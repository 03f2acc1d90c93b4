"""Problems from the literature, against closed forms and separate calculations in SciPy and CasADi."""

from pathlib import Path

import pytest

import policyopt

CASES = Path(__file__).parents[1] / "cases" / "language"


@pytest.mark.parametrize(
    ("problem", "objective"),
    [
        ("least-time", 2.508387),
        ("build-beds", 33.393),
        ("share-stock", 11_872.6),
        ("cholera", 88_276),
        ("four-regions", 1_850_518),
        (CASES / "yearly-budget.toml", 1.0310),
    ],
    ids=lambda value: Path(str(value)).stem,
)
def test_each_is_solved_from_a_cold_start(problem, objective):
    result = policyopt.solve(problem, progress=False)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(objective, rel=1e-4)


@pytest.mark.parametrize(("problem", "number"), [("cholera", 7.992), (CASES / "ageing.toml", 3.418)])
def test_the_reproduction_number_goes_through_water_and_through_ageing(problem, number):
    first = policyopt.simulate(problem, progress=False).trajectory["reproduction_number"][0]
    assert first == pytest.approx(number, rel=2e-4)
