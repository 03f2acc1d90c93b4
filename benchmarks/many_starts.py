"""How far the default run ends above the best that twenty times as many starts find, away from the bundled settings."""

from process import header, measure, row

from policyopt.optimize.condensed.solver import STARTS

SETTINGS = [
    {"parameters.infectivity": 1.5},
    {"parameters.infectivity": 3},
    {"parameters.infectivity": 4},
    {"parameters.beds": 6_000},
    {"parameters.death_factor": 10},
    {"parameters.distancing_weight": 0.05},
]


def main() -> None:
    header(
        "`uk-exit` with", f"{STARTS} starts, £ bn", "Seconds", f"{20 * STARTS:,} starts, £ bn", "Default is above by"
    )
    for settings in SETTINGS:
        default = measure("solve", "uk-exit", settings=settings)
        # Another seed, so that the long run does not begin with the default run's starts.
        many = measure("solve", "uk-exit", "--seed", "1", settings=settings | {"solver.starts": 20 * STARTS})
        ours, best = default.summary["objective"], many.summary["objective"]
        flag = "" if default.summary["verified"] and many.summary["verified"] else " (not verified)"
        row(
            ", ".join(f"`{key}={value}`" for key, value in settings.items()),
            f"{ours / 1e9:.3f}",
            f"{default.seconds:.0f}",
            f"{best / 1e9:.3f}",
            f"{ours / best - 1:.2%}{flag}",
        )


if __name__ == "__main__":
    main()
