"""What re-planning saves, and how long its advice takes."""

import datetime
import math
import tempfile
from itertools import product
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd

import policyopt
from harness.jobs import Store, in_parallel
from harness.parts import Only, Seeds, chosen, run_part
from harness.process import measure, set_flags
from harness.tables import header, log, paragraph, row, span
from towns.comparison import CAUTIOUS, CHANCE, MODELS, POWERS, compared, ideal_trigger, weekly_trigger
from towns.weekly_trigger import Trigger

Truths = Annotated[int, "how many simulated epidemics"]
Trials = Annotated[int, "trials of the search that tunes the trigger"]
SCENARIOS = 32
PRIOR = {"uncertainty.infectivity.uniform": [2.2, 2.8], "uncertainty.p.uniform": [0.2, 0.4]}
# The bundled rules watch the beds, which fill too late. These watch the day's admissions, with no noise and no delay.
RULES = {"watch": "sum(critical_need)", "on.max": 1_000, "off.max": 1_000}
TRIGGER = {f"controls.{name}.{key}": value for name in ("activity", "mixing") for key, value in RULES.items()}
TRIGGER["controls.activity.level"] = [1] * 6 + [0.05] * 3
CAPACITY = 12_500


def rehearsal(problem: str, truths: int, out: Path):
    return measure("replan", problem, "--truths", truths, out=out)


def uk(store: Store, truths: Truths = 40, trials: Trials = 3_000) -> None:
    """Re-planning for the UK, beside the best fixed plan, a tuned trigger and perfect foresight."""
    folder = store.folder / "uk"
    run = store.result(rehearsal, "uk-exit-replan", truths, folder)
    summary = run["summary"]
    table = pd.read_csv(folder / "replan.csv")
    overflows = {key: round(summary[key]["chance_broken"]["capacity"] * truths) for key in ("fixed", "replanning")}
    header("Strategy", "£ bn", "Truths that overflow")
    row("The best fixed plan", _mean(table["fixed"]), overflows["fixed"])

    trigger = store.folder / "uk-trigger"
    flags = ("--trials", trials, "--scenarios", SCENARIOS, "--chance", "0.9", *set_flags(PRIOR | TRIGGER))
    measure("search", "uk-exit-trigger", *flags, out=trigger)
    jobs = [(trigger, truth.infectivity, truth.p) for truth in table.itertuples()]
    triggered = pd.DataFrame(in_parallel(_under_trigger, jobs), columns=["cost", "overflows"])
    row("A tuned trigger that watches admissions", _mean(triggered.cost), triggered.overflows.sum())

    worst = f", by at most {-table['margin.capacity'].min() / CAPACITY:.1%}" if overflows["replanning"] else ""
    row("Re-planning", _mean(table["objective"]), f"{overflows['replanning']}{worst}")
    row("Foresight", _mean(table["foresight"]), "")
    closed = summary["gap_closed"]
    coverage = " and ".join(f"{share:.0%} for `{name}`" for name, share in summary["coverage"].items())
    paragraph(
        f"Re-planning closes {closed['mean']:.1%} ± {closed['standard_error']:.1%} of the gap.",
        f"At the last review, the coverage of the 90% intervals is {coverage}.",
        f"With {truths} truths, its standard error is {math.sqrt(0.9 * 0.1 / truths):.0%}.",
        f"The rehearsal takes {run['seconds'] / 60:.0f} minutes.",
    )


def _under_trigger(trigger: Path, infectivity: float, p: float) -> tuple[float, bool]:
    """The trigger's cost in one truth, and whether critical care overflows."""
    problem = policyopt.load("uk-exit-trigger", TRIGGER | {"parameters.infectivity": infectivity, "parameters.p": p})
    result = policyopt.simulate(problem, trigger, progress=False)
    return result.objective, not result.constraints["capacity"]["met"]


def _mean(costs: pd.Series) -> str:
    return f"{costs.mean() / 1e9:.2f} ± {costs.sem() / 1e9:.2f}"


def small(store: Store, truths: Truths = 100) -> None:
    """Re-planning for the small problem `sir-replan`."""
    summary = store.result(rehearsal, "sir-replan", truths, store.folder / "small")["summary"]
    paragraph(
        f"In {truths} truths of `sir-replan`, re-planning closes {summary['gap_closed']['mean']:.0%} of the gap,",
        f"and {summary['replanning']['chance_broken']['capacity']:.0%} exceed the cap.",
        f"The last 90% interval covers {summary['coverage']['beta']:.0%} of the truths.",
    )


