"""Parameters that drift: the logarithm of a factor follows a random walk, or a first-order autoregression."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from policyopt.errors import InputError, unknown
from policyopt.problem.arrays import Array
from policyopt.problem.controls.policy import Knots
from policyopt.problem.section import Document, Section

MAX_STEPS = 2_000
MAX_LOGARITHM = 300.0  # of a factor, which floating point can still square


@dataclass(frozen=True)
class Drift:
    """How one parameter drifts. It is constant between its steps."""

    key: str
    sd: float | str  # the standard deviation of a step, or the name of the parameter that gives it
    every: float
    reverts: float  # the time in which a deviation decays by a factor of e. Infinite for a random walk
    steps: int  # before the horizon

    @property
    def times(self) -> Array:
        """When it takes each step."""
        return self.every * np.arange(1.0, self.steps + 1)

    def memory(self, steps: int) -> Array:
        """The weight of each random step (a row) in the logarithm of each factor (a column)."""
        later = np.arange(steps) - np.arange(steps)[:, None]
        return np.asarray(np.triu(np.exp(-self.every / self.reverts * np.maximum(later, 0))))

    def __str__(self) -> str:
        sd = self.sd if isinstance(self.sd, str) else f"{self.sd:g}"
        way = f"reverts over {self.reverts:g}" if math.isfinite(self.reverts) else "is a random walk"
        return f"its logarithm takes a step with sd {sd} every {self.every:g}, and {way}"


@dataclass(frozen=True, eq=False)
class Drifting:
    """A drifting parameter in a document: its stated value, and the factor that multiplies it from each time on."""

    stated: Any
    times: Array
    factors: Array

    @property
    def knots(self) -> Knots:
        return np.repeat(np.append(0.0, self.times), 2)[1:], np.repeat(np.append(1.0, self.factors), 2)[:-1]


def read_drifts(uncertainty: Section, values: Mapping[str, Array], horizon: float) -> dict[str, Drift]:
    """Each `drift` of `[uncertainty]`. They come in the order of the `values`, which are the constant parameters."""
    found = {}
    for name in (name for name in values if "drift" in uncertainty.section(name)):
        keys = uncertainty.section(name).section("drift").allow("sd", "every", "reverts")
        every = keys.positive("every")
        if every < horizon / MAX_STEPS:
            raise InputError(f"must be at least {horizon / MAX_STEPS:g}; got {every:g}", keys.at("every"))
        reverts = keys.positive("reverts") if "reverts" in keys else math.inf
        sd = spread_or_name(keys, "sd", values, uncertainty)
        found[name] = Drift(keys.key, sd, every, reverts, math.ceil(horizon / every - 1e-9) - 1)
    return found


def spread_or_name(keys: Section, key: str, values: Mapping[str, Array], uncertainty: Section) -> float | str:
    """A number above 0, which may be stated as a parameter's name. One that is uncertain stays a name."""
    name = keys[key]
    if not isinstance(name, str):
        return keys.positive(key)
    if name not in values or values[name].size > 1:
        names = [one for one, value in values.items() if value.size == 1]
        raise InputError(
            f"must be a number, or name a parameter that is one number: {unknown('parameter', name, names)}",
            keys.at(key),
        )
    if "drift" in uncertainty.section(name):
        raise InputError(f"names {name}, which drifts; name a parameter that is constant", keys.at(key))
    if not values[name] > 0:
        raise InputError(f"must be above 0; {name} is {float(values[name]):g}", keys.at(key))
    return name if name in uncertainty else float(values[name])


def with_drift(document: Document, drifts: Mapping[str, Drift], factors: Array | None = None) -> Document:
    """The document with nothing uncertain, in which the parameters drift by these factors, one drift after another.

    Limits apply to the values as drawn, before any drift. So if any limit is an expression, the limits are dropped.
    """
    parameters = dict(document.get("parameters", {}))
    first = 0
    for name, drift in drifts.items():
        own = np.ones(drift.steps) if factors is None else factors[first : first + drift.steps]
        parameters[name] = Drifting(parameters[name], drift.times, own)
        first += drift.steps
    if drifts and has_formula_limits(document):
        document = document | {"limits": {}}
    return document | {"parameters": parameters, "uncertainty": {}}


def has_formula_limits(document: Document) -> bool:
    """Whether any of `[limits]` is an expression."""
    return any(isinstance(limit, str) for own in document.get("limits", {}).values() for limit in own.values())


def with_factors(values: Array, names: Sequence[str], drifts: Mapping[str, Drift], steps: Array) -> Array:
    """Rows of the named parameters, followed by the factors that standard normal steps give each drift in turn."""
    found = [values]
    for drift in drifts.values():
        own, steps = np.split(steps, [drift.steps], axis=1)
        sd = values[:, [names.index(drift.sd)]] if isinstance(drift.sd, str) else drift.sd
        found.append(np.exp(np.clip(sd * own @ drift.memory(drift.steps), -MAX_LOGARITHM, MAX_LOGARITHM)))
    return np.hstack(found)
