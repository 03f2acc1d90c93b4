"""What each command is for, by job, with an example of it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Command:
    """A command as the help shows it."""

    name: str
    summary: str
    example: str  # what follows the name


JOBS = {
    "State a problem": (
        Command("list", "show the bundled problems, models, price lists and data", ""),
        Command("new", "write a starter problem, copy a bundled one, or import SBML", "mine.toml"),
        Command("check", "show how a problem was read, without solving it", "uk-exit"),
        Command("fit", "calibrate parameters and start values to observed series", "mine.toml"),
    ),
    "Find a policy": (
        Command(
            "solve", "find the best policy, and check it with the simulator", "uk-exit --set parameters.beds=15000"
        ),
        Command("simulate", "give the costs and outcomes of one policy", "uk-exit --policy results/uk-exit/solve"),
        Command("search", "search for a policy without gradients, as an Optuna study", "sir-cap --trials 500"),
    ),
    "Weigh trade-offs and uncertainty": (
        Command("tradeoff", "trace the Pareto front between two aims", 'uk-exit deaths "lockdown + distancing"'),
        Command("sweep", "solve once for each value of a setting", "uk-exit --over parameters.beds=9000,12500,16000"),
        Command(
            "stress", "run one policy under uncertain parameters", "uk-exit-uncertain --policy results/uk-exit/solve"
        ),
        Command(
            "compare",
            "compare results: cost-effectiveness and value of information",
            "results/uk-exit/solve results/uk-exit/simulate",
        ),
    ),
    "Forecast and advise": (
        Command("forecast", "estimate R and forecast from the counts so far", "mine.toml --today 2020-10-15"),
        Command(
            "replan",
            "advise for today, or rehearse planning again as data arrive",
            "mine.toml --policy so-far.csv --today 2020-10-15",
        ),
    ),
    "Check against others": (
        Command("reproduce", "set the published figures of a bundled model beside ours", "shielding"),
        Command("export", "write the problem as a Pyomo model and an .nl file", "sir-cap"),
    ),
}
BY_NAME = {command.name: command for commands in JOBS.values() for command in commands}


def overview() -> str:
    """Every command's name and summary, under its job."""
    lines = []
    for job, commands in JOBS.items():
        lines += ["", f"{job}:", *(f"  {command.name:11}{command.summary}" for command in commands)]
    return "\n".join(lines)
