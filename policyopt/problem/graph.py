"""A whole problem as one CasADi graph: the single statement that the simulator and the optimiser both start from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import casadi as ca
import numpy as np

from policyopt.errors import SimulationError
from policyopt.problem.arrays import Array, Indices, Symbolic
from policyopt.problem.constraints import Constraint
from policyopt.problem.controls.policy import Knots, Policy, jumps_of, sample, slope_of
from policyopt.problem.dynamics.compartments import States, Transition
from policyopt.problem.dynamics.events import Event
from policyopt.problem.dynamics.initial_condition import InitialCondition
from policyopt.problem.dynamics.schemes import Scheme
from policyopt.problem.dynamics.time_features import Table
from policyopt.problem.expressions.calls import Deferred, Extreme
from policyopt.problem.expressions.values import Kind, Quantity, Value
from policyopt.problem.parameters import Parameters
from policyopt.problem.symbolic import column, used_in

Q = TypeVar("Q", bound=Quantity)
_IN_PARAMETERS = {"allow_free": True}  # a function of a graph that is not bound can be called on symbols alone


@dataclass(frozen=True, eq=False)
class Observed:
    """The quantity in the model that an observed series measures."""

    value: Quantity
    summed: bool  # the curve is its running integral


@dataclass(frozen=True, eq=False)
class Graph:
    """Every expression of a problem, in the symbols of its state, its inputs, the time and its `parameters`."""

    states: States
    scheme: Scheme
    parameters: Parameters
    initial: InitialCondition
    start_formula: Symbolic  # the initial state, in terms of the parameters
    time: Symbolic
    inputs: Symbolic  # the channels, the slopes of those that are `sloped`, the `tables`, then the states' lags
    tables: list[Knots]  # the paths that parameters over time are made of
    calendars: list[Table]  # those of the tables that are part of a formula in `t`, as in mod(t, 7)
    drifts: dict[str, int]  # for each parameter that drifts, the place among the tables of the factor on it
    smoothing: Symbolic  # the width over which the corner of `overflow` is smoothed; 0 is exact
    transitions: list[Transition]
    today: list[Deferred]
    past: list[Deferred]
    reductions: list[Deferred]
    observables: dict[str, Value]
    costs: dict[str, Symbolic]
    outcomes: dict[str, Symbolic]
    objective: Symbolic
    constraints: list[Constraint]
    paths: dict[str, Symbolic]  # named parts of the flows and costs, each before any that uses it
    watches: dict[str, Quantity]  # what each column that is under a rule watches
    observed: list[Observed]
    extremes: list[Extreme]
    events: list[Event]
    sloped: list[int]  # the places of the channels whose slope() is taken
    reproduction: Symbolic | None  # the formula of the reproduction number, if an expression uses it
    steep: Symbolic | None = None  # the bases of the powers whose infinite derivative at zero has been removed

    @property
    def start(self) -> Array:
        """The initial state."""
        return self.initial.state

    @property
    def has_ledger(self) -> bool:
        """Whether anything is counted by the day."""
        return bool(self.today or self.past)

    @cached_property
    def event_times(self) -> Array:
        """The times at which the state jumps, from the start on."""
        times = np.unique(np.concatenate([np.empty(0), *(event.times for event in self.events)]))
        return np.asarray(times[times >= self.initial.time])

    @property
    def start_is_chosen(self) -> bool:
        """Whether a policy can change the state at the very start."""
        first = [event.amounts for event in self.events if self.initial.time in event.times]
        return bool(ca.depends_on(column(first), self.inputs))

    def shows_short_day(self, observable: Quantity) -> bool:
        """Whether an observable's last row counts a final part-day. It does not if it uses `last()`, of whole days."""
        of_whole_days = [item for item in (*self.today, *self.past) if item.call.startswith("last(")]
        return not ca.depends_on(observable.sx, symbols(of_whole_days))

    def channel_of(self, control: Symbolic) -> int:
        """The place among the inputs of one channel's symbol."""
        return int(np.argmax(used_in(control, self.inputs)))

    @property
    def moment(self) -> list[Symbolic]:
        """The symbols of all that is known at a moment."""
        return [self.states.signals, self.inputs, self.time, self.smoothing]

    @cached_property
    def flows(self) -> Symbolic:
        """How many each transition moves in a unit of time."""
        return column([move.total for move in self.transitions])

    def at_moment(self, outputs: Sequence[Symbolic]) -> ca.Function:
        """The function (signals, inputs, time, smoothing) -> the outputs in one column."""
        return ca.Function("at_moment", self.moment, [column(outputs)], _IN_PARAMETERS)

    def at_days_end(self, outputs: Sequence[Symbolic]) -> ca.Function:
        """The function (signals, inputs, time, smoothing, today, past) -> the outputs in one column."""
        arguments = [*self.moment, symbols(self.today), symbols(self.past)]
        return ca.Function("at_days_end", arguments, [column(outputs)], _IN_PARAMETERS)

    def of_totals(self, outputs: Sequence[Symbolic]) -> ca.Function:
        """The function (reductions, smoothing) -> the outputs in one column."""
        return ca.Function("of_totals", [symbols(self.reductions), self.smoothing], [column(outputs)], _IN_PARAMETERS)

    def over_time(self) -> Symbolic:
        """Every expression that is followed from moment to moment, in one column."""
        quantities = [item.body for item in (*self.today, *self.past, *self.reductions)]
        quantities += [*self.watches.values(), *(series.value for series in self.observed)]
        limits = [rule.excess for rule in self.constraints if rule.kind != Kind.TOTAL]
        amounts = [event.amounts for event in self.events]
        return column([self.flows, *(quantity.sx for quantity in quantities), *limits, *amounts])

    def infected(self) -> Symbolic:
        """The number now infected, by band."""
        return sum((self.states.total(name) for name in self.states.infected), ca.SX.zeros(self.states.width))

    def incidence(self) -> Symbolic:
        """New infections in a unit of time, by cell."""
        return self.states.infections(self.transitions)

    def infected_by_delay(self) -> Symbolic:
        """How many a delay has so far moved into the infected compartments from outside them, by band."""
        infected = self.states.infected_states()
        total = ca.SX.zeros(self.states.width)
        for index, delay in enumerate(self.states.lags.through):
            if delay.source not in infected and delay.target in infected:
                total[int(self.states.cell[delay.source])] += self.states.lags.symbols[index]
        return total

    def driven(self, policy: Policy, until: float) -> Policy:
        """The policy with its slopes and the tables as further columns: all the inputs that are known in advance."""
        paths = {name: policy.path(name) for name in policy.columns}
        for name in (policy.columns[place] for place in self.sloped):
            if len(jumps := jumps_of(paths[name])):
                raise SimulationError(
                    f"slope() needs a control without jumps, but the policy's {name} jumps at time {jumps[0]:g}"
                )
            paths[f"slope of {name}"] = slope_of(paths[name])
        return Policy.joined(paths | {f"table {k}": table for k, table in enumerate(self.tables)}, until)

    def delayed_jumps(self) -> Array:
        """The times at which a lag jumps: when it looks back to the start, or to an earlier moment of mass entry."""
        lags, waiting = self.states.lags, self.initial.waiting
        pairs = zip(lags.states.tolist(), lags.lengths, strict=True)
        crowds = [waiting[state].jumps + length for state, length in pairs if state in waiting]
        return np.unique(np.concatenate([self.initial.time + lags.lengths, *crowds]))

    def first_inputs(self, controls: Array, time: float | None = None) -> Array:
        """The inputs under these steady levels of the controls, at the start or another time, with nobody delayed."""
        time = self.initial.time if time is None else time
        still = np.zeros(len(self.sloped))
        known = np.concatenate([controls, still, *(sample(table, time) for table in self.tables)])
        return np.pad(known, (0, self.inputs.numel() - len(known)))

    def expressions(self) -> list[Symbolic]:
        """Every expression, in the order in which `mapped` takes them."""
        stated: list[Symbolic] = []

        def note(expression: Symbolic) -> Symbolic:
            stated.append(expression)
            return expression

        self.mapped(note)
        return stated

    def moved(self, places: Indices, change: float) -> "Graph":
        """The same graph with `change` added to the parameters at these places, and its start state updated."""
        parameters = self.parameters.moved(places, change)
        state = parameters.evaluate(self.start_formula).full().ravel()
        return replace(self, parameters=parameters, initial=replace(self.initial, state=state))

    def continued(self, initial: InitialCondition) -> "Graph":
        """The same graph from a later start. A peak whose window has ended by then becomes a number."""
        first_day = np.floor(initial.time) + 1
        reductions = []
        for item, so_far in zip(self.reductions, initial.reductions, strict=True):
            end = item.body.window[1]
            is_over = end < first_day if item.body.kind == Kind.DAILY else end <= initial.time
            reductions.append(replace(item, body=Quantity(ca.SX(so_far), item.body.kind)) if is_over else item)
        return replace(self, initial=initial, start_formula=column([initial.state]), reductions=reductions)

    def bound(self) -> "Graph":
        """The same graph with numbers in place of its parameters."""
        found = iter(self.parameters.bind(self.expressions()))  # all at once, so that what they share stays shared
        return replace(self.mapped(lambda _: next(found)), parameters=Parameters())

    def with_cells(self, cells: Sequence[Symbolic]) -> "Graph":
        """The graph with these in place of the cells of its `expressions`, in their order."""
        rest = iter(cells)
        return self.mapped(
            lambda old: ca.reshape(column([next(rest) for _ in range(ca.SX(old).numel())]), ca.SX(old).shape)
        )

    def mapped(self, change: Callable[[Symbolic], Symbolic]) -> "Graph":
        """The graph with each expression changed, always in the same order."""

        def quantity(old: Q) -> Q:
            return replace(old, sx=change(old.sx))

        def deferred(items: list[Deferred]) -> list[Deferred]:
            return [replace(item, body=quantity(item.body)) for item in items]

        def constraint(rule: Constraint) -> Constraint:
            lower, upper = (None if bound is None else change(bound) for bound in (rule.lower, rule.upper))
            return replace(rule, quantity=change(rule.quantity), lower=lower, upper=upper)

        def moves(old: list[Transition]) -> list[Transition]:
            totals = ca.vertsplit(change(column([move.total for move in old]))) if old else []
            return [Transition(one.source, one.target, total, one.key) for one, total in zip(old, totals, strict=True)]

        return replace(
            self,
            start_formula=change(self.start_formula),
            transitions=moves(self.transitions),
            today=deferred(self.today),
            past=deferred(self.past),
            reductions=deferred(self.reductions),
            observables={name: quantity(value) for name, value in self.observables.items()},
            costs={name: change(cost) for name, cost in self.costs.items()},
            outcomes={name: change(outcome) for name, outcome in self.outcomes.items()},
            objective=change(self.objective),
            constraints=[constraint(rule) for rule in self.constraints],
            paths={key: change(path) for key, path in self.paths.items()},
            watches={name: quantity(value) for name, value in self.watches.items()},
            observed=[replace(series, value=quantity(series.value)) for series in self.observed],
            extremes=[replace(item, distances=quantity(item.distances)) for item in self.extremes],
            events=[replace(event, moves=moves(event.moves)) for event in self.events],
            reproduction=None if self.reproduction is None else change(self.reproduction),
        )


def symbols(deferred: Sequence[Deferred]) -> Symbolic:
    """The symbols that stand for these reductions or memories, in one column."""
    return column([item.symbol for item in deferred])
