"""The README's figures are those of the stored headline result and of docs/figures.md."""

import json
import re

from manual import README

from policyopt.version import __version__

ROOT = README.parent
TEXT = README.read_text(encoding="utf-8")
FIGURES = (ROOT / "docs" / "figures.md").read_text(encoding="utf-8")


def section(text, title):
    return text.split(f"\n## {title}\n")[1].split("\n## ")[0]


def test_the_headline_table_is_the_stored_result():
    best = json.loads((ROOT / "results" / "headline" / "summary.json").read_text(encoding="utf-8"))
    none = best["no_intervention"]
    assert f"| Cost | £{best['objective'] / 1e9:.2f} bn | £{none['objective'] / 1e9:.2f} bn |" in TEXT
    assert f"| Deaths | {best['outcomes']['deaths']:,.0f} | {none['outcomes']['deaths']:,.0f} |" in TEXT


def test_each_cost_beside_a_peer_is_in_the_benchmark_table():
    claimed = re.findall(r"£([\d.]+) bn", section(TEXT, "Beside other tools"))
    measured = re.findall(r"^\| \d+ \| [^|]+ \| ([\d.]+) \|", section(FIGURES, "Peers"), re.MULTILINE)
    assert claimed
    assert set(claimed) <= set(measured)


def test_the_citation_names_this_version():
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
