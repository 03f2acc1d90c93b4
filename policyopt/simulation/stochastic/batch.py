"""A batch of stochastic runs: Gillespie's (1977) direct method for few events, and tau-leaping (2001) for many."""

from dataclasses import dataclass
from itertools import pairwise

import casadi as ca
import numpy as np

from policyopt.errors import SimulationError
from policyopt.interrupts import stop_if_interrupted
from policyopt.problem.arrays import Array, Flags, Indices
from policyopt.problem.controls.policy import Policy, Side
from policyopt.problem.definition import Definition
from policyopt.problem.expressions.values import Kind
from policyopt.problem.symbolic import column
from policyopt.simulation.bands import row_times
from policyopt.simulation.run import trajectory_columns
from policyopt.simulation.stochastic.chain import TRACE, Chain
from policyopt.simulation.stochastic.events import ChanceEvent
from policyopt.simulation.stochastic.exits import Exits
from policyopt.simulation.stochastic.queues import Queues
from policyopt.simulation.stochastic.switches import Switches
from policyopt.simulation.stochastic.tally import Tally

MAX_PEOPLE_FOR_EXACT = 2_000
LEAP_SHARE = 0.2
"""A leap lasts this share of the shortest mean stay, or of the time in which the infected would be replaced."""
MIN_LEAP_EVENTS = 8  # where a leap would cover fewer, single events are drawn
FEW_INFECTED = 30  # among so few, chance decides whether there is an epidemic, so leaps are shorter
SHORTENING = 4  # by this factor
MAX_LEAPS_IN_A_CELL = 200
CELLS_IF_VARYING = 1_000  # a single event sees the controls and the time as they are in the middle of its cell
INFECTED = "infected"


@dataclass(frozen=True, eq=False)
class Sample:
    """What a batch found. Each array but the `sums` has an entry, or a last axis, for each run."""

    totals: dict[str, dict[str, Array]]
    infections: Array
    died_out: Flags
    sums: dict[str, Array]  # the trajectory's columns, added up over the runs
    curves: Array  # the `curve_names`, at the rows that are kept


def curve_names(problem: Definition) -> list[str]:
    """The names of the curves that get quantile bands."""
    names = [*problem.graph.states.index, *problem.graph.observables]
    return names if INFECTED in names else [*names, INFECTED]


def run_batch(problem: Definition, policy: Policy, runs: int, seed: tuple[int, int], kept: Flags) -> Sample:
    """Simulate a batch of stochastic runs, and keep their curves at the rows that are `kept`."""
    return _Batch(Chain(problem, policy), policy, runs, np.random.default_rng(seed)).run(kept)


