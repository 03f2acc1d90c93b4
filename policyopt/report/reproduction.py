"""The presentation of published figures beside ours."""

import math
from collections import Counter
from collections.abc import Callable

import numpy as np

from policyopt.report.blocks import Block
from policyopt.report.presentation import Presentation, drawing
from policyopt.studies.papers.findings import REPRODUCED, Finding
from policyopt.studies.reproduce import PAPERS, Reproduction
from policyopt.wording import number


def present_reproductions(papers: list[Reproduction]) -> Presentation:
    """A table for each paper, with a verdict on each of its figures."""
    findings = [finding for paper in papers for finding in paper.findings]
    missed = [finding.figure for finding in findings if finding.missed]
    counts = Counter(finding.verdict for finding in findings)
    summary = {
        "command": "reproduce",
        "title": "Published figures beside ours",
        "status": "failed" if missed else "simulated",
        "verified": not missed,
        "papers": {paper.paper: PAPERS[paper.paper] for paper in papers},
        "verdicts": dict(counts),
        "missed": missed,
    }
    table = {
        "paper": np.array([paper.paper for paper in papers for _ in paper.findings]),
        "figure": np.array([finding.figure for finding in findings]),
        "published": np.array([_published(finding, "{:.6g}".format) for finding in findings]),
        "ours": np.array([float(finding.ours) for finding in findings]),
        "tolerance": np.array([math.nan if finding.tolerance is None else finding.tolerance for finding in findings]),
        "verdict": np.array([finding.verdict for finding in findings]),
        "reason": np.array([finding.reason for finding in findings]),
    }
    closing = ", ".join(f"{count} {verdict}" for verdict, count in counts.most_common()) + ". "
    verdict = (
        f"No reason is known for {len(missed)} of the differences." if missed else "Each difference has a known reason."
    )
    blocks = [Block("answer", [closing + verdict]), *map(_table, papers)]
    lead = f"Of {len(findings)} published figures, {counts[REPRODUCED]} are reproduced. {verdict}"
    return Presentation(None, summary, {"reproduction": table}, lead, blocks, drawing("sketches", papers))


def _published(finding: Finding, show: Callable[[float], str] = number) -> str:
    if not isinstance(finding.published, tuple):
        return show(finding.published)
    low, high = finding.published
    if math.isinf(low) or math.isinf(high):
        return f"under {show(high)}" if math.isinf(low) else f"over {show(low)}"
    return f"{show(low)} to {show(high)}"


def _table(paper: Reproduction) -> Block:
    reasons = list(dict.fromkeys(finding.reason for finding in paper.findings if finding.reason))
    rows = [
        [
            finding.figure,
            _published(finding),
            number(finding.ours),
            "" if finding.tolerance is None else number(finding.tolerance),
            finding.verdict + (f" ({reasons.index(finding.reason) + 1})" if finding.reason else ""),
        ]
        for finding in paper.findings
    ]
    notes = [f"({index + 1}) {reason}" for index, reason in enumerate(reasons)]
    return Block(
        "answer", notes, PAPERS[paper.paper], [["", "Published", "Ours", "Tolerance", "Verdict"], *rows], (0, 4)
    )
