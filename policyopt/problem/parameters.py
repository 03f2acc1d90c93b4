"""A problem's numbers as the inputs of its graph, and the rules by which some follow from others.

Every number is a symbol with a value. A named parameter may be given, or be a formula of others, or the root of an
equation. So other numbers need no other graph, and the graph can be differentiated in any of them.
"""

import copy
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import casadi as ca
import numpy as np
from scipy.linalg import eig

from policyopt.problem.arrays import Array, Indices, Symbolic
from policyopt.problem.symbolic import Buffered, InRows, column, used_in

SECANT_STEPS = 100
Derivation = Literal["formula", "root", "radius"]


@dataclass(frozen=True, eq=False)
class Derived:
    """Symbols that follow from others: they equal the `body`, make it zero, or are its spectral radius."""

    rule: Derivation
    places: Indices
    body: Symbolic
    first: int  # for a root, the index of the first `Derived` that its equation added; otherwise its own index


class Parameters:
    """The symbols and their values, in the order in which they were met."""

    def __init__(self) -> None:
        self.symbols: Symbolic = column([])
        self.values: Array = np.empty(0)
        self.named: dict[str, Indices] = {}
        self.derived: list[Derived] = []

    def copy(self) -> "Parameters":
        """The same symbols, to which more can be added without touching these."""
        other = copy.copy(self)
        other.named = dict(self.named)
        other.derived = list(self.derived)
        return other

    def add(self, values: Array, name: str = "") -> tuple[Symbolic, Indices]:
        """New symbols with these values, and their places."""
        symbols = ca.SX.sym("p", len(values))
        places = len(self.values) + np.arange(len(values))
        self.symbols = ca.vertcat(self.symbols, symbols)
        self.values = np.append(self.values, values)
        if name:
            self.named[name] = places
        return symbols, places

    def derive(self, rule: Derivation, places: Indices, body: Symbolic, first: int | None = None) -> None:
        """Record how the symbols at these places follow from others."""
        self.derived.append(Derived(rule, places, ca.densify(body), len(self.derived) if first is None else first))

    def moved(self, places: Indices, change: float) -> "Parameters":
        """A copy with `change` added to the values at these places, and the derived values updated."""
        resolve = Resolver(self, places)
        other = self.copy()
        other.values = self.values.copy()
        other.values[resolve.places] = resolve(self.values[places] + change)
        return other

    def evaluate(self, expression: Symbolic) -> ca.DM:
        """The value of an expression in the parameters alone."""
        return ca.Function("value", [self.symbols], [expression])(self.values)

    def bind(self, expressions: Sequence[Symbolic], kept: Indices | None = None) -> list[Symbolic]:
        """The expressions with numbers in place of all the symbols but those `kept`."""
        numbers = ca.SX(ca.DM(self.values))
        if kept is not None and len(kept):
            numbers[kept.tolist()] = self.symbols[kept.tolist()]
        return list(ca.substitute([ca.SX(one) for one in expressions], [self.symbols], [numbers]))

    def parted(self, places: Indices) -> tuple[Symbolic, Symbolic]:
        """The symbols at these places, and all the others."""
        others = np.setdiff1d(np.arange(len(self.values)), places)
        own, rest = (self.symbols[part.tolist()] if len(part) else column([]) for part in (places, others))
        return own, rest

    def places_of(self, names: Collection[str]) -> Indices:
        """Where these parameters stand among the symbols."""
        return np.concatenate([np.empty(0, dtype=int), *(self.named[name] for name in names)])

    def affecting(self, expressions: Sequence[Symbolic]) -> set[str]:
        """The named parameters that the expressions depend on, by any route."""
        needed = used_in(column([ca.vec(one) for one in expressions]), self.symbols)
        waiting = list(self.derived)
        while reached := [item for item in waiting if needed[item.places].any()]:
            needed |= used_in(column([ca.vec(item.body) for item in reached]), self.symbols)
            waiting = [item for item in waiting if item not in reached]
        return {name for name, places in self.named.items() if needed[places].any()}

    def following(self, given: Indices) -> list[Derived]:
        """What must be worked out again when the symbols at these places are given other values."""
        moved = given.tolist()
        waiting = [item for item in self.derived if item.places[0] not in moved]
        found: list[Derived] = []
        while moved and (reached := [item for item in waiting if ca.depends_on(item.body, self.symbols[moved])]):
            found += reached
            waiting = [item for item in waiting if item not in reached]
            moved = np.concatenate([item.places for item in reached]).tolist()
        return [item for item in self.derived if item in found]

    @property
    def variable(self) -> Indices:
        """The places of the symbols that are named or derived. The rest are numbers written in place."""
        return np.unique(np.concatenate([self.places_of(self.named), *(item.places for item in self.derived)]))

    def total_derivatives(self, gradient: Array) -> dict[str, Array]:
        """The total derivative by each named parameter, given the partial derivatives by the `variable` symbols.

        It includes the parameter's effect through those that are derived from it.
        """
        places = self.variable
        equations = _Equations(self, places, self.derived).jacobian(self.values[places])
        roots = {int(item.places[0]) for item in self.derived if item.rule == "root"}
        unknown = ~np.isfinite(gradient) | ~np.isfinite(equations).all(axis=0)
        equations = np.nan_to_num(equations, posinf=0, neginf=0)
        inverse = np.linalg.inv(equations)
        derivatives = {}
        for name, own in self.named.items():
            rows = np.searchsorted(places, own)
            response = inverse[:, rows]
            if int(own[0]) in roots:  # to set it is to drop its equation
                response = response / response[rows[0], 0]
            spoiled = (response[unknown] != 0).any(axis=0)
            derivatives[name] = np.where(spoiled, np.nan, gradient[~unknown] @ response[~unknown])
        return derivatives


