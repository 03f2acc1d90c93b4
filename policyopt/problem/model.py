"""State a model, or a whole problem, in Python."""

import copy
import datetime
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from policyopt.errors import InputError
from policyopt.problem.expressions.expr import Expr, Term, plain
from policyopt.problem.section import Document


class Model:
    """A model, or a whole problem, stated in Python. It collects the same statements as a problem file.

    The statements are checked by `policyopt.load`. Each method that adds a name returns an `Expr` for it, to use in
    later expressions. A string works wherever an `Expr` does, and may refer to a name that is added later.

    Args:
        title: The heading of the printed answer and of the report.
        horizon: The length of the run, or a range such as `{"min": 1, "max": 5}` for the optimiser to choose from.
            A model without a horizon takes it from the problem that uses it.
        time_unit: The unit of all rates, times and delays. By default "day".
        start_date: The date of time 0, which adds calendar dates to the results.
        currency: The symbol that is printed before costs.

    Examples:
        >>> model = Model(horizon=100)
        >>> S, I = model.compartment("S", 0.999), model.compartment("I", 0.001, infected=True)
        >>> u = model.control("u", min=0, max=1, normal=0)
        >>> model.flow(S, I, rate=(1 - u) * model.parameter("beta", 0.6) * I)
        >>> model.flow(I, None, rate=0.2)
    """

    t = Expr("t")
    """The time, in the model's `time_unit`."""
    N = Expr("N")
    """The population: everyone in any compartment, by age band and group."""
    horizon = Expr("horizon")
    """The length of the run."""
    reproduction_number = Expr("reproduction_number")
    """The reproduction number at each moment, as in the trajectory."""

    def __init__(
        self,
        *,
        title: str | None = None,
        horizon: float | dict[str, float] | None = None,
        time_unit: str | None = None,
        start_date: datetime.date | str | None = None,
        currency: str | None = None,
    ) -> None:
        self._document: Document = _given(
            title=title, horizon=horizon, time_unit=time_unit, start_date=start_date, currency=currency
        )

    @classmethod
    def from_ode(
        cls,
        f: Callable[..., Any],
        start: Mapping[str, Any],
        parameters: Mapping[str, Any] | None = None,
        horizon: float | dict[str, float] | None = None,
        *,
        tfirst: bool = True,
        infected: Sequence[str] = (),
        labels: Sequence[str] | None = None,
        **keys: Any,
    ) -> "Model":
        """Build a model from differential equations that were written as a function for SciPy.

        The function is traced to find its flows. The model is then checked against the function at random points.

        Args:
            f: The right-hand side, `f(t, y, *parameters)`, as `solve_ivp` would call it.
            start: The start value of each state, by name, in the order of `y`. If the values are lists, all of one
                length, the model has an axis of that length.
            parameters: The value of each further argument of `f`, by name, in the order of those arguments.
            horizon: The length of the run.
            tfirst: Whether `f` takes the time first. Give False for `f(y, t, *parameters)`, as `odeint` calls it.
            infected: The names of the infected compartments, for the reproduction number and the epidemic warnings.
            labels: The labels of the axis, if the start values are lists. By default they are "0", "1" and so on.
            **keys: Any other arguments of `Model`, such as `title`.
        """
        from policyopt.problem.importing.ode import document_of_ode

        model = cls(horizon=horizon, **keys)
        model._document |= document_of_ode(f, start, parameters or {}, labels, plain(horizon), tfirst)
        if infected:
            model._document["model"]["infected"] = [infected] if isinstance(infected, str) else list(infected)
        return model

    def start(
        self,
        *,
        infected: Term | None = None,
        immune: Term | None = None,
        result: str | Path | None = None,
        time: float | None = None,
        continue_: bool = False,
    ) -> None:
        """Start the run in mid-epidemic, from numbers of infected and immune people or from a saved result.

        Args:
            infected: The number infected at the start, in total or by band. They are taken from the susceptible.
            immune: The number immune at the start, in total or by band. They are taken from the susceptible, and put
                in the compartment marked `immune`.
            result: The folder of a saved result, to take the whole state from.
            time: The time in that result at which to take the state.
            continue_: Whether to continue that run, with its clock, spending, peaks, control levels and triggers.
                `horizon` then counts from the original start. Otherwise the time starts again from 0.
        """
        start = _given(infected=infected, immune=immune, result=result, time=time)
        if continue_:
            start["continue"] = True
        self._document["start"] = start

    def population(self, sizes: Any, bands: Sequence[int] | None = None, *, surveyed: Any = None) -> None:
        """State the population, and its age bands.

        Args:
            sizes: The number of people by age and group, as lists, a DataFrame, a file or a bundled table. A model
                without age bands or groups takes one number.
            bands: The lower age of each band, such as `[0, 20, 65]`.
            surveyed: The population in which the contact matrices were surveyed, if it differs from this one. It
                takes the same forms as `sizes`.
        """
        self._document["population"] = _given(sizes=sizes, bands=bands, surveyed=surveyed)

    def group(self, name: str, labels: Any) -> Expr:
        """Add an axis beside age, such as regions. Every compartment then has a value for each of its labels.

        Args:
            name: The name of the axis, for use in `by` and `fn.sum`.
            labels: A list of its labels, or a table's column as in `{"file": "regions.csv", "column": "name"}`.
        """
        return self._add(name, labels, "groups")

    def contacts(self, name: str, source: Any) -> Expr:
        """Add a contact matrix. Its rows are the survey's participants, and its columns are their contacts.

        Args:
            name: Its name in expressions.
            source: The mean numbers of contacts, as a file, a bundled table, a list of these to add together, or the
                matrix itself.
        """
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
        """Add a parameter: a stated value, or the root of an equation.

        Args:
            name: Its name in expressions and settings.
            value: A number, a list, an expression, or a table such as `{"by": "region", "values": [0.3, 0.4]}` or
                `{"time": [0, 30], "value": [0.5, 0.2]}`.
            solves: A pair of expressions, in place of a value. The parameter is the positive number that makes them
                equal.
            min: The lowest value allowed.
            above: A value that it must be strictly above.
            max: The highest value allowed.
            below: A value that it must be strictly below.
            whole: Whether it must be a whole number.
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
        """Add a compartment.

        Args:
            name: Its name in expressions and in the trajectory.
            start: Its size at time 0, as a number of people or as a share of the population.
            stages: The number of stages. With more than one, the time spent in the compartment has an Erlang
                distribution with the same mean (the linear chain trick).
            spread: Whether the people in it at time 0 are spread evenly over the stages. Otherwise they all start in
                the first.
            infected: Whether it counts as infected, for the reproduction number and the epidemic warnings.
            immune: Whether a start in mid-epidemic puts the immune here.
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
        amount: Term | None = None,
        share: Term | None = None,
        at: Term | None = None,
        optional: bool = False,
    ) -> None:
        """Add a flow of people between compartments, or an event that moves people at one instant.

        A flow needs exactly one of `rate`, `total` and `delay`. An event needs `at`, and one of `amount` and `share`.
        To move people between labels, such as regions, give the same compartment as `source` and `target`, and a matrix
        as the `rate` or `share`. Its rows are the origins, and its columns are the destinations.

        Args:
            source: The compartment that people leave. With None, they arrive from outside.
            target: The compartment that people enter. With None, they leave the population.
            rate: The flow per unit of time, for each person in the source.
            total: The whole flow per unit of time.
            delay: The fixed time after which each person leaves. It must be the source's only exit.
            amount: The number of people that an event moves.
            share: The share of the source that an event moves, from 0 to 1.
            at: The time of an event, or a list of times.
            optional: Whether to ignore an event's times after the horizon. Otherwise they are an error.
        """
        flow = _given(**{"from": source, "to": target}, rate=rate, total=total, delay=delay)
        flow |= _given(amount=amount, share=share, at=at, optional=optional or None)
        self._document.setdefault("model", {}).setdefault("flows", []).append(flow)

    def control(self, name: str, *, min: Term, max: Term, normal: Term, **keys: Any) -> Expr:
        """Add a control, whose path over time the optimiser chooses.

        Args:
            name: Its name in expressions and in the policy.
            min: Its lowest level.
            max: Its highest level.
            normal: Its level with no intervention.
            **keys: Any other keys of a control in a problem file, such as `by="age"`, `every=7` or `shape="ramp"`.
        """
        return self._add(name, {"min": min, "max": max, "normal": normal, **keys}, "controls")

    def decision(self, name: str, *, min: Term, max: Term, normal: Term | None = None, by: Term | None = None) -> Expr:
        """Add a decision: a constant that the optimiser chooses.

        Args:
            name: Its name in expressions and in the result.
            min: Its lowest value.
            max: Its highest value.
            normal: Its value with no intervention. By default, halfway between `min` and `max`.
            by: An axis such as "age", or a list of axes. There is then one decision for each combination of labels.
        """
        return self._add(name, _given(min=min, max=max, normal=normal, by=by), "decisions")

    def state(self, name: str, start: Term = 0, *, change: Term, by: Term | None = None) -> Expr:
        """Add a quantity with its own differential equation, such as bacteria or debt. It is not counted in `N`.

        Args:
            name: Its name in expressions and in the trajectory.
            start: Its value at time 0.
            change: Its rate of change. `Expr(name)` or text can refer to the quantity itself.
            by: An axis such as "age", or a list of axes. By default, the axes that `start` and `change` have.
        """
        return self._add(name, _given(start=start, change=change, by=by), "model", "states")

    def observable(self, name: str, value: Term) -> Expr:
        """Add an observable: something that changes over time, and becomes a column of the trajectory.

        Args:
            name: Its name in expressions and in the trajectory.
            value: Its expression, such as `fn.sum(I)`.
        """
        return self._add(name, value, "model", "observables")

    def outcome(self, name: str, value: Term) -> Expr:
        """Add an outcome: a number that is reported for the whole run.

        Args:
            name: Its name in expressions and in the result.
            value: Its expression, such as `fn.final(R)`.
        """
        return self._add(name, value, "outcomes")

    def cost(self, name: str, value: Term) -> Expr:
        """Add a cost. The objective is the sum of the costs, unless `minimize` says otherwise.

        Args:
            name: Its name in expressions and in the result.
            value: One number for the whole run, such as `fn.integral(u)`.
        """
        return self._add(name, value, "costs")

    def constraint(self, name: str, comparison: Expr | str) -> None:
        """Add a constraint that a policy must meet. If either side changes over time, it must hold at all times.

        Args:
            name: Its name in the result.
            comparison: `a <= b`, `a >= b`, `a == b` or `fn.between(a, x, b)`.
        """
        self._add(name, comparison, "constraints")

    def minimize(self, objective: Expr | str) -> None:
        """State an objective to minimise, in place of the sum of the costs.

        Args:
            objective: One number for the whole run, such as the name of an outcome.
        """
        self._document.pop("maximize", None)
        self._document["minimize"] = plain(objective)

    def maximize(self, objective: Expr | str) -> None:
        """State an objective to maximise, in place of minimising the sum of the costs.

        Args:
            objective: One number for the whole run, such as the name of an outcome.
        """
        self._document.pop("minimize", None)
        self._document["maximize"] = plain(objective)

    def plot(self, name: str, show: Expr | str, *, against: Term | None = None, title: str | None = None) -> None:
        """Add a plot to the report.

        Args:
            name: The name of the plot, which is also that of its image file.
            show: The observable or compartment to draw.
            against: A fixed level to draw it against, such as a capacity.
            title: Its heading. By default, the name of what it shows.
        """
        self._add(name, _given(show=show, against=against, title=title), "plots")

    def label(self, name: Expr | str, text: str) -> None:
        """Give a name a label, which printed answers, plots and pages show in its place.

        Args:
            name: A compartment, a parameter, a control, an observable, a cost, an outcome, a constraint or a series.
            text: The label, such as "recovered". Tables and `summary.json` keep the name.
        """
        self._add(str(name), text, "labels")

    def fit(self, name: Expr | str, *, min: Term, max: Term) -> None:
        """Mark a parameter or a start value as unknown, for `policyopt.fit` to estimate.

        Args:
            name: A parameter, or a compartment to fit its start value. If the parameter is a table over time, each of
                its values is fitted.
            min: The lowest value to consider.
            max: The highest value to consider.
        """
        self._add(str(name), {"min": min, "max": max}, "fit", "parameters")

    def observed(self, expression: Expr | str, source: Any, **keys: Any) -> None:
        """Add an observed series, for `policyopt.fit` to match.

        Args:
            expression: The quantity in the model that the series measures.
            source: The data: a file, a DataFrame or a dict of columns.
            **keys: Any other keys of an observed series in a problem file, such as `likelihood="poisson"`, or
                `likelihood="binomial"` with `out_of="tested"`.
        """
        series = _given(expression=expression, source=source, **keys)
        self._document.setdefault("fit", {}).setdefault("observed", []).append(series)

    def _add(self, name: str, value: Any, *tables: str) -> Expr:
        """Put a value under its name in the nested `tables`, and return the expression for that name."""
        table = self._document
        for part in tables:
            table = table.setdefault(part, {})
        if name in table:
            raise InputError("this name is stated twice", ".".join((*tables, name)))
        table[name] = plain(value)
        return Expr(name)


def document_of(model: Model) -> Document:
    """A copy of the model's statements, with the keys of a problem file."""
    return copy.deepcopy(model._document)


def _given(**keys: Any) -> Document:
    """The keys that are not None, with their values as a problem file would hold them."""
    return {key: plain(value) for key, value in keys.items() if value is not None}
