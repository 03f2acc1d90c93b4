"""Evaluate a search's trials over scenarios of `[uncertainty]`: a sample average, with sampling and discarding."""

import numpy as np

from policyopt.errors import InputError
from policyopt.integrators.mesh import make_mesh
from policyopt.integrators.rollout import Options
from policyopt.optimize.search.probes import accurate_on_probes
from policyopt.problem.arrays import Array, Flags
from policyopt.problem.definition import Definition
from policyopt.shooting.batch import Batch, simulate_batch
from policyopt.shooting.problem import CompiledProblem
from policyopt.studies.uncertain.hedge import SCENARIO_STREAM, Hedge, most_discarded
from policyopt.studies.uncertain.sampling import ParameterSampler


class ScenarioSimulator:
    """Simulates batches of policies over scenarios. The objective is the risk, and the costs and outcomes are means.

    A constraint's excess is the greatest over the scenarios, after discarding as many as the chance allows.
    """

    def __init__(self, problem: Definition, hedge: Hedge, sizes: dict[str, float]) -> None:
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
        graph = opened.problem.parametric
        controls = problem.controls
        totals = [graph.objective, *(graph.costs[name] for name in problem.graph.costs)]
        totals += [graph.outcomes[name] for name in problem.graph.outcomes]
        extremes = self.resolved(self.sampler.extremes(self.samples))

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
        discarded = most_discarded(self.hedge.chance or 1.0, len(excess))
        worst = (excess / self.sizes).max(axis=1, initial=-np.inf)
        return np.asarray(np.argsort(np.argsort(-worst, kind="stable")) >= discarded)

    def __call__(self, decisions: Array) -> Batch:
        """The result of each row of decisions."""
        found = [self.each(z) for z in decisions]
        with np.errstate(all="ignore"):  # a trial that blows up in any scenario has failed
            totals = [[self.hedge.risk_of(one.totals[:, 0]), *one.totals[:, 1:].mean(axis=0)] for one in found]
            excess = [one.excess[self.enforced(one.excess)].max(axis=0) for one in found]
        residuals = np.array([one.residual.max() for one in found])
        return Batch(np.array(totals), np.array(excess), residuals, [])
