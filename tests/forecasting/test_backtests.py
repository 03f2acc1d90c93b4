"""Back-tests: their scores, and that they resume, run anywhere, and know nothing of what came later."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from foretelling import (
    SEEN,
    STEADY,
    WALK,
    forecast,
    quantiles,
    written,
)
from servers import dask_cluster

from policyopt.inference.scores import LEVELS, flat_baseline
from policyopt.studies.forecasting import backtest

COUNTS = [31, 25, 36, 28, 22, 33, 29, 27, 45, 30]


def test_each_date_is_the_forecast_from_that_date_and_is_scored_as_scoringrules_does():
    scoringrules = pytest.importorskip("scoringrules")
    problem = written(STEADY, COUNTS)
    scores = forecast(problem, "4:8", ahead=3, step=2).tables["scores"]
    assert list(zip(scores.today, scores.horizon, strict=True)) == [(t, h) for t in (4, 6, 8) for h in (1, 2, 3)][:-1]
    for today, own in scores.groupby("today"):
        alone = forecast(problem, today, ahead=3)
        predicted = np.array([quantiles(alone, "cases", time, LEVELS) for time in own.time])
        came = np.array(COUNTS, dtype=float)[own.time.astype(int) - 1]
        for name, scale in (("wis", np.asarray), ("log_wis", np.log1p)):
            assert own[name].to_numpy() == pytest.approx(
                scoringrules.crps_quantile(scale(came), scale(predicted), LEVELS)
            )
        assert own.held_95.tolist() == ((predicted[:, 1] <= came) & (came <= predicted[:, -2])).tolist()
        assert own.held_50.tolist() == ((predicted[:, 6] <= came) & (came <= predicted[:, -7])).tolist()


def test_the_flat_baseline_spreads_as_a_random_walk_of_the_changes_so_far():
    values = 1000 + np.cumsum(np.random.default_rng(0).normal(0, 3, 2000))
    found = flat_baseline(values, 4, np.random.default_rng(0))
    assert found[11] == pytest.approx(values[-1])
    assert found[-3] - values[-1] == pytest.approx(1.645 * 3 * np.sqrt([1, 2, 3, 4]), rel=0.06)


def test_each_forecast_sees_its_own_version_and_is_scored_against_the_last():
    first, last = [10, 10, 10, 10], [50, 50, 50, 50, 50, 50]
    rows = {"as_of": [4] * 4 + [6] * 6, "time": [1, 2, 3, 4, 1, 2, 3, 4, 5, 6], "value": first + last}
    scores = forecast(written(STEADY, rows), [4, 5], ahead=1).tables["scores"]
    assert scores.observed.tolist() == [50] * 3 and scores["median"].tolist() == [10] * 3


@pytest.mark.long
def test_a_back_test_resumes_and_refuses_another_s_folder(cli, monkeypatch):
    made, make = [], backtest.make_forecast

    def until_stopped(request, progress):
        made.append(request.today)
        if len(made) == 3:
            raise KeyboardInterrupt
        return make(request, progress)

    monkeypatch.setattr(backtest, "make_forecast", until_stopped)
    command = ["forecast", written(STEADY, COUNTS), "--ahead", 2, "--step", 1, "--out", "study", "--today"]
    assert cli(*command, "4:7")[0] == 130
    assert json.loads(Path("study/summary.json").read_text())["forecasts"] == 2
    assert cli(*command, "4:8")[0] == 0 and made == [4, 5, 6, 6, 7, 8]
    whole = forecast("problem.toml", "4:8", ahead=2, step=1).tables["scores"]
    assert pd.read_csv("study/scores.csv").wis.to_numpy() == pytest.approx(whole.wis)
    assert Path("study/forecast.png").exists()
    written(STEADY, [40, *COUNTS[1:]])
    assert cli(*command, "4:8")[0] == 2


@pytest.mark.long
def test_workers_and_a_cluster_give_the_same_scores(cli, monkeypatch):
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "2")
    command = ["forecast", written(WALK, SEEN), "--today", "6:10", "--step", 1, "--ahead", 2, "--out"]
    assert cli(*command, "alone", "--workers", 1)[0] == cli(*command, "workers", "--workers", 2)[0] == 0
    with dask_cluster(workers=1) as (address, _):
        assert cli(*command, "cluster", "--scheduler", address)[0] == 0
    assert len({Path(folder, "scores.csv").read_text() for folder in ("alone", "workers", "cluster")}) == 1


def test_incomplete_rows_without_their_versions_are_warned_of_and_not_scored():
    result = forecast(written(STEADY, COUNTS, {"complete": [0.5]}), [7], ahead=3)
    assert "no-versions" in [one["code"] for one in result.summary["warnings"]]
    assert result.tables["scores"].time.tolist() == [8, 9]
