"""Guess which compartments are infected, by evaluating the flows with some compartments nearly empty.

The infected are a siphon of the network: while all of them are empty, nobody enters any. The guess is only suggested.
"""

from collections.abc import Collection, Iterable
from itertools import compress

import numpy as np

from policyopt.problem.arrays import Array
from policyopt.problem.definition import Definition

EMPTY_SHARE = 1e-30  # of its usual size, for a compartment that is nearly empty
STOPPED_SHARE = 1e-6  # the share of its usual size, below which a flow has stopped


def likely_infected(problem: Definition) -> list[str]:
    """The compartments between a new infection and infecting others, and the infected of any dead-end host."""
    flows = _Flows(problem)
    everything = set(problem.graph.states.names)
    exposed = {name for name in everything if any(source == name for source, _ in flows.stopped(everything - {name}))}
    siphon = everything - exposed
    while entered := {target for _, target in flows.running(siphon)} & siphon:
        siphon -= entered
    infections = {pair for pair in flows.running(()) if pair[0] in exposed and pair[1] in siphon}
    infectious = {name for name in siphon if infections & flows.running(siphon - {name})}
    inside = [pair for pair in flows.running(()) if siphon.issuperset(pair)]
    driven = [(name, target) for name in siphon for source, target in flows.running(siphon - {name}) if source is None]
    infected = _reached({target for _, target in infections}, inside)
    leading = _reached(infectious, [(target, source) for source, target in (*inside, *driven)])
    spreading = infected & leading
    hosts = {source for source, target in infections if target in spreading}
    dead_ends = {target for source, target in infections if source not in hosts}  # as people are, for avian influenza
    return [name for name in problem.graph.states.index if name in spreading | dead_ends]


Link = tuple[str | None, str | None]


class _Flows:
    """Which flows run, when some of the model's quantities are nearly 0."""

    def __init__(self, problem: Definition) -> None:
        graph = problem.graph
        states = graph.states
        self._places = {name: index.ravel() for name, index in (states.index | states.own).items()}
        names: dict[int | None, str] = {int(place): name for name, own in self._places.items() for place in own}
        self._links = [(names.get(move.source), names.get(move.target)) for move in graph.transitions]
        self._function = graph.at_moment([graph.flows])
        self._states = states
        size = np.abs(graph.start).max() / len(self._places)
        self._members = size * np.random.default_rng(0).uniform(0.5, 1, states.size)
        levels = problem.controls.no_intervention().values[0]
        self._moments = [
            (graph.first_inputs(levels, time), time) for time in problem.horizon * np.array([0, 0.37, 0.9])
        ]
        self._usual = self._sizes(())

    def running(self, empty: Collection[str]) -> set[Link]:
        """The flows that still run."""
        return set(compress(self._links, self._sizes(empty) > STOPPED_SHARE * self._usual))

    def stopped(self, empty: Collection[str]) -> set[Link]:
        """The flows between two compartments that stop."""
        stops = self._sizes(empty) < STOPPED_SHARE * self._usual
        return {link for link in compress(self._links, stops) if None not in link}

    def _sizes(self, empty: Collection[str]) -> Array:
        members = self._members.copy()
        for name in empty:
            members[self._places[name]] *= EMPTY_SHARE
        signals = self._states.readout @ members
        rows = [self._function(signals, inputs, time, 0).full().ravel() for inputs, time in self._moments]
        return np.asarray(np.nan_to_num(np.abs(rows)).max(axis=0))


def _reached(starts: Iterable[str | None], links: Collection[Link]) -> set[str | None]:
    found = set(starts)
    while further := {target for source, target in links if source in found} - found:
        found |= further
    return found
