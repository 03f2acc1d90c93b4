"""The caveats that stand beside an answer: those of a study's points, and those of the price list."""

from collections.abc import Iterable, Sequence

import numpy as np

from policyopt.files.loaded import LoadedProblem
from policyopt.files.results import Columns, Summary
from policyopt.report.blocks import Block
from policyopt.studies.caveats import Caveats

POSTPONED = (
    "A policy that postpones a wave leaves the epidemic unfinished at the horizon. What comes after is not counted, so "
    "its figures look better than they are."
)
STOPPED = "Stopped by Ctrl-C. Run the same command again to resume."


def caveat_columns(points: Sequence[Caveats]) -> Columns:
    """The columns `broken` and `postponed` of a study's table."""
    return {
        "broken": np.array(["; ".join(point.broken) for point in points], dtype=str),
        "postponed": np.array([point.postponed for point in points], dtype=bool),
    }


def caveat_notes(points: Iterable[Caveats]) -> list[str]:
    """What the marks in a table of these points mean, where that is not plain."""
    return [POSTPONED] if any(point.postponed for point in points) else []


def price_list_caveat(*problems: LoadedProblem) -> Block:
    """What the problems' price lists say of themselves, in their `sources`."""
    texts = [text for problem in problems for text in problem.statement.prices.document.get("sources", [])]
    return Block("answer", list(dict.fromkeys(texts)), "About the prices")


def study_status(statuses: Sequence[str], stopped: bool) -> Summary:
    """The `status` and `verified` of a study, which are those of the worst of its results."""
    order = ["failed", "infeasible", "feasible", "optimal", "simulated"]
    status = "interrupted" if stopped else min(statuses, key=order.index, default="failed")
    return {"status": status, "verified": status in ("feasible", "optimal")}


def simulation_status(stopped: bool, failed: bool) -> str:
    """The `status` of a study that simulates and solves for no single policy."""
    if stopped:
        return "interrupted"
    return "failed" if failed else "simulated"


def gathered_warnings(summaries: Sequence[Summary], point: str) -> list[dict[str, str]]:
    """One warning of each code among a study's results, saying how many have it. `point` is the word for one."""
    examples = {warning["code"]: warning["message"] for summary in summaries for warning in summary["warnings"]}
    gathered = []
    for code, message in examples.items():
        having = [own["message"] for summary in summaries for own in summary["warnings"] if own["code"] == code]
        count = sum(any(own["code"] == code for own in summary["warnings"]) for summary in summaries)
        if having.count(message) < len(summaries):
            message = f"In {count:,} of the {len(summaries):,} {point}s. For example: {message}"
        gathered.append({"code": code, "message": message})
    return gathered
