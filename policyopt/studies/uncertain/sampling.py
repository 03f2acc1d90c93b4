"""Quasi-Monte Carlo sampling of `[uncertainty]`, by scrambled Sobol points (Owen 1998)."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from policyopt.errors import InputError
from policyopt.integrators.mesh import first_step
from policyopt.memory import check_memory
from policyopt.problem.arrays import Array
from policyopt.problem.definition import Definition, define
from policyopt.problem.drift import has_formula_limits, with_drift, with_factors
from policyopt.problem.parameters import Resolver
from policyopt.problem.uncertainty import JointDistribution

MAX_SAMPLES = 1_000_000
EXTRA_PULSE_CHECKS = 4  # samples besides the extremes, since both extremes may put a pulse outside the run
NOTHING_UNCERTAIN = "nothing is uncertain; give a parameter a distribution, as in p = { uniform = [0.2, 0.4] }"


def quasi_random(joint: JointDistribution, count: int, seed: int, stream: int) -> Array:
    """Draw `count` rows of the parameters' values."""
    from scipy.stats import qmc

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that the count is no power of two
        shares = qmc.Sobol(joint.dimensions, rng=np.random.default_rng([seed, stream])).random(count)
    return joint.quantiles(shares)


class ParameterSampler:
    """Draws samples. Each is a row with a value for each of `names`, and then the factors of each drift.

    A start in mid-epidemic is the same in all.
    """

    def __init__(self, problem: Definition, may_be_certain: bool = False) -> None:
        if not (problem.uncertainty or may_be_certain):
            raise InputError(NOTHING_UNCERTAIN, "uncertainty")
        self.problem = problem
        self.names = list(problem.uncertainty)
        self.steps = sum(drift.steps for drift in problem.drifts.values())
        self.usual = np.append([float(problem.parameters[name]) for name in self.names], np.ones(self.steps))
        for drift in (drift for drift in problem.drifts.values() if isinstance(drift.sd, str)):
            check_above_zero(problem, str(drift.sd), f"{drift.key}.sd")
        self._document = problem.document | {"start": problem.start, "uncertainty": {}}

    def draw(self, count: int, seed: int, stream: int) -> Array:
        """Draw `count` samples. Parameters that come from the same table take the same row of it."""
        if count > MAX_SAMPLES:
            raise InputError(f"must be at most {MAX_SAMPLES:,}; got {count:,}", "samples", "stress")
        if not self.names:
            return np.empty((count, 0))
        outcomes = len(self.problem.graph.outcomes)
        check_memory(count * outcomes, f"{count:,} samples of {outcomes:,} outcomes", "ask for fewer", "samples")
        return self.drifted(
            quasi_random(JointDistribution(self.problem.uncertainty), count, seed, stream), seed, stream
        )

    def drifted(self, values: Array, seed: int, stream: int) -> Array:
        """The samples that have these rows of values, each with a random drift."""
        check_memory(len(values) * self.steps, f"{len(values):,} samples of the drift", "ask for fewer", "samples")
        steps = np.random.default_rng([seed, stream, 1]).standard_normal((len(values), self.steps))
        return with_factors(values, self.names, self.problem.drifts, steps)

    def named(self, samples: Array) -> dict[str, Array]:
        """The column of each of the `names`."""
        return dict(zip(self.names, samples.T, strict=False))

    def extremes(self, samples: Array) -> Array:
        """The samples in which some parameter is least or greatest, or some drift."""
        if not self.names:
            return samples[:1]
        values, factors = np.split(samples, [len(self.names)], axis=1)
        ends = np.column_stack([values, factors.min(axis=1), factors.max(axis=1)]) if self.steps else values
        return np.asarray(samples[np.unique([*ends.argmin(axis=0), *ends.argmax(axis=0)]).astype(int)])

    def defined(self, sample: Array) -> Definition:
        """The problem with a sample's values."""
        values = dict(zip(self.names, sample.tolist(), strict=False))
        document = self._document | {"parameters": self._document["parameters"] | values}
        try:
            if self.problem.drifts and has_formula_limits(document):
                define(document)
            return define(with_drift(document, self.problem.drifts, sample[len(values) :]))
        except InputError as error:
            drawn = ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
            raise InputError(f"allows {drawn}, which the problem does not accept: {error}", "uncertainty") from None

    @cached_property
    def _as_usual(self) -> Definition:
        return self.defined(self.usual)

    def check(self, samples: Array) -> None:
        """Define the problem at the extreme samples, since the compiled step would silently run impossible ones."""
        for sample in self.extremes(samples):
            self.defined(sample)

    def moves_a_pulse(self, samples: Array) -> bool:
        """Whether the samples move a brief pulse off the short steps that the problem as stated gives it."""
        step = first_step(self.problem)
        usual = self._as_usual.features
        if not len(usual.brief_cells(step)):
            return False
        tried = [*self.extremes(samples), *samples[:EXTRA_PULSE_CHECKS]]
        return not all(usual.resolves(self.defined(sample).features, step) for sample in tried)

    def opened(self) -> "Opened":
        """The problem with the uncertain parameters as inputs."""
        problem = self._as_usual
        of_drift = {*self.problem.drifts, *(drift.sd for drift in self.problem.drifts.values())}
        if unused := [name for name in self.names if name not in problem.parameters and name not in of_drift]:
            raise InputError("has no effect once the other uncertain parameters are set", f"uncertainty.{unused[0]}")
        parameters = problem.parametric.parameters
        structural = {name: table for name, table in problem.structural.items() if name in self.names}
        return Opened(problem, Resolver(parameters, parameters.places_of(self.names)), structural)


@dataclass(frozen=True, eq=False)
class Opened:
    """A problem, and the map from a sample to all the parameters that it changes."""

    problem: Definition
    resolve: Resolver
    structural: dict[str, str]  # as in a definition, for the uncertain parameters


def check_above_zero(problem: Definition, name: str, key: str) -> None:
    """Refuse an uncertain parameter that `key` uses as a spread, if its distribution allows 0 or less."""
    if problem.uncertainty[name].quantiles(np.linspace(1e-4, 1 - 1e-4, 1_001)).min() <= 0:
        raise InputError(f"names {name}, whose prior allows 0 or less; give it {{ above = 0 }} under [limits]", key)
