"""From a right-hand side for SciPy to a problem's document, which is then checked against that function."""

import inspect
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from policyopt.errors import InputError, cause_of
from policyopt.problem.arrays import Array
from policyopt.problem.definition import define
from policyopt.problem.expressions.syntax import Node
from policyopt.problem.importing.algebra import ZERO, added, divided, named, parts_of, rewritten, tidied
from policyopt.problem.importing.context import Context
from policyopt.problem.importing.draft import Draft, change_of, compartments_among, name_of, per_member, unique, within
from policyopt.problem.importing.matching import Move, moves_of
from policyopt.problem.importing.symbols import Symbol
from policyopt.problem.importing.tracing import Equations, Trace, flattened, line_of, trace
from policyopt.problem.importing.vectors import Vectors
from policyopt.problem.section import Document, is_number

AXIS = "group"
TRIED_PARAMETERS, TRIED_STATES = 3, 8  # at which the model is checked
AGREEMENT = 1e-9  # as a share of all that flows into and out of a variable
USUAL_HORIZON = 100.0  # over which a model is checked, if it has none


def document_of_ode(
    function: Callable[..., Any],
    start: Mapping[str, Any],
    parameters: Mapping[str, Any],
    labels: Sequence[str] | None,
    horizon: object,
    is_time_first: bool,
) -> Document:
    """The `parameters`, the `model` and any `groups` of a function's equations."""
    equations = _equations(function, start, parameters, labels, is_time_first)
    longest = horizon.get("max") if isinstance(horizon, dict) else horizon
    span = float(longest) if isinstance(longest, int | float) and is_number(longest) and longest > 0 else USUAL_HORIZON
    _called(equations, 0.0, np.concatenate([own.ravel() for own in equations.start.values()]), equations.parameters)
    try:
        draft = _Drafter(equations, trace(equations), span).draft
        document = draft.document()
    except RecursionError:
        raise InputError("its expressions are nested too deeply", source="from_ode") from None
    if len(equations.labels) > 1:
        document = {"groups": {unique(AXIS, draft.names()): list(equations.labels)}} | document
    _check(equations, document | {"horizon": span}, draft.renamed())
    return document


def _equations(
    function: Any, start: Any, parameters: Any, labels: Sequence[str] | None, is_time_first: bool
) -> Equations:
    if not callable(function):
        raise InputError(f"must be a function; got a {type(function).__name__}", "f", "from_ode")
    starts, values = _numbers(start, "start", 1), _numbers(parameters, "parameters", 2)
    lengths = {own.size for own in starts.values() if own.ndim}
    if not starts or len(lengths) > 1:
        raise InputError("needs a number for each variable, or lists that are all of one length", "start", "from_ode")
    for name in starts.keys() & values.keys():
        raise InputError("is the name of a variable too", f"parameters.{name}", "from_ode")
    count = max(lengths, default=0)
    names = tuple(map(str, range(count) if labels is None else labels))
    if len(names) != count or len(set(names)) < count:
        raise InputError(f"must be {count} that differ, one for each item of a start value", "labels", "from_ode")
    _check_arguments(function, list(values), is_time_first)
    return Equations(function, starts, values, names, is_time_first)


def _numbers(given: Any, key: str, most_dimensions: int) -> dict[str, Array]:
    if not isinstance(given, Mapping):
        raise InputError(
            'must be values by name, in the order in which the function takes them, as in {"a": 1}', key, "from_ode"
        )
    found = {}
    for name, value in given.items():
        try:
            found[name] = array = np.array(value, dtype=float)
        except (TypeError, ValueError):
            array = np.array(np.nan)
        if not (isinstance(name, str) and name.isidentifier()):
            raise InputError(
                "a name has only letters, digits and _, and starts with no digit", f"{key}.{name}", "from_ode"
            )
        if not (array.size and np.isfinite(array).all() and array.ndim <= most_dimensions):
            raise InputError(f"must be a number or a list of them; got {value!r:.60}", f"{key}.{name}", "from_ode")
    return found


def _check_arguments(function: Callable[..., Any], parameters: list[str], is_time_first: bool) -> None:
    """Refuse what would run without a word and be wrong: the time and the state, or two parameters, changing places."""
    try:
        names = [
            name
            for name, own in inspect.signature(function).parameters.items()
            if own.kind <= own.POSITIONAL_OR_KEYWORD
        ]
    except (TypeError, ValueError):
        return
    if len(names) > 1 and names[1 if is_time_first else 0] in ("t", "time"):
        order, flag = (
            ("(y, t, ...), as odeint does", False) if is_time_first else ("(t, y, ...), as solve_ivp does", True)
        )
        raise InputError(f"the function seems to take {order}; say tfirst={flag}", source="from_ode")
    own = names[2 : 2 + len(parameters)]
    if any(name in names[2:] and name != other for name, other in zip(parameters, own, strict=False)):
        raise InputError(f"must be in the function's order, which is {', '.join(names[2:])}", "parameters", "from_ode")


