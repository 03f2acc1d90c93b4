"""How far weekly advice on real data depends on the seed. Usage: advice.py PROBLEM FIRST_DATE WEEKS

No measures are taken to have been in force, so a drifting parameter stands for any that were. Each advice is a whole
process, with an empty cache.
"""

import argparse
import datetime
import tempfile
from pathlib import Path

from process import header, measure, row

import policyopt

SEEDS = 5

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problem", type=Path)
    parser.add_argument("first", type=datetime.date.fromisoformat)
    parser.add_argument("weeks", type=int)
    asked = parser.parse_args()
    header("Today", "Status", "R", "Least level", "Greatest level", "Past saving", "Most seconds")
    with tempfile.TemporaryDirectory() as folder:
        past = Path(folder, "so-far.csv")
        policyopt.simulate(asked.problem, progress=False).policy.to_csv(past, index=False)
        for week in range(asked.weeks):
            today = str(asked.first + datetime.timedelta(weeks=week))
            arguments = ("replan", str(asked.problem.resolve()), "--policy", str(past), "--today", today)
            runs = [measure(*arguments, "--seed", str(seed)) for seed in range(SEEDS)]
            levels = [level for run in runs for level in run.summary["measures"].values()]
            first = runs[0].summary
            risk = max(one["past_saving"] for one in first["chance_broken"].values())
            statuses = " or ".join(sorted({run.summary["status"] for run in runs}))
            figures = f"{first['reproduction_number']['median']:.2f}", f"{min(levels):.3f}", f"{max(levels):.3f}"
            row(today, statuses, *figures, f"{risk:.1%}", f"{max(run.seconds for run in runs):.0f}")
