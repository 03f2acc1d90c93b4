"""A Monte Carlo ensemble: many stochastic runs, and what they show together."""

import math
from dataclasses import dataclass

import numpy as np

from policyopt.errors import InputError
from policyopt.jobs import Jobs, Shared
from policyopt.memory import check_memory
from policyopt.notices import Notice
from policyopt.problem.arrays import Array, Flags
from policyopt.problem.constraints import CONSTRAINT_TOLERANCE
from policyopt.problem.definition import Definition
from policyopt.progress import Progress
from policyopt.simulation.bands import QUANTILES, band_times, row_times
from policyopt.simulation.run import Run
from policyopt.simulation.stochastic import batch
from policyopt.simulation.stochastic.chain import Chain

MAX_RUNS = 1_000_000


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The figures of many runs. Each array has an entry for each run, unless it says otherwise."""

    exact: bool  # simulated event by event, with no leaps
    totals: dict[str, dict[str, Array]]  # each run's `objective`, `costs`, `outcomes` and `margins`
    broken: dict[str, Flags]  # whether each run breaks a constraint
    infections: Array
    died_out: Flags  # nobody is infected at the horizon
    outbreak: float  # the most infections that count as a minor outbreak
    mean: dict[str, Array]  # a trajectory
    times: Array
    bands: dict[str, Array]  # a row for each of the `QUANTILES`, at those times
    warnings: list[Notice]

    @property
    def died_early(self) -> Flags:
        return np.asarray(self.died_out & (self.infections <= self.outbreak))


def run_ensemble(problem: Definition, equations: Run, runs: int, seed: int, progress: Progress) -> Ensemble:
    """Simulate the policy of the deterministic run `equations` stochastically.

    The batches and their seeds depend only on the number of runs, so the workers do not change the result.
    """
    if not 1 <= runs <= MAX_RUNS:
        raise InputError(f"must be from 1 to {MAX_RUNS:,}; got {runs:,}", "runs", "simulate")
    outcomes = len(problem.graph.outcomes)
    check_memory(runs * outcomes, f"{runs:,} runs of {outcomes:,} outcomes", "ask for fewer", "runs")
    chain = Chain(problem, equations.policy)
    rows = row_times(problem)
    names = batch.curve_names(problem)
    size = min(max(20_000 // (len(chain.sources) + 1), 32), 1_000, max(math.ceil(runs / 2), 25))
    sizes = [min(size, runs - first) for first in range(0, runs, size)]
    times = band_times(problem, runs * len(names))
    kept = np.isin(rows, times)
    shared = Shared(problem)
    jobs = [(shared, equations.policy, count, (seed, index), kept) for index, count in enumerate(sizes)]
    done: dict[int, batch.Sample] = {}
    with Jobs(len(jobs), batch.__name__, problem.solver.workers) as workers:
        for index, sample in workers.run(batch.run_batch, jobs):
            done[index] = sample
            progress("runs", None, f"{sum(sizes[k] for k in done):,} of {runs:,}")
    samples = [done[index] for index in range(len(jobs))]
    totals = {
        kind: {name: np.concatenate([sample.totals[kind][name] for sample in samples]) for name in table}
        for kind, table in samples[0].totals.items()
    }
    return Ensemble(
        exact=chain.people <= batch.MAX_PEOPLE_FOR_EXACT,
        totals=totals,
        broken={
            name: ~(margins >= -CONSTRAINT_TOLERANCE * equations.margins[name].scale)
            for name, margins in totals["margins"].items()
        },
        infections=np.concatenate([sample.infections for sample in samples]),
        died_out=np.concatenate([sample.died_out for sample in samples]),
        # The size of an outbreak at the threshold of growth. Minor ones are far smaller, and major ones far larger.
        outbreak=math.floor(chain.people ** (2 / 3) + 1e-6),
        mean={"time": rows}
        | {name: np.sum([sample.sums[name] for sample in samples], axis=0) / runs for name in samples[0].sums},
        times=times,
        bands={
            name: np.quantile(np.hstack([sample.curves[index] for sample in samples]), QUANTILES, axis=1)
            for index, name in enumerate(names)
        },
        warnings=_warnings(chain),
    )


def _warnings(chain: Chain) -> list[Notice]:
    notices = []
    seeds = float(chain.members[chain.carriers].sum())
    if seeds > 0 and abs((whole := chain.start[chain.carriers].sum()) - seeds) > 0.1 * seeds:
        message = (
            f"Stochastic runs count whole people, so the {seeds:.3g} infected at the start are rounded to {whole:.0f}."
        )
        notices.append(Notice("rounded-start", message))
    if chain.graph.scheme.period:
        message = 'Stochastic runs are in continuous time, so their mean differs from a run with scheme = "daily".'
        notices.append(Notice("continuous-runs", message))
    return notices
