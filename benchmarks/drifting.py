"""Re-planning where transmission drifts, beside a tuned trigger on the same truths.

The trigger sees the true rate of admissions at every moment, with no noise and no delay, and may act on any day.
With `--keep`, the rehearsals and the searches stay in that folder, and are resumed.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from process import header, row

import policyopt
from policyopt.simulation.run import simulate
from policyopt.studies.replanning.rehearsal import true_parameters
from policyopt.studies.uncertain.sampling import ParameterSampler

HERE = Path(__file__).resolve().parent / "towns"
POWERS = {"convex": 2, "concave": 0.5}
TRUE_MODELS = ("town", "other-stages", "variant")
TRIALS, SCENARIOS = 1_500, 256
TRIGGER = {"shape": "trigger", "watch": "admissions", "level": {"min": 0.4, "max": 0.7}}  # weaker ones overflow
TRIGGER |= {key: {"min": 0, "max": 40} for key in ("on", "off")}


def tuned_trigger(cost: str, folder: Path) -> dict:
    """Its keys, for the least mean cost with the planner's own chance and the planner's own model."""
    problem = policyopt.load(HERE / "town.toml", {"parameters.power": POWERS[cost], "controls.u": TRIGGER})
    keys = {"trials": TRIALS, "scenarios": SCENARIOS, "chance": 0.9, "progress": False}
    result = policyopt.search(problem, folder=folder / f"trigger-{cost}", **keys)
    if not result.verified:
        raise SystemExit(f"The trigger for the {cost} cost is no fair rival: {result.summary['reason']}")
    return result.summary["rules"]["u"]


def compare(cost: str, true_model: str, truths: int, folder: Path) -> None:
    settings = {"parameters.power": POWERS[cost]}
    other = None if true_model == "town" else policyopt.load(HERE / f"{true_model}.toml", settings)
    planner = policyopt.load(HERE / "town.toml", settings)
    result = policyopt.replan(
        planner, truths=truths, true_model=other, folder=folder / f"{true_model}-{cost}", progress=False
    )
    table = result.tables["replan"]
    ruled = policyopt.load(HERE / f"{true_model}.toml", settings | {"controls.u": tuned_trigger(cost, folder)})
    sampler = ParameterSampler(ruled._definition)
    samples = true_parameters(sampler, truths, 0)
    assert np.allclose(samples[:, 0], table[sampler.names[0]])
    runs = [simulate(problem, problem.controls.fixed()) for problem in map(sampler.defined, samples)]
    table["trigger"] = [run.objective for run in runs]
    overflows = round(result.summary["replanning"]["chance_broken"]["capacity"] * truths)
    figures = [table["objective"], table["trigger"], table["trigger"] - table["objective"]]
    ours, theirs, saving = (f"{one.mean():.1f} ± {one.sem():.1f}" for one in figures)
    misfits = int(table["misfit_time"].notna().sum())
    row(true_model, cost, ours, overflows, theirs, sum(not run.feasible for run in runs), saving, misfits)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--truths", type=int, default=100)
    parser.add_argument("--models", nargs="+", choices=TRUE_MODELS, default=TRUE_MODELS)
    parser.add_argument("--costs", nargs="+", choices=POWERS, default=list(POWERS))
    parser.add_argument("--keep", type=Path)
    asked = parser.parse_args()
    header(
        "Truths", "Cost", "Re-planning", "It overflows", "The trigger", "It overflows", "Saving", "Misfit is flagged"
    )
    with tempfile.TemporaryDirectory() as scratch:
        for name in asked.models:
            for shape in asked.costs:
                compare(shape, name, asked.truths, asked.keep or Path(scratch))
