"""What the commands accept."""

import argparse
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any, NoReturn

from policyopt.cli.overview import BY_NAME, overview
from policyopt.errors import InputError
from policyopt.version import __version__
from policyopt.wording import capitalised, without_passwords

_POLICY_HELP = "a policy.csv or a result folder (default: what the problem fixes, or else no intervention)"


class _Parser(argparse.ArgumentParser):
    """A parser whose complaints are one line, and show no password."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"error: {without_passwords(message)}; see {self.prog} --help\n")


def parser() -> argparse.ArgumentParser:
    """The parser of every command."""
    # A shortened flag that works today could clash with tomorrow's new one.
    top = _Parser(
        prog="policyopt",
        usage="policyopt COMMAND [options]",
        description=f"Find the best policy against an epidemic, and check it with a simulator.\n{overview()}",
        epilog="Try: policyopt solve uk-exit-free\nFor a command's options and an example: policyopt COMMAND --help",
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"policyopt {__version__}")
    commands = top.add_subparsers(
        dest="command", required=True, metavar="COMMAND", prog="policyopt", help=argparse.SUPPRESS
    )

    def command(name: str) -> argparse.ArgumentParser:
        shown = BY_NAME[name]
        made = commands.add_parser(
            name,
            description=f"{capitalised(shown.summary)}.",
            epilog=f"example:\n  policyopt {name} {shown.example}".rstrip(),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        _general_arguments(made)
        return made

    solve = command("solve")
    _problem_arguments(solve)
    solve.add_argument("--from", dest="start_from", type=Path, metavar="RESULT", help="start from this result")
    _scenario_arguments(solve)
    simulate = command("simulate")
    _problem_arguments(simulate)
    simulate.add_argument("--policy", type=Path, metavar="FILE", help=_POLICY_HELP)
    simulate.add_argument("--runs", type=int, metavar="N", help="make N stochastic runs, in whole people")
    search = command("search")
    _problem_arguments(search)
    search.add_argument(
        "--trials",
        type=int,
        required=True,
        metavar="N",
        help="the total number of trials; run the command again to resume",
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
    search.add_argument(
        "--gain",
        action="append",
        default=[],
        metavar="EXPRESSION",
        help="maximise this instead; give several for a front",
    )
    search.add_argument("--storage", metavar="URL", help="keep the trials in PostgreSQL, and not in the result folder")
    _scenario_arguments(search)
    _study_commands(command)
    forecast = command("forecast")
    _problem_arguments(forecast)
    words = "use only the data up to this date; FIRST:LAST makes a back-test, which can be resumed"
    forecast.add_argument("--today", required=True, metavar="DATE_OR_TIME", help=words)
    forecast.add_argument("--ahead", type=float, metavar="N", help="how many time units to look ahead (default: 28)")
    forecast.add_argument("--policy", type=Path, metavar="SO_FAR", help="the measures so far; today's are then held")
    forecast.add_argument(
        "--option", action="append", default=[], metavar="NAME=POLICY", help="another policy from today on, to compare"
    )
    forecast.add_argument(
        "--step", type=float, metavar="N", help="the time between a back-test's dates (default: 7 days, or 1 unit)"
    )
    replan = command("replan")
    _problem_arguments(replan)
    replan.add_argument(
        "--truths", type=_truths, metavar="N", help="rehearse in N simulated epidemics, or in each row of a table"
    )
    replan.add_argument(
        "--true-model", metavar="PROBLEM", help="simulate the epidemics with this other problem's model"
    )
    replan.add_argument("--policy", type=Path, metavar="SO_FAR", help="for advice: a table of the measures so far")
    replan.add_argument("--today", metavar="DATE_OR_TIME", help="for advice: use only the data up to this date")
    _problem_arguments(command("fit"))
    reproduce = command("reproduce")
    reproduce.add_argument(
        "paper", nargs="?", metavar="PAPER", help="rogers, staged-seir, seirq or shielding (default: all)"
    )
    _out_argument(reproduce)
    check = command("check")
    _problem_arguments(check, writes=False)
    check.add_argument("--out", type=Path, metavar="DIR", help="also draw the population and each matrix there")
    _problem_arguments(command("export"))
    new = command("new")
    new.add_argument(
        "--from", dest="problem", metavar="NAME", help="copy this bundled problem, or import this SBML file"
    )
    place = new.add_mutually_exclusive_group()
    place.add_argument("file", nargs="?", type=Path, metavar="FILE", help="where to write it (default: print it)")
    place.add_argument("--out", type=Path, metavar="DIR", help="write it to DIR/problem.toml")
    command("list")
    return top


def _study_commands(command: Callable[[str], argparse.ArgumentParser]) -> None:
    tradeoff = command("tradeoff")
    _problem_arguments(tradeoff)
    tradeoff.add_argument("x", metavar="X", help="an expression in the costs and outcomes, such as deaths")
    tradeoff.add_argument("y", metavar="Y", help='another, such as "lockdown + distancing"')
    tradeoff.add_argument(
        "--gain", action="append", default=[], metavar="EXPRESSION", help="X or Y, if more of it is better"
    )
    tradeoff.add_argument(
        "--points",
        type=int,
        default=12,
        metavar="N",
        help="how many points to find; run the command again to resume (default: 12)",
    )
    for axis in "xy":
        words = f"keep {axis.upper()} between these; either may be left out"
        tradeoff.add_argument(f"--{axis}-range", type=_range, default=(None, None), metavar="LOW:HIGH", help=words)
    tradeoff.add_argument(
        "--policy", type=Path, action="append", default=[], metavar="FILE", help="a policy to plot beside the front"
    )
    sweep = command("sweep")
    _problem_arguments(sweep)
    sweep.add_argument(
        "--over",
        action="append",
        required=True,
        metavar="KEY=A,B,C",
        help="a key and the values to try; run the command again to resume",
    )
    sweep.add_argument(
        "--policy", type=Path, metavar="FILE", help="simulate this policy for each value, in place of solving"
    )
    sweep.add_argument(
        "--truths", type=int, metavar="N", help="rehearse re-planning in each cell (default: 20 for a key of [replan])"
    )
    stress = command("stress")
    _problem_arguments(stress)
    stress.add_argument("--policy", type=Path, metavar="FILE", help=_POLICY_HELP)
    stress.add_argument(
        "--samples", type=int, default=1000, metavar="N", help="how many draws of [uncertainty] (default: 1000)"
    )
    stress.add_argument(
        "--from", dest="count_from", metavar="DATE_OR_TIME", help="ignore violations of a limit before this date"
    )
    compare = command("compare")
    compare.add_argument("results", nargs="+", type=Path, metavar="RESULT", help="a result folder")
    compare.add_argument("--problem", metavar="PROBLEM", help="simulate every policy under this problem")
    compare.add_argument("--costs", metavar="LIST", help="take the costs from this price list")
    compare.add_argument(
        "--cost",
        metavar="EXPRESSION",
        help="the cost in the ratios (default: all the costs, except any value put on the effect)",
    )
    compare.add_argument(
        "--effect", metavar="EXPRESSION", help="the harm that the options avert (default: deaths, or similar)"
    )
    compare.add_argument(
        "--gain", nargs="?", const=True, metavar="EXPRESSION", help="an effect of which more is better, such as QALYs"
    )
    compare.add_argument(
        "--threshold", type=float, metavar="AMOUNT", help="what a unit of the effect is worth, for net benefit"
    )
    compare.add_argument(
        "--samples", type=int, metavar="N", help="run every option on the same N draws of [uncertainty]"
    )
    compare.add_argument(
        "--group", action="append", default=[], metavar="NAME=A,B", help="parameters whose joint EVPPI is wanted"
    )
    _setting_arguments(compare, writes=True)


def _scenario_arguments(command: argparse.ArgumentParser) -> None:
    command.add_argument("--scenarios", type=int, metavar="N", help="find one policy for N draws of [uncertainty]")
    command.add_argument("--risk", metavar="R", help="what to optimise over them: mean (default), cvar or worst")
    command.add_argument(
        "--chance", type=float, metavar="P", help="the least probability that the constraints hold, as in 0.9"
    )


def _truths(text: str) -> int | Path:
    if re.fullmatch(r"[+-]?\d{1,18}", text):
        return int(text)
    if not Path(text).expanduser().is_file():
        raise argparse.ArgumentTypeError(f'must be a whole number, or a file of parameters; got "{text}"')
    return Path(text)


def _range(text: str) -> tuple[float | None, float | None]:
    try:
        low, high = (float(end) if end.strip() else None for end in re.split(r"[:,]", text))
    except ValueError:
        raise argparse.ArgumentTypeError(f'a range looks like 1000:50000, 1e3: or :5e4; got "{text}"') from None
    return low, high


def _problem_arguments(command: argparse.ArgumentParser, writes: bool = True) -> None:
    command.add_argument("problem", metavar="PROBLEM", help="a bundled problem's name, a file, or a result folder")
    _setting_arguments(command, writes)


def _setting_arguments(command: argparse.ArgumentParser, writes: bool) -> None:
    command.add_argument(
        "--set", action="append", default=[], metavar="KEY=VALUE", help="change a key, as in parameters.beds=15000"
    )
    command.add_argument(
        "--unset", action="append", default=[], metavar="KEY", help="remove a key, as in constraints.capacity"
    )
    if writes:
        _out_argument(command)


def _out_argument(command: argparse.ArgumentParser) -> None:
    command.add_argument("--out", type=Path, metavar="DIR", help="the result folder (default: results/NAME/COMMAND)")


def _general_arguments(command: argparse.ArgumentParser) -> None:
    general = command.add_argument_group("options of every command")
    general.add_argument("--seed", type=int, default=0, metavar="S", help="the random seed (default: 0)")
    general.add_argument("--verbose", action="store_true", help="trace the optimiser's stages on standard error")
    general.add_argument("--workers", type=int, metavar="W", help="how many processes (default: one for each core)")
    general.add_argument("--scheduler", metavar="ADDRESS", help="run the jobs on a Dask cluster instead")


def read_settings(pairs: list[str]) -> dict[str, Any]:
    """The settings of `--set`. A value is TOML if it reads as TOML, and otherwise a bare word, path or expression."""
    settings: dict[str, Any] = {}
    for pair in pairs:
        key, _, text = (part.strip() for part in pair.partition("="))
        if not (key and text):
            raise InputError(f'needs KEY=VALUE, as in parameters.beds=15000; got "{pair}"', source="--set")
        settings.pop(key, None)  # a repeated key takes its last value, and its last place in the order
        settings[key] = _value(text)
    return settings


def read_options(pairs: list[str]) -> dict[str, Path]:
    """The policies of `--option`, by name."""
    named = _named(pairs, "--option", "NAME=POLICY", "lockdown=lockdown.csv")
    return {name: Path(path) for name, path in named.items()}


def read_groups(pairs: list[str]) -> dict[str, list[str]]:
    """The parameters of each `--group`, by its name."""
    named = _named(pairs, "--group", "NAME=A,B", "vaccine=efficacy,waning")
    return {name: text.replace(",", " ").split() for name, text in named.items()}


def read_sweep(pairs: list[str]) -> dict[str, list[Any]]:
    """The values of `--over`: each a TOML array, with or without its brackets, or else bare words between commas."""
    over: dict[str, list[Any]] = {}
    for key, text in _named(pairs, "--over", "KEY=A,B,C", "parameters.beds=9000,12000").items():
        values = _value(f"[{text}]")
        if not isinstance(values, list):
            values = [_value(word.strip()) for word in text.split(",")]
        over[key] = values[0] if len(values) == 1 and isinstance(values[0], list) else values
    return over


def _named(pairs: list[str], flag: str, form: str, example: str) -> dict[str, str]:
    """The texts of a flag that is repeated, by the names before their equals signs."""
    named: dict[str, str] = {}
    for pair in pairs:
        name, _, text = (part.strip() for part in pair.partition("="))
        if not (name and text) or name in named:
            raise InputError(f'needs each {form} once, as in {example}; got "{pair}"', source=flag)
        named[name] = text
    return named


def _value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {' '.join(text.splitlines())}")["value"]
    except (ValueError, RecursionError):
        pass
    try:
        return float(text)  # TOML does not read .5 or 5.
    except ValueError:
        return text
