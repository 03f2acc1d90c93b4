"""Policy search on the UK problems. Usage: searches.py [basin | unpolished | samplers]..., by default all."""

import sys
import tempfile
import time
from pathlib import Path

import optuna
from process import header, measure, row

import policyopt

SEEDS = range(5)
EQUAL_SECONDS = 10


def basin() -> None:
    header(
        "`search uk-exit-16100 --trials 5000 --workers 2`",
        "Status",
        "Best trial, £ bn",
        "Polished, £ bn",
        "Deaths",
        "Seconds",
    )
    for seed in SEEDS:
        run = measure("search", "uk-exit-16100", "--trials", "5000", "--workers", "2", "--seed", str(seed))
        summary = run.summary
        costs = (f"{cost / 1e9:.2f}" for cost in (summary["method"]["best_trial"], summary["objective"]))
        row(f"Seed {seed}", summary["status"], *costs, f"{summary['outcomes']['deaths']:,.0f}", f"{run.seconds:.0f}")


def unpolished() -> None:
    runs = [
        measure("search", "uk-exit-staged", "--trials", "5000", "--no-polish", "--seed", str(seed)) for seed in SEEDS
    ]
    print("£ bn, by seed:", ", ".join(f"{run.summary['objective'] / 1e9:.2f}" for run in runs))


def pace(name: str, sampler: str) -> float:
    """Trials a second, storage included, from the times that a short study stored."""
    with tempfile.TemporaryDirectory() as folder:
        policyopt.search(name, 400, folder=folder, sampler=sampler, polish=False, progress=False)
        backend = optuna.storages.journal.JournalFileBackend(str(Path(folder, "study.log")))
        trials = optuna.load_study(study_name=None, storage=optuna.storages.JournalStorage(backend)).trials
    return 128 / (trials[384].datetime_complete - trials[256].datetime_complete).total_seconds()


def samplers() -> None:
    """Each sampler gets the trials that it can do in the same time. Collocation gets its default starts."""
    names = ("uk-exit-staged", "uk-exit-16100", "uk-exit")
    header(f"£ bn, and trials in {EQUAL_SECONDS} s", *(f"`{name}`" for name in names))
    for sampler in ("cmaes", "tpe", "nsga2", "qmc", "random"):
        cells = []
        for name in names:
            trials = int(EQUAL_SECONDS * pace(name, sampler))
            result = policyopt.search(name, trials, sampler=sampler, polish=False, progress=False)
            cells.append(
                f"{result.objective / 1e9:.1f} ({trials:,})" if result.verified else f"none feasible ({trials:,})"
            )
        row(f"`{sampler}`", *cells)
    cells = []
    for name in names:
        began = time.monotonic()
        cells.append(
            f"{policyopt.solve(name, progress=False).objective / 1e9:.1f} (in {time.monotonic() - began:.0f} s)"
        )
    row("Collocation", *cells)


if __name__ == "__main__":
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    parts = {part.__name__: part for part in (basin, unpolished, samplers)}
    for name in sys.argv[1:] or parts:
        parts[name]()
        print()
