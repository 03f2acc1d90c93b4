"""The `[uncertainty]` table: a distribution for each parameter that is not known exactly."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from policyopt.errors import InputError, unknown
from policyopt.problem.arrays import Array
from policyopt.problem.parameters import Limits
from policyopt.problem.section import Section, as_number, is_number, shown


@dataclass(frozen=True)
class _Family:
    numbers: tuple[str, ...]
    rule: str
    allows: Callable[..., bool]
    make: Callable[..., Any]  # from scipy.stats and the numbers


FAMILIES = {
    "uniform": _Family(("low", "high"), "low < high", lambda a, b: a < b, lambda s, a, b: s.uniform(a, b - a)),
    "normal": _Family(("mean", "sd"), "sd > 0", lambda _, sd: sd > 0, lambda s, mean, sd: s.norm(mean, sd)),
    "lognormal": _Family(
        ("median", "sd of the log"), "both > 0", lambda *both: min(both) > 0, lambda s, m, sd: s.lognorm(sd, scale=m)
    ),
    "gamma": _Family(
        ("shape", "scale"), "both > 0", lambda *both: min(both) > 0, lambda s, k, scale: s.gamma(k, scale=scale)
    ),
    "beta": _Family(("a", "b"), "both > 0", lambda *both: min(both) > 0, lambda s, a, b: s.beta(a, b)),
    "triangular": _Family(
        ("low", "mode", "high"),
        "low <= mode <= high, and low < high",
        lambda a, m, b: a <= m <= b and a < b,
        lambda s, a, m, b: s.triang((m - a) / (b - a), a, b - a),
    ),
    "poisson": _Family(("mean",), "mean > 0", lambda mean: mean > 0, lambda s, mean: s.poisson(mean)),
}


@dataclass(frozen=True)
class Distribution:
    key: str
    family: str
    numbers: tuple[float, ...]
    low: float  # it is cut off at the parameter's own limits
    high: float

    def quantiles(self, shares: Array) -> Array:
        from scipy import stats

        law = FAMILIES[self.family].make(stats, *self.numbers)
        below, above = law.cdf(np.nextafter(self.low, -np.inf)), law.cdf(self.high)
        if above - below < 0.5:
            raise InputError(f"lies mostly outside the parameter's limits, {self.low:g} to {self.high:g}", self.key)
        return np.asarray(law.ppf(below + (above - below) * np.clip(shares, 1e-12, 1 - 1e-12)))


def read_uncertainty(section: Section, values: dict[str, Array], limits: dict[str, Limits]) -> dict[str, Distribution]:
    """`values` are the constant parameters that have an effect."""
    found = {}
    for name in section:
        if name not in values:
            raise InputError(
                f"needs a constant that the problem uses: {unknown('one', name, values)}", section.at(name)
            )
        if values[name].size > 1:
            raise InputError(
                "has a value for each band; multiply it by a factor, and make that uncertain", section.at(name)
            )
        stated = section.section(name).allow(*FAMILIES)
        if len(stated.data) != 1:
            raise InputError("needs exactly one distribution, as in { uniform = [0.2, 0.4] }", stated.key)
        ((kind, given),) = stated.data.items()
        numbers = tuple(as_number(item, stated.at(kind)) for item in (given if isinstance(given, list) else [given]))
        family = FAMILIES[kind]
        if len(numbers) != len(family.numbers) or not family.allows(*numbers):
            raise InputError(
                f"needs [{', '.join(family.numbers)}], with {family.rule}; got {shown(given)}", stated.at(kind)
            )
        ends = {rule: limit for rule, limit in limits.get(name, {}).items() if is_number(limit)}
        low, high = ends.get("min", ends.get("above", -math.inf)), ends.get("max", ends.get("below", math.inf))
        found[name] = Distribution(stated.key, kind, numbers, low, high)
    return found