class Resolver:
    """The map from values of a few symbols to those of all that then change. It is small enough to send to a worker.

    `places` lists the given symbols, and then those that are derived from them.
    """

    def __init__(self, parameters: Parameters, given: Indices) -> None:
        derived = parameters.following(given)
        self.places = np.concatenate([given, *(item.places for item in derived)])
        self.usual = parameters.values[self.places]
        self._count = len(given)
        self._equations = _Equations(parameters, self.places, derived)
        order = [parameters.derived.index(item) for item in derived]
        self._firsts = [int(np.searchsorted(order, item.first)) for item in derived]

    @cached_property
    def _formulas(self) -> tuple[InRows, InRows] | None:
        return self._equations.composed(self._count) if set(self._equations.rules) == {"formula"} else None

    def each(self, given: Array) -> Array:
        """The values at all the `places`, for each row of given ones."""
        if not self._firsts:
            return given
        with np.errstate(all="ignore"):
            return self._formulas[0](given) if self._formulas else np.array([self(row) for row in given])

    def pulled_back(self, values: Array, gradients: Array) -> Array:
        """The chain rule: for each row, turn a gradient by all the `places` into one by the given symbols."""
        if not self._firsts:
            return gradients
        if self._formulas:
            return self._formulas[1](values[:, : self._count], gradients)
        return np.array([gradient @ self.jacobian(row) for row, gradient in zip(values, gradients, strict=True)])

    def __call__(self, given: Array) -> Array:
        """The values at all the `places`. They are NaN where an equation has no root. Extra values are appended."""
        values: Array = self.usual.copy()
        values[: self._count] = given[: self._count]
        self._work_out(values, 0, len(self._firsts))
        return np.append(values, given[self._count :])

    def jacobian(self, values: Array) -> Array:
        """The Jacobian of all the values with respect to the given ones, by the implicit function theorem."""
        try:
            return np.asarray(np.linalg.inv(self._equations.jacobian(values))[:, : self._count])
        except (np.linalg.LinAlgError, ValueError):
            return np.full((len(values), self._count), np.nan)

    def _work_out(self, values: Array, first: int, last: int) -> None:
        equations = self._equations
        for index in range(first, last):
            own, rule = equations.rows[index], equations.rules[index]
            if rule == "root":
                self._solve(values, index)
            elif rule == "radius":
                values[own] = spectral_radius(equations.matrix(index, values))
            else:
                values[own] = equations.bodies[index].at(values)

    def _solve(self, values: Array, index: int) -> None:
        """Find a root by the secant method, starting from its usual value and staying above zero."""
        own = self._equations.rows[index][0]

        def residual(trial: float) -> float:
            values[own] = trial
            self._work_out(values, self._firsts[index], index)
            return float(self._equations.bodies[index].at(values)[0])

        now = self.usual[own]
        before = now * 1.01
        residual_before = residual(before)
        for _ in range(SECANT_STEPS):
            residual_now = residual(now)
            if residual_now == 0 or abs(now - before) <= 1e-13 * now:
                return
            if residual_now == residual_before or not np.isfinite(residual_now):
                break
            step = residual_now * (now - before) / (residual_before - residual_now)
            before = now
            residual_before = residual_now
            now = max(now + step, now / 4)
        values[own] = np.nan


