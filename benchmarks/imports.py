"""Importing models from SBML. It reads `biomodels/` and `sbml-test-suite.zip` from `../shared/samples`."""

import re
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from statistics import median
from typing import Annotated

import policyopt
from harness.jobs import in_parallel
from harness.parts import Only, chosen, run_part
from harness.paths import ROOT
from harness.process import NoResult, timed
from harness.tables import header, log, paragraph, row

sys.path.insert(0, str(ROOT / "tests"))
from sbml_cases import BIOMODELS, chain_of, controlled, judged, suite_cases, worst_error

IMPROVEMENT = 1e-3  # the share by which a search must do better to count, which is what verification allows


def _models() -> list[Path]:
    if models := sorted(BIOMODELS.glob("*.xml")):
        return models
    raise SystemExit(f"There are no models from BioModels in {BIOMODELS}.")


def accuracy(every: Annotated[int, "take only every nth model and case"] = 1) -> None:
    """The published models and the SBML Test Suite, beside their expected values."""
    errors = list(in_parallel(worst_error, [(xml,) for xml in _models()[::every]]))
    header("Measure", "Result")
    row(
        f"The {len(errors)} models at time 100, against libRoadRunner 2.12",
        f"Within {max(errors):.0e} of each variable's greatest size",
    )
    cases = suite_cases()[::every]
    for is_plain, label in (
        (True, "The suite's {} cases with no events, delays, algebraic rules, packages or rare features"),
        (False, "Its other {} cases"),
    ):
        names = cases.index[cases.plain == is_plain]
        verdicts = list(in_parallel(judged, [(name,) for name in names]))
        counts = Counter(kind for kind, _ in verdicts)
        row(
            label.format(len(names)),
            f"{counts['passed']} pass, {counts['refused']} are refused, and {counts['wrong']} are wrong",
        )
        reasons = Counter(re.split(r"[,;(]| cannot be", reason)[0] for kind, reason in verdicts if kind != "passed")
        for reason, count in reasons.most_common():
            log(f"{count:4} {reason}")


def size(reactions: Annotated[tuple[int, ...], "the numbers of reactions"] = (100, 1_000)) -> None:
    """The time to import a model with many reactions, as a whole process."""
    with tempfile.TemporaryDirectory() as folder:
        for count in reactions:
            Path(folder, "chain.xml").write_text(chain_of(count))
            usage = timed("policyopt", ["new", "--from", "chain.xml"], folder, 600, {})
            if usage.status != 0:
                raise NoResult(usage, folder)
            paragraph(f"Importing {count:,} reactions takes {usage.seconds:.1f} s.")


def policies(
    trials: Annotated[int, "trials of the search that challenges each optimum"] = 3_000, only: Only = ()
) -> None:
    """The published models, each solved with a control on its infections, a quadratic cost and a cap."""
    models = {xml.stem: xml for xml in _models()}
    names = chosen(models, only)
    results = []
    seconds = []
    for name in names:
        problem = controlled(models[name])
        began = time.monotonic()
        results.append(policyopt.solve(problem, progress=False))
        seconds.append(time.monotonic() - began)
        log(f"{name}: {results[-1].status}, at {results[-1].objective:.6g}, in {seconds[-1]:.0f} s")
    paragraph(
        f"{sum(result.status == 'optimal' for result in results)} of {len(names)} are `optimal`,",
        f"in a median of {median(seconds):.0f} s and at most {max(seconds):.0f} s.",
    )
    rivals = in_parallel(_searched_cost, [(models[name], trials) for name in names])
    beaten = 0
    for name, result, cost in zip(names, results, rivals, strict=True):
        log(f"{name}: the search reaches {cost:.6g}")
        if cost < result.objective * (1 - IMPROVEMENT):
            beaten += 1
    paragraph(
        f"A search of {trials:,} trials, with its polish, beats {beaten or 'none'} by more than {IMPROVEMENT:.1%}."
    )


def _searched_cost(xml: Path, trials: int) -> float:
    with policyopt.running_on(workers=1):
        result = policyopt.search(controlled(xml), trials, progress=False)
    return result.objective if result.verified else float("inf")


if __name__ == "__main__":
    run_part(__doc__, accuracy, size, policies)
