"""The verb that forecasts."""

from __future__ import annotations

import datetime
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from policyopt.api.arguments import AnyPolicy, AnyProblem, given_policy, loaded, optional_path, positive, whole_number
from policyopt.api.studies import saved_result
from policyopt.errors import InputError
from policyopt.interrupts import deferred_interrupts

if TYPE_CHECKING:
    from policyopt.result import Result


def forecast(
    problem: AnyProblem,
    today: float | str | datetime.date | Sequence[float | str | datetime.date],
    ahead: float | None = None,
    policy: AnyPolicy | None = None,
    options: Mapping[str, AnyPolicy] | None = None,
    folder: str | Path | None = None,
    seed: int = 0,
    progress: bool = True,
    *,
    step: float | None = None,
) -> Result:
    """Forecast the series of `[observed]`, from the posterior given their rows up to today.

    The quantiles are in `tables["forecast"]`. The `summary` has the `reproduction_number`, the posterior under
    `belief`, and each option's `chance_broken`. A back-test has its scores in `tables["scores"]`.

    Args:
        problem: A bundled name, a file, a result folder, a `Model` or a loaded `Problem`.
        today: A date or a time. Later rows and versions are not used. For a back-test, "FIRST:LAST" or a list.
        ahead: How many units of time to look ahead; by default 28. It may run past the problem's horizon.
        policy: The measures so far, as for `simulate`; by default, what the problem fixes. Today's are then held.
        options: Other policies by name, to compare with that one from today on. Each table may begin today.
        folder: Where the result is saved. A back-test keeps each forecast there, so that the same call resumes it.
        seed: The seed of every random draw.
        progress: Whether to report progress on standard error.
        step: The time between the dates of "FIRST:LAST"; by default 7 if the unit is a day, and otherwise 1.
    """
    from policyopt.files.folders import check_folder
    from policyopt.progress import Progress
    from policyopt.studies.today import times_of

    began = time.monotonic()
    problem = loaded(problem)
    folder = optional_path(folder)
    seed = whole_number(seed)
    so_far = given_policy(policy).table
    ahead = None if ahead is None else positive(ahead, "ahead")
    if not isinstance(options, Mapping | None):
        raise InputError(f"must be a dict of policies by name; got {type(options).__name__}", "options", "forecast")
    dates = times_of(today, None if step is None else positive(step, "step"), problem.definition)
    if not isinstance(dates, list):
        from policyopt.report.forecast import present_forecast
        from policyopt.studies.forecasting.forecast import make_forecast
        from policyopt.studies.forecasting.request import request_of

        if folder is not None:
            check_folder(folder, "forecast")
        tables = {name: given_policy(one).table for name, one in (options or {}).items()}
        with deferred_interrupts(then_raise=True), problem.blamed(), Progress(progress) as report:
            request = request_of(problem.definition, dates, ahead, so_far, tables, seed)
            shown = present_forecast(problem, make_forecast(request, report))
        return saved_result(shown, seed, began, folder)

    from policyopt.report.backtest import present_backtest
    from policyopt.studies.forecasting.backtest import run_backtest

    if options:
        raise InputError(
            "cannot go with a back-test, which scores only the forecast of no change", "options", "forecast"
        )
    with deferred_interrupts():
        with problem.blamed(), Progress(progress) as report:
            shown = present_backtest(run_backtest(problem, dates, ahead, so_far, folder, seed, report))
        return saved_result(shown, seed, began, folder)
