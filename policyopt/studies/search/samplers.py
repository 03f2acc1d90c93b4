"""Samplers that propose trials a batch at a time: CMA-ES, TPE, NSGA-II, Sobol' points and random search.

CMA-ES with restarts of rising size is Auger and Hansen's IPOP (2005), the tree-structured Parzen estimator is Bergstra
et al.'s (2011), and NSGA-II is Deb et al.'s (2002). What comes next depends only on the seed and the batches so far.

Optuna's own samplers read a whole study for each trial. So each is shown a small study of the trials that matter, and
a trial costs the same however many came before.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import cmaes
import numpy as np
import optuna
from scipy.stats import qmc

from policyopt.problem.arrays import Array, Flags, Indices


@dataclass(frozen=True, eq=False)
class Trials:
    """A table with a row for each trial. The values of one that failed are infinite."""

    points: Array
    values: Array  # of each objective
    excess: Array  # of each constraint, as a share of its size. A trial is feasible if none is above 0
    totals: Array  # the costs and outcomes

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: slice | Indices | Flags | list[int]) -> "Trials":
        return Trials(*(table[rows] for table in vars(self).values()))

    @classmethod
    def joined(cls, parts: list["Trials"]) -> "Trials":
        return cls(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))

    @property
    def violation(self) -> Array:
        return np.where(np.isfinite(self.values[:, 0]), self.excess.max(axis=1, initial=0), np.inf)

    def ranking(self) -> Indices:
        """The rows in order of merit: the feasible by their first objective, then the rest by their violation."""
        return np.lexsort((self.values[:, 0], self.violation))


class Sampler(ABC):
    """A source of points in the unit box, which is told how each batch fared."""

    size = 64
    """The size of the next batch."""

    def __init__(self, dimensions: int, seed: int) -> None:
        self.dimensions = dimensions
        self.seed = seed
        self.batches = 0

    @abstractmethod
    def ask(self) -> Array: ...

    def tell(self, batch: Trials) -> None:
        self.batches += 1

    def replay(self, batch: Trials) -> None:
        """Take in a batch that an earlier run asked for."""
        self.ask()
        self.tell(batch)

    def _fresh_seed(self) -> int:
        return int(np.random.default_rng([self.seed, self.batches]).integers(2**31))


class Random(Sampler):
    """Uniform random search."""

    def ask(self) -> Array:
        return np.random.default_rng(self._fresh_seed()).random((self.size, self.dimensions))


class Sobol(Sampler):
    """Quasi-random search, on a scrambled Sobol' sequence."""

    def __init__(self, dimensions: int, seed: int) -> None:
        super().__init__(dimensions, seed)
        self._sequence = qmc.Sobol(dimensions, rng=seed)

    def ask(self) -> Array:
        return np.asarray(self._sequence.random(self.size))