def advice(days: Annotated[tuple[int, ...], "the days of the advice"] = (35, 63)) -> None:
    """The time of one advice for the UK: the first after no measures, and each later one after following the last."""
    truth = policyopt.load("uk-exit-replan", {"parameters.infectivity": 2.5, "parameters.p": 0.33})
    runs = []
    with tempfile.TemporaryDirectory() as folder:
        admissions = Path(folder, "admissions.csv")
        policy = Path(folder, "so-far.csv")
        policy.write_text(f"time,activity,mixing\n0,1,1\n{days[0]},1,1\n")
        for today in days:
            past = policyopt.simulate(truth, policy, progress=False).trajectory[1 : today + 1]
            counts = np.random.default_rng(0).negative_binomial(50, 50 / (50 + past["critical_need"]))
            pd.DataFrame({"time": past["time"], "admissions": counts}).to_csv(admissions, index=False)
            flags = ("--policy", policy, "--today", today, "--set", f"replan.observed.admissions.source={admissions}")
            policy = Path(folder, f"advice-{today}")
            runs.append(measure("replan", "uk-exit-replan", *flags, out=policy))
            log(f"Day {today}: {runs[-1].summary['status']}")
    seconds = span([run.seconds for run in runs], ".0f")
    paragraph(f"One advice for the UK takes {seconds} s and {max(run.gigabytes for run in runs):.1f} GB.")


def drift(
    store: Store,
    truths: Truths = 100,
    trials: Trials = 1_500,
    tuning: Annotated[int, "how many other truths the weekly trigger is tuned on"] = 2_048,
    only: Only = (),
) -> None:
    """Re-planning where transmission drifts, beside tuned triggers on the same truths."""
    rows = {f"{label}, {cost}": (label, cost) for label, cost in product(MODELS, POWERS)}
    picked = [rows[name] for name in chosen(rows, only)]
    costs = list(dict.fromkeys(cost for _, cost in picked))
    jobs = list(product(costs, (CHANCE, CAUTIOUS), [tuning]))
    weekly = {cost: [] for cost in costs}
    for (cost, _, _), keys in zip(jobs, store.in_parallel(weekly_trigger, jobs), strict=True):
        weekly[cost].append(Trigger(**keys))
    triggers = ("Weekly trigger", f"The same, tuned for {CAUTIOUS:.0%}", "Ideal trigger")
    header("Truths", "Cost", "Re-planning", *triggers, "Misfits flagged")
    for label, cost in picked:
        ideal = store.result(ideal_trigger, cost, trials, store.folder)
        row(label, cost, *store.result(compared, MODELS[label], cost, truths, weekly[cost], ideal, store.folder))


def real(
    store: Store,
    problem: Annotated[Path, "a problem file with real counts and a parameter that drifts"],
    first: Annotated[str, "the date of the first advice"] = "2020-10-01",
    weeks: Annotated[int, "how many weeks of advice"] = 9,
    seeds: Seeds = 5,
) -> None:
    """How far weekly advice on real data depends on the seed.

    No measures are taken to have been in force, so the drifting parameter stands for any that were.
    """
    past = store.folder / "so-far.csv"
    policyopt.simulate(problem, progress=False).policy.to_csv(past, index=False)
    spreads = []
    seconds = []
    for week in range(weeks):
        today = str(datetime.date.fromisoformat(first) + datetime.timedelta(weeks=week))
        command = ("replan", problem.resolve(), "--policy", past, "--today", today)
        runs = [store.result(measure, *command, "--seed", seed) for seed in range(seeds)]
        levels = [level for run in runs for level in run["summary"]["measures"].values()]
        spreads.append(max(levels) - min(levels))
        seconds += [run["seconds"] for run in runs]
        statuses = " or ".join(sorted({run["summary"]["status"] for run in runs}))
        log(f"{today}: {statuses}, with a level of {span(levels, '.3f')}")
    paragraph(
        f"The advised level differs among the seeds by at most {max(spreads):.3f}.",
        f"One advice takes at most {max(seconds):.0f} s.",
    )


if __name__ == "__main__":
    run_part(__doc__, uk, small, advice, drift, real)
