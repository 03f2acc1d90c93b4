"""The folders of the repository that the benchmarks read."""

from pathlib import Path

BENCHMARKS = Path(__file__).resolve().parent.parent
ROOT = BENCHMARKS.parent
HARD_CASES = ROOT / "tests" / "cases" / "optimum"