class CmaEs(Sampler):
    """The covariance matrix adaptation evolution strategy, with an adaptive penalty on broken constraints.

    The first batch is quasi-random. Whenever the search stalls, it restarts from the next best trial of that batch,
    with a population that grows.
    """

    FIRST_STEP = 0.2
    PATIENCE = 25  # generations, in which the merit must improve by `LEAST_GAIN`
    LEAST_GAIN = 2e-3

    def __init__(self, dimensions: int, seed: int) -> None:
        super().__init__(dimensions, seed)
        self.size = 2 ** min(max(math.ceil(math.log2(8 * dimensions)), 4), 8)
        self._asked = np.asarray(qmc.Sobol(dimensions, rng=seed).random(self.size))
        self._strategy: Any = None
        self._restarts = 0
        self._penalty = 1.0  # the weight of a violation in a trial's merit
        self._scale = 1.0  # of the objective, above which merit is logarithmic
        self._origins = self._asked
        self._bests: list[tuple[float, float]] = []  # each generation's best objective and violation

    def ask(self) -> Array:
        if self._strategy is not None:
            self._asked = np.array([self._strategy.ask()[: self.dimensions] for _ in range(self.size)])
        return np.asarray(np.clip(self._asked, 0, 1))

    def tell(self, batch: Trials) -> None:
        super().tell(batch)
        if self._strategy is None:
            self._scale = 1e-4 * float(np.median(np.abs(batch.values[np.isfinite(batch.values)]).tolist() or 1)) or 1.0
        # On logarithmic scales, the penalty weighs relative changes and does not depend on the units.
        pairs = np.minimum([np.arcsinh(batch.values[:, 0] / self._scale), np.log1p(batch.violation)], 1e6).T
        merits = pairs @ [1, self._penalty]
        if self._strategy is None:
            self._origins = batch.points[np.argsort(merits, kind="stable")]
            self._restart()
            return
        # A sample outside the box is tried on its edge, with a small penalty for the distance.
        asked = np.where(np.clip(self._asked, 0, 1) == batch.points, self._asked, batch.points)
        merits += 0.02 * ((asked - batch.points) ** 2).sum(axis=1)
        self._strategy.tell(list(zip(self._padded(asked), merits, strict=True)))
        objective, violation = pairs[np.argmin(merits)]
        self._bests.append((objective, violation))
        self._penalty = min(self._penalty * 1.2, 1e4) if violation > 0 else max(self._penalty / 1.1, 0.3)
        history = np.array(self._bests[-4 * self.PATIENCE :]) @ [1, self._penalty]
        gain = history[: -self.PATIENCE].min() - history.min() if len(history) > 1.5 * self.PATIENCE else np.inf
        if gain < self.LEAST_GAIN / (1 + self._restarts) or self._strategy.should_stop():
            self._restart()

    def _restart(self) -> None:
        least = 4 * math.ceil(max(4, 1 + 0.75 * math.log(self.dimensions)))
        self.size = least * 2 ** (self._restarts // 2 % 4)
        mean = self._padded(self._origins[self._restarts % len(self._origins)][None])[0]
        kind = cmaes.CMA if self.dimensions <= 150 else cmaes.SepCMA
        self._strategy = kind(mean, self.FIRST_STEP, seed=self._fresh_seed(), population_size=self.size)
        self._restarts += 1
        self._bests = []
        self._penalty = 1.0

    def _padded(self, points: Array) -> Array:
        """The points with a lone coordinate repeated, since the library needs two dimensions."""
        return np.repeat(points, 2, axis=1) if self.dimensions == 1 else points


class _OptunaSampler(Sampler):
    """A sampler of Optuna's, which is shown only the trials that are kept."""

    def __init__(self, dimensions: int, seed: int) -> None:
        super().__init__(dimensions, seed)
        self._kept: Trials | None = None
        self._space = unit_box(map(str, range(dimensions)))

    def _ask_study(self, study: optuna.Study) -> Array:
        return np.array([list(study.ask(self._space).params.values()) for _ in range(self.size)])

    def _with_kept(self, batch: Trials) -> Trials:
        """The kept trials and a new batch, without any that failed."""
        both = batch if self._kept is None else Trials.joined([self._kept, batch])
        return both[np.isfinite(both.values[:, 0])]


class Tpe(_OptunaSampler):
    """The tree-structured Parzen estimator, fitted to the best trials and the latest."""

    size = 16
    BEST, LATEST = 50, 100

    def ask(self) -> Array:
        sampler = optuna.samplers.TPESampler(seed=self._fresh_seed(), n_startup_trials=16)
        study = optuna.create_study(sampler=sampler)
        if self._kept is not None:
            study.add_trials(frozen_trials(self._kept, self._space))
        return self._ask_study(study)

    def tell(self, batch: Trials) -> None:
        super().tell(batch)
        both = self._with_kept(batch)
        self._kept = both[np.union1d(both.ranking()[: self.BEST], np.arange(len(both))[-self.LATEST :])]

    def replay(self, batch: Trials) -> None:
        self.tell(batch)


class Nsga2(_OptunaSampler):
    """The non-dominated sorting genetic algorithm, for several objectives."""

    size = 48

    def ask(self) -> Array:
        kept = self._kept
        if kept is None or len(kept) < self.size:
            return np.random.default_rng(self._fresh_seed()).random((self.size, self.dimensions))
        sampler = optuna.samplers.NSGAIISampler(population_size=self.size, seed=self._fresh_seed())
        study = optuna.create_study(sampler=sampler, directions=["minimize"] * kept.values.shape[1])
        for point in kept.points.tolist():  # all are asked for before any is told, which makes them one generation
            study.enqueue_trial(dict(zip(self._space, point, strict=True)))
        asked = [study.ask(self._space) for _ in kept.points]
        for trial, values, excess in zip(asked, kept.values, kept.excess, strict=True):
            for index, value in enumerate(excess):
                trial.set_constraint(str(index), value)
            study.tell(trial, values.tolist())
        self._kept = kept[[parent.number for parent in sampler.get_parent_population(study, 1)]]
        return self._ask_study(study)

    def tell(self, batch: Trials) -> None:
        super().tell(batch)
        self._kept = self._with_kept(batch)


SAMPLERS: dict[str, type[Sampler]] = {"cmaes": CmaEs, "tpe": Tpe, "nsga2": Nsga2, "qmc": Sobol, "random": Random}


def unit_box(names: Iterable[str]) -> dict[str, Any]:
    """Optuna's search space in which each of these parameters runs from 0 to 1."""
    return dict.fromkeys(names, optuna.distributions.FloatDistribution(0, 1))


def frozen_trials(
    trials: Trials,
    space: dict[str, Any],
    constraints: list[str] | None = None,
    notes: list[dict[str, float]] | None = None,
) -> list[optuna.trial.FrozenTrial]:
    """The trials as Optuna stores them, with each one's `notes` as its user attributes."""
    names = constraints or [str(index) for index in range(trials.excess.shape[1])]
    rows = zip(trials.points.tolist(), trials.values.tolist(), trials.excess.tolist(), strict=True)
    return [
        optuna.trial.create_trial(
            state=optuna.trial.TrialState.COMPLETE if finished else optuna.trial.TrialState.FAIL,
            params=dict(zip(space, point, strict=True)),
            distributions=space,
            values=values if finished else None,
            constraints=dict(zip(names, excess, strict=True)) if finished else None,
            user_attrs=notes[index] if notes and finished else None,
        )
        for index, (point, values, excess) in enumerate(rows)
        for finished in [math.isfinite(values[0])]
    ]
