"""A start in mid-epidemic: the `[start]` table."""

from dataclasses import replace
from typing import Any, Protocol

import casadi as ca
import numpy as np

from policyopt.errors import InputError, unknown
from policyopt.problem.arrays import Array, Indices
from policyopt.problem.axes import cell_labels, cells_in, label_in_words
from policyopt.problem.controls.channels import Controls
from policyopt.problem.controls.policy import Knots
from policyopt.problem.dynamics.compartments import States
from policyopt.problem.dynamics.initial_condition import InitialCondition, Queue
from policyopt.problem.dynamics.next_generation import next_generation_of
from policyopt.problem.expressions.calls import Deferred
from policyopt.problem.expressions.scope import Scope
from policyopt.problem.graph import Graph
from policyopt.problem.section import Document, Section, is_number, shown

START_KEYS = ("infected", "immune", "result", "time", "state", "past", "waiting", "continue")


class EarlierRun(Protocol):
    """The run that a problem continues. It takes the place of `start.result` once that has been read."""

    def first_state(self) -> Array | None:
        """Its state at time 0, if that was stated under `[start]`."""

    def initial_condition(self, graph: Graph, controls: Controls, document: Document) -> InitialCondition:
        """Its state at the moment of continuation, in the terms of the problem that continues it."""


def stated_start(start: Section, scope: Scope, graph: Graph, controls: Array) -> Document:
    """The full start state for given numbers of `infected` and `immune`, as if those had been steady for a while.

    Both come out of the susceptible. The infected are spread over stages and bands as the model itself spreads them
    under these controls, and the immune in proportion to population, unless they are given by band.
    """
    states = graph.states
    members = graph.start.copy()
    if not states.infected:
        raise InputError("needs the model to name its `infected` compartments", start.key)
    generations = next_generation_of(graph)
    carriers = generations.carriers
    people = graph.start[states.population]
    sources = [move.source for move in graph.transitions if move.target in carriers and move.source not in carriers]
    susceptible = [name for name, index in states.index.items() if index[0, 0] in sources and members[index].any()]
    if len(susceptible) != 1:
        raise InputError("needs a model with one susceptible compartment; set model.compartments instead", start.key)
    pool = states.index[susceptible[0]][0]

    def move_to(places: Indices, numbers: Array) -> None:
        np.add.at(members, pool[states.cell[places]], members[places] - numbers)
        members[places] = numbers

    inputs = graph.first_inputs(controls)
    if "immune" in start:
        count, parts = _count(start, "immune", scope)
        places = states.index[_immune(scope, graph, susceptible[0], carriers)][0]
        move_to(places, count[parts] * people / np.bincount(parts, people)[parts])
    if "infected" in start:
        count, parts = _count(start, "infected", scope)
        bands = parts[states.cell[carriers]]
        for _ in range(3):  # the mix depends on how many are left susceptible
            mix = generations.stable_distribution(np.maximum(members, 0), inputs)
            by_band = np.bincount(bands, mix)[bands] + 1e-300
            move_to(carriers, count[bands] * mix / by_band)
    if members[pool].min() < 0:
        band = int(np.argmin(members[pool]))
        where = f" in {label_in_words(cell_labels(states.axes)[band])}" if states.axes else ""
        raise InputError(f"the infected and the immune outnumber the {people[band]:g} people{where}", start.key)
    waiting = {
        delay.source: (np.array([-delay.length, 0.0]), np.array([0.0, members[delay.source]]))
        for delay in states.lags.delays
        if delay.source in carriers
    }
    return written_start(graph, members, _steady_ledger(graph, members, inputs), waiting)


def written_start(graph: Graph, members: Array, history: list[Array], waiting: dict[int, Knots]) -> Document:
    """A state, the ledger's last days, and when those in a delay entered it, as the keys of `[start]`."""
    index = graph.states.index
    queues = {
        name: [{"time": waiting[state][0].tolist(), "value": waiting[state][1].tolist()} for state in rows[0]]
        for name, rows in index.items()
        if rows[0, 0] in waiting
    }
    written = {
        "state": {name: np.maximum(members[rows], 0).tolist() for name, rows in index.items()}
        | {name: members[rows].tolist() for name, rows in graph.states.own.items() if name in graph.states.names},
        "past": {_name_of(memory): days.tolist() for memory, days in zip(graph.past, history, strict=True)},
        "waiting": queues,
    }
    return {key: table for key, table in written.items() if table}


