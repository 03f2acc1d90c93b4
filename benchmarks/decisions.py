"""A front, a stress test, a comparison and a robust policy for the UK.

Usage: decisions.py [front | stress | compare | robust]...
"""

import sys
import tempfile
from pathlib import Path

from process import header, measure, row

import policyopt

HEADLINE = Path(__file__).resolve().parent.parent / "results" / "headline" / "policy.csv"


def front() -> None:
    run = measure("tradeoff", "uk-exit-priced", "mortality", "lockdown + distancing", "--points", "12")
    places, summary = run.table("front").iloc[:, :2].to_numpy(), run.summary
    own = summary["marks"]["The problem's own optimum"]
    beaten = sum(
        any((other <= place).all() and (other < 0.995 * place).any() for other in (*places, own)) for place in places
    )
    print(f"{summary['points']} points, status {summary['status']}, in {run.seconds:.0f} s. {beaten} are dominated.")
    print(run.table("front").iloc[:, :5].to_string(), *summary["failures"], sep="\n")


def stress() -> None:
    run = measure("stress", "uk-exit-uncertain", "--policy", str(HEADLINE), "--samples", "10000")
    print(f"10,000 samples in {run.seconds:.0f} s and {run.gigabytes:.2f} GB.")


def compare() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        names = ("uk-exit", "uk-exit-priced", "uk-exit-simple")
        policies = [str(policyopt.solve(name, progress=False).save(Path(scratch, name))) for name in names]
        flags = ("--problem", "uk-exit-uncertain", "--samples", "10000", "--threshold", "300000")
        run = measure("compare", str(HEADLINE), *policies, *flags)
    print(f"Four policies and no intervention, on 10,000 draws, in {run.seconds:.0f} s and {run.gigabytes:.2f} GB.")


def robust() -> None:
    run = measure("solve", "uk-exit-uncertain", "--scenarios", "16", "--chance", "0.9")
    print(f"Status {run.summary['status']}, in {run.seconds:.0f} s and {run.gigabytes:.2f} GB.\n")
    header("On 1,000 fresh samples", "Overflows critical care", "Mean cost, £ bn")
    for name, label in (("nominal", "The optimum as stated"), ("robust", "The robust policy")):
        fresh = run.summary["fresh"][name]
        row(label, f"{fresh['chance_broken']['capacity']:.1%}", f"{fresh['mean'] / 1e9:.2f}")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (front, stress, compare, robust)}
    for name in sys.argv[1:] or parts:
        parts[name]()
        print()
