"""Quasi-Monte Carlo sampling of `[uncertainty]`, by scrambled Sobol points (Owen 1998)."""

import warnings
from dataclasses import dataclass

import numpy as np

from policyopt.errors import InputError
from policyopt.integrators.mesh import first_step
from policyopt.memory import check_memory
from policyopt.problem.arrays import Array
from policyopt.problem.definition import Definition, define
from policyopt.problem.parameters import Resolver
from policyopt.problem.uncertainty import JointDistribution

MAX_SAMPLES = 1_000_000
FIRST_TRIED = 4  # samples besides the extremes, at both of which a pulse may lie outside the run


def extremes_of(samples: Array) -> Array:
    """The samples in which some parameter is least or greatest."""
    return np.asarray(samples[np.unique([*samples.argmin(axis=0), *samples.argmax(axis=0)])])


class ParameterSampler:
    """Draws samples, each a row with a value for each of `names`. A start in mid-epidemic is the same in all."""

    def __init__(self, problem: Definition) -> None:
        if not problem.uncertainty:
            raise InputError(
                "nothing is uncertain; give a parameter a distribution, as in p = { uniform = [0.2, 0.4] }",
                "uncertainty",
            )
        self.problem = problem
        self.names = list(problem.uncertainty)
        self.usual = np.array([float(problem.parameters[name]) for name in self.names])
        self._document = problem.document | {"start": problem.start, "uncertainty": {}}

    def draw(self, count: int, seed: int, stream: int) -> Array:
        """So many samples. Parameters that come from the same table take the same row of it."""
        from scipy.stats import qmc

        if count > MAX_SAMPLES:
            raise InputError(f"must be at most {MAX_SAMPLES:,}; got {count:,}", "samples", "stress")
        outcomes = len(self.problem.graph.outcomes)
        check_memory(count * outcomes, f"{count:,} samples of {outcomes:,} outcomes", "ask for fewer", "samples")
        joint = JointDistribution(self.problem.uncertainty)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that the count is no power of two
            shares = qmc.Sobol(joint.dimensions, rng=np.random.default_rng([seed, stream])).random(count)
        return joint.quantiles(shares)

    def defined(self, sample: Array) -> Definition:
        """The problem with a sample's values."""
        values = dict(zip(self.names, sample.tolist(), strict=True))
        try:
            return define(self._document | {"parameters": self._document["parameters"] | values})
        except InputError as error:
            told = ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
            raise InputError(f"allows {told}, which the problem does not: {error}", "uncertainty") from None

    def check(self, samples: Array) -> None:
        """Refuse impossible samples, which the compiled step would run without a word, by stating the extremes."""
        for sample in extremes_of(samples):
            self.defined(sample)

    def moves_a_pulse(self, samples: Array) -> bool:
        """Whether the samples move a brief pulse off the short steps that the problem as stated gives it."""
        step = first_step(self.problem)
        usual = self.defined(self.usual).features
        if not len(usual.brief_cells(step)):
            return False
        tried = [*extremes_of(samples), *samples[:FIRST_TRIED]]
        return not all(usual.resolves(self.defined(sample).features, step) for sample in tried)

    def opened(self) -> "Opened":
        """The problem with the uncertain parameters as inputs."""
        problem = self.defined(self.usual)
        if unused := [name for name in self.names if name not in problem.parameters]:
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
