"""Start a problem from a chosen time of an earlier result: afresh from its state, or as the rest of the same run."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from policyopt.errors import InputError
from policyopt.files.loaded import LoadedProblem
from policyopt.problem.arrays import Array
from policyopt.problem.axes import AGE
from policyopt.problem.controls.channels import Channel, Controls
from policyopt.problem.controls.feedback import watched_by
from policyopt.problem.controls.pieces import pieces_of
from policyopt.problem.controls.policy import Knots, Policy
from policyopt.problem.definition import Definition, define
from policyopt.problem.dynamics.delays import Delay
from policyopt.problem.dynamics.initial_condition import InitialCondition
from policyopt.problem.dynamics.start import written_start
from policyopt.problem.expressions.calls import Deferred
from policyopt.problem.expressions.syntax import parse
from policyopt.problem.expressions.values import Kind
from policyopt.problem.graph import Graph
from policyopt.problem.section import Document, Section
from policyopt.simulation.continuation import condition_at, crowds, entered, ledger_history
from policyopt.simulation.path import SIDES, Path
from policyopt.simulation.run import simulate

T = TypeVar("T")
QUEUE_POINTS = 400


@dataclass(frozen=True, eq=False)
class Earlier:
    """An earlier result up to some time. A result stores no stages or history, so its policy is simulated again.

    That run has the earlier problem's model and numbers. It also adds up whatever the later problem asks for, so a
    new cost or constraint covers the whole run too.
    """

    document: Document
    policy: Policy
    time: float
    source: LoadedProblem

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_runs"}

    @cached_property
    def _runs(self) -> dict[str, tuple[Definition, InitialCondition]]:
        return {}

    @property
    def depth(self) -> int:
        """The number of runs in the chain that ends with this one, each continuing the one before."""
        definition = self.source.definition
        return 1 + (definition.start["result"].depth if definition.begin else 0)

    def first_state(self) -> Array | None:
        return self.source.definition.stated_state

    def initial_condition(self, graph: Graph, controls: Controls, document: Document) -> InitialCondition:
        _check_same_states(self.source.definition.graph, graph)
        graph.scheme.check_time(self.time, "start.time")
        past_document = _with_later_totals(self.document, document, graph)
        key = repr([past_document[table] for table in ("model", "outcomes", "constraints")])
        known = self.document.get("parameters", {})
        key += repr([value for name, value in past_document["parameters"].items() if name not in known])
        if key not in self._runs:
            before = define(past_document)
            self._runs[key] = before, condition_at(before, self._policy_of(before.controls), self.time)
        before, found = self._runs[key]
        assert found.past is not None
        policy = self._policy_of(controls)
        ruled = [channel for channel in controls.channels if channel.column in graph.watches]
        last_day = {name: rows[-1] for name, rows in found.past.trajectory.items() if self.time % 1 == 0}
        return replace(
            found,
            history=_matched(graph.past, before.graph.past, found.history),
            today=np.array(_matched(graph.today, before.graph.today, list(found.today))),
            reductions=np.array(_matched(graph.reductions, before.graph.reductions, list(found.reductions))),
            switches={channel.column: _switches(channel, policy, self.time) for channel in ruled},
            watched={
                one.column: float(last_day.get(f"_watch_{one.column}", last_day.get(f"_watch_{one.control}", np.nan)))
                for one in ruled
            },
            past=replace(found.past, policy=policy),
        )

    def _policy_of(self, controls: Controls) -> Policy:
        """The earlier policy in these channels. One that it did not have was at its normal level."""
        paths = {}
        for channel in controls.channels:
            known = [name for name in (channel.column, channel.control) if name in self.policy.columns]
            if not known and any(name.startswith(f"{channel.control}[") for name in self.policy.columns):
                message = "must be split by the same bands or groups as in the earlier result"
                raise InputError(message, f"controls.{channel.control}")
            paths[channel.column] = self.policy.path(known[0]) if known else (np.zeros(1), np.array([channel.normal]))
        return Policy.joined(paths, max(controls.horizon, self.time))


def earlier_run(problem: LoadedProblem, policy: Policy, time: float) -> Earlier | None:
    """The run that was under way at a time, which may be one that the result itself continued. None at time 0."""
    definition = problem.definition
    if not 0 <= time <= definition.horizon:
        raise InputError(f"must be from 0 to the result's horizon, {definition.horizon:g}; got {time:g}", "start.time")
    if time > definition.begin:
        return Earlier(definition.document, policy, time, problem)
    return earlier_run(definition.start["result"].source, policy, time) if time else None


def start_at(problem: LoadedProblem, policy: Policy, time: float) -> Document:
    """The keys of `[start]` that begin a run of its own, with the state at a time of an earlier one."""
    under_way = earlier_run(problem, policy, time)
    while not under_way and problem.definition.begin:
        problem = problem.definition.start["result"].source
    earlier = (under_way.source if under_way else problem).definition
    graph = earlier.graph
    if graph.has_ledger and not float(time).is_integer():
        raise InputError(f"must be a whole number, since this model counts by the day; got {time:g}", "start.time")
    watch = simulate(earlier, policy).watch
    history = ledger_history(watch, int(np.searchsorted(watch.days, time + 1e-9)))
    waiting = {delay.source: _queue(watch.path, delay, time) for delay in graph.states.lags.delays}
    return written_start(graph, watch.path.members(np.array([time]))[0], history, waiting)


def _queue(path: Path, delay: Delay, time: float) -> Knots:
    """The cumulative entries into a delay over its length before `time`. The times are relative to `time`."""
    sudden = crowds(path, delay, time)
    times = np.union1d(np.linspace(time - delay.length, time, QUEUE_POINTS), sudden)
    counts = np.column_stack([entered(path, delay.source, times, side) for side in SIDES])
    kept = np.column_stack([np.isin(times, sudden), np.ones(len(times), dtype=bool)])
    return np.repeat(times - time, 2)[kept.ravel()], counts[kept] - counts[0, 1]


def _check_same_states(earlier: Graph, later: Graph) -> None:
    def layout(graph: Graph) -> list[object]:
        states = graph.states
        shapes = [(name, index.shape) for name, index in (states.index | states.own).items()]
        return [*shapes, *((axis.name, axis.labels) for axis in states.axes if axis.name != AGE)]

    if layout(earlier) != layout(later):
        raise InputError(
            "needs the earlier result's compartments, in their order and with their stages, bands and groups: "
            + ", ".join(earlier.states.index),
            "start.continue",
        )


def _with_later_totals(earlier: Document, later: Document, graph: Graph) -> Document:
    """The earlier problem, with every total, memory and constraint of the later one, and any names that those need."""

    def both(*tables: str) -> Document:
        old, new = Section(earlier), Section(later)
        for table in tables:
            old = old.section(table)
            new = new.section(table)
        return {**old.data, **{name: value for name, value in new.data.items() if name not in old}}

    memories = [item.call for item in (*graph.today, *graph.past)]
    totals = [item.call for item in graph.reductions]
    # An integral over part of the later run may reach past the earlier horizon.
    reaches = any(len(parse(text, "").args) > 1 for text in totals)
    observables = both("model", "observables") | {
        f"_memory_{k}": text for k, text in enumerate(dict.fromkeys(memories))
    }
    controls = Section(later).section("controls")
    for name in controls:
        if watched := watched_by(controls.section(name)):
            observables[f"_watch_{name}"] = str(watched[0])
    return earlier | {
        "horizon": max(earlier["horizon"], later["horizon"]) if reaches else earlier["horizon"],
        "decisions": both("decisions"),
        "parameters": both("parameters"),
        "contacts": both("contacts"),
        "model": earlier["model"] | {"observables": observables},
        "controls": {
            name: earlier.get("controls", {}).get(name)
            or {k: keys[k] for k in ("min", "max", "normal", "by") if k in keys}
            for name, keys in both("controls").items()
        },
        "costs": both("costs"),
        "outcomes": both("outcomes") | {f"_so_far_{k}": text for k, text in enumerate(dict.fromkeys(totals))},
        "constraints": {rule.name: rule.text for rule in graph.constraints if rule.kind != Kind.TOTAL},
        "uncertainty": {},
        "plots": {},
        "fit": {},
        "observed": {},
    }


def _matched(wanted: list[Deferred], known: list[Deferred], values: list[T]) -> list[T]:
    """The value of each `wanted` item, looked up among the `known` items, whose values these are."""
    by_text = {(item.how, item.label, item.cell, item.days): value for item, value in zip(known, values, strict=True)}
    for item in wanted:
        if (item.how, item.label, item.cell, item.days) not in by_text:
            raise InputError(f"{item.label} has different bands in the earlier result", item.key)
    return [by_text[item.how, item.label, item.cell, item.days] for item in wanted]


def _switches(channel: Channel, policy: Policy, time: float) -> list[float]:
    """The times at which a channel has left or regained its normal level."""
    switches: list[float] = []
    for piece in pieces_of(policy.path(channel.column), 0.0, time):
        was_active = len(switches) % 2 == 1
        if (piece.level != channel.normal) != was_active:
            switches.append(piece.begin)
    return switches
