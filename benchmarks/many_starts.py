"""How far the default run of `uk-exit-free` ends above the best that anything else finds, with other settings.

Usage: many_starts.py [TIMES_THE_STARTS]
"""

import sys

from process import header, measure, row

from policyopt.optimize.settings import STARTS

SETTINGS = [
    {"parameters.infectivity": 1.5},
    {"parameters.infectivity": 3},
    {"parameters.infectivity": 4},
    {"parameters.beds": 6_000},
    {"parameters.death_factor": 10},
    {"parameters.distancing_weight": 0.05},
]
GRID = {f"controls.{name}.every": 2 for name in ("activity", "mixing")}
GRID |= {f"controls.{name}.between": "constant" for name in ("activity", "mixing")}
RIVALS = {"Every 2 days": ("uk-exit-free", GRID), "Few changes": ("uk-exit-simple", {})}


def main(times: int = 20) -> None:
    header("`uk-exit-free` with", "Default, £ bn", "Seconds", f"{times} times the starts", *RIVALS, "Above the best by")
    for settings in SETTINGS:
        default = measure("solve", "uk-exit-free", settings=settings)
        # Another seed, so that the long run does not begin with the default run's starts.
        runs = [measure("solve", "uk-exit-free", "--seed", "1", settings=settings | {"solver.starts": times * STARTS})]
        runs += [measure("solve", name, settings=settings | own) for name, own in RIVALS.values()]
        ours = default.summary["objective"] if default.summary["verified"] else float("nan")
        others = [run.summary["objective"] if run.summary["verified"] else float("inf") for run in runs]
        row(
            ", ".join(f"`{key}={value}`" for key, value in settings.items()),
            f"{ours / 1e9:.3f}",
            f"{default.seconds:.0f}",
            *(f"{other / 1e9:.3f}" for other in others),
            f"{max(ours / min(others) - 1, 0):.2%}",
        )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
