"""SBML's events at known times: each becomes a `where` in a parameter, or flows at one instant."""

import graphlib
from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations, permutations

from policyopt.files.sbml.reading import Sbml, libsbml, place_of, unsupported
from policyopt.files.sbml.symbols import Symbols
from policyopt.problem.expressions.syntax import Node
from policyopt.problem.importing.algebra import (
    FALSE,
    TIME,
    TRUE,
    ZERO,
    added,
    as_value,
    binary,
    call,
    compared,
    factors_of,
    multiplied,
    named,
    rewritten,
    signed_terms,
    tidied,
)
from policyopt.problem.importing.context import Context
from policyopt.problem.importing.matching import Move, moves_of
from policyopt.wording import listed

_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<=", "==": "==", "!=": "!="}
_KNOWN_TIMES = (
    "its trigger must be a known time, such as `time >= 30`. For a measure that starts when the epidemic reaches a "
    'threshold, delete the event and give a control the shape "trigger"'
)


@dataclass(frozen=True, eq=False)
class Event:
    """What is set at one time, if some conditions on the parameters hold."""

    place: str
    at: Node
    time: float  # the value of `at`
    guards: list[Node]
    is_plain: bool  # it has no priority, and its values are those from before any other event at its time
    values: dict[str, Node]  # by the quantity that is set, in terms of everything just before

    def guarded(self, otherwise: Node, value: Node, *conditions: Node) -> Node:
        """`value` while the guards and any further conditions hold, and `otherwise` at other times."""
        every = (*self.guards, *conditions)
        if not every:
            return value
        return call("where", every[0] if len(every) == 1 else Node("and", every), value, otherwise)


def only_records_time(event: Sbml, read: set[str]) -> bool:
    """Whether an event only records its time, such as the day of the peak, in parameters that are never `read`."""
    assignments = [*event.getListOfEventAssignments()]
    return bool(assignments) and all(
        event.getModel().getParameter(one.getVariable())
        and one.getVariable() not in read
        and one.isSetMath()
        and one.getMath().getType() == libsbml().AST_NAME_TIME
        and "rateOf" in (event.getTrigger().toSBML() if event.getTrigger() else "")
        for one in assignments
    )


def read_event(event: Sbml, symbols: Symbols, context: Context) -> Event | None:
    """An event, or None if its trigger holds from the start and so never turns true."""
    place = place_of(event)
    trigger = event.getTrigger()
    condition = symbols.with_rates(symbols.formulas.condition(trigger, symbols.meaning, place), place)
    guards, starts, ends = [], [], []
    for part in _conjuncts(condition):
        if not context.dependencies(part):
            guards.append(part)
            continue
        sign, limit = _limit_on_time(part, context, place)
        if sign in ("<", "<="):
            ends.append((sign, limit))
        else:
            starts.append((sign, limit))
    if len(starts) != 1:
        raise unsupported("an event with no single start time", place, _KNOWN_TIMES)
    ((sign, at),) = starts
    guards += [compared(at, "<" if sign == ">" else own, limit) for own, limit in ends]
    if context.constant(at) < 0 or (context.constant(at) == 0 and sign != ">"):
        if ends or sign == "==":
            raise unsupported("an event whose trigger holds only at or before the start", place)
        if event.getLevel() < 3 or trigger.getInitialValue():
            return None
        at = ZERO
    assignments = {one.getVariable(): one for one in event.getListOfEventAssignments()}
    values = {name: symbols.with_rates(symbols.amount(one, name), place) for name, one in assignments.items()}
    delay = symbols.formulas.value(event.getDelay(), symbols.meaning, place) if event.isSetDelay() else ZERO
    delay = symbols.with_rates(delay, place)
    if delay != ZERO:
        is_remembered = event.getUseValuesFromTriggerTime() and any(map(context.dependencies, values.values()))
        may_lapse = event.getLevel() > 2 and not trigger.getPersistent() and (ends or sign == "==")
        if context.dependencies(delay) or context.constant(delay) < 0 or is_remembered or may_lapse:
            way_out = "the delay must be fixed, and the event must persist and use the values at the end of the delay"
            raise unsupported("an event with such a delay", place, way_out)
        at = added([(1, at), (1, delay)])
    is_plain = event.getUseValuesFromTriggerTime() and not event.isSetPriority()
    return Event(place, at, context.constant(at), guards, is_plain, values)


def _conjuncts(condition: Node) -> list[Node]:
    return [one for part in condition.args for one in _conjuncts(part)] if condition.op == "and" else [condition]


def _limit_on_time(part: Node, context: Context, place: str) -> tuple[str, Node]:
    """A comparison as `time SIGN limit`."""
    if context.uses_state(part):
        raise unsupported("an event that is triggered by the state", place, _KNOWN_TIMES)
    if part.op == "condition" and part.name != "!=":
        left, right = part.args
        sign, clock, limit = (
            (_MIRRORED[part.name], right, left) if context.dependencies(right) else (part.name, left, right)
        )
        if not context.dependencies(limit) and (found := _solved_for_time(clock, sign, limit, context)):
            return found
    raise unsupported("an event with no single start time", place, _KNOWN_TIMES)


