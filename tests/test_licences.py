"""The package's metadata states the licences of all that the wheel holds."""

import re
import tomllib

from examples import ROOT

import policyopt

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
SPDX = {
    "MIT": "MIT",
    "CC BY": "CC-BY-4.0",
    "Creative Commons Attribution": "CC-BY-4.0",
    "Open Government": "OGL-UK-3.0",
}


def test_every_bundled_table_has_its_licence_in_the_metadata_and_its_notice_in_a_licence_file():
    rows = [
        line for line in (ROOT / "data" / "README.md").read_text(encoding="utf-8").splitlines() if line[:3] == "| `"
    ]
    notices = "".join((ROOT / name).read_text(encoding="utf-8") for name in PROJECT["license-files"])
    patterns = [name.replace("*", r"\w+") for name in re.findall(r"`([\w*]+)`", notices)]
    stated = {code for row in rows for words, code in SPDX.items() if row.split(" | ")[-1].startswith(words)}
    assert all(row.split(" | ")[-1].startswith(tuple(SPDX)) for row in rows)
    assert stated | {"MIT"} == set(PROJECT["license"].split(" AND "))
    for table in policyopt.list()["data"]:
        assert any(f"`{table}`" in row for row in rows), table
        assert any(re.fullmatch(pattern, table) for pattern in patterns), table