def _called(equations: Equations, time: float, state: Array, parameters: Mapping[str, Array]) -> Array:
    """What the function itself gives."""
    values = [own.copy() if own.ndim else float(own) for own in parameters.values()]
    try:
        with np.errstate(all="ignore"):
            changes = np.array(flattened(equations(equations.function, time, state.copy(), values)), dtype=float)
    except Exception as error:
        place, line = line_of(error)
        where = f"`{line}` fails" if line else "the function fails"
        raise InputError(f"{where} on plain numbers, with {cause_of(error)}", source=place) from error
    if changes.size != state.size:
        raise InputError(
            f"the function must return {state.size} numbers, one for each start value; got {changes.size}",
            source="from_ode",
        )
    return changes


class _Drafter:
    """Finds the flows of each cell, and joins those of all the cells."""

    def __init__(self, equations: Equations, traced: Trace, horizon: float) -> None:
        self._equations = equations
        self._vectors = Vectors(equations.labels)
        self.draft = draft = Draft()
        self._cells: dict[str, list[Node]] = defaultdict(list)
        for variable in traced.changes:
            self._cells[name_of(variable)].append(variable)
        tables: dict[Node, Node] = {}
        changes = {
            variable: rewritten(change, lambda node: self._named_table(node, tables, traced))
            for variable, change in traced.changes.items()
        }
        self._context = Context(list(changes), traced.values | {name: table for table, name in tables.items()}, horizon)
        widest = max(map(len, self._cells.values()))
        self._able = [name for name, start in equations.start.items() if start.size == widest and start.min() >= 0]
        moves = moves_of(changes, self._context, self._may_join)
        compartments = compartments_among(self._able, moves)
        for name, start in equations.start.items():
            stated = start.tolist() if start.size > 1 else start.item()
            if name in compartments:
                draft.compartments[name] = stated
            else:
                own = [change_of(cell, moves) for cell in self._cells[name]]
                draft.states[name] = {"start": stated, "change": self._joined(own)}
        self._add_flows(within(moves, compartments))
        if not any(equations.start[name].any() for name in compartments):
            draft.add_placeholder()
        used = {name_of(part) for part in parts_of(*changes.values())}
        for name, value in traced.parameters.items():
            if name in used or name in equations.parameters:
                draft.parameters[name] = value.tolist()
        draft.parameters |= {name.name: _timetable(table) for table, name in tables.items()}
        self._name_sums(traced)

    def _named_table(self, node: Node, tables: dict[Node, Node], traced: Trace) -> Node:
        if node.op == "table" and node not in tables:
            names = [name for name, value in traced.locals.items() if isinstance(value, Symbol) and value.node == node]
            tables[node] = named(unique((*names, "table")[0], traced.taken))
            traced.taken.add(tables[node].name)
        return tables.get(node, node)

    def _may_join(self, source: Node, target: Node) -> bool:
        """People move within one cell, or between the cells of one compartment."""
        are_able = name_of(source) in self._able and name_of(target) in self._able
        return are_able and (source.op == "name" or source.name == target.name or source.args == target.args)

    def _joined(self, cells: Sequence[Node]) -> Node:
        return self._vectors.joined(cells) if len(cells) > 1 else self._vectors.single(cells[0])

    def _add_flows(self, moves: list[Move]) -> None:
        """The first move of each cell between two compartments makes one flow, the second another, and so on."""
        alike: dict[tuple[object, ...], list[Move]] = defaultdict(list)
        between: dict[str, list[Move]] = defaultdict(list)
        counts: dict[tuple[Node | None, Node | None], int] = defaultdict(int)
        for move in moves:
            parts = [move]
            if move.source and move.target and name_of(move.source) == name_of(move.target):
                if divided(move.amount, move.source):
                    between[name_of(move.source)].append(move)
                    continue
                parts = [Move(move.source, None, move.amount), Move(None, move.target, move.amount)]
            for part in parts:
                counts[part.source, part.target] += 1
                names = (end and name_of(end) for end in (part.source, part.target))
                alike[*names, counts[part.source, part.target]].append(part)
        for own in alike.values():
            rates = [per_member(move, self._context) for move in own]
            amounts = (
                [rate or move.amount for rate, move in zip(rates, own, strict=True)]
                if all(rates)
                else [move.amount for move in own]
            )
            by_cell = {move.source or move.target: amount for move, amount in zip(own, amounts, strict=True)}
            cells = self._cells[name_of(own[0].source or own[0].target or ZERO)]
            joined = self._joined([by_cell.get(cell, ZERO) for cell in cells])
            self.draft.add_flow(own[0], {"rate" if all(rates) else "total": joined})
        for name, own in between.items():
            self.draft.add_flow(own[0], {"rate": self._matrix(self._cells[name], own)})

    def _matrix(self, cells: list[Node], moves: list[Move]) -> Any:
        """The rates from a row's cell to a column's."""
        rates: dict[tuple[Node | None, Node | None], list[tuple[int, Node]]] = defaultdict(list)
        for move in moves:
            rates[move.source, move.target].append((1, divided(move.amount, move.source or ZERO) or ZERO))
        return [[self._vectors.single(tidied(added(rates[row, column]))) for column in cells] for row in cells]

    def _name_sums(self, traced: Trace) -> None:
        """Give the sums that the function itself has a name for, such as N, that name."""
        sums = {}
        for name, value in traced.locals.items():
            cells = list(value.ravel()) if isinstance(value, np.ndarray) and value.dtype == object else [value]
            if len(cells) in (1, len(self._equations.labels)) and all(isinstance(one, Symbol) for one in cells):
                nodes = [one.node for one in cells]
                if name.isidentifier() and all(node.op == "+" and self._context.moves(node) for node in nodes):
                    sums[self._joined(list(map(tidied, nodes)))] = name
        self.draft.name_parts(sums)