class _Equations:
    """The rules of some derived symbols, as functions of the symbols at `places`."""

    def __init__(self, parameters: Parameters, places: Indices, derived: list[Derived]) -> None:
        symbols = parameters.parted(places)[0]
        bodies = [column([ca.vec(body)]) for body in parameters.bind([item.body for item in derived], places)]
        row_of = {place: row for row, place in enumerate(places.tolist())}
        self.rules = [item.rule for item in derived]
        self.rows = [[row_of[place] for place in item.places.tolist()] for item in derived]
        self.bodies = [Buffered(ca.Function("body", [symbols], [body])) for body in bodies]
        self._body_jacobian = ca.Function("body_jacobian", [symbols], [ca.jacobian(column(bodies), symbols)])
        self._ends = np.cumsum([0, *(body.numel() for body in bodies)])

    def composed(self, count: int) -> tuple[InRows, InRows]:
        """If all rules are formulas: the values as a function of the first `count`, and its reverse derivative."""
        given = ca.SX.sym("given", count)
        weights = ca.SX.sym("weights", self._body_jacobian.nnz_in(0))
        values = column([given, ca.SX.zeros(weights.numel() - count)])
        for rows, body in zip(self.rows, self.bodies, strict=True):
            values[rows] = body.function(values)
        gradient = column([ca.gradient(ca.dot(weights, values), given)])
        forward = InRows(ca.Function("values", [given], [values]))
        return forward, InRows(ca.Function("back", [given, weights], [gradient]))

    def matrix(self, index: int, values: Array) -> Array:
        cells = self.bodies[index].at(values)
        return cells.reshape(round(len(cells) ** 0.5), -1, order="F")

    def jacobian(self, values: Array) -> Array:
        """A row for each symbol: that of its equation, or of the identity for one that is given."""
        jacobian = np.eye(len(values))
        of_bodies = self._body_jacobian(values).sparse().tocsr()
        for index, (rule, rows) in enumerate(zip(self.rules, self.rows, strict=True)):
            own = of_bodies[self._ends[index] : self._ends[index + 1]]
            if rule == "root":
                jacobian[rows] = own.toarray()
            elif rule == "radius":
                jacobian[rows] -= _radius_gradient(self.matrix(index, values)).ravel(order="F") @ own
            else:
                jacobian[rows] -= own.toarray()
        return jacobian


def spectral_radius(matrix: Array) -> float:
    """The greatest modulus among the eigenvalues."""
    return float(np.abs(np.linalg.eigvals(matrix)).max()) if np.isfinite(matrix).all() else np.nan


def _radius_gradient(matrix: Array) -> Array:
    """The derivative of the spectral radius by each entry, from the left and right eigenvectors."""
    roots, left, right = eig(matrix, left=True)
    top = int(np.argmax(np.abs(roots) + 1e-12 * roots.real))
    gradient = np.outer(left[:, top].conj(), right[:, top]) / (left[:, top].conj() @ right[:, top] or 1.0)
    return np.asarray((gradient * np.exp(-1j * np.angle(roots[top]))).real)
