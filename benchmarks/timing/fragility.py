"""The time that the fragility table adds to a solve, and the table's error."""

import statistics
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import policyopt
from harness.process import timed


def largest_error(name: str, folder: Path) -> float:
    """The largest error in any parameter's row, as a share of the simulator's objective or margin."""
    problem = policyopt.load(name)
    gaps = []
    for one in pd.read_csv(folder / "fragility.csv").query("change != 'timing'").to_dict("records"):
        value = (np.array(problem.parameters[one["change"]]) * (1 + one["by"])).tolist()
        run = policyopt.simulate(policyopt.load(name, {f"parameters.{one['change']}": value}), folder, progress=False)
        exact = {"objective": run.objective} | {f"margin.{key}": own["margin"] for key, own in run.constraints.items()}
        gaps += [abs(one[key] - own) / abs(own) for key, own in exact.items() if abs(one[key] - own) > 1e-6]
    return max(gaps, default=0.0)


def cost_and_error(name: str, repeats: int) -> tuple[float, float]:
    """The share that the table adds to the median time of a solve, and its largest error."""
    seconds = {"no_fragility": [], "plain": []}
    with tempfile.TemporaryDirectory() as folder:
        for mode in [*seconds] * repeats:
            seconds[mode].append(timed("timing.altered_cli", [mode, "solve", name, "--out", mode], folder).seconds)
        assert not Path(folder, "no_fragility", "fragility.csv").exists()
        added = statistics.median(seconds["plain"]) / statistics.median(seconds["no_fragility"]) - 1
        return added, largest_error(name, Path(folder, "plain"))
