"""The command line's help, its general flags, and its progress line."""

import io
import shlex
import sys
from types import SimpleNamespace

import pytest

from policyopt import progress
from policyopt.cli.arguments import parser
from policyopt.cli.commands import COMMANDS
from policyopt.cli.overview import JOBS
from policyopt.progress import Progress


def help_of(capsys, *words):
    with pytest.raises(SystemExit) as stop:
        parser().parse_args([*words, "--help"])
    assert stop.value.code == 0
    return capsys.readouterr().out


def test_the_overview_lists_each_command_once_under_a_job(capsys):
    sections = [part.splitlines() for part in help_of(capsys).split("\n\n")]
    listed = [line.split()[0] for lines in sections if lines[0].rstrip(":") in JOBS for line in lines[1:]]
    assert sorted(listed) == sorted(COMMANDS)


@pytest.mark.parametrize("name", COMMANDS)
def test_a_command_has_an_example_and_takes_the_general_flags(name, capsys):
    program, *example = shlex.split(help_of(capsys, name).split("example:\n")[1])
    general = ["--seed", "3", "--verbose", "--workers", "1", "--scheduler", "here"]
    read = parser().parse_args([*example, *general])
    assert (program, read.command) == ("policyopt", name)
    assert (read.seed, read.verbose, read.workers, read.scheduler) == (3, True, 1, "here")


class Terminal(io.StringIO):
    def isatty(self):
        return True


def written_in_an_hour(monkeypatch, stream, stage_at):
    """What a run writes that reports once a second."""
    clock = SimpleNamespace(now=0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(sys, "stderr", stream)
    report = Progress(show=True)
    for second in range(1, 3601):
        clock.now = second
        report(stage_at(second), None, f"{second:,} of 3,600")
    return stream.getvalue()


def test_a_terminal_shows_one_line_with_a_bar(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    written = written_in_an_hour(monkeypatch, Terminal(), lambda _: "trials")
    assert "\n" not in written
    assert "\r1800 s  trials: 1,800 of 3,600  [##########          ]" in written


def test_the_line_never_wraps(monkeypatch):
    monkeypatch.setenv("COLUMNS", "30")
    written = written_in_an_hour(monkeypatch, Terminal(), lambda _: "trials")
    assert max(map(len, written.split("\r"))) == 29


def test_a_log_stays_short_though_stages_alternate(monkeypatch):
    written = written_in_an_hour(
        monkeypatch, io.StringIO(), lambda second: f"round {second}" if second % 2 else "check"
    )
    assert "round" in written
    assert "check" in written
    assert 10 < len(written.splitlines()) < 40
