"""The README's figures are those of the stored headline result and of docs/figures.md."""

import json
import re

from manual import README

from policyopt.version import __version__

ROOT = README.parent
TEXT = README.read_text(encoding="utf-8")
SENTENCES = " ".join(TEXT.split())
FIGURES = (ROOT / "docs" / "figures.md").read_text(encoding="utf-8")
BEST = json.loads((ROOT / "results" / "headline" / "summary.json").read_text(encoding="utf-8"))


def table_under(heading):
    """The rows of the first table under a heading of docs/figures.md, each as a dict by its column's name."""
    after = re.split(rf"^#+ {heading}\n", FIGURES, flags=re.MULTILINE)[1]
    lines = re.search(r"(^\|.*\n)+", after, re.MULTILINE)[0].splitlines()
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    return [dict(zip(header, row, strict=True)) for row in rows]


def test_the_headline_table_is_the_stored_result():
    none = BEST["no_intervention"]
    assert f"| Cost | £{BEST['objective'] / 1e9:.2f} bn | £{none['objective'] / 1e9:.2f} bn |" in TEXT
    for label, name in (("Deaths", "deaths"), ("Peak demand for 12,500 beds", "peak_bed_demand")):
        assert f"| {label} | {BEST['outcomes'][name]:,.0f} | {none['outcomes'][name]:,.0f} |" in TEXT


def test_the_headline_s_caveats_are_those_of_the_stored_result():
    overflows = sorted(re.findall(r"infectivity is 1% \w+, it breaks capacity by (\d+)%", BEST["fragility"]))
    assert f"overflows by {' or '.join(overflows)}%" in SENTENCES
    assert f"lets {BEST['share_infected']:.0%} of people be infected" in SENTENCES


def test_the_price_of_a_simple_policy_is_measured():
    costs = {row["Measure"]: row["Result, £ bn"] for row in table_under("Speed")}
    extra = float(costs["`solve uk-exit-simple`"]) / float(costs["`solve uk-exit-free`"]) - 1
    assert f"costs about {extra:.0%} more" in SENTENCES


def test_the_ways_to_decide_are_the_rehearsal_s():
    rows = {row["Strategy"]: row for row in table_under("Re-planning")}
    ways = {
        "With perfect knowledge": "Foresight",
        "The best fixed plan, under uncertainty": "The best fixed plan",
        "Planning again each week, from noisy counts": "Re-planning",
    }
    for way, strategy in ways.items():
        cost = float(rows[strategy]["£ bn"].split()[0])
        overflows = rows[strategy]["Truths that overflow"].partition(",")[0] or 0
        assert f"| {way} | £{cost:.1f} bn | {overflows} of 40 |" in TEXT


def test_the_claims_beside_the_uk_s_peers_are_measured():
    rows = {(row["Days"], row["Tool"]): row for row in table_under("On the UK problem")}
    ours, script = ([rows[days, tool] for days in ("10", "2")] for tool in ("policyopt", "The expert's script"))
    cost, seconds = "Best, £ bn", "Seconds in all"
    assert f"reaches £{script[0][cost]} bn and policyopt £{ours[0][cost]} bn" in SENTENCES
    assert f"they reach £{script[1][cost]} bn and £{ours[1][cost]} bn" in SENTENCES
    ratios = [float(own[seconds]) / float(other[seconds]) for own, other in zip(ours, script, strict=True)]
    assert f"takes {ratios[0]:.1f} and {ratios[1]:.1f} times the script's time" in SENTENCES
    shooting = min(float(row[cost]) for (_, tool), row in rows.items() if "multiple shooting" in tool)
    assert f"is at £{shooting:.2f} bn or more" in SENTENCES


def test_the_loss_on_small_problems_is_measured():
    ratios = [float(row["policyopt's time, as a multiple"]) for row in table_under("On the small problems")]
    assert f"policyopt takes {min(ratios)} to {max(ratios)} times as long" in SENTENCES


def test_the_forecasts_score_as_well_as_the_hub_s_ensemble():
    overall = table_under("Forecasts")[-1]
    assert "scores as well as the hub's ensemble" in SENTENCES
    assert float(overall["`flu-forecast`"]) <= float(overall["The hub's ensemble"])


def test_the_citation_names_this_version():
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
