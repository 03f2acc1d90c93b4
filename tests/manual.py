"""The code that the README and the manual show, read from their own text."""

import re
import shlex
from pathlib import Path

from examples import ROOT

README = ROOT / "README.md"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE)


def write_files_of(page):
    """Save each block whose first line names a file."""
    for file, text in re.findall(
        r"^```\w+ (\S+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.DOTALL | re.MULTILINE
    ):
        Path(file).write_text(text, encoding="utf-8")


def commands_in(page):
    """The arguments of each policyopt command in a page's shell blocks."""
    steps = [step for line in "".join(blocks(page, "sh")).splitlines() for step in line.split("&&")]
    words = [shlex.split(step, comments=True) for step in steps]
    return [arguments for program, *arguments in words if program.endswith("policyopt")]
