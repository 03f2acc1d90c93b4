"""Add up each run as it goes: its integrals, peaks, ledger and constraints."""

import casadi as ca
import numpy as np

from policyopt.problem.arrays import Array, Indices, Symbolic
from policyopt.problem.controls.policy import Policy, variation_of
from policyopt.problem.expressions.values import WHOLE_RUN, Kind, Quantity
from policyopt.problem.symbolic import column, evaluate_rows
from policyopt.simulation.stochastic.chain import Chain
from policyopt.simulation.watch import day_ends


class Tally:
    """The running totals and peaks of every run. The caller passes `integrands` to `add`, and `highs` to `note`."""

    def __init__(self, chain: Chain, runs: int, policy: Policy) -> None:
        graph = self._graph = chain.graph
        self._moving = [item for item in graph.reductions if item.body.kind != Kind.DAILY]
        self._daily = [item for item in graph.reductions if item.body.kind == Kind.DAILY]
        self._summed, self._peaks, self._finals = (
            [item for item in self._moving if item.how == how] for how in ("integral", "peak", "final")
        )
        paths = {
            item: policy.path(policy.columns[graph.channel_of(item.body.sx)])
            for item in self._moving
            if item.how == "variation"
        }
        self._variations = {
            item: np.full(runs, variation_of(path, chain.problem.horizon)) for item, path in paths.items()
        }
        self._on_paths, self._by_day = ([r for r in graph.constraints if r.kind == k] for k in (Kind.PATH, Kind.DAILY))
        self.integrands = [item.body.sx for item in (*graph.today, *self._summed)]
        self.highs = [_within_window(item.body, graph.time) for item in self._peaks]
        self.highs += [ca.mmax(rule.excess) for rule in self._on_paths]
        self.window_ends = [item.body.window[1] for item in self._peaks]
        initial = graph.initial
        before = dict(zip(graph.reductions, initial.reductions, strict=True))
        margins = initial.past.margins if initial.past else {}
        broken = {rule: -margins[rule.name].margin if rule.name in margins else -np.inf for rule in graph.constraints}
        self._sums = np.tile([*initial.today, *(before[item] for item in self._summed)], (runs, 1)).astype(float)
        self._highest = np.tile(
            [*(before[one] for one in self._peaks), *(broken[one] for one in self._on_paths)], (runs, 1)
        ).astype(float)
        self._at_end = chain.at_moment([item.body.sx for item in self._finals])

        bodies = [*(item.body.sx for item in self._daily), *(ca.mmax(rule.excess) for rule in self._by_day)]
        daily = [value for value in graph.observables.values() if value.kind == Kind.DAILY]
        observables = [value.sx for value in daily]
        self._shows_short_day = np.repeat([*map(graph.shows_short_day, daily)], [sx.numel() for sx in observables])
        self._ledger = chain.at_days_end([m.body.sx for m in graph.past], bodies, observables, chain.watched(True))
        self._histories = [np.tile(days, (runs, 1)) for days in graph.initial.history]
        so_far = [*(before[one] for one in self._daily), *(broken[one] for one in self._by_day)]
        self._days = {how: np.tile(so_far, (runs, 1)).astype(float) for how in ("integral", "final", "peak")}
        days = day_ends(initial.time, chain.problem.horizon)
        whole = Quantity(column([]), Kind.DAILY).counts_in(days)
        counted = [*(item.body.counts_in(days) for item in self._daily), *(whole for _ in self._by_day)]
        self._days_to_come = zip(whole, np.reshape(counted, (-1, len(days))).T, strict=True)
        self.observables = np.zeros((runs, column(observables).numel()))
        """Those that are counted by the day, for the day that last ended."""

    def add(self, runs: Indices, integrands: Array, lengths: Array) -> None:
        self._sums[runs] += integrands * lengths[:, None]

    def note(self, runs: Indices, highs: Array) -> None:
        self._highest[runs] = np.maximum(self._highest[runs], highs)

    def end_day(self, counts: Array, known: Array) -> Array:
        """Close the day in the ledger, and return the daily values that the rules watch."""
        today = self._sums[:, : len(self._graph.today)]
        past = np.reshape([days.sum(axis=1) for days in self._histories], (-1, len(counts))).T
        latest, bodies, observables, watched = self._ledger(counts, known, today, past)
        self._histories = [np.column_stack([days, latest[:, k]])[:, 1:] for k, days in enumerate(self._histories)]
        self._days["integral"] += bodies
        is_whole, counted = next(self._days_to_come)
        self._days["peak"] = np.maximum(self._days["peak"], np.where(counted, bodies, -np.inf))
        self.observables = observables if is_whole else np.where(self._shows_short_day, observables, self.observables)
        if is_whole:
            self._days["final"] = bodies
        today[:] = 0
        return watched

    def totals(self, counts: Array, known: Array) -> dict[str, dict[str, Array]]:
        """Each run's `objective`, `costs`, `outcomes`, and the `margins` of its constraints."""
        graph = self._graph
        found = dict(zip(self._summed, self._sums.T[len(graph.today) :], strict=True)) | self._variations
        found |= dict(zip(self._peaks, self._highest.T, strict=False))
        found |= dict(zip(self._finals, self._at_end(counts, known)[0].T, strict=True))
        found |= {item: self._days[item.how][:, index] for index, item in enumerate(self._daily)}
        reductions = np.reshape([found[item] for item in graph.reductions], (-1, len(counts))).T

        def total(expression: Symbolic) -> Array:
            return np.asarray(
                evaluate_rows(graph.of_totals([expression]), reductions, np.zeros(len(counts))).max(axis=1)
            )

        excess = dict(zip(self._on_paths, self._highest.T[len(self._peaks) :], strict=True))
        excess |= dict(zip(self._by_day, self._days["peak"].T[len(self._daily) :], strict=True))
        return {
            "objective": {"objective": total(graph.objective)},
            "costs": {name: total(cost) for name, cost in graph.costs.items()},
            "outcomes": {name: total(outcome) for name, outcome in graph.outcomes.items()},
            "margins": {
                rule.name: -(excess[rule] if rule in excess else total(rule.excess)) for rule in graph.constraints
            },
        }


def _within_window(body: Quantity, time: Symbolic) -> Symbolic:
    """The body of a peak, which outside its window is lower than anything."""
    if body.window == WHOLE_RUN:
        return body.sx
    begin, end = body.window
    return ca.if_else(ca.logic_and(time > begin, time <= end), body.sx, -np.inf)
