"""The command line of a benchmark script.

A part is a function. Its name is a subcommand, and its docstring is the help. Each of its arguments is annotated as
`Annotated[type, help]`, and becomes an option, or a positional argument if it has no default. An argument of the type
`Store` becomes `--keep FOLDER`.
"""

import argparse
import inspect
import tempfile
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated, get_args, get_origin

from harness.jobs import Store

Only = Annotated[tuple[str, ...], "measure only the rows whose names contain one of these words"]
Repeats = Annotated[int, "runs of each row, of which the median is given"]
Seeds = Annotated[int, "how many seeds, counted from 0"]
KEEP = "keep the finished runs in this folder, and resume from it; delete it when the code changes"


def chosen(names: Iterable[str], only: tuple[str, ...]) -> list[str]:
    """The names that `--only` picks, or all of them if it was not given."""
    names = list(names)
    picked = [name for name in names if not only or any(word in name for word in only)]
    if not picked:
        raise SystemExit("--only matches no row. The rows are:\n  " + "\n  ".join(names))
    return picked


def run_part(description: str, *parts: Callable) -> None:
    """Run the part that the command line names."""
    parser = argparse.ArgumentParser(description=description)
    commands = parser.add_subparsers(title="parts", required=True)
    for part in parts:
        text = inspect.getdoc(part)
        command = commands.add_parser(part.__name__, help=text.splitlines()[0].replace("%", "%%"), description=text)
        command.set_defaults(part=part)
        for parameter in inspect.signature(part).parameters.values():
            _add_argument(command, parameter)
    arguments = vars(parser.parse_args())
    part = arguments.pop("part")
    with tempfile.TemporaryDirectory() as scratch:
        if "keep" in arguments:
            arguments["store"] = Store(arguments.pop("keep") or Path(scratch))
        part(**arguments)


def _add_argument(command: argparse.ArgumentParser, parameter: inspect.Parameter) -> None:
    if parameter.annotation is Store:
        command.add_argument("--keep", type=Path, metavar="FOLDER", help=KEEP)
        return
    kind, text = get_args(parameter.annotation)
    keys = {"type": get_args(kind)[0], "nargs": "+"} if get_origin(kind) is tuple else {"type": kind}
    if parameter.default is parameter.empty:
        command.add_argument(parameter.name, help=text, **keys)
        return
    if parameter.default:
        text += " (default: %(default)s)"
    command.add_argument(f"--{parameter.name.replace('_', '-')}", default=parameter.default, help=text, **keys)
