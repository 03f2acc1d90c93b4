"""The manual's two appraisals, from its own text."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from examples import ROOT
from manual import commands_in, write_files_of

PAGE = ROOT / "docs" / "appraisal.md"
QUOTED = re.findall(r"\*\*(.*?)\*\*", PAGE.read_text(encoding="utf-8"))


@pytest.mark.long
def test_three_vaccination_programmes(cli):
    write_files_of(PAGE)
    assert cli(*commands_in(PAGE)[0])[0] == 0
    summary = json.loads(Path("appraisal/summary.json").read_text())
    options, partial = summary["options"], summary["evppi"]
    together = partial.pop("burden")
    assert QUOTED[:6] == [
        summary["best"].removesuffix(".csv"),
        *(f"£{round(options[name]['icer'], -2):,.0f}" for name in ("children.csv", "everyone.csv")),
        f"{summary['chance_best']['everyone.csv']:.0%}",
        f"£{summary['evpi'] / 1e6:.0f} m",
        max(partial, key=partial.get),
    ]
    assert options["older.csv"]["verdict"] == "dominated by extension" and together > 2 * partial["efficacy"]
    people = pd.read_csv(ROOT / "data" / "population_uk_2019.csv").iloc[:, -1].sum()
    doses = [options[name]["costs"]["vaccines"] / 20 for name in ("older.csv", "everyone.csv")]
    discounted_seasons = (1.035 ** -(np.arange(5) + 45 / 365)).sum()
    assert doses[1] - doses[0] / 3 == pytest.approx(0.5 * people * discounted_seasons, rel=1e-3)


@pytest.mark.long
def test_efficiency_against_equity(cli):
    write_files_of(PAGE)
    assert cli(*commands_in(PAGE)[1])[0] == 0
    front = pd.read_csv("equity/front.csv")
    fairest, fewest = front.iloc[0], front.iloc[-1]
    assert QUOTED[6:] == [f"{fewest.deaths:.0f}", f"{fewest.gap:.1f}", f"{fairest.gap:.2f}", f"{fairest.deaths:.0f}"]
    assert front.gap.is_monotonic_increasing and front.deaths.is_monotonic_decreasing
    spent = [pd.read_csv(f"equity/{one.result}/policy.csv")["share[Deprived]"][0] for one in (fairest, fewest)]
    assert spent[0] > 0.9 and spent[1] < 0.1
