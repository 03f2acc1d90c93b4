"""Re-planning where transmission drifts, beside tuned triggers on the same truths.

The weekly one has the planner's counts, and acts at its reviews. The ideal one sees the true rate of admissions with no
noise and no delay, and may switch at any moment. With `--keep`, the rehearsals and searches stay there, and resume.
"""

import argparse
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from process import header, row
from weekly_trigger import BEDS, Towns, Trigger, tuned

import policyopt
from policyopt.simulation.run import simulate
from policyopt.studies.replanning.rehearsal import true_parameters
from policyopt.studies.uncertain.sampling import ParameterSampler

HERE = Path(__file__).resolve().parent / "towns"
POWERS = {"convex": 2, "concave": 0.5}
STAGES = {"town": (1, 1, 1), "other-stages": (3, 3, 4), "variant": (1, 1, 1)}
CHANCE, CAUTIOUS = 0.9, 0.97  # the planner's own, and about what it achieves
TRIALS, SCENARIOS, FOR_TUNING = 1_500, 256, 2_048
IDEAL = {"shape": "trigger", "watch": "admissions", "level": {"min": 0.4, "max": 0.7}}  # weaker ones overflow
IDEAL |= {key: {"min": 0, "max": 40} for key in ("on", "off")}


def sampler_of(model: str, settings: dict) -> ParameterSampler:
    return ParameterSampler(policyopt.load(HERE / f"{model}.toml", settings)._definition)


def towns_of(model: str, sampler: ParameterSampler, samples: np.ndarray) -> Towns:
    values = sampler.named(samples)
    factors = np.vstack([np.ones(len(samples)), samples[:, len(values) :].T])
    return Towns(values["first"], values["Rt"] * factors, STAGES[model], values.get("arrives", np.inf))


@cache
def weekly_trigger(cost: str, chance: float) -> Trigger:
    """Tuned for the planner's own model, as the ideal one is."""
    sampler = sampler_of("town", {})
    return tuned(towns_of("town", sampler, sampler.draw(FOR_TUNING, 1, 0)), POWERS[cost], chance)


def ideal_trigger(cost: str, folder: Path) -> dict:
    problem = policyopt.load(HERE / "town.toml", {"parameters.power": POWERS[cost], "controls.u": IDEAL})
    keys = {"trials": TRIALS, "scenarios": SCENARIOS, "chance": CHANCE, "progress": False}
    result = policyopt.search(problem, folder=folder / f"trigger-{cost}", **keys)
    if not result.verified:
        raise SystemExit(f"The trigger for the {cost} cost is no fair rival: {result.summary['reason']}")
    return result.summary["rules"]["u"]


def weekly_runs(cost: str, chance: float, model: str, truths: int) -> list:
    """The simulator's run of what the weekly trigger did in each truth. It must agree with the NumPy towns."""
    sampler = sampler_of(model, {"parameters.power": POWERS[cost]})
    samples = true_parameters(sampler, truths, 0)
    levels, peaks = towns_of(model, sampler, samples).under(weekly_trigger(cost, chance), steps_a_day=24)
    problems = map(sampler.defined, samples)
    runs = [simulate(one, one.controls.policy(own / 0.7)) for one, own in zip(problems, levels.T, strict=True)]
    assert np.allclose(peaks, [BEDS - run.margins["capacity"].margin for run in runs], rtol=0.01)
    return runs


def compare(cost: str, model: str, truths: int, folder: Path) -> None:
    settings = {"parameters.power": POWERS[cost]}
    other = None if model == "town" else policyopt.load(HERE / f"{model}.toml", settings)
    planner = policyopt.load(HERE / "town.toml", settings)
    result = policyopt.replan(
        planner, truths=truths, true_model=other, folder=folder / f"{model}-{cost}", progress=False
    )
    table = result.tables["replan"]
    ruled = sampler_of(model, settings | {"controls.u": ideal_trigger(cost, folder)})
    samples = true_parameters(ruled, truths, 0)
    assert np.allclose(samples[:, 0], table[ruled.names[0]])
    ideal = [simulate(problem, problem.controls.fixed()) for problem in map(ruled.defined, samples)]
    weekly = [weekly_runs(cost, chance, model, truths) for chance in (CHANCE, CAUTIOUS)]
    overflows = round(result.summary["replanning"]["chance_broken"]["capacity"] * truths)
    cells = [f"{table['objective'].mean():.1f}; {overflows}"]
    for runs in (*weekly, ideal):
        more = pd.Series([run.objective for run in runs]) - table["objective"]
        cells.append(f"{more.mean():+.1f} ± {more.sem():.1f}; {sum(not run.feasible for run in runs)}")
    row(model, cost, *cells, int(table["misfit_time"].notna().sum()))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--truths", type=int, default=100)
    parser.add_argument("--models", nargs="+", choices=STAGES, default=list(STAGES))
    parser.add_argument("--costs", nargs="+", choices=POWERS, default=list(POWERS))
    parser.add_argument("--keep", type=Path)
    asked = parser.parse_args()
    print("Each cell has the mean cost, or what a trigger adds to it, and then the truths that overflow.\n")
    triggers = ("Weekly trigger", f"The same, tuned for {CAUTIOUS:.0%}", "Ideal trigger")
    header("Truths", "Cost", "Re-planning", *triggers, "Misfits flagged")
    with tempfile.TemporaryDirectory() as scratch:
        for name in asked.models:
            for shape in asked.costs:
                compare(shape, name, asked.truths, asked.keep or Path(scratch))
