"""From the trace of a function to a draft of its problem."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from policyopt.problem.expressions.syntax import Node
from policyopt.problem.importing.algebra import ZERO, added, divided, named, parts_of, rewritten, tidied
from policyopt.problem.importing.context import Context
from policyopt.problem.importing.draft import (
    Draft,
    change_of,
    compartments_among,
    name_of,
    per_capita_rate,
    unique,
    within,
)
from policyopt.problem.importing.equations import Equations
from policyopt.problem.importing.matching import Move, moves_of
from policyopt.problem.importing.symbols import Symbol
from policyopt.problem.importing.tracing import Trace
from policyopt.problem.importing.vectors import Vectors


def drafted(equations: Equations, traced: Trace, horizon: float) -> Draft:
    """The draft of a traced function's problem."""
    return _Drafter(equations, traced, horizon).draft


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
        self._eligible = [name for name, start in equations.start.items() if start.size == widest and start.min() >= 0]
        moves = moves_of(changes, self._context, self._may_join)
        compartments = compartments_among(self._eligible, moves)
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
            tables[node] = named(unique(names[0] if names else "table", traced.taken))
            traced.taken.add(tables[node].name)
        return tables.get(node, node)

    def _may_join(self, source: Node, target: Node) -> bool:
        """People move within one cell, or between the cells of one compartment."""
        are_eligible = name_of(source) in self._eligible and name_of(target) in self._eligible
        return are_eligible and (source.op == "name" or source.name == target.name or source.args == target.args)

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
            rates = [rate for move in own if (rate := per_capita_rate(move, self._context))]
            kind = "rate" if len(rates) == len(own) else "total"
            amounts = rates if kind == "rate" else [move.amount for move in own]
            by_cell = {move.source or move.target: amount for move, amount in zip(own, amounts, strict=True)}
            cells = self._cells[name_of(own[0].source or own[0].target or ZERO)]
            joined = self._joined([by_cell.get(cell, ZERO) for cell in cells])
            self.draft.add_flow(own[0], {kind: joined})
        for name, own in between.items():
            self.draft.add_flow(own[0], {"rate": self._matrix(self._cells[name], own)})

    def _matrix(self, cells: list[Node], moves: list[Move]) -> Any:
        """The rates from a row's cell to a column's."""
        rates: dict[tuple[Node | None, Node | None], list[tuple[int, Node]]] = defaultdict(list)
        for move in moves:
            rates[move.source, move.target].append((1, divided(move.amount, move.source or ZERO) or ZERO))
        return [[self._vectors.single(tidied(added(rates[row, column]))) for column in cells] for row in cells]

    def _name_sums(self, traced: Trace) -> None:
        """Where the function has a local name for a sum, such as N, use that name in the problem."""
        sums = {}
        for name, value in traced.locals.items():
            cells = list(value.ravel()) if isinstance(value, np.ndarray) and value.dtype == object else [value]
            if len(cells) in (1, len(self._equations.labels)) and all(isinstance(one, Symbol) for one in cells):
                nodes = [one.node for one in cells]
                if name.isidentifier() and all(node.op == "+" and self._context.uses_state(node) for node in nodes):
                    sums[self._joined(list(map(tidied, nodes)))] = name
        self.draft.name_parts(sums)


def _timetable(table: Node) -> dict[str, list[float]]:
    """A table of np.interp from time 0, where every table of a problem starts."""
    times, values = np.reshape([one.number for one in table.args], (2, -1))
    return {
        "time": [0.0, *times[times > 0].tolist()],
        "value": [float(np.interp(0, times, values)), *values[times > 0].tolist()],
    }
