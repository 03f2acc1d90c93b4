"""The worlds that `[uncertainty]` allows: draw them, state one as a problem, or leave them open in one graph."""

import warnings

import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Array
from policyopt.problem.definition import Definition, define
from policyopt.problem.dynamics.start import written_start
from policyopt.problem.tangent import Resolver, tangent_of

MAX_SAMPLES = 1_000_000


class ParameterSampler:
    """A row of values, one for each of `names`, is a world. A start in mid-epidemic is the same in all of them."""

    def __init__(self, problem: Definition) -> None:
        if not problem.uncertainty:
            raise InputError(
                "nothing is uncertain; give a parameter a distribution, as in p = { uniform = [0.2, 0.4] }",
                "uncertainty",
            )
        self.problem, self.names = problem, list(problem.uncertainty)
        self.usual = np.array([float(problem.parameters[name]) for name in self.names])
        graph, self._document = problem.graph, problem.document
        if problem.stated_state is not None:
            self._document = self._document | {
                "start": written_start(graph, graph.start, graph.history, graph.states.lags.waiting)
            }

    def draw(self, count: int, seed: int, stream: int) -> Array:
        """Scrambled Sobol points. Parameters that come from the same table take the same row of it."""
        from scipy.stats import qmc

        if count > MAX_SAMPLES:
            raise InputError(f"must be at most {MAX_SAMPLES:,}; got {count:,}", "samples", "stress")
        laws = list(self.problem.uncertainty.values())
        groups = list(dict.fromkeys(law.group for law in laws))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that the count is no power of two
            shares = qmc.Sobol(len(groups), rng=np.random.default_rng([seed, stream])).random(count)
        return np.column_stack([law.quantiles(shares[:, groups.index(law.group)]) for law in laws])

    def defined(self, world: Array) -> Definition:
        values = dict(zip(self.names, world.tolist(), strict=True))
        try:
            return define(self._document | {"parameters": self._document["parameters"] | values, "uncertainty": {}})
        except InputError as error:
            told = ", ".join(f"{name} = {value:.4g}" for name, value in values.items())
            raise InputError(f"allows {told}, which the problem does not: {error}", "uncertainty") from None

    def check(self, worlds: Array) -> None:
        """The compiled step would run an impossible world without a word, so the extremes are stated in full."""
        for row in np.unique([*worlds.argmin(axis=0), *worlds.argmax(axis=0)]):
            self.defined(worlds[row])

    def opened(self) -> "Opened":
        return Opened(self)


class Opened:
    def __init__(self, worlds: ParameterSampler) -> None:
        self.problem = worlds.defined(worlds.usual)
        unused = [name for name in worlds.names if name not in self.problem.parameters]
        if unused:
            raise InputError("has no effect once the other uncertain parameters are set", f"uncertainty.{unused[0]}")
        tangent = tangent_of(self.problem, worlds.names)
        self.graph, self.structural = tangent.open_graph(), sorted(tangent.structural)
        self.values = OpenValues(tangent.resolve, worlds.usual)


class OpenValues:
    """From worlds to the values of the open graph's symbols. It is small enough to send to a worker."""

    def __init__(self, resolve: Resolver, usual: Array) -> None:
        self._resolve, self._usual = resolve, usual

    def __call__(self, worlds: Array) -> Array:
        return np.array([self._resolve(world - self._usual)[0] for world in worlds])
