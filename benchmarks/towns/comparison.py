"""Re-planning beside tuned triggers, on the same simulated epidemics.

The weekly trigger has the planner's counts, and acts at its reviews. The ideal trigger sees the true rate of admissions
with no noise and no delay, and may switch at any moment.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import policyopt
from policyopt.simulation.run import simulate
from policyopt.studies.replanning.rehearsal import true_parameters
from policyopt.studies.uncertain.sampling import ParameterSampler
from towns.weekly_trigger import BEDS, STRONGEST, Towns, Trigger, tuned

HERE = Path(__file__).resolve().parent
MODELS = {"The planner's own": "town", "Other stages": "other-stages", "A sudden variant": "variant"}
STAGES = {"town": (1, 1, 1), "other-stages": (3, 3, 4), "variant": (1, 1, 1)}
POWERS = {"convex": 2, "concave": 0.5}
CHANCE, CAUTIOUS = 0.9, 0.97  # the planner's own, and about what it achieves
SCENARIOS = 256
IDEAL = {"shape": "trigger", "watch": "admissions", "level": {"min": 0.4, "max": 0.7}}  # weaker ones overflow
IDEAL |= {key: {"min": 0, "max": 40} for key in ("on", "off")}


def sampler_of(model: str, settings: dict) -> ParameterSampler:
    return ParameterSampler(policyopt.load(HERE / f"{model}.toml", settings)._definition)


def towns_of(model: str, sampler: ParameterSampler, samples: np.ndarray) -> Towns:
    values = sampler.named(samples)
    factors = np.vstack([np.ones(len(samples)), samples[:, len(values) :].T])
    return Towns(values["first"], values["Rt"] * factors, STAGES[model], values.get("arrives", np.inf))


def weekly_trigger(cost: str, chance: float, truths: int) -> Trigger:
    """The weekly trigger, tuned on so many truths of the planner's own model."""
    sampler = sampler_of("town", {})
    return tuned(towns_of("town", sampler, sampler.draw(truths, 1, 0)), POWERS[cost], chance)


def ideal_trigger(cost: str, trials: int, folder: Path) -> dict:
    """The keys of the ideal trigger, which is also tuned on the planner's own model."""
    problem = policyopt.load(HERE / "town.toml", {"parameters.power": POWERS[cost], "controls.u": IDEAL})
    result = policyopt.search(
        problem, trials, scenarios=SCENARIOS, chance=CHANCE, folder=folder / f"trigger-{cost}", progress=False
    )
    if not result.verified:
        raise SystemExit(f"The trigger for the {cost} cost is no fair rival: {result.summary['reason']}")
    return result.summary["rules"]["u"]


def weekly_runs(cost: str, trigger: Trigger, model: str, truths: int) -> list:
    """The simulator's run of what the weekly trigger did in each truth. It must agree with the NumPy towns."""
    sampler = sampler_of(model, {"parameters.power": POWERS[cost]})
    samples = true_parameters(sampler, truths, 0)
    levels, peaks = towns_of(model, sampler, samples).under(trigger, steps_a_day=24)
    problems = map(sampler.defined, samples)
    runs = [simulate(one, one.controls.policy(own / STRONGEST)) for one, own in zip(problems, levels.T, strict=True)]
    assert np.allclose(peaks, [BEDS - run.margins["capacity"].margin for run in runs], rtol=0.01)
    return runs


def compared(model: str, cost: str, truths: int, weekly: list[Trigger], ideal: dict, folder: Path) -> list:
    """The cells of one row: re-planning, each weekly trigger, the ideal trigger, and the misfits that were flagged."""
    settings = {"parameters.power": POWERS[cost]}
    other = None if model == "town" else policyopt.load(HERE / f"{model}.toml", settings)
    planner = policyopt.load(HERE / "town.toml", settings)
    result = policyopt.replan(
        planner, truths=truths, true_model=other, folder=folder / f"{model}-{cost}", progress=False
    )
    table = result.tables["replan"]
    ruled = sampler_of(model, settings | {"controls.u": ideal})
    samples = true_parameters(ruled, truths, 0)
    assert np.allclose(samples[:, 0], table[ruled.names[0]])
    rivals = [weekly_runs(cost, trigger, model, truths) for trigger in weekly]
    rivals.append([simulate(problem, problem.controls.fixed()) for problem in map(ruled.defined, samples)])
    overflows = round(result.summary["replanning"]["chance_broken"]["capacity"] * truths)
    cells = [f"{table['objective'].mean():.1f}; {overflows}"]
    for runs in rivals:
        more = pd.Series([run.objective for run in runs]) - table["objective"]
        cells.append(f"{more.mean():+.1f} ± {more.sem():.1f}; {sum(not run.feasible for run in runs)}")
    return [*cells, int(table["misfit_time"].notna().sum())]