def read_state(start: Section, states: States) -> Array:
    """The members of each state, from `start.state`."""
    given = start.section("state")
    members = np.zeros(states.size)
    for name in given:
        if name not in states.index and name not in states.own:
            raise InputError(
                f"the start has a compartment that this model lacks: {unknown('name', name, states.index)}", start.key
            )
    for name, index in states.index.items():
        if name not in given:
            raise InputError(f'the start lacks this model\'s compartment "{name}"', start.key)
        numbers = _numbers(given[name], given.at(name))
        if numbers.shape != index.shape or numbers.min() < 0:
            raise InputError(
                f"must have {len(index)} stage(s) of {states.width} band(s), as this model has, and no negative number",
                given.at(name),
            )
        members[index] = numbers
        members[states.population] += numbers.sum(axis=0)
    for name, index in states.own.items():
        if name in states.names:
            numbers = _numbers(given[name], given.at(name)).ravel()
            if len(numbers) != len(index):
                raise InputError(f"must have {len(index)} number(s), as this model has", given.at(name))
            members[index] = numbers

    return members


def read_history(start: Section, graph: Graph) -> InitialCondition:
    """The graph's initial condition, with what its ledger and its delays are said to hold from before time 0."""
    history = [days.copy() for days in graph.initial.history]
    queues = {}
    past, waiting = start.section("past"), start.section("waiting")
    for memory, days in zip(graph.past, history, strict=True):
        if (name := _name_of(memory)) in past:
            known = _numbers(past[name], past.at(name)).ravel()[::-1][: len(days)]
            days[::-1][: len(known)] = known
    for name in waiting:
        if name not in graph.states.index or len(waiting.items(name)) != graph.states.width:
            raise InputError("must name a compartment, and have a table for each band", waiting.at(name))
        for state, item in zip(graph.states.index[name][0].tolist(), waiting[name], strict=True):
            queue = Section(item, waiting.at(name)).allow("time", "value")
            times, values = (_numbers(queue[key], queue.at(key)).ravel() for key in ("time", "value"))
            if not 0 < len(times) == len(values) or (np.diff(times) < 0).any():
                raise InputError("needs rising times, and a value for each", queue.key)
            queues[state] = Queue.through((times, values))
    return replace(graph.initial, history=history, waiting=queues)


def _name_of(memory: Deferred) -> str:
    return f"{memory.label}, cell {memory.cell + 1}" if memory.cell else memory.label


def _numbers(value: Any, key: str) -> Array:
    cells = np.array(value, dtype=object)
    if not all(is_number(cell) and abs(cell) < 1e300 for cell in cells.flat):
        raise InputError(f"must hold numbers, in rows of one length; got {shown(value)}", key)
    return cells.astype(float)


def _count(start: Section, name: str, scope: Scope) -> tuple[Array, Indices]:
    """The numbers that are stated, and which of them each cell is part of."""
    value = scope.constant(start[name], start.at(name))
    count = value.numbers().ravel()
    if count.min() < 0:
        raise InputError(f"must be at least 0; got {count.min():g}", start.at(name))
    return count, cells_in(value.axes, scope.axes)


def _immune(scope: Scope, graph: Graph, susceptible: str, carriers: Indices) -> str:
    model = scope.document.section("model")
    others = [name for name, index in graph.states.index.items() if name != susceptible and index[0, 0] not in carriers]
    if "immune" not in model and len(others) != 1:
        raise InputError('the immune compartment is not known; name it, as in model.immune = "R"', "start.immune")
    return model.choice("immune", tuple(others), "") or others[0]


def _steady_ledger(graph: Graph, members: Array, inputs: Array) -> list[Array]:
    """The history of each past(), if the state and the inputs had always been these."""
    moment = (graph.states.readout @ members, inputs, 0, 0)
    today = graph.at_moment([item.body.sx for item in graph.today])(*moment)
    remember = graph.at_days_end([memory.body.sx for memory in graph.past])
    history = [np.zeros(memory.days) for memory in graph.past]
    for _ in range(max((memory.days for memory in graph.past), default=0)):
        latest = remember(*moment, today, ca.DM([days.sum() for days in history])).full().ravel()
        history = [np.append(days, value)[1:] for days, value in zip(history, latest, strict=True)]
    return history
