"""Run several options on the same draws of `[uncertainty]` (common random numbers)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from policyopt.errors import InputError
from policyopt.files.loaded import LoadedProblem
from policyopt.files.studies import identity_of
from policyopt.jobs import at_most, one_thread
from policyopt.memory import check_memory
from policyopt.problem.arrays import Array, Flags
from policyopt.problem.definition import Definition, define
from policyopt.problem.graph import Graph
from policyopt.problem.uncertainty import Distribution, JointDistribution, Samples
from policyopt.progress import Progress
from policyopt.simulation.run import Run
from policyopt.studies.uncertain.clusters import Clusters
from policyopt.studies.uncertain.runs import SampleResults, SampleRunner, Totals, jobs_for
from policyopt.studies.uncertain.sampling import MAX_SAMPLES, NOTHING_UNCERTAIN, ParameterSampler, quasi_random

COST, EFFECT = "_cost", "_effect"
"""The names of the two outcomes that are added to each option's problem."""
MOST_SCENARIOS = 20
"""A table with no more rows is taken to be the whole distribution, and a longer one to be a sample of it."""
MOST_AT_ONCE = 5  # options, since every worker holds the compiled run of each
TARGET_GAP = 1e-3  # from the simulator, above which the step is halved
MOST_HALVINGS = 3
LEAST_DIFFERENCE = 1e-5  # between two options, as a share of their totals, that the simulator can check
Distributions = dict[str, Distribution | Samples]


@dataclass(frozen=True, eq=False)
class Draws:
    """The draws that the options share."""

    names: list[str]
    values: Array
    clusters: Clusters
    drifting: list[str]  # the parameters whose later course is drawn too, and is not among the values
    seed: int

    @classmethod
    def of(cls, problems: Mapping[str, Definition], count: int, seed: int) -> "Draws":
        """Draw every parameter that is uncertain in any of the problems, as a stress test with this seed would."""
        if count > MAX_SAMPLES:
            raise InputError(f"must be at most {MAX_SAMPLES:,}; got {count:,}", "samples", "compare")
        distributions = _shared_distributions(problems)
        totals = sum(len(one.graph.costs) + len(one.graph.outcomes) for one in problems.values())
        check_memory(count * totals, f"{count:,} samples of {totals:,} figures", "ask for fewer", "samples")
        tables = {one.group: len(one.values) for one in distributions.values() if isinstance(one, Samples)}
        sampled = [(group, size) for group, size in tables.items() if size > MOST_SCENARIOS]
        rows = {str(index): Samples(np.arange(float(size)), group) for index, (group, size) in enumerate(sampled)}
        values, taken = np.split(
            quasi_random(JointDistribution(distributions | rows), count, seed, 0), [len(distributions)], axis=1
        )
        drifting = list(dict.fromkeys(name for one in problems.values() for name in one.drifts))
        return cls(list(distributions), values, Clusters(count, list(taken.T.astype(int))), drifting, seed)

    def of_sampler(self, sampler: ParameterSampler) -> Array:
        """The samples of one option's problem."""
        return sampler.drifted(self.values[:, [self.names.index(name) for name in sampler.names]], self.seed, 0)


@dataclass(frozen=True, eq=False)
class Sampled:
    """One option's results in each draw."""

    totals: Totals
    broken: dict[str, Flags]
    places: Array  # the cost and the effect


@dataclass(frozen=True, eq=False)
class Paired:
    """Every option's results in the same draws."""

    draws: Draws
    options: list[Sampled]
    gap: float  # the most by which the simulator differed, in the draws that it checked

    @cached_property
    def places(self) -> Array:
        """The cost and the effect, by draw and option."""
        return np.stack([one.places for one in self.options], axis=1)


def run_paired(
    options: Sequence[tuple[LoadedProblem, Run]], draws: Draws, cost: str, effect: str, progress: Progress
) -> Paired:
    """Run each option in every draw, and check a few with the simulator.

    The choice depends on the difference between two options, which may be a small part of their totals. So that
    difference is checked, and the step is halved until it is accurate.
    """
    first, _ = options[0]
    with one_thread(), at_most(first.definition.solver.workers), first.blamed():
        runs = _Runs(options, draws, {COST: cost, EFFECT: effect})
        runs.run(progress, halvings=0)
        gap = 0.0
        if any(runner.is_compiled for runner in runs.runners):
            progress("checking with the simulator")
            rows = _rows_to_check(runs.places(runs.found))
            exact = runs.by_simulator(rows)
            gap = runs.gap(rows, exact)
            for halvings in range(1, MOST_HALVINGS + 1):
                if gap > TARGET_GAP:
                    runs.run(progress, halvings)
                    gap = runs.gap(rows, exact)
    return Paired(draws, runs.sampled(runs.found), gap)


