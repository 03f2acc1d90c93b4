"""Events: flows at one instant, at which the state jumps. An event sees the controls that hold from then on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from policyopt.errors import InputError
from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.dynamics.compartments import Flow, States, Transition
from policyopt.problem.expressions.scope import Scope
from policyopt.problem.section import shown
from policyopt.problem.symbolic import column, dependence, sparse_constant

MAX_TIMES = 10_000
START = "model.compartments"


@dataclass(frozen=True, eq=False)
class Event:
    """Moves that happen at once, at each of some times. The `total` of each is how many it moves."""

    times: Array
    moves: list[Transition]
    key: str
    is_share: bool = False

    @property
    def amounts(self) -> Symbolic:
        return column([move.total for move in self.moves])


def read_events(scope: Scope) -> list[Event]:
    """A problem's events in order. If decisions set start values, the first event applies that change at time 0."""
    events = [_event(scope, flow) for flow in scope.flows if flow.at is not None]
    decided = scope.decided_start()
    decisions = column([scope.controls[name].sx for name in scope.decisions])
    moved = np.flatnonzero(dependence(decided, decisions).sum(axis=1))
    if len(moved):
        changes = decided - scope.start()
        states = np.setdiff1d(moved, scope.states.population).tolist()
        events.insert(0, Event(np.zeros(1), [Transition(None, one, changes[one], START) for one in states], START))
    delayed = set(scope.states.lags.states.tolist()) | {delay.source for delay in scope.states.lags.delays}
    for event in events:
        if any(move.target in delayed for move in event.moves):
            what = "a decision cannot set the start of" if event.key == START else "an event cannot put people into"
            raise InputError(
                f"{what} a compartment that is left by a delay; replace the delay with a rate and stages", event.key
            )
    return [event for event in events if event.moves and len(event.times)]


def _event(scope: Scope, flow: Flow) -> Event:
    key = f"{flow.key}.at"
    stated = flow.at if isinstance(flow.at, list) else [flow.at]
    if not 0 < len(stated) <= MAX_TIMES:
        raise InputError(f"must be a time, or a list of 1 to {MAX_TIMES:,}; got {shown(flow.at)}", key)
    times = np.sort([scope.numbers(time, key, ())[0] for time in stated])
    times = times[times <= scope.horizon] if flow.is_optional else times
    horizon = scope.span.low
    for time in times:
        if not 0 <= time < horizon:
            end = "the shortest horizon" if scope.span.chosen else "the horizon"
            raise InputError(f"an event must lie in the run, from 0 to before {end}, {horizon:g}; got {time:g}", key)
        scope.scheme.check_time(time, key)
    if len(twice := times[1:][np.diff(times) == 0]):
        raise InputError(f"the time {twice[0]:g} is there twice", key)
    moves = scope.states.transitions(flow, scope.amount(flow))
    return Event(times, moves, flow.amount_key, flow.kind == "share")


def jump(states: States, events: Sequence[Event], happening: Sequence[Symbolic]) -> tuple[Symbolic, Symbolic]:
    """The change in the state, and the infections by cell, where each event is `happening` (1) or not (0).

    Events at the same time happen in the order in which they are stated.
    """
    change = ca.SX.zeros(states.size)
    infections = ca.SX.zeros(states.width)
    for event, flag in zip(events, happening, strict=True):
        signals = states.signals + ca.mtimes(sparse_constant(states.readout), change)
        amounts = flag * ca.substitute(event.amounts, states.signals, signals)
        change = change + ca.mtimes(sparse_constant(states.stoichiometry(event.moves)), amounts)
        moves = zip(event.moves, ca.vertsplit(amounts), strict=True)
        infections = infections + states.infections([replace(move, total=total) for move, total in moves])
    return change, infections


def happening_at(events: Sequence[Event], times: Array, tolerance: float) -> Array:
    """A row for each time, with a one for each event that happens within `tolerance` of it."""
    flags = np.zeros((len(times), len(events)))
    for place, event in enumerate(events):
        after = np.minimum(np.searchsorted(event.times, times - tolerance), len(event.times) - 1)
        flags[:, place] = np.abs(event.times[after] - times) <= tolerance
    return flags


def shares_taken(states: States, event: Event) -> Symbolic:
    """The share of each of its sources that an event takes, given the rest of the state."""
    sources = [int(move.source or 0) for move in event.moves]
    own = ca.vertsplit(states.without_lags(event.amounts))
    totals: dict[int, Symbolic] = {}
    for source, amount in zip(sources, own, strict=True):
        totals[source] = totals.get(source, 0) + amount / states.signals[source]
    return column(list(totals.values()))
