"""The time that the fragility table adds to a solve, and its gap to `simulate`. Usage: fragility.py [PROBLEM]..."""

import statistics
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from process import header, row, timed

import policyopt

REPEATS = 5
SOLVE = """
import sys
from policyopt.cli import run
from policyopt.report import fragility

def without(*arguments, whole=fragility.replace, **keys):
    return whole(*arguments, **keys | ({"addendum": None} if "addendum" in keys else {}))

if sys.argv.pop(1) == "without":
    fragility.replace = without
sys.exit(run())
"""


def greatest_gap(name: str, folder: Path) -> float:
    """In any parameter's row, as a share of the simulator's objective or margin."""
    problem = policyopt.load(name)
    gaps = []
    for one in pd.read_csv(folder / "fragility.csv").query("change != 'timing'").to_dict("records"):
        value = (np.array(problem.parameters[one["change"]]) * (1 + one["by"])).tolist()
        run = policyopt.simulate(policyopt.load(name, {f"parameters.{one['change']}": value}), folder, progress=False)
        exact = {"objective": run.objective} | {f"margin.{key}": own["margin"] for key, own in run.constraints.items()}
        gaps += [abs(one[key] - own) / abs(own) for key, own in exact.items() if abs(one[key] - own) > 1e-6]
    return max(gaps, default=0.0)


if __name__ == "__main__":
    header("Problem", "Seconds without", "With", "Added", "Greatest gap")
    for name in sys.argv[1:] or ("uk-exit-free", "sir-cap"):
        seconds: dict[str, list[float]] = {"without": [], "with": []}
        with tempfile.TemporaryDirectory() as folder:
            for way in [*seconds] * REPEATS:
                seconds[way].append(
                    timed([sys.executable, "-c", SOLVE, way, "solve", name, "--out", way], folder).seconds
                )
            assert not Path(folder, "without", "fragility.csv").exists()
            before, after = map(statistics.median, seconds.values())
            gap = greatest_gap(name, Path(folder, "with"))
        row(name, f"{before:.2f}", f"{after:.2f}", f"{after / before - 1:.1%}", f"{gap:.2%}")
