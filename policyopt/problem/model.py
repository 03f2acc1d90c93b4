"""State a model, or a whole problem, in Python."""

import copy
import datetime
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from policyopt.errors import InputError
from policyopt.problem.expressions.expr import Expr, Term, plain
from policyopt.problem.section import Document


class Model:
    """Collects the same statements as a problem file. `policyopt.load` checks them.

    Each method that names something returns an `Expr` for that name. Text works wherever an `Expr` does, and can
    refer to a name that is stated later.

    >>> model = Model(horizon=100)
    >>> S, I = model.compartment("S", 0.999), model.compartment("I", 0.001, infected=True)
    >>> u = model.control("u", min=0, max=1, normal=0)
    >>> model.flow(S, I, rate=(1 - u) * model.parameter("beta", 0.6) * I)
    >>> model.flow(I, None, rate=0.2)
    """

    t = Expr("t")
    """The time."""
    N = Expr("N")
    """The population by band: everyone in any compartment."""

    def __init__(
        self,
        *,
        title: str | None = None,
        horizon: float | None = None,
        time_unit: str | None = None,
        start_date: datetime.date | str | None = None,
        currency: str | None = None,
    ) -> None:
        self._document: Document = _given(
            title=title, horizon=horizon, time_unit=time_unit, start_date=start_date, currency=currency
        )

    def start(
        self,
        *,
        infected: Term | None = None,
        immune: Term | None = None,
        result: str | Path | None = None,
        time: float | None = None,
    ) -> None:
        """Start in mid-epidemic: from so many `infected` and `immune`, or from a `time` of a saved `result`."""
        self._document["start"] = _given(infected=infected, immune=immune, result=result, time=time)

    def population(self, sizes: Any, bands: Sequence[int] | None = None, *, surveyed: Any = None) -> None:
        """Give the people by age (a list, a file or a bundled table) and each band's lower age.

        `surveyed` is the population behind the contact matrices, if it is another one.
        """
        self._document["population"] = _given(sizes=sizes, bands=bands, surveyed=surveyed)

    def contacts(self, name: str, source: Any) -> Expr:
        """Name a contact matrix: a file, a bundled table, a list of these to add, or the matrix itself."""
        return self._add(name, source, "contacts")

    def parameter(
        self,
        name: str,
        value: Term | dict[str, Any] | None = None,
        *,
        solves: tuple[Term, Term] | None = None,
        min: Term | None = None,
        above: Term | None = None,
        max: Term | None = None,
        below: Term | None = None,
        whole: bool = False,
    ) -> Expr:
        """Name a value, or the positive number that makes the two sides of `solves` equal.

        A table over time is a dict, as in `{"time": [0, 30], "value": [0.5, 0.2]}`.
        The other arguments limit what a user may set it to.
        """
        if (value is None) == (solves is None):
            raise InputError("needs either a value or `solves`, and not both", f"parameters.{name}")
        stated = value if solves is None else {"solves": f"{plain(solves[0])} == {plain(solves[1])}"}
        symbol = self._add(name, stated, "parameters")
        if limits := _given(min=min, above=above, max=max, below=below, whole=whole or None):
            self._add(name, limits, "limits")
        return symbol

    def compartment(
        self,
        name: str,
        start: Term = 0,
        *,
        stages: int = 1,
        spread: bool = False,
        infected: bool = False,
        immune: bool = False,
    ) -> Expr:
        """Add a compartment. With `stages`, a stay in it is Erlang with the same mean.

        `spread` shares its first members among all the stages.
        `immune` marks the one in which a start in mid-epidemic puts the immune.
        """
        symbol = self._add(name, start, "model", "compartments")
        if stages != 1:
            self._add(name, stages, "model", "stages")
        for key, wanted in (("infected", infected), ("spread", spread)):
            if wanted:
                self._document["model"].setdefault(key, []).append(name)
        if immune:
            self._add("immune", name, "model")
        return symbol

    def flow(
        self,
        source: Expr | str | None,
        target: Expr | str | None,
        *,
        rate: Term | None = None,
        total: Term | None = None,
        delay: Term | None = None,
    ) -> None:
        """Move people at a `rate` for each member of the source, a `total` in a unit of time, or all after a `delay`.

        With no source they arrive from outside, and with no target they leave.
        """
        flow = _given(**{"from": source, "to": target}, rate=rate, total=total, delay=delay)
        self._document.setdefault("model", {}).setdefault("flows", []).append(flow)

    def control(self, name: str, *, min: Term, max: Term, normal: Term, **keys: Any) -> Expr:
        """Add a control. `keys` are those of a problem file, such as `by="age"`, `every=7` or `shape="ramp"`."""
        return self._add(name, {"min": min, "max": max, "normal": normal, **keys}, "controls")

    def observable(self, name: str, value: Term) -> Expr:
        """Name something that changes over time. It becomes a column of the trajectory."""
        return self._add(name, value, "model", "observables")

    def outcome(self, name: str, value: Term) -> Expr:
        """Name a number to report for the whole run."""
        return self._add(name, value, "outcomes")

    def cost(self, name: str, value: Term) -> Expr:
        """Name a cost. The objective is the sum of the costs, unless `minimize` says otherwise."""
        return self._add(name, value, "costs")

    def constraint(self, name: str, comparison: Expr | str) -> None:
        """Require `a <= b` or `a >= b`: at all times, if either side changes over time."""
        self._add(name, comparison, "constraints")

    def minimize(self, objective: Expr | str) -> None:
        self._document["minimize"] = plain(objective)

    def plot(self, name: str, show: Expr | str, *, against: Term | None = None, title: str | None = None) -> None:
        """Ask for a plot of an observable or a compartment, against a fixed level."""
        self._add(name, _given(show=show, against=against, title=title), "plots")

    def fit(self, name: Expr | str, *, min: Term, max: Term) -> None:
        """Have `policyopt.fit` choose a parameter, or a compartment's start value, between these ends."""
        self._add(str(name), {"min": min, "max": max}, "fit", "parameters")

    def observed(self, expression: Expr | str, source: Any, **keys: Any) -> None:
        """Give a record of an expression: a file, a DataFrame or a dict of columns. `keys` are as in a file."""
        series = _given(expression=expression, source=source, **keys)
        self._document.setdefault("fit", {}).setdefault("observed", []).append(series)

    def _add(self, name: str, value: Any, *tables: str) -> Expr:
        table = self._document
        for part in tables:
            table = table.setdefault(part, {})
        if name in table:
            raise InputError("this name is stated twice", ".".join((*tables, name)))
        table[name] = plain(value)
        return Expr(name)


def document_of(model: Model) -> Document:
    return copy.deepcopy(model._document)


def _given(**keys: Any) -> Document:
    return {key: plain(value) for key, value in keys.items() if value is not None}
