"""The problems of the staged SEIR, quarantine and shielding models, each as a whole process."""

from process import header, measure, row

COMMANDS = [
    *(f"solve {region}-timing" for region in ("west-sussex", "east-sussex", "brighton")),
    *(f"solve west-sussex-{aim}" for aim in ("critical-peak", "shortest-lockdown", "two-lockdowns")),
    "solve poland-exit",
    "solve shielding-or-lockdown",
    "fit poland-fit",
    "simulate shielding-scenario --runs 1000",
]


def main() -> None:
    header("Command", "Status", "Objective", "Decisions", "Seconds")
    for command in COMMANDS:
        run = measure(*command.split())
        objective, decisions = run.summary["objective"], run.summary["decisions"]
        listed = ", ".join(f"{name.removeprefix('restriction.')} {value:.4g}" for name, value in decisions.items())
        row(
            f"`{command}`", run.summary["status"], f"{objective:.5g}" if objective else "", listed, f"{run.seconds:.0f}"
        )


if __name__ == "__main__":
    main()
