"""What the commands accept."""

import argparse
import tomllib
from pathlib import Path
from typing import Any, NoReturn

from policyopt.errors import InputError
from policyopt.version import __version__
from policyopt.wording import without_passwords


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {without_passwords(message)}; see {self.prog} --help\n")


def parser() -> argparse.ArgumentParser:
    # A shortened flag that works today could clash with tomorrow's new one.
    top = _Parser(
        prog="policyopt",
        description="Find the best policy against an epidemic, and check it with an independent simulator.",
        epilog="Try: policyopt solve uk-exit",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"policyopt {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    _problem_arguments(command("solve", "optimise by collocation and IPOPT, then verify"))
    simulate = command("simulate", "price a policy")
    _problem_arguments(simulate)
    simulate.add_argument(
        "--policy",
        type=Path,
        metavar="FILE",
        help="a policy.csv or a result folder (default: what the problem fixes, or else no intervention)",
    )
    simulate.add_argument("--runs", type=int, metavar="N", help="run it so many times, by chance and in whole people")
    search = command("search", "search for a policy as an Optuna study; the same command resumes it")
    _problem_arguments(search)
    search.add_argument(
        "--trials", type=int, required=True, metavar="N", help="how many in all, with those already done"
    )
    search.add_argument("--sampler", metavar="NAME", help="cmaes (default), tpe, nsga2, qmc or random")
    search.add_argument("--no-polish", action="store_true", help="report the best trial as it is, without IPOPT")
    search.add_argument(
        "--objective",
        action="append",
        default=[],
        metavar="EXPRESSION",
        help="minimise this instead; give several for a front",
    )
    search.add_argument("--storage", metavar="URL", help="keep the trials in PostgreSQL, and not in the result folder")
    _problem_arguments(command("fit", "calibrate parameters and start values to observed series"))
    reproduce = command("reproduce", "set the figures of the models' papers beside ours")
    reproduce.add_argument(
        "paper", nargs="?", metavar="PAPER", help="rogers, staged-seir, seirq or shielding (default: all)"
    )
    _run_arguments(reproduce, writes=True)
    _problem_arguments(command("check", "show what was understood, without solving"), writes=False)
    _problem_arguments(command("export", "write the problem as a Pyomo model and an .nl file"))
    new = command("new", "give a commented starter problem")
    place = new.add_mutually_exclusive_group()
    place.add_argument("file", nargs="?", type=Path, metavar="FILE", help="where to write it (default: print it)")
    place.add_argument("--out", type=Path, metavar="DIR", help="write it to DIR/problem.toml")
    command("list", "show the bundled problems, models, price lists and data")
    return top


def _problem_arguments(command: argparse.ArgumentParser, writes: bool = True) -> None:
    command.add_argument("problem", metavar="PROBLEM", help="a bundled problem's name, a file, or a result folder")
    command.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="change a key, as in parameters.beds=15000"
    )
    command.add_argument(
        "--unset", action="append", default=[], metavar="KEY", help="remove a key, as in constraints.capacity"
    )
    _run_arguments(command, writes)


def _run_arguments(command: argparse.ArgumentParser, writes: bool) -> None:
    command.add_argument("--seed", type=int, default=0, metavar="S", help="for anything random (default: 0)")
    if writes:
        command.add_argument("--workers", type=int, metavar="W", help="how many processes (default: one for each core)")
        command.add_argument("--scheduler", metavar="ADDRESS", help="run the jobs on a Dask cluster instead")
        command.add_argument(
            "--out", type=Path, metavar="DIR", help="the result folder (default: results/NAME/COMMAND)"
        )


def read_settings(pairs: list[str]) -> dict[str, Any]:
    """A value is TOML if it reads as TOML, and otherwise a bare word, path or expression."""
    settings: dict[str, Any] = {}
    for pair in pairs:
        key, _, text = (part.strip() for part in pair.partition("="))
        if not (key and text):
            raise InputError(f'needs KEY=VALUE, as in parameters.beds=15000; got "{pair}"', source="--set")
        settings.pop(key, None)  # the last word counts, and counts last
        settings[key] = _value(text)
    return settings


def _value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {' '.join(text.splitlines())}")["value"]
    except (ValueError, RecursionError):
        pass
    try:
        return float(text)  # TOML does not read .5 or 5.
    except ValueError:
        return text