class _Batch:
    """Runs that advance together, through one cell of time after another."""

    def __init__(self, chain: Chain, policy: Policy, runs: int, random: np.random.Generator) -> None:
        self.chain = chain
        self.random = random
        graph = chain.graph
        self.drive = graph.driven(policy, chain.problem.horizon)
        self.everyone = np.arange(runs)
        self.counts = np.tile(chain.start, (runs, 1))
        self.infections = np.zeros(runs)
        self.exits = Exits(chain.sources)
        self.queues = Queues(chain, runs)
        self.tally = Tally(chain, runs, policy)
        self.events = [ChanceEvent(chain, event) for event in chain.events]
        self.switches = Switches(policy, list(graph.watches), runs, graph.initial)
        self.evaluate = chain.at_moment([chain.flows], self.tally.integrands, self.tally.highs, chain.watched(False))
        self.transitions = len(chain.sources)
        self.effect = chain.effect
        self.gains = chain.effect.maximum(0)[self.exits.states, :]
        self.moving = {name: graph.states.total(name) for name in graph.states.index}
        self.moving |= {name: value.sx for name, value in graph.observables.items() if value.kind != Kind.DAILY}
        self.daily = {name: value.sx for name, value in graph.observables.items() if value.kind == Kind.DAILY}
        self.observe = chain.at_moment(list(self.moving.values()))

    def run(self, kept: Flags) -> Sample:
        problem, graph = self.chain.problem, self.chain.graph
        rows = row_times(problem)
        sums: list[Array] = []
        curves: list[Array] = []
        widths = {name: sx.numel() for name, sx in (self.moving | self.daily).items()}
        starts = np.cumsum([0, *widths.values()])[:-1]
        order = [*widths, INFECTED]
        for begin, end in pairwise([problem.begin, *self._cell_ends(rows)]):
            stop_if_interrupted()
            if end > begin:
                self._advance(begin, end)
            now = np.full(len(self.everyone), end)
            is_row = end == rows[len(sums)]
            events = [event for event in self.events if end in event.times]
            if end > problem.begin:  # the state before an event at the very start is no part of the run
                if graph.has_ledger and is_row:
                    known = self._known(self.everyone, now, "left")
                    self.switches.update(self.everyone, now, self.tally.end_day(self.counts, known))
                if events or end == rows[-1] or end in self.tally.window_ends:
                    known = self._known(self.everyone, now, "left")
                    self.tally.note(self.everyone, self.evaluate(self.counts, known)[2])
                if end == rows[-1]:
                    figures = self.tally.totals(self.counts, known)
            if is_row or events:
                self._release(self.everyone, now)
                known = self._known(self.everyone, now)
            for event in events:
                self.infections += event.happen(self.counts, known, self.random)
            if is_row:
                values = np.hstack([self.observe(self.counts, known)[0], self.tally.observables])
                values[np.abs(values) < 1e10 * TRACE] = 0
                if kept[len(sums)]:
                    infected = self.counts[:, self.chain.carriers] @ (1 / self.chain.scale[self.chain.carriers])
                    totals = np.column_stack([np.add.reduceat(values, starts, axis=1), infected])
                    curves.append(totals.T[[order.index(name) for name in curve_names(problem)]])
                sums.append(values.sum(axis=0))
        found = dict(zip(widths, np.split(np.array(sums), starts[1:], axis=1), strict=True))
        return Sample(
            totals=figures,
            infections=self.infections,
            died_out=self.counts[:, self.chain.carriers].sum(axis=1) == 0,
            sums=trajectory_columns(problem, found),
            curves=np.stack(curves, axis=1),
        )

    def _cell_ends(self, rows: Array) -> Array:
        """The start, and the ends of the cells within which the policy is a straight line."""
        graph = self.chain.graph
        drive = self.drive
        horizon = rows[-1]
        sloping = (np.diff(drive.values, axis=0)[np.diff(drive.times) > 0] != 0).any()
        timed = ca.depends_on(
            column([self.chain.flows, *self.tally.integrands, *self.chain.watched(False)]), graph.time
        )
        pieces = -(-CELLS_IF_VARYING // len(rows)) if sloping or timed else 1
        finer = (rows[:-1, None] + np.diff(rows)[:, None] * np.arange(pieces) / pieces).ravel()
        pulses = self.chain.problem.features.marks(4 * (horizon - rows[0]) / len(finer))
        ends = np.union1d(finer, [*drive.times, *graph.delayed_jumps(), *graph.event_times, *pulses, horizon])
        return np.asarray(ends[(ends >= rows[0]) & (ends <= horizon)])

    def _known(self, runs: Indices, times: Array, side: Side = "right") -> Array:
        """The controls, the tables and the time, with a row for each of these runs."""
        known = np.column_stack([self.drive.at(times, side), times])
        self.switches.apply(runs, known)
        return known

    def _advance(self, begin: float, end: float) -> None:
        """Take every run through one cell, by leaps and by single events."""
        runs = self.everyone
        now = np.full(len(self.everyone), begin)
        middle = self._known(runs, np.full(len(runs), (begin + end) / 2))
        tolerance = 1e-12 * end
        while len(runs):
            stop_if_interrupted()
            self._release(runs, now)
            counts, known = self.counts[runs], middle[runs]
            self.switches.apply(runs, known)
            rates, integrands, highs, watched = self._rates(counts, known)
            if self.switches and self.switches.update(runs, now, watched):
                self.switches.apply(runs, known)
                rates, integrands, highs, _ = self._rates(counts, known)
            self.tally.note(runs, highs)
            rates[:, self.chain.sources >= 0] *= counts[:, self.chain.sources[self.chain.sources >= 0]] > 0
            room = np.minimum(end, self.switches.next_end(runs)) - now
            lengths = self._leap_lengths(runs, counts, rates, room, (end - begin) / MAX_LEAPS_IN_A_CELL)
            leaps, singles = np.flatnonzero(lengths), np.flatnonzero(lengths == 0)
            if len(leaps):
                self._leap(runs[leaps], now[leaps], lengths[leaps], rates[leaps])
            if len(singles):
                lengths[singles] = self._event(runs[singles], now[singles], room[singles], rates[singles])
                self.tally.add(runs[singles], integrands[singles], lengths[singles])
            now = now + lengths
            runs, now = runs[now < end - tolerance], now[now < end - tolerance]

    def _rates(self, counts: Array, known: Array) -> list[Array]:
        rates, *rest = self.evaluate(counts, known)
        if not (rates.min(initial=0) >= -1e-9 and np.isfinite(rates.sum())):
            run, move = np.argwhere(~(np.isfinite(rates) & (rates >= -1e-9)))[0]
            raise SimulationError(
                f"must be a finite number, 0 or more, in a stochastic run; got {rates[run, move]:g} at time "
                f"{known[run, -1]:.4g}",
                self.chain.graph.transitions[move].key,
            )
        return [np.maximum(rates, 0), *rest]

    def _leap_lengths(self, runs: Indices, counts: Array, rates: Array, room: Array, least: float) -> Array:
        """The length of each run's next leap, or 0 where it is to take a single event."""
        chain = self.chain
        if chain.people <= MAX_PEOPLE_FOR_EXACT:
            return np.zeros(len(runs))
        infected = counts[:, chain.carriers].sum(axis=1)
        fastest = (self.exits.totals(rates) / np.maximum(counts[:, self.exits.states], 1)).max(axis=1, initial=1e-300)
        fastest = np.maximum(fastest, rates @ chain.into_carriers[: self.transitions] / np.maximum(infected, 1))
        longest = np.minimum(
            np.maximum(LEAP_SHARE / fastest, least), min(chain.graph.states.lags.shortest / 2, room.max())
        )
        many = rates.sum(axis=1) * np.minimum(longest, room) > MIN_LEAP_EVENTS
        longest /= np.where((infected > 0) & (infected < FEW_INFECTED), SHORTENING, 1)
        longest = np.clip(self.switches.time_to_cross(runs), longest / 10, longest)
        return np.where(many, room / np.maximum(np.ceil(room / longest - 1e-9), 1), 0.0)

    def _event(self, runs: Indices, now: Array, room: Array, rates: Array) -> Array:
        """Gillespie's direct method. Returns how long each run waited, for an event or until it had to stop."""
        room = np.minimum(room, self.queues.next_due(runs) - now)
        edges = np.cumsum(np.hstack([np.zeros((len(runs), 1)), rates]), axis=1)
        waits = self.random.exponential(size=len(runs)) / np.maximum(edges[:, -1], 1e-300)
        mark = self.random.random((len(runs), 1)) * edges[:, -1:]
        moved = np.zeros((len(runs), self.effect.shape[1]))
        moved[:, : self.transitions] = (edges[:, :-1] <= mark) & (mark < edges[:, 1:]) & (waits < room)[:, None]
        self._move(runs, now + waits, moved)
        return np.asarray(np.minimum(waits, room))

    def _leap(self, runs: Indices, now: Array, lengths: Array, rates: Array) -> None:
        """One tau-leap at the midpoint's rates. Arrivals may move on up to twice, which makes it second order."""
        counts = self.counts[runs]
        exits = self.exits
        span = lengths[:, None]
        moved = np.hstack([np.zeros_like(rates), self.queues.leave(runs, (now + lengths) * (1 - 1e-12))])
        leaving = np.hstack([rates * span, moved[:, self.transitions :]])
        halfway = np.maximum(counts + (self.effect @ leaving.T).T / 2, counts / 2)
        rates, integrands, _, _ = self._rates(halfway, self._known(runs, now + lengths / 2))
        stays = np.clip(exits.totals(rates) * span / (halfway[:, exits.states] + TRACE), 1e-300, 700)
        stays *= exits.totals(rates) > 0
        chance = -np.expm1(-stays)
        odds = exits.odds(rates)
        moved[:, exits.arrivals] = self.random.poisson(rates[:, exits.arrivals] * span)
        moved[:, : self.transitions] += exits.draw(counts[:, exits.states], chance, odds, self.random)
        latest = moved
        # The chance of leaving for someone who came at a time spread evenly over the leap, and then for one move more.
        for onward in (np.clip(1 - chance / np.maximum(stays, 1e-300), 0, chance), -np.expm1(-stays / 3)):
            again = exits.draw((self.gains @ latest.T).T, onward, odds, self.random)
            latest = np.pad(again, ((0, 0), (0, len(self.chain.delays))))
            moved = moved + latest
        self._move(runs, now + lengths / 2, moved)
        self.tally.add(runs, integrands, lengths)

    def _release(self, runs: Indices, now: Array) -> None:
        """Move on everyone whose delay has ended."""
        if self.chain.delays and (leaving := self.queues.leave(runs, now * (1 + 1e-12))).any():
            self._move(runs, now, np.pad(leaving, ((0, 0), (self.transitions, 0))))

    def _move(self, runs: Indices, times: Array, moved: Array) -> None:
        self.counts[runs] += (self.effect @ moved.T).T
        self.infections[runs] += moved @ self.chain.infects
        if self.chain.delays:
            self.queues.enter(runs, times, moved @ self.chain.enters_delay)
