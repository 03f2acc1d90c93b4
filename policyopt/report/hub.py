"""Quantiles as a table of model output, in the form that the forecast hubs take."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from policyopt.files.results import Columns
from policyopt.inference.scores import LEVELS
from policyopt.problem.arrays import Array
from policyopt.problem.clock import Clock


@dataclass(frozen=True, eq=False)
class Output:
    """One target's quantiles from one date, under one policy."""

    today: float
    scenario: str
    target: str
    times: Array
    horizons: Array
    quantiles: Array  # a row for each of the `LEVELS`


def model_output(outputs: Iterable[Output], clock: Clock, with_today: bool = False) -> Columns:
    """The columns of `forecast.csv`. Forecasts from several dates have a column `today`."""
    parts = []
    for one in outputs:
        count = one.quantiles.size
        part: Columns = {"today": np.full(count, one.today)} if with_today else {}
        part |= {"scenario_id": np.full(count, one.scenario), "target": np.full(count, one.target)}
        part |= {"horizon": np.repeat(one.horizons.astype(int), len(LEVELS)), "output_type": np.full(count, "quantile")}
        part |= {"output_type_id": np.tile(LEVELS, len(one.times)), "value": one.quantiles.T.ravel()}
        part["time"] = np.repeat(one.times, len(LEVELS))
        if clock.start is not None:
            part["reference_date"] = np.repeat(dates_of([one.today], clock), count)
            part["target_end_date"] = np.repeat(dates_of(one.times, clock), len(LEVELS))
        parts.append(part)
    return joined(parts)


def dates_of(times: Iterable[float], clock: Clock) -> Array:
    """A column of the dates on which some times fall."""
    return np.array([clock.date(time) for time in times], dtype="M8[D]")


def joined(parts: list[Columns]) -> Columns:
    """Tables with the same columns, one after another."""
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]} if parts else {}
