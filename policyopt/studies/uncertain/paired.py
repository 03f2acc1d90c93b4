"""Run several options on the same draws of `[uncertainty]` (common random numbers)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from policyopt.errors import InputError
from policyopt.files.loaded import LoadedProblem
from policyopt.jobs import at_most, one_thread
from policyopt.memory import check_memory
from policyopt.problem.arrays import Array, Flags
from policyopt.problem.definition import Definition, define
from policyopt.problem.uncertainty import Distribution, JointDistribution, Samples
from policyopt.progress import Progress, Staged
from policyopt.simulation.run import Run
from policyopt.studies.uncertain.clusters import Clusters
from policyopt.studies.uncertain.runs import SampleResults, SampleRunner, Totals
from policyopt.studies.uncertain.sampling import MAX_SAMPLES, NOTHING_UNCERTAIN, ParameterSampler, quasi_random

COST, EFFECT = "_cost", "_effect"
"""The outcomes that each option's problem gains."""
MOST_SCENARIOS = 20
"""A table with no more rows is taken to be the whole distribution, and a longer one to be a sample of it."""
AIMED_GAP, MOST_HALVINGS = 1e-3, 3
LEAST_DIFFERENCE = 1e-5  # between two options, as a share of their totals, that the simulator can check
Laws = dict[str, Distribution | Samples]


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
        """Draws of all that is uncertain in any of the options' problems. They are those of a stress test."""
        if count > MAX_SAMPLES:
            raise InputError(f"must be at most {MAX_SAMPLES:,}; got {count:,}", "samples", "compare")
        laws = _shared_laws(problems)
        totals = sum(len(one.graph.costs) + len(one.graph.outcomes) for one in problems.values())
        check_memory(count * totals, f"{count:,} samples of {totals:,} figures", "ask for fewer", "samples")
        tables = {law.group: len(law.values) for law in laws.values() if isinstance(law, Samples)}
        sampled = [(group, size) for group, size in tables.items() if size > MOST_SCENARIOS]
        rows = {str(index): Samples(np.arange(float(size)), group) for index, (group, size) in enumerate(sampled)}
        values, taken = np.split(quasi_random(JointDistribution(laws | rows), count, seed, 0), [len(laws)], axis=1)
        drifting = list(dict.fromkeys(name for one in problems.values() for name in one.drifts))
        return cls(list(laws), values, Clusters(count, list(taken.T.astype(int))), drifting, seed)

    def of_sampler(self, sampler: ParameterSampler) -> Array:
        """The samples of one option's problem."""
        return sampler.drifted(self.values[:, [self.names.index(name) for name in sampler.names]], self.seed, 0)


@dataclass(frozen=True, eq=False)
class Sampled:
    """One option in each draw."""

    totals: Totals
    broken: dict[str, Flags]
    places: Array  # the cost and the effect


