"""Ten times the horizon, the scenarios, the trials and the bands. Usage: scaling.py [horizon | scenarios | ...]..."""

import sys

import numpy as np
from process import Measured, header, measure, row

import policyopt

BY_DECADE = ("critical_survival", "hospital_share", "critical_share", "lockdown_weight", "years_left")
UNCERTAIN = {"uncertainty.beta.uniform": [0.55, 0.65], "controls.u.every": 5}


def in_bands(years: int) -> dict:
    """Settings that cut each of the UK's decades into bands of so many years."""
    stated, parts = policyopt.load("uk-exit").parameters, 10 // years
    by_year = np.repeat(list(policyopt.read_column("population_uk_2019").values()), 5) / 5
    return {f"parameters.{name}": np.repeat(stated[name], parts).tolist() for name in BY_DECADE} | {
        "population.bands": list(range(0, 90, years)),
        "population.sizes": by_year.reshape(-1, years).sum(axis=1).tolist(),
        "parameters.first_cases": 50 / parts,
        "controls.activity.min": [0.1 if 20 <= age < 60 else 0.05 for age in range(0, 90, years)],
    }


def horizon() -> tuple[str, list[Measured]]:
    runs = [measure("solve", "uk-exit", settings={"horizon": days}) for days in (300, 3000)]
    return "`solve uk-exit`, 300 and 3,000 days", runs


def scenarios() -> tuple[str, list[Measured]]:
    runs = [measure("solve", "sir-cap", "--scenarios", count, settings=UNCERTAIN) for count in ("4", "40")]
    return "`solve sir-cap`, 4 and 40 scenarios", runs


def trials() -> tuple[str, list[Measured]]:
    runs = [measure("search", "uk-exit-staged", "--no-polish", "--trials", count) for count in ("5000", "50000")]
    return "`search uk-exit-staged --no-polish`, 5,000 and 50,000 trials", runs


def bands() -> tuple[str, list[Measured]]:
    return "`solve uk-exit`, 9 and 90 bands", [measure("solve", "uk-exit", settings=in_bands(n)) for n in (10, 1)]


if __name__ == "__main__":
    parts = {part.__name__: part for part in (horizon, scenarios, trials, bands)}
    header("Command", "Seconds", "GB", "The larger one")
    for name in sys.argv[1:] or parts:
        label, (small, large) = parts[name]()
        row(
            label,
            f"{small.seconds:.0f} to {large.seconds:.0f} ({large.seconds / small.seconds:.1f} times)",
            f"{small.gigabytes:.2f} to {large.gigabytes:.2f}",
            f"{large.summary['status']}, objective {large.summary['objective']:.5g}",
        )
