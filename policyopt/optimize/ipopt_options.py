"""Read IPOPT's option file, `ipopt.opt`.

Left to IPOPT, the file would lose to our options under CasADi, win under cyipopt, and differ from worker to worker.
"""

import codecs
import re
from dataclasses import dataclass

from policyopt.errors import InputError
from policyopt.jobs.calls import OPTION_FILE, option_file

Value = int | float | str
Options = dict[str, Value]
_WORD = re.compile(r'"([^"]*)"|(#.*)|(\S+)')
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([ed][+-]?\d+)?", re.IGNORECASE)  # IPOPT takes Fortran's 1d-8 too


@dataclass(frozen=True)
class StatedOption:
    """One of the user's options, and where it is stated."""

    name: str
    value: Value
    key: str
    source: str = ""

    def refusal(self) -> InputError:
        """The error for when IPOPT does not take it."""
        what = f"no such option as {self.name}" if self.source else "no such option"
        return InputError(f"this build of IPOPT has {what}, or it cannot be {self.value!r}", self.key, self.source)


def stated_options(of_problem: Options) -> tuple[StatedOption, ...]:
    """The options in `ipopt.opt`, with a problem's `solver.options` over them."""
    found = {option.name: option for option in file_options()}
    found |= {name: StatedOption(name, value, f"solver.options.{name}") for name, value in of_problem.items()}
    return tuple(found.values())


def file_options() -> list[StatedOption]:
    """The options in `ipopt.opt`: pairs of a name and a value, with comments after #."""
    data = option_file()
    encoding = "utf-16" if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    found: dict[str, StatedOption] = {}
    for number, line in enumerate(data.decode(encoding, errors="replace").splitlines(), start=1):
        words = [quoted or bare for quoted, comment, bare in _WORD.findall(line) if not comment]
        key = f"line {number}"
        if len(words) % 2:
            message = f'needs a name, a space and a value, as in "max_iter 500"; got "{line.strip()[:80]}"'
            raise InputError(message, key, OPTION_FILE)
        for name, text in zip(words[::2], words[1::2], strict=True):
            option = StatedOption(name.lower(), _value(text), key, OPTION_FILE)
            if option.name == "option_file_name":
                raise InputError("cannot name another file; put that file's options here", key, OPTION_FILE)
            earlier = found.setdefault(option.name, option)
            if earlier.value != option.value:
                raise InputError(f"{name} already has another value, on {earlier.key}", key, OPTION_FILE)
    return list(found.values())


def _value(text: str) -> Value:
    if not _NUMBER.fullmatch(text):
        return text
    return int(text) if text.lstrip("+-").isdigit() else float(text.lower().replace("d", "e"))