def _solved_for_time(clock: Node, sign: str, limit: Node, context: Context) -> tuple[str, Node] | None:
    """`clock SIGN limit` as `time SIGN limit`, if the clock is the time, shifted and scaled."""
    clock = context.definitions.get(clock, clock)
    if clock == TIME:
        return sign, tidied(limit)
    if clock.op in ("+", "-"):
        timed = [(own, term) for own, term in signed_terms(clock) if context.dependencies(term)]
        rest = added(
            [(1, limit), *((-own, term) for own, term in signed_terms(clock) if not context.dependencies(term))]
        )
        return _solved_for_time(added(timed), sign, rest, context) if len(timed) == 1 else None
    own, factors = factors_of(clock)
    timed_factors = [factor for factor in factors if context.dependencies(factor[0])]
    scale = multiplied([factor for factor in factors if factor not in timed_factors], own)
    if clock.op not in ("*", "/", "neg") or [power for _, power in timed_factors] != [1] or not context.constant(scale):
        return None
    sign = sign if context.constant(scale) > 0 else _MIRRORED[sign]
    ((inner, _),) = timed_factors
    return _solved_for_time(inner, sign, binary("/", limit, scale), context)


def check_simultaneous(events: list[Event], stepped: Collection[str], context: Context) -> list[str]:
    """Warn of simultaneous events that set the same parameter, and refuse any others whose order would matter."""
    warnings = []
    live = [one for one in events if all(context.constant(as_value(own)) for own in one.guards)]
    for one, other in combinations(live, 2):
        if one.time != other.time:
            continue
        read = [
            {part.name for own in event.values.values() for part in context.dependencies(own)} for event in (one, other)
        ]
        both = one.values.keys() & other.values.keys()
        shared = both | (one.values.keys() & read[1]) | (other.values.keys() & read[0])
        if shared and not (one.is_plain and other.is_plain and shared <= set(stepped)):
            raise unsupported(f"an event at the same time as another ({one.place}), on the same quantity,", other.place)
        if differing := sorted(name for name in both if one.values[name] != other.values[name]):
            warnings.append(
                f"The events at {one.place} and {other.place} both set {listed(differing)} at time {one.time:g}. SBML "
                "does not define their order, so the value of the second is used."
            )
    return warnings


def stepped_values(events: list[Event], symbols: Symbols, context: Context) -> dict[str, Node]:
    """Each parameter that the events set, as a formula in the time. In the `context`, they are among the variables."""
    names = dict.fromkeys(name for event in events for name in event.values)
    quantities = symbols.quantities
    paths = {name: symbols.start_of(name) for name in names if not (quantities[name].reacts or quantities[name].rate)}
    while True:  # one that is set from the state is a variable itself, and so then is any that is set from it
        known = {TIME, *map(named, paths)}
        moved = {name for one in events for name, value in one.values.items() if context.dependencies(value) - known}
        if not moved & paths.keys():
            break
        paths = {name: path for name, path in paths.items() if name not in moved}
    for event in sorted(events, key=lambda event: event.time):
        values = {
            name: _just_before(value, event, paths, context) for name, value in event.values.items() if name in paths
        }
        for name, value in values.items():
            paths[name] = event.guarded(paths[name], value, compared(TIME, ">=", event.at))
            symbols.formulas.check_size(paths[name], event.place)
    return paths


def _just_before(value: Node, event: Event, paths: dict[str, Node], context: Context) -> Node:
    """A formula at the event's time, with each stepped parameter as it was just before."""

    def rule(node: Node) -> Node:
        if node.op == "name" and node.name in paths:
            return _at_time(paths[node.name], event, context)
        if node in context.definitions and any(one == TIME or one.name in paths for one in context.dependencies(node)):
            return rewritten(context.definitions[node], rule)
        return event.at if node == TIME else node

    return tidied(rewritten(value, rule))


def _at_time(path: Node, event: Event, context: Context) -> Node:
    """A stepped parameter's value just before an event."""

    def rule(node: Node) -> Node:
        if node.op == "condition" and node.args[0] == TIME:
            return TRUE if context.constant(node.args[1]) < event.time else FALSE
        return node

    return tidied(rewritten(path, rule))


def jumps_of(event: Event, paths: dict[str, Node], before: Context, after: Context) -> list[Move]:
    """An event's changes to the variables, as moves in an order in which each sees the state from before the event.

    The stepped parameters are variables of the context `before`, and have their definitions in the one `after`.
    """
    changes = {
        named(name): binary("-", _just_before(value, event, paths, before), named(name))
        for name, value in event.values.items()
        if name not in paths
    }
    whole = [Move(None, variable, change) for variable, change in changes.items()]
    for moves in (moves_of(changes, after, is_net=True), whole):
        sorter = graphlib.TopologicalSorter[Move]({move: [] for move in moves})
        for move, other in permutations(moves, 2):
            if after.dependencies(other.amount) & {move.source, move.target}:
                sorter.add(move, other)
        with suppress(graphlib.CycleError):
            return list(sorter.static_order())
    raise unsupported("an event that sets two quantities each from the other", event.place)