def _timetable(table: Node) -> dict[str, list[float]]:
    """A table of np.interp from time 0, where every table of a problem starts."""
    times, values = np.reshape([one.number for one in table.args], (2, -1))
    return {
        "time": [0.0, *times[times > 0].tolist()],
        "value": [float(np.interp(0, times, values)), *values[times > 0].tolist()],
    }


def _check(equations: Equations, document: Document, renamed: Mapping[str, str]) -> None:
    """Refuse a model whose rates of change are not the function's, at random times, states and parameters."""
    random = np.random.default_rng(0)
    start = np.concatenate([own.ravel() for own in equations.start.values()])
    checked = 0
    for trial in range(TRIED_PARAMETERS):
        parameters, stated = dict(equations.parameters), dict(document["parameters"])
        for name in (name for name in parameters if trial and renamed.get(name, name) in stated):
            parameters[name] = parameters[name] * random.uniform(0.9, 1, parameters[name].shape)
            stated[renamed.get(name, name)] = np.reshape(
                parameters[name], np.shape(stated[renamed.get(name, name)])
            ).tolist()
        try:
            graph = define(document | {"parameters": stated}).graph
        except InputError as error:
            if trial:  # a rate such as a - b may have turned negative
                continue
            raise InputError(f"cannot be traced, since as a problem: {error}", source="from_ode") from None
        states = graph.states
        places = np.concatenate(
            [(states.index | states.own)[renamed.get(name, name)].ravel() for name in equations.start]
        )
        effect, flows = states.stoichiometry(graph.transitions)[places], graph.at_moment([graph.flows])
        for time in random.uniform(0, document["horizon"], TRIED_STATES).tolist():
            state = graph.start.copy()
            state[places] = start * random.uniform(0.2, 1, len(start)) + np.abs(start).mean() * 10 ** random.uniform(
                -4, 0, len(start)
            )
            theirs = _called(equations, time, state[places], parameters)
            amounts = flows(states.readout @ state, graph.first_inputs(np.empty(0), time), time, 0).full().ravel()
            ours, sound = effect @ amounts, np.isfinite(theirs)
            checked += int(sound.all())
            if (
                wrong := sound
                & ~(
                    np.abs(ours - theirs)
                    <= AGREEMENT * (abs(effect) @ np.abs(amounts)) + 1e-13 * np.abs(theirs[sound]).max(initial=0)
                )
            ).any():
                name = [name for name, own in equations.start.items() for _ in own.ravel()][wrong.argmax()]
                raise InputError(
                    f"the traced model differs from the function: at time {time:.4g} it changes {name} by "
                    f"{ours[wrong][0]:.9g}, and the function by {theirs[wrong][0]:.9g}. It must depend on its "
                    "arguments alone, with no memory of earlier calls and no random numbers",
                    source="from_ode",
                )
    if not checked:
        raise InputError(
            "the function gives no finite numbers at random points, so it cannot be checked", source="from_ode"
        )
