"""The tables of how often the best known cost is reached, and of what each heuristic is worth."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, product
from statistics import geometric_mean, median

from harness.jobs import Store
from harness.tables import header, row
from multistart.trials import TRIALS, Search, Trial, search

NEAR = 3e-3  # the share by which a run may be above the best known cost, and count as reaching it


@dataclass(frozen=True)
class Searches:
    """The runs of one trial with every heuristic, by seed."""

    trial: Trial
    runs: list[Search]

    @property
    def best(self) -> float:
        return min(self.trial.best_known or math.inf, *(run.cost for run in self.runs))

    @property
    def goal(self) -> float:
        return self.best + NEAR * abs(self.best)


@dataclass(frozen=True)
class Repeat:
    """A run with every heuristic, and the same run without one."""

    searches: Searches
    whole: Search
    without: Search

    @property
    def outcome(self) -> str:
        """Which runs reach the best cost: `both`, `neither`, only the whole one (`lost`) or only the other (`won`)."""
        goal = self.searches.goal
        if self.whole.cost <= goal:
            return "both" if self.without.cost <= goal else "lost"
        return "won" if self.without.cost <= goal else "neither"

    @property
    def time_ratio(self) -> float:
        return self.without.seconds_to(self.searches.goal) / self.whole.seconds_to(self.searches.goal)


def whole_searches(store: Store, names: list[str], seeds: int) -> Iterator[Searches]:
    results = store.in_parallel(search, product(names, range(seeds)))
    for name in names:
        yield Searches(TRIALS[name], [Search(**one) for one in islice(results, seeds)])


def print_reliability(store: Store, names: list[str], seeds: int) -> None:
    columns = ("Runs that reach the best", "The worst run, above it", "Seconds to reach it", "Seconds in all")
    header("Problem", "Held out", *columns)
    for own in whole_searches(store, names, seeds):
        times = [run.seconds_to(own.goal) for run in own.runs]
        row(
            own.trial.name,
            "yes" if own.trial.is_held_out else "",
            f"{sum(map(math.isfinite, times))} of {seeds}",
            f"{max(run.cost for run in own.runs) / own.best - 1:.1%}",
            f"{median(times):.1f}" if math.isfinite(median(times)) else "",
            f"{median(run.seconds for run in own.runs):.1f}",
        )


def print_ablation(store: Store, names: list[str], seeds: int, heuristics: list[str]) -> None:
    """A run is repeated only if the heuristic acted before the best cost was reached. Otherwise it would not differ."""
    searches = list(whole_searches(store, names, seeds))
    repeated = {heuristic: [] for heuristic in heuristics}
    for heuristic, own, seed in product(heuristics, searches, range(seeds)):
        whole = own.runs[seed]
        if whole.acted.get(heuristic, math.inf) < whole.seconds_to(own.goal):
            repeated[heuristic].append((own, seed))
    jobs = [(own.trial.name, seed, name, own.goal) for name, pairs in repeated.items() for own, seed in pairs]
    results = store.in_parallel(search, jobs)
    header("Without", "Runs repeated", "Lost", "Won", "Held out: lost, won", "Time, as a multiple", "Where it matters")
    for heuristic, pairs in repeated.items():
        repeats = [Repeat(own, own.runs[seed], Search(**next(results))) for own, seed in pairs]
        tuned = Counter(one.outcome for one in repeats if not one.searches.trial.is_held_out)
        held_out = Counter(one.outcome for one in repeats if one.searches.trial.is_held_out)
        ratios = [one.time_ratio for one in repeats if one.outcome == "both"]
        row(
            heuristic,
            len(repeats),
            tuned["lost"],
            tuned["won"],
            f"{held_out['lost']}, {held_out['won']}",
            f"{geometric_mean(ratios):.2f}" if ratios else "",
            _where_it_matters(repeats),
        )


def _where_it_matters(repeats: list[Repeat]) -> str:
    """The trial with the largest loss, and the one that is slowed most if that is by a quarter or more."""
    notes = []
    if losses := [
        (one.without.cost / one.searches.best - 1, one.searches.trial.name) for one in repeats if one.outcome == "lost"
    ]:
        loss, name = max(losses)
        notes.append(f"{name}, by up to {loss:.1%}" if math.isfinite(loss) else f"{name}, which is not verified")
    ratios = {}
    for one in repeats:
        if one.outcome == "both":
            ratios.setdefault(one.searches.trial.name, []).append(one.time_ratio)
    ratio, name = max(((geometric_mean(own), name) for name, own in ratios.items()), default=(1, ""))
    if ratio >= 1.25:
        notes.append(f"{name}, which takes {ratio:.1f} times as long")
    return "; ".join(notes)
