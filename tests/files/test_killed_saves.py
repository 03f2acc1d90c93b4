"""A save that is killed at any point loses no result, and what it leaves is cleared later."""

import json
import os
import stat
import subprocess
import sys
from itertools import count
from pathlib import Path

import pytest

from policyopt.files import scratch
from policyopt.files.folders import check_folder, replacing, write_summary
from policyopt.files.studies import updating

SAVE = """
import os, sys
from pathlib import Path
from policyopt.files.folders import replacing, write_summary

def step(event="os.rename", _=None):
    global left
    if event in ("os.rename", "os.remove", "os.rmdir"):
        left -= 1
        if left < 0:
            os._exit(9)  # as abrupt as kill -9

left = int(sys.argv[2])
sys.addaudithook(step)
with replacing(Path(sys.argv[1]), "solve") as new:
    (new / "policy.csv").write_text("new")
    print("writing", flush=True)
    sys.stdin.read()
    step()
    write_summary(new, {"format": 1, "command": "solve", "versions": {"policyopt": "new"}})
"""


def save(folder, text):
    with replacing(Path(folder), "solve") as new:
        (new / "policy.csv").write_text(text)
        write_summary(new, {"format": 1, "command": "solve", "versions": {"policyopt": text}})


def saving(folder, steps):
    """A process that has begun to save. It goes on when its input is closed, and dies after so many steps."""
    line = [sys.executable, "-c", SAVE, folder, str(steps)]
    process = subprocess.Popen(line, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert process.stdout.readline() == b"writing\n"
    return process


def names(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def held(folder):
    """Which result a folder holds. It must be whole, with nothing beside it."""
    assert names(folder) == ["policy.csv", "summary.json"]
    text = Path(folder, "policy.csv").read_text()
    assert json.loads(Path(folder, "summary.json").read_text())["versions"]["policyopt"] == text
    return text


def hidden():
    return list(Path().glob(".*"))


@pytest.mark.parametrize("in_place", [False, True])
def test_whenever_a_save_is_killed_one_whole_result_is_left_and_nothing_hidden(tmp_path, monkeypatch, in_place):
    out = tmp_path / "out"
    out.mkdir()
    monkeypatch.chdir(out if in_place else tmp_path)
    found = []
    for steps in count():
        save(out, "old")
        process = saving(out, steps)
        process.communicate()
        if process.returncode == 0:
            break
        assert process.returncode == 9 and len(hidden()) == 1
        check_folder(out, "solve")
        assert names(tmp_path) == ["out"]
        found.append(held(out))
    assert found[0] == "old" and found[-1] == "new" and found == sorted(found, reverse=True)


def test_a_save_that_is_still_at_work_is_left_alone():
    process = saving("out", 100)
    save("out", "other")
    save("beside", "other")
    assert len(hidden()) == 1
    process.communicate()
    assert (process.returncode, held("out"), hidden()) == (0, "new", [])


def test_an_only_copy_is_kept_when_something_else_has_taken_its_place():
    save("out", "old")
    saving("out", 2).communicate()
    Path("out").mkdir()
    save("beside", "other")
    (left,) = hidden()
    assert held(left / "old/out") == "old" and names("out") == []


def test_a_save_from_another_machine_is_cleared_only_when_it_is_old(monkeypatch):
    saving("out", 0).communicate()
    monkeypatch.setattr(scratch.platform, "node", lambda: "another")
    save("out", "other")
    (left,) = hidden()
    os.utime(left, (0, 0))
    Path(".policyopt-saving-notes").mkdir()
    os.utime(".policyopt-saving-notes", (0, 0))
    save("out", "other")
    assert hidden() == [Path(".policyopt-saving-notes")]


@pytest.mark.parametrize("writing", [lambda: replacing(Path("out"), "solve"), lambda: updating(Path("out"))])
def test_a_result_is_written_inside_no_private_folder(tmp_path, writing):
    """On Windows its files would inherit that folder's access list, and keep it when they are moved."""
    Path("out").mkdir()
    usual = stat.S_IMODE(Path("out").stat().st_mode)
    with writing() as new:
        folders = [new, *new.resolve().parents[: len(new.resolve().relative_to(tmp_path.resolve()).parts) - 1]]
        assert len(folders) > 1 and {stat.S_IMODE(folder.stat().st_mode) for folder in folders} == {usual}
    assert stat.S_IMODE(Path("out").stat().st_mode) == usual
