"""The verb that plans again as the data arrive."""

from __future__ import annotations

import datetime
import time
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING

from policyopt.api.arguments import AnyPolicy, AnyProblem, given_policy, loaded, optional_path, whole_number
from policyopt.api.studies import saved_result
from policyopt.errors import InputError
from policyopt.interrupts import deferred_interrupts

if TYPE_CHECKING:
    import pandas as pd

    from policyopt.result import Result


def replan(
    problem: AnyProblem,
    *,
    truths: int | str | Path | pd.DataFrame | None = None,
    true_model: AnyProblem | None = None,
    policy: AnyPolicy | None = None,
    today: float | str | datetime.date | None = None,
    folder: str | Path | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Result:
    """Plan again at each review, from the series of `[replan]`: rehearse in `truths`, or advise for `today`.

    A rehearsal has a row for each truth in `tables["replan"]`. Advice has the measures until the next review in
    `tables["next"]`, and the posterior and the chances in its `summary`.

    Args:
        problem: A bundled name, a file, a result folder, a `Model` or a loaded `Problem`.
        truths: How many true epidemics to draw from `[uncertainty]`, or a table with a row of parameters for each.
        true_model: For a rehearsal, another problem with the same controls and series. The truths then follow its
            equations and its `[uncertainty]`, and its costs are used. The planner knows nothing of it.
        policy: For advice, the measures so far, as for `simulate`. It must reach today.
        today: For advice, a date or a time. Later rows of the series are not used.
        folder: Where the result is saved. A rehearsal keeps each truth there, so that the same call resumes it.
        seed: The seed of every random draw.
        progress: Whether to report progress on standard error.
    """
    from policyopt.files.folders import check_folder
    from policyopt.progress import Progress

    began = time.monotonic()
    problem = loaded(problem)
    folder = optional_path(folder)
    seed = whole_number(seed)
    if (truths is None) == (today is None) or (truths is not None and policy is not None):
        raise InputError(
            "needs either --truths N, to rehearse, or --policy SO_FAR --today DATE, to advise", source="replan"
        )
    if truths is None and true_model is not None:
        raise InputError("goes only with --truths N; advice is for the real epidemic", "true_model", "replan")
    if truths is None:
        from policyopt.report.advice import present_advice
        from policyopt.studies.replanning.advice import advise

        if folder is not None:
            check_folder(folder, "replan")
        with deferred_interrupts(then_raise=True), problem.blamed(), Progress(progress) as report:
            shown = present_advice(advise(problem, given_policy(policy).table, today, seed, report))
        return saved_result(shown, seed, began, folder)

    from policyopt.report.rehearsal import present_rehearsal
    from policyopt.studies.replanning.rehearsal import run_rehearsal

    asked = int(truths) if isinstance(truths, Integral) else truths
    other = None if true_model is None else loaded(true_model)
    with deferred_interrupts():
        with problem.blamed(), Progress(progress) as report:
            shown = present_rehearsal(run_rehearsal(problem, asked, folder, seed, report, other))
        return saved_result(shown, seed, began, folder)
