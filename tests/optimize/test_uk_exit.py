"""The main job at full size, from a cold start. The bounds are just above the best optima that were known before."""

import json
import re
from pathlib import Path

import pytest
from manual import README, commands_in

import policyopt


def test_the_readme_s_first_command_gives_the_readme_s_figures(cli):
    status, output, progress = cli(*commands_in(README)[0])
    folder = Path("results/uk-exit-free/solve")
    summary = json.loads((folder / "summary.json").read_text())
    assert (status, summary["status"], summary["verified"], summary["warnings"]) == (0, "optimal", True, [])
    assert summary["objective"] <= 15.88e9
    assert summary["outcomes"]["peak_bed_demand"] <= 12_512
    stated = re.search(r"^\| Cost \| £([\d.]+) bn", README.read_text(encoding="utf-8"), re.MULTILINE)[1]
    assert summary["objective"] == pytest.approx(float(stated) * 1e9, rel=2e-3)
    assert "70-79: locked down on days" in output and "No intervention" in output and "best so far" in progress
    assert {"policy.png", "infections.png", "beds.png", "costs.png"} <= {path.name for path in folder.iterdir()}
    assert policyopt.simulate(folder, folder).objective == pytest.approx(summary["objective"], rel=1e-12)

    fewer, more = (
        policyopt.solve(policyopt.load("uk-exit-free", {"parameters.beds": beds}), start_from=folder, progress=False)
        for beds in (12_250, 12_750)
    )
    assert fewer.verified and more.verified
    slope = (fewer.objective - more.objective) / 500
    assert summary["constraints"]["capacity"]["price"] == pytest.approx(slope, rel=0.1)


@pytest.mark.long
def test_a_decision_every_ten_days_is_named_as_what_holds_the_exit_back():
    results = [policyopt.solve("uk-exit", seed=seed, progress=False) for seed in range(3)]
    assert all((result.status, result.warnings) == ("optimal", []) for result in results)
    assert sum(result.objective <= 17.80e9 for result in results) >= 2
    assert results[0].summary["held_back"]["keys"] == ["controls.activity.every", "controls.mixing.every"]


@pytest.mark.long
def test_the_priced_exit():
    result = policyopt.solve("uk-exit-priced", progress=False)
    assert (result.status, result.verified) == ("optimal", True)
    assert result.objective <= 14.33e9
    # The same policy is the cheapest way to its own mortality, although it lies on a corner of the bed ledger.
    capped = {"minimize": "lockdown + distancing", "constraints.front": f"mortality <= {result.costs['mortality']}"}
    point = policyopt.solve(policyopt.load("uk-exit-priced", capped), start_from=result, progress=False)
    assert point.status == "optimal"
    assert point.objective == pytest.approx(result.objective - result.costs["mortality"], rel=1e-3)


@pytest.mark.long
def test_the_staged_exit():
    result = policyopt.solve("uk-exit-staged", progress=False)
    assert (result.status, result.verified) == ("optimal", True)
    assert result.objective <= 59.70e9
    assert result.decisions["activity[70-79].start"] <= 395
    assert result.decisions["mixing.4.start"] + result.decisions["mixing.4.duration"] <= 840 + 1e-6


@pytest.mark.long
@pytest.mark.parametrize("seed", [1, 2])
def test_other_seeds_give_the_headline_too_with_no_measure_of_under_a_day(seed):
    result = policyopt.solve("uk-exit-free", seed=seed, progress=False)
    assert result.status == "optimal" and result.objective <= 15.88e9
    policy = result.policy
    for column in policy.columns[1:]:
        changes = policy.time[policy[column].diff().abs() > 0.01]
        assert (changes.diff().dropna() > 1).all()
