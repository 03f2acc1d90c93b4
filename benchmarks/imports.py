"""Published models and the SBML Test Suite, imported. Usage: imports.py [suite | models | size | policies]...

It reads them from `../shared/samples`.
"""

import re
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from process import header, row, timed

import policyopt

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
from sbml_cases import BIOMODELS, chain_of, controlled, judged, suite_cases, worst_error

TRIALS = 3_000


def suite() -> None:
    cases = suite_cases()
    verdicts = {case: judged(case) for case in cases.index}
    header("Cases", "Passed", "Refused", "Wrong")
    for plain, own in cases.groupby("plain"):
        counts = Counter(verdicts[case][0] for case in own.index)
        row("Plain" if plain else "Others", *(str(counts[kind]) for kind in ("passed", "refused", "wrong")))
    reasons = Counter(
        re.split(r"[,;(]| cannot be", reason)[0] for kind, reason in verdicts.values() if kind != "passed"
    )
    print("", *(f"{count:4} {reason}" for reason, count in reasons.most_common()), sep="\n")


def models() -> None:
    errors = [worst_error(xml) for xml in sorted(BIOMODELS.glob("*.xml"))]
    print(f"{len(errors)} models, of which the worst misses by {max(errors):.1e} of a variable's greatest size.")


def size() -> None:
    with tempfile.TemporaryDirectory() as folder:
        for count in (100, 1_000):
            (xml := Path(folder, "chain.xml")).write_text(chain_of(count))
            usage = timed([sys.executable, "-m", "policyopt", "new", "--from", str(xml)], folder, 600, {})
            assert usage.status == 0
            print(f"{count:,} reactions are imported in {usage.seconds:.1f} s.")


def policies() -> None:
    header("Model", "Status", "Effort", "Seconds", "Search's effort")
    for xml in sorted(BIOMODELS.glob("*.xml")):
        problem, began = controlled(xml), time.monotonic()
        solved = policyopt.solve(problem, progress=False)
        seconds = time.monotonic() - began
        rival = policyopt.search(problem, TRIALS, progress=False)
        theirs = f"{rival.objective:.6g}" if rival.verified else rival.status
        row(xml.stem, solved.status, f"{solved.objective:.6g}", f"{seconds:.0f}", theirs)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (suite, models, size, policies)}
    for name in sys.argv[1:] or parts:
        parts[name]()
        print()
