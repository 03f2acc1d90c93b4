"""Join the expressions of an axis's cells into one, as it might have been written: `beta * (contacts @ (I / N))`.

This is anti-unification. Where the cells have no form in common, the result is a list of them, which is always right.
"""

from collections.abc import Sequence

from policyopt.problem.expressions.syntax import CONDITIONS, Node
from policyopt.problem.importing.algebra import ZERO, Factor, binary, call, factors_of, multiplied, parts_of, rewritten


class Vectors:
    """Joins expressions along one axis."""

    def __init__(self, labels: Sequence[str]) -> None:
        self._labels = list(labels)

    def joined(self, cells: Sequence[Node]) -> Node:
        """One expression whose value in each cell is that cell's."""
        return self._common(list(cells)) or Node("list", tuple(map(self.single, cells)))

    def single(self, node: Node) -> Node:
        """An expression for one number, with `sum` wherever it adds up a value over the axis."""

        def rule(part: Node) -> Node:
            if part.op == "+" and len(part.args) == len(self._labels) and len(set(part.args)) > 1:
                whole = self._common(list(part.args))
                if whole and not any(one.op == "list" for one in parts_of(whole)):
                    return call("sum", whole)
            return part

        return rewritten(node, rule) if len(self._labels) > 1 else node

    def _common(self, cells: list[Node]) -> Node | None:
        first = cells[0]
        if all(cell == first for cell in cells):
            return self.single(first)
        if any(cell.op == "+" for cell in cells) and (product := self._numeric_product(cells)):
            return product
        if any((cell.op, len(cell.args)) != (first.op, len(first.args)) for cell in cells) or not first.args:
            return None
        if first.op == "label":
            is_whole = cells == [Node("label", first.args, label) for label in self._labels]
            return first.args[0] if is_whole else None
        if first.op == "+" and (product := self._matrix_product(cells)):
            return product
        if any(cell.name != first.name for cell in cells):
            return None
        columns = [list(own) for own in zip(*(cell.args for cell in cells), strict=True)]
        if any(own[0].op in CONDITIONS and self._common(own) is None for own in columns):  # no list holds conditions
            return None
        return Node(first.op, tuple(map(self.joined, columns)), first.name)

    def _matrix_product(self, sums: list[Node]) -> Node | None:
        """Sums over the axis as `a * (M @ b)`, where each term has the same factors, and one is a matrix's entry."""
        signed = [[factors_of(term) for term in row.args] for row in sums]
        grid = [[factors for _, factors in row] for row in signed]
        if any(sign < 0 for row in signed for sign, _ in row):
            return None
        powers = [power for _, power in grid[0][0]]
        if len(grid[0]) != len(grid) or any([power for _, power in own] != powers for row in grid for own in row):
            return None
        outer: list[Factor] = []
        inner: list[Factor] = []
        matrices = []
        for place, power in enumerate(powers):
            rows = [[own[place][0] for own in row] for row in grid]
            if all(len(set(row)) == 1 for row in rows):
                outer.append((self.joined([row[0] for row in rows]), power))
            elif all(row == rows[0] for row in rows):
                inner.append((self.joined(rows[0]), power))
            else:
                matrices.append((rows, power))
        if [power for _, power in matrices] != [1] or not inner:
            return None
        ((rows, _),) = matrices
        vector = multiplied(inner)
        if transposed := self._named_matrix(list(map(list, zip(*rows, strict=True)))):
            return multiplied([*outer, (binary("@", vector, transposed), 1)])
        matrix = self._named_matrix(rows)
        return multiplied([*outer, (binary("@", matrix, vector), 1)]) if matrix else None

    def _numeric_product(self, sums: list[Node]) -> Node | None:
        """Sums as `M @ b` with a matrix of plain numbers, whose entries of 0 and 1 have left no trace."""
        columns: dict[str, Node] = {}
        rows = [dict.fromkeys(self._labels, ZERO) for _ in sums]
        for row, whole in zip(rows, sums, strict=True):
            if whole == ZERO:
                continue
            for term in whole.args if whole.op == "+" else (whole,):
                sign, factors = factors_of(term)
                weight = [factors.pop(0)] if factors and factors[0][0].op == "number" else []
                rest = multiplied(factors, sign)
                labels = {part.name for part in parts_of(rest) if part.op == "label"}
                if len(labels) != 1 or columns.setdefault(label := labels.pop(), rest) != rest or row[label] != ZERO:
                    return None
                row[label] = multiplied(weight)
        if len(columns) < len(self._labels) or not (vector := self._common([columns[one] for one in self._labels])):
            return None
        return binary("@", Node("list", tuple(Node("list", tuple(row.values())) for row in rows)), vector)

    def _named_matrix(self, rows: list[list[Node]]) -> Node | None:
        corner = rows[0][0]
        if corner.op != "label" or corner.args[0].op != "label":
            return None
        name = corner.args[0].args
        entries = [
            [Node("label", (Node("label", name, row),), column) for column in self._labels] for row in self._labels
        ]
        return name[0] if rows == entries else None
