"""Re-planning for the UK and for a small problem. Usage: replanning.py [uk | advice | small]... [--keep FOLDER]

With `--keep`, the rehearsal and the trigger's search stay in that folder, and are resumed.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from process import header, measure, row

import policyopt

TRUTHS, TRIALS, SCENARIOS = 40, 3_000, 32
PRIOR = {"uncertainty.infectivity.uniform": [2.2, 2.8], "uncertainty.p.uniform": [0.2, 0.4]}
# The bundled rules watch the beds, which fill too late. These watch the day's admissions, with no noise and no delay.
RULES = {"watch": "sum(critical_need)", "on.max": 1_000, "off.max": 1_000}
TRIGGER = {f"controls.{name}.{key}": value for name in ("activity", "mixing") for key, value in RULES.items()}
TRIGGER["controls.activity.level"] = [1] * 6 + [0.05] * 3
CAPACITY = 12_500


def uk(folder: Path) -> None:
    run = measure("replan", "uk-exit-replan", "--truths", str(TRUTHS), out=folder / "rehearsal")
    table, summary = run.table("replan"), run.summary
    print(f"{TRUTHS} truths in {run.seconds:.0f} s and {run.gigabytes:.2f} GB.\n")
    arguments = ("--trials", str(TRIALS), "--scenarios", str(SCENARIOS), "--chance", "0.9")
    measure("search", "uk-exit-trigger", *arguments, settings=PRIOR | TRIGGER, out=folder / "trigger")
    triggered = [
        policyopt.simulate(
            policyopt.load(
                "uk-exit-trigger", TRIGGER | {"parameters.infectivity": truth.infectivity, "parameters.p": truth.p}
            ),
            folder / "trigger",
            progress=False,
        )
        for truth in table.itertuples()
    ]
    table["trigger"] = [result.objective for result in triggered]
    overflows = {
        "fixed": round(summary["fixed"]["chance_broken"]["capacity"] * TRUTHS),
        "trigger": sum(not result.constraints["capacity"]["met"] for result in triggered),
        "objective": round(summary["replanning"]["chance_broken"]["capacity"] * TRUTHS),
        "foresight": 0,
    }
    header("", "Mean cost, £ bn", "Truths that overflow")
    for name, label in zip(overflows, ("Fixed plan", "Tuned trigger", "Re-planning", "Foresight"), strict=True):
        row(label, _mean(table[name]), overflows[name])
    closed = summary["gap_closed"]
    print(f"\nRe-planning closes {closed['mean']:.1%} ± {closed['standard_error']:.1%} of the gap.")
    print(f"Truth by truth it saves £{_mean(table['trigger'] - table['objective'])} bn on the trigger.")
    print(f"Its worst overflow is {max(-table['margin.capacity'].min(), 0) / CAPACITY:.1%}.")


def advice(folder: Path) -> None:
    """Advice on day 35 after no measures, and again on day 63 after following that."""
    truth = policyopt.load("uk-exit-replan", {"parameters.infectivity": 2.5, "parameters.p": 0.33})
    policy = folder / "so-far.csv"
    policy.write_text("time,activity,mixing\n0,1,1\n35,1,1\n")
    for today in (35, 63):
        days = policyopt.simulate(truth, policy, progress=False).trajectory[1 : today + 1]
        counts = np.random.default_rng(0).negative_binomial(50, 50 / (50 + days["critical_need"]))
        pd.DataFrame({"time": days["time"], "admissions": counts}).to_csv(folder / "admissions.csv", index=False)
        settings = {"replan.observed.admissions.source": folder / "admissions.csv"}
        arguments = ("replan", "uk-exit-replan", "--policy", str(policy), "--today", str(today))
        run = measure(*arguments, settings=settings, out=(policy := folder / f"advice-{today}"))
        print(f"Advice on day {today}: {run.summary['status']}, in {run.seconds:.0f} s and {run.gigabytes:.2f} GB.")


def small(_: Path) -> None:
    run = measure("replan", "sir-replan", "--truths", "100")
    summary = run.summary
    print(f"100 truths of sir-replan in {run.seconds:.0f} s and {run.gigabytes:.2f} GB.")
    print(f"{summary['gap_closed']['mean']:.0%} of the gap is closed.", end=" ")
    print(f"{summary['replanning']['chance_broken']['capacity']:.0%} break the cap.", end=" ")
    print(f"The last 90% interval holds {summary['coverage']['beta']:.0%} of the truths.")


def _mean(costs: pd.Series) -> str:
    return f"{costs.mean() / 1e9:.2f} ± {costs.sem() / 1e9:.2f}"


if __name__ == "__main__":
    parts = {part.__name__: part for part in (uk, advice, small)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--keep", type=Path)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        kept = (given.keep or Path(scratch)).resolve()
        kept.mkdir(parents=True, exist_ok=True)
        for name in given.names or parts:
            parts[name](kept)
            print()