@dataclass(frozen=True, eq=False)
class Paired:
    """Every option in the same draws."""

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

    What decides is the difference between two options, which may be a small part of their totals. So that is what is
    checked, and the step is halved until it is right.
    """
    with one_thread(), at_most(options[0][0].definition.solver.workers), options[0][0].blamed():
        runners = []
        for problem, run in options:
            document = problem.definition.document
            outcomes = document.get("outcomes", {}) | {COST: cost, EFFECT: effect}
            with problem.blamed():
                sampler = ParameterSampler(define(document | {"outcomes": outcomes}), may_be_certain=True)
                runners.append(SampleRunner(sampler, draws.of_sampler(sampler), run))
        found = _run_all(runners, {}, 0, progress)
        if not any(runner.is_compiled for runner in runners):
            return Paired(draws, list(map(_sampled, runners, found)), 0.0)
        progress("checking with the simulator")
        rows = _rows_to_check(_places(runners, found))
        exact = [runner.by_simulator(rows) for runner in runners]
        simulated = {index: own for index, own in enumerate(found) if not runners[index].is_compiled}
        for halvings in range(1, MOST_HALVINGS + 1):
            if _gap(runners, found, exact, rows) > AIMED_GAP:
                found = _run_all(runners, simulated, halvings, progress)
    return Paired(draws, list(map(_sampled, runners, found)), _gap(runners, found, exact, rows))


def _run_all(
    runners: list[SampleRunner], done: dict[int, SampleResults], halvings: int, progress: Progress
) -> list[SampleResults]:
    return [
        done.get(index) or runner.all(Staged(progress, f"option {index + 1} of {len(runners)}"), halvings=halvings)
        for index, runner in enumerate(runners)
    ]


def _sampled(runner: SampleRunner, found: SampleResults) -> Sampled:
    totals = runner.totals_of(found)
    places = np.column_stack([totals["outcomes"].pop(name) for name in (COST, EFFECT)])
    return Sampled(totals, runner.broken_in(found), places)


def _places(runners: list[SampleRunner], found: list[SampleResults]) -> Array:
    """The cost and the effect, by option and draw."""
    return np.array([_sampled(*pair).places for pair in zip(runners, found, strict=True)])


def _rows_to_check(places: Array) -> list[int]:
    """The draws in which the options lie nearest together, and furthest apart, and a middling one."""
    orders = np.argsort(np.ptp(places, axis=0), axis=0)
    return sorted({*orders[0].tolist(), *orders[-1].tolist(), int(orders[len(orders) // 2, 1])})


def _gap(runners: list[SampleRunner], found: list[SampleResults], exact: list[SampleResults], rows: list[int]) -> float:
    """The greatest error in a constraint, or in a difference of two options as a share of its usual size."""
    places = _places(runners, found)
    errors = places[:, rows] - _places(runners, exact)
    least = LEAST_DIFFERENCE * np.abs(places).mean(axis=(0, 1)) + 1e-300
    gaps = [
        one.excess_gap(own.excess[rows], right.excess) for one, own, right in zip(runners, found, exact, strict=True)
    ]
    for one, other in combinations(range(len(runners)), 2):
        sizes = np.abs(places[one] - places[other])
        sizes = np.maximum(sizes[rows], np.maximum(sizes.mean(axis=0), least))
        gaps.append(float((np.abs(errors[one] - errors[other]) / sizes).max()))
    return max(gaps)


def _shared_laws(problems: Mapping[str, Definition]) -> Laws:
    """Every option's distributions together. Options that disagree about one could not share their draws."""
    laws: Laws = {}
    for problem in sorted(problems.values(), key=lambda one: -len(one.uncertainty)):
        laws |= {name: law for name, law in problem.uncertainty.items() if name not in laws}
    if not laws:
        raise InputError(f"needs an [uncertainty] table to draw from, but {NOTHING_UNCERTAIN}", "samples", "compare")
    for (one, mine), (other, theirs) in combinations(problems.items(), 2):
        names = [name for name in laws if name in mine.parameters and name in theirs.parameters]
        differing = [name for name in names if not _same(mine.uncertainty.get(name), theirs.uncertainty.get(name))]
        if list(mine.drifts.items()) != list(theirs.drifts.items()):
            differing += [*mine.drifts, *theirs.drifts]
        if differing:
            raise _unshared(f"{one} and {other}", f"uncertainty.{differing[0]} is not the same in both")
    for name, problem in problems.items():
        own = problem.uncertainty
        if JointDistribution(own).dimension_of != JointDistribution({key: laws[key] for key in own}).dimension_of:
            raise _unshared(f"{name} and the others", "they take their samples from different tables")
    return laws


def _same(one: Distribution | Samples | None, other: Distribution | Samples | None) -> bool:
    if isinstance(one, Samples) and isinstance(other, Samples):
        return np.array_equal(one.values, other.values)
    return one == other


def _unshared(options: str, cause: str) -> InputError:
    way_out = "--problem puts every policy under one problem"
    return InputError(f"{options} cannot share their draws: {cause}. {way_out}", "samples", "compare")
