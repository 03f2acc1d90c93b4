"""A problem as a continuous-time Markov chain (Kurtz 1970): who can move where, how fast, and what to note."""

from collections.abc import Sequence

import casadi as ca
import numpy as np
from scipy import sparse

from policyopt.errors import InputError
from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.controls.policy import Policy
from policyopt.problem.definition import Definition
from policyopt.problem.dynamics.compartments import Transition
from policyopt.problem.dynamics.delays import Delay
from policyopt.problem.dynamics.events import START, jump
from policyopt.problem.dynamics.next_generation import next_generation_of
from policyopt.problem.expressions.values import Kind
from policyopt.problem.graph import symbols
from policyopt.problem.symbolic import Buffered, column, sparse_constant

TRACE = 1e-30
"""Added to every count, so that an empty state still has a rate for each member, and a share of nobody is defined."""
MAX_PEOPLE = 1e15  # whole numbers up to here are exact as floats


class Rowwise:
    """Evaluates groups of expressions for each run. Its arguments, and each result, have a row for each."""

    def __init__(self, arguments: Sequence[Symbolic], groups: Sequence[Symbolic]) -> None:
        self._function = ca.Function("rowwise", [column(arguments)], [column(groups)], {"cse": True})
        self._ends = np.cumsum([group.numel() for group in groups]).tolist()
        self._mapped: dict[int, Buffered] = {}

    def __call__(self, *arguments: Array) -> list[Array]:
        rows = len(arguments[0])
        grain = 1 << max(rows.bit_length() - 3, 0)  # a few sizes serve every number of rows
        size = -(-rows // grain) * grain
        if size not in self._mapped:
            self._mapped[size] = Buffered(self._function.map(size))
        mapped = self._mapped[size]
        np.concatenate(arguments, axis=1, out=mapped.arguments[0].reshape(size, -1)[:rows])
        values = mapped().reshape(size, self._ends[-1])[:rows]
        return [values[:, begin:end] for begin, end in zip([0, *self._ends], self._ends, strict=False)]


class Chain:
    """A problem's Markov chain. Each state counts the people in it, even in a delay.

    The moves are the transitions, followed by the delays.
    """

    def __init__(self, problem: Definition, policy: Policy) -> None:
        graph = problem.graph
        people = problem.people_per_unit()
        if people is None:
            raise InputError(
                "is needed for stochastic runs, which count people, because this model is in shares of the population",
                "population.sizes",
            )
        states = graph.states
        if problem.controls.ends_freely:
            raise InputError("stochastic runs need one horizon; set it, as in --set horizon=100", "horizon")
        if states.own:
            raise InputError(
                "stochastic runs cannot simulate a state that has its own equation, because they only move people "
                "between compartments. Simulate this model without --runs",
                f"model.states.{next(iter(states.own))}",
            )
        if states.lags.probed_at:
            raise InputError(
                "stochastic runs cannot compute the outflow() of a delay, or an inflow() that comes from one, because "
                "people leave at single moments and not at a rate. Use the compartment that they move to instead",
                states.lags.probed_at,
            )
        self.problem = problem
        self.graph = graph
        self.delays = states.lags.delays
        self.scale = people[states.cell]
        self.members = _first_members(problem, policy) * self.scale
        self.start = _whole_people(problem, self.members)
        self.people = float(self.start[states.population].sum())
        if not 1 <= self.people <= MAX_PEOPLE:
            raise InputError(f"stochastic runs need from 1 to 1e15 people; got {self.people:g}", "population.sizes")

        moves: list[Transition | Delay] = [*graph.transitions, *self.delays]
        # A column for each move. It stands on the left of a product, or SciPy would transpose it every time.
        self.effect = sparse.csc_array(states.stoichiometry(moves))
        self.carriers = next_generation_of(graph).carriers
        sources, targets = (
            np.array([-1 if end is None else end for end in ends], dtype=int)
            for ends in ([move.source for move in moves], [move.target for move in moves])
        )
        self.into_carriers = (np.isin(targets, self.carriers) & ~np.isin(sources, self.carriers)).astype(float)
        self.infects = self.into_carriers * (sources >= 0)
        self.sources = sources[: len(graph.transitions)]
        self.enters_delay = (targets[:, None] == [delay.source for delay in self.delays]).astype(float)

        self.counts = ca.SX.sym("counts", states.size)
        known = graph.inputs.numel() - len(states.lags)
        self._known = graph.inputs[:known, :]
        self.known = ca.SX.sym("known", known + 1)  # the controls and tables, and then the time
        self.flows = column(
            [move.total * self.scale[move.target if move.source is None else move.source] for move in graph.transitions]
        )
        self.watches = list(graph.watches.values())
        self.events = [event for event in graph.events if event.key != START]

    def at_moment(self, *groups: Sequence[Symbolic]) -> Rowwise:
        """A function of the counts and of `known`, for some groups of expressions."""
        return Rowwise([self.counts, self.known], [self._in_counts(group) for group in groups])

    def at_days_end(self, *groups: Sequence[Symbolic]) -> Rowwise:
        """A function of the counts, of `known`, and of the day's integrals and memories."""
        ledger = [symbols(self.graph.today), symbols(self.graph.past)]
        return Rowwise([self.counts, self.known, *ledger], [self._in_counts(group) for group in groups])

    def watched(self, daily: bool) -> list[Symbolic]:
        """What each feedback rule watches: only the daily values, or only the others. The rest are NaN."""
        return [value.sx if (value.kind == Kind.DAILY) == daily else np.nan for value in self.watches]

    def _in_counts(self, group: Sequence[Symbolic]) -> Symbolic:
        states, graph = self.graph.states, self.graph
        signals = ca.mtimes(sparse_constant(states.readout * (1 / self.scale)), self.counts + TRACE)
        old = column([states.signals, self._known, graph.time, graph.smoothing])
        return ca.substitute(states.without_lags(column(group)), old, column([signals, self.known, 0]))


def _first_members(problem: Definition, policy: Policy) -> Array:
    """The members of each state at the start, with what the policy's decisions add to that."""
    graph = problem.graph
    decided = [event for event in graph.events if event.key == START and not problem.begin]
    change = graph.at_moment([jump(graph.states, decided, [1] * len(decided))[0]])
    found = change(graph.states.readout @ graph.start, graph.first_inputs(policy.at(0.0)[0]), 0, 0)
    return np.asarray(np.maximum(graph.start + found.full().ravel(), 0))


def _whole_people(problem: Definition, members: Array) -> Array:
    """Round each compartment's total, and share that out by the largest remainders."""
    states = problem.graph.states
    counts = np.zeros(len(members))
    for index in states.index.values():
        places = index.ravel()
        counts[places] = np.floor(members[places] + 1e-9)
        short = round(members[places].sum()) - int(counts[places].sum())
        counts[places[np.argsort(counts[places] - members[places], kind="stable")[: max(short, 0)]]] += 1
        counts[states.population] += counts[index].sum(axis=0)
    return counts
