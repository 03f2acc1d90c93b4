"""Run a study's trials: replay those that are stored, and then ask for, evaluate and store a batch at a time."""

import hashlib
import json

import numpy as np

from policyopt.files.studies import Identity
from policyopt.interrupts import stop_if_interrupted
from policyopt.jobs import Jobs, Shared
from policyopt.optimize.candidate import Candidate
from policyopt.optimize.search.probes import policy_simulator
from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.definition import Definition
from policyopt.progress import Progress
from policyopt.shooting import batch as batches
from policyopt.shooting.batch import Batch, simulate_batch
from policyopt.shooting.problem import CompiledProblem
from policyopt.simulation.run import Run
from policyopt.studies.search.samplers import Sampler, Trials
from policyopt.studies.search.scenarios import ScenarioSimulator
from policyopt.studies.search.space import Space
from policyopt.studies.search.storage import Layout, Store
from policyopt.studies.uncertain.hedge import Hedge

EXCESS_TOLERANCE = 1e-9  # the share by which a trial may pass a bound that it sits on
OPERATIONS_PER_WORKER = 4e7  # operations of the step, below which a worker process would cost more than it saves


class TrialRunner:
    """Runs the trials of a search. `batches` always holds every trial that is finished."""

    def __init__(
        self,
        problem: Definition,
        baseline: Run,
        objectives: dict[str, Symbolic],
        name: str,
        identity: Identity,
        hedge: Hedge | None = None,
    ) -> None:
        """With a `hedge`, each trial is evaluated over its scenarios."""
        graph = problem.graph
        self.problem = problem
        self.space = Space(problem.controls)
        self.batches = list[Trials]()
        totals = {f"costs.{key}": cost for key, cost in graph.costs.items()}
        totals |= {f"outcomes.{key}": outcome for key, outcome in graph.outcomes.items()}
        self._sizes = baseline.constraint_sizes
        digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:8]
        self.layout = Layout(
            f"{name}-{digest}", self.space.names, list(objectives), list(self._sizes), list(totals), identity
        )
        self.objectives = list(objectives.values())
        self.simulator: CompiledProblem | ScenarioSimulator
        if hedge is None:
            self.simulator = policy_simulator(problem, [*self.objectives, *totals.values()])
        else:
            self.simulator = ScenarioSimulator(problem, hedge, self._sizes)

    def named(self, points: Array) -> list[dict[str, float]]:
        """The decisions of each point, by name."""
        controls = self.problem.controls
        parts = [part for _, part in controls.parts()]
        return [Candidate(controls, {}, [z[part] for part in parts]).named for z in self.space.decisions(points)]

    def run(self, sampler: Sampler, count: int, store: Store | None, progress: Progress) -> None:
        """Run trials until there are `count`, including those in the store."""
        stored = store.read() if store else None
        done = 0
        best = np.inf
        if stored is not None and len(stored):
            self.batches.append(stored)
            best = stored.values[stored.violation == 0, 0].min(initial=np.inf)
        if stored is not None and len(stored) >= count:
            return
        shared = Shared(self.simulator)
        useful = int(self.simulator.operations * Sampler.size / OPERATIONS_PER_WORKER)
        with Jobs(useful, batches.__name__, self.problem.solver.workers) as jobs:
            while done < count:
                stop_if_interrupted()
                size = sampler.size
                parts = [] if stored is None else [stored[done : done + size]]
                if (known := sum(map(len, parts))) == size:
                    sampler.replay(parts[0])
                else:
                    batch = self._evaluate(sampler.ask()[known : count - done], jobs, shared)
                    if store is not None:
                        store.add(batch, self.named(batch.points))
                    self.batches.append(batch)
                    best = batch.values[batch.violation == 0, 0].min(initial=best)
                    if known + len(batch) == size:
                        sampler.tell(Trials.joined([*parts, batch]))
                done += size
                progress("trials", best if best < np.inf else None, f"{min(done, count):,} of {count:,}")

    def _evaluate(self, points: Array, jobs: Jobs, shared: Shared) -> Trials:
        z = self.space.decisions(points)
        worth = self.simulator.operations * len(points) / OPERATIONS_PER_WORKER
        pieces = min(jobs.workers, len(z), jobs.workers if jobs.remote else int(worth))
        if pieces > 1 or jobs.remote:
            found = jobs.map(_simulate, [(shared, piece) for piece in np.array_split(z, pieces)])
        else:
            found = [_simulate(self.simulator, z)]
        totals = np.concatenate([batch.totals for batch in found])
        excess = np.concatenate([batch.excess for batch in found]) / list(self._sizes.values()) - EXCESS_TOLERANCE
        failed = ~np.isfinite(np.hstack([totals, excess])).all(axis=1)
        totals[failed] = np.inf
        excess[failed] = np.inf
        count = len(self.layout.objectives)
        return Trials(points, totals[:, :count], excess, totals[:, count:])


def _simulate(simulator: CompiledProblem | ScenarioSimulator, z: Array) -> Batch:
    return simulate_batch(simulator, z) if isinstance(simulator, CompiledProblem) else simulator(z)