class _Runs:
    """The options' runs. Options of one problem share a runner, which then works out each draw's parameters once."""

    def __init__(self, options: Sequence[tuple[LoadedProblem, Run]], draws: Draws, outcomes: dict[str, str]) -> None:
        self._stated = [run for _, run in options]
        self._graphs: dict[int, Graph] = {}
        self.runners: dict[SampleRunner, list[int]] = {}  # with the options that each one runs
        self.found: dict[int, SampleResults] = {}
        for own in _batches([problem for problem, _ in options]):
            problem, _ = options[own[0]]
            document = problem.definition.document
            with problem.blamed():
                definition = define(document | {"outcomes": document.get("outcomes", {}) | outcomes})
                sampler = ParameterSampler(definition, may_be_certain=True)
                policies = [self._stated[index].policy for index in own]
                self.runners[SampleRunner(sampler, draws.of_sampler(sampler), policies)] = own
            self._graphs |= dict.fromkeys(own, definition.graph)

    def run(self, progress: Progress, halvings: int) -> None:
        """Run every draw, with the compiled step halved so many times."""
        runners = [runner for runner in self.runners if runner.is_compiled or not halvings]
        with jobs_for(*runners) as jobs:
            for runner in runners:
                self.found.update(zip(self.runners[runner], runner.all(jobs, progress, halvings=halvings), strict=True))

    def by_simulator(self, rows: list[int]) -> dict[int, SampleResults]:
        return {
            index: exact
            for runner, own in self.runners.items()
            for index, exact in zip(own, runner.by_simulator(rows), strict=True)
        }

    def sampled(self, found: dict[int, SampleResults]) -> list[Sampled]:
        options = []
        for index, stated in enumerate(self._stated):
            totals = found[index].named(self._graphs[index])
            places = np.column_stack([totals["outcomes"].pop(name) for name in (COST, EFFECT)])
            options.append(Sampled(totals, found[index].broken(stated), places))
        return options

    def places(self, found: dict[int, SampleResults]) -> Array:
        """The cost and the effect, by option and draw."""
        return np.array([one.places for one in self.sampled(found)])

    def gap(self, rows: list[int], exact: dict[int, SampleResults]) -> float:
        """The greatest error in a constraint, or in a difference of two options as a share of its usual size."""
        places = self.places(self.found)
        errors = places[:, rows] - self.places(exact)
        least = LEAST_DIFFERENCE * np.abs(places).mean(axis=(0, 1)) + 1e-300
        gaps = [self.found[index].excess_gap(rows, exact[index], run) for index, run in enumerate(self._stated)]
        for one, other in combinations(range(len(places)), 2):
            sizes = np.abs(places[one] - places[other])
            sizes = np.maximum(sizes[rows], np.maximum(sizes.mean(axis=0), least))
            gaps.append(float((np.abs(errors[one] - errors[other]) / sizes).max()))
        return max(gaps)


def _batches(problems: list[LoadedProblem]) -> list[list[int]]:
    """The options' indices, in small batches that each share one problem."""
    identities = [identity_of(problem, {}) for problem in problems]
    alike: dict[int, list[int]] = {}
    for index, identity in enumerate(identities):
        alike.setdefault(identities.index(identity), []).append(index)
    return [own[first : first + MOST_AT_ONCE] for own in alike.values() for first in range(0, len(own), MOST_AT_ONCE)]


def _rows_to_check(places: Array) -> list[int]:
    """The draws in which the options differ most in cost; and the least, the median and the greatest in effect."""
    costs, effects = np.ptp(places, axis=0).T
    return sorted({int(costs.argmax()), *np.argsort(effects)[[0, len(effects) // 2, -1]].tolist()})


def _shared_distributions(problems: Mapping[str, Definition]) -> Distributions:
    """Every option's distributions together. Options that disagree about one could not share their draws."""
    distributions: Distributions = {}
    for problem in sorted(problems.values(), key=lambda one: -len(one.uncertainty)):
        distributions |= {name: one for name, one in problem.uncertainty.items() if name not in distributions}
    if not distributions:
        raise InputError(f"needs an [uncertainty] table to draw from, but {NOTHING_UNCERTAIN}", "samples", "compare")
    for (one, mine), (other, theirs) in combinations(problems.items(), 2):
        names = [name for name in distributions if name in mine.parameters and name in theirs.parameters]
        differing = [name for name in names if not _same(mine.uncertainty.get(name), theirs.uncertainty.get(name))]
        if list(mine.drifts.items()) != list(theirs.drifts.items()):
            differing += [*mine.drifts, *theirs.drifts]
        if differing:
            raise _cannot_share(f"{one} and {other}", f"uncertainty.{differing[0]} is not the same in both")
    for name, problem in problems.items():
        own = problem.uncertainty
        if (
            JointDistribution(own).dimension_of
            != JointDistribution({key: distributions[key] for key in own}).dimension_of
        ):
            raise _cannot_share(f"{name} and the others", "they take their samples from different tables")
    return distributions


def _same(one: Distribution | Samples | None, other: Distribution | Samples | None) -> bool:
    if isinstance(one, Samples) and isinstance(other, Samples):
        return np.array_equal(one.values, other.values)
    return one == other


def _cannot_share(options: str, cause: str) -> InputError:
    way_out = "Use --problem to simulate every policy under the same problem"
    return InputError(f"{options} cannot share their draws: {cause}. {way_out}", "samples", "compare")
