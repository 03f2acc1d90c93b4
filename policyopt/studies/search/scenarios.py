"""Price a search's trials over scenarios of `[uncertainty]`: a sample average, with sampling and discarding."""

import math
from dataclasses import dataclass

import numpy as np

from policyopt.errors import InputError, unknown
from policyopt.integrators.mesh import make_mesh
from policyopt.integrators.rollout import Options
from policyopt.optimize.search.probes import accurate_on_probes
from policyopt.problem.arrays import Array, Flags
from policyopt.problem.definition import Definition
from policyopt.shooting.batch import Batch, simulate_batch
from policyopt.shooting.problem import CompiledProblem
from policyopt.shooting.scenarios import tail_mean
from policyopt.studies.uncertain.robust import MAX_SCENARIOS, RISKS, SCENARIO_STREAM
from policyopt.studies.uncertain.sampling import ParameterSampler


@dataclass(frozen=True)
class Hedge:
    """What a search over scenarios is asked for. The keys mean what they do for `solve`."""

    scenarios: int
    risk: str
    chance: float | None
    seed: int

    def check(self, aims: int) -> None:
        """Refuse what cannot be searched for, with so many objectives of the user's own."""
        if not 1 <= self.scenarios <= MAX_SCENARIOS:
            raise InputError(f"must be from 1 to {MAX_SCENARIOS}; got {self.scenarios}", "scenarios", "search")
        if self.risk not in RISKS:
            raise InputError(unknown("risk", self.risk, RISKS), source="search")
        if self.chance is not None and not 0 < self.chance <= 1:
            raise InputError(f"must be above 0 and at most 1, as in 0.9; got {self.chance:g}", "chance", "search")
        if aims > 1:
            raise InputError(f"goes with one objective, and not with a front of {aims}", "scenarios", "search")


class ScenarioSimulator:
    """Batches of policies over scenarios. The objective is the risk, and the costs and outcomes are means.

    A constraint's excess is its greatest over the scenarios, once the worst that the chance allows are left out.
    """

    def __init__(self, problem: Definition, hedge: Hedge, sizes: dict[str, float]) -> None:
        if problem.controls.ends_freely:
            raise InputError("scenarios need one horizon, since each would end at another time; set it", "horizon")
        self.hedge = hedge
        self.sampler = ParameterSampler(problem)
        self.samples = self.sampler.draw(hedge.scenarios, hedge.seed, SCENARIO_STREAM)
        self.sampler.check(self.samples)
        opened = self.sampler.opened()
        for name, table in opened.structural.items():
            what = "a control's key" if table == "controls" else "the length of a delay or of a memory"
            raise InputError(
                f"sets {what}, which must be the same in every scenario of a search", f"uncertainty.{name}"
            )
        self._resolve = opened.resolve
        self._opened = self.resolved(self.samples)
        self.sizes = np.array(list(sizes.values()))
        graph, controls = opened.problem.parametric, problem.controls
        totals = [graph.objective, *(graph.costs[name] for name in problem.graph.costs)]
        totals += [graph.outcomes[name] for name in problem.graph.outcomes]
        extremes = self._opened[np.unique([*self.samples.argmin(axis=0), *self.samples.argmax(axis=0)])]

        def residuals(compiled: CompiledProblem, z: Array) -> Array:
            return np.array([simulate_batch(compiled, z, np.tile(values, (len(z), 1))).residual for values in extremes])

        self._compiled = accurate_on_probes(
            make_mesh(opened.problem, controls),
            controls,
            0,
            lambda mesh: CompiledProblem(graph, controls, mesh, Options(opened=opened.resolve.places), totals),
            residuals,
        ).built
        self.mesh = self._compiled.mesh
        self.operations = self._compiled.operations * hedge.scenarios

    def resolved(self, samples: Array) -> Array:
        """All the parameters that each sample changes."""
        return np.array([self._resolve(sample) for sample in samples])

    def each(self, z: Array, opened: Array | None = None) -> Batch:
        """One policy in each scenario, or under each of these rows of resolved parameters."""
        opened = self._opened if opened is None else opened
        return simulate_batch(self._compiled, np.tile(z, (len(opened), 1)), opened)

    def enforced(self, excess: Array) -> Flags:
        """The scenarios in which the constraints must hold, from the excess of each constraint in each."""
        spared = math.floor((1 - (self.hedge.chance or 1.0)) * len(excess) + 1e-9)
        worst = (excess / self.sizes).max(axis=1, initial=-np.inf)
        return np.asarray(np.argsort(np.argsort(-worst, kind="stable")) >= spared)

    def risk(self, objectives: Array) -> float:
        """What is minimised, from each scenario's objective."""
        return float(tail_mean(objectives[:, None], RISKS[self.hedge.risk])[0][0])

    def __call__(self, decisions: Array) -> Batch:
        """The result of each row of decisions."""
        found = [self.each(z) for z in decisions]
        with np.errstate(all="ignore"):  # a trial that blows up in any scenario has failed
            totals = [[self.risk(one.totals[:, 0]), *one.totals[:, 1:].mean(axis=0)] for one in found]
            excess = [one.excess[self.enforced(one.excess)].max(axis=0) for one in found]
        residuals = np.array([one.residual.max() for one in found])
        return Batch(np.array(totals), np.array(excess), residuals, [])
