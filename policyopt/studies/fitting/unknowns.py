"""What a fit chooses: parameters, start values and the values of tables over time, each within a range."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from policyopt.errors import InputError, unknown
from policyopt.problem.arrays import Array
from policyopt.problem.axes import Axes, column_names
from policyopt.problem.definition import Definition, define
from policyopt.problem.expressions.scope import Scope
from policyopt.problem.groups import stated_by
from policyopt.problem.section import Document, Section
from policyopt.problem.timetables import is_timetable
from policyopt.studies.fitting.timetables import FittedTable, read_fitted_table

MAX_UNKNOWNS = 100
BOX_MARGIN = 1e-9  # of the unit box, so that rounding cannot take a value past a limit that is also its end
WIDE = 100  # a range that is this many times the size of its lower end, or of its value, is searched by logarithms
LEAST_SIZE = 1e-15  # as a share of a range
TRIAL_PLACES = (0.0, 0.3, 0.7, 1.0)  # the places in a range at which to see whether a parameter moves a pulse


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The unknowns of a fit, as a point of the unit box. An unknown that is by band has a coordinate for each band.

    A coordinate is the inverse hyperbolic sine of the value over its `scale`. That is logarithmic for values well
    above the scale and linear below it, so it suits a value of any size, even in a range that includes zero.
    """

    sizes: dict[str, int]  # the number of coordinates of each unknown
    compartments: frozenset[str]
    labels: list[str]
    low: Array
    high: Array
    stated: Array
    scale: Array
    axes: dict[str, Axes]
    among: Axes  # the problem's own
    tables: list[FittedTable]  # each of whose entries is among the `sizes`

    def scaled_for(self, values: Array) -> "Unknowns":
        """The same unknowns, in coordinates that suit values such as these."""
        reach = np.maximum(np.abs(self.low), np.abs(self.high))
        small = (values != 0) & (WIDE * np.abs(values) < self.high - self.low)
        scale = np.where(small, np.maximum(np.abs(values), LEAST_SIZE * reach), 1e3 * reach)
        return replace(self, scale=np.where((self.low > 0) & (self.high >= WIDE * self.low), 1e-3 * self.low, scale))

    def on_log_scale(self) -> "Unknowns | None":
        """The same unknowns, with a log scale for each range that includes zero. None if no range does."""
        reaching = (self.low <= 0) & (self.high >= 0)
        scale = np.where(reaching, LEAST_SIZE * (self.high - self.low), self.scale)
        return replace(self, scale=scale) if reaching.any() else None

    def _stretched(self, values: Array) -> Array:
        return np.asarray(np.arcsinh(values / self.scale))

    def values(self, z: Array) -> Array:
        """The values at a point of the unit box."""
        low, high = self._stretched(self.low), self._stretched(self.high)
        return np.asarray(self.scale * np.sinh(low + (high - low) * np.clip(z, BOX_MARGIN, 1 - BOX_MARGIN)))

    def derivatives(self, z: Array) -> Array:
        """The derivative of each value in its own coordinate."""
        return np.asarray(
            (self._stretched(self.high) - self._stretched(self.low)) * np.hypot(self.scale, self.values(z))
        )

    def place(self, values: Array) -> Array:
        """The nearest point of the unit box."""
        low, high = self._stretched(self.low), self._stretched(self.high)
        return np.asarray(np.clip((self._stretched(values) - low) / (high - low), 0, 1))

    def parameter(self, name: str) -> str:
        """The parameter that stands for an unknown. While fitting, a start value is one too."""
        return f"_start_of_{name}" if name in self.compartments else name

    def across_ranges(self) -> dict[str, Array]:
        """For each one's parameter, a few rows of values from its `min` to its `max`."""
        rows = np.array([self.values(np.full(len(self.labels), share)) for share in TRIAL_PLACES])
        parts = np.split(rows, np.cumsum(list(self.sizes.values()))[:-1], axis=1)
        return dict(zip(map(self.parameter, self.sizes), parts, strict=True))

    def by_name(self, values: Array) -> Document:
        """Each one's values, as the problem would state them."""
        parts = np.split(values, np.cumsum(list(self.sizes.values()))[:-1])
        return {
            name: stated_by(self.axes[name], part, self.among) for name, part in zip(self.sizes, parts, strict=True)
        }

    def settings(self, values: Array) -> Document:
        """The dotted keys that put these values in a problem."""
        stated = self.by_name(values)
        for table in self.tables:
            stated[table.name] = table.with_values([stated.pop(entry) for entry in table.entries])
        return {
            f"{'model.compartments' if name in self.compartments else 'parameters'}.{name}": value
            for name, value in stated.items()
        }

    def defined(self, document: Document, values: Array) -> Definition:
        """The problem with these values, and with each unknown as a plain parameter."""
        parameters = {self.parameter(name): value for name, value in self.by_name(values).items()}
        parameters |= {table.name: table.with_values(list(table.entries)) for table in self.tables}
        compartments = document["model"]["compartments"] | {name: self.parameter(name) for name in self.compartments}
        model = document["model"] | {"compartments": compartments}
        # A parameter that the fit takes the place of may leave others with no effect.
        return define(
            document | {"parameters": document.get("parameters", {}) | parameters, "model": model, "uncertainty": {}}
        )


def read_unknowns(problem: Definition) -> Unknowns:
    """The checked `fit.parameters`."""
    top = Section(problem.document)
    graph = problem.graph
    section = top.section("fit").section("parameters")
    scope = Scope(top, problem.population)
    known = {name: value.ravel() for name, value in problem.parameters.items() if value.ndim < 2}
    known |= {name: graph.start[index].sum(axis=0) for name, index in graph.states.index.items()}
    stated_parameters = top.section("parameters").data
    over_time = [name for name in stated_parameters if is_timetable(stated_parameters[name])]
    labels: list[str] = []
    owners: list[str] = []  # the name in the section that each label is part of
    ends: list[Array] = []
    axes: dict[str, Axes] = {}
    tables: list[FittedTable] = []

    for name in section:
        if name in problem.unused:
            raise InputError("has no effect, so it cannot be fitted", section.at(name))
        if name in over_time:
            tables.append(table := read_fitted_table(problem, scope, name, section.at(name)))
            known |= dict(zip(table.entries, table.values, strict=True))
            own, entries = table.axes, table.entries
        elif name in known:
            own = problem.axes.get(name, scope.axes)
            entries = {name: name}
        elif name in stated_parameters:
            why = "is a matrix, or a formula that changes over time; fit the parameters in it, or a factor of it"
            raise InputError(why, section.at(name))
        else:
            raise InputError(unknown("parameter or compartment", name, [*known, *over_time]), section.at(name))
        low, high = _range(section.section(name), name, own, scope)
        for entry, label in entries.items():
            axes[entry] = own
            ends.append(np.array(np.broadcast_arrays(low, high, known[entry])))
            labels += column_names(label, own)
        owners += [name] * (len(labels) - len(owners))
    if not 0 < len(labels) <= MAX_UNKNOWNS:
        example = "as in beta = { min = 0, max = 2 }"
        raise InputError(f"must name 1 to {MAX_UNKNOWNS} numbers to fit, {example}; got {len(labels)}", section.key)
    sizes = {name: len(known[name]) for name in axes}
    low, high, stated = np.hstack(ends)
    compartments = frozenset(sizes).intersection(graph.states.index)
    unknowns = Unknowns(sizes, compartments, labels, low, high, stated, high - low, axes, scope.axes, tables)
    unknowns = unknowns.scaled_for(stated)
    _check_ends(problem, unknowns, section, np.array(owners))
    return unknowns


def _range(keys: Section, name: str, axes: Axes, scope: Scope) -> tuple[Array, Array]:
    """The `min` and `max` of an unknown with these axes."""
    keys.allow("min", "max")
    if not axes and any(scope.constant(keys[end], keys.at(end)).axes for end in ("min", "max")):
        raise InputError(f"min and max must be single numbers, as {name} is", keys.key)
    low, high = (scope.numbers(keys[end], keys.at(end), axes) for end in ("min", "max"))
    if (low >= high).any():
        raise InputError(f"min must be below max; got {low.max():g} and {high.min():g}", keys.key)
    return low, high


def _check_ends(problem: Definition, unknowns: Unknowns, section: Section, owners: NDArray[np.str_]) -> None:
    for name in section:
        for end, share in (("min", 0.0), ("max", 1.0)):
            values = np.where(owners == name, unknowns.values(np.full(len(owners), share)), unknowns.stated)
            try:
                unknowns.defined(problem.document, values)
            except InputError as error:
                if "whole number" in error.message:
                    raise InputError(f"a fit cannot choose whole numbers: {error}", section.at(name)) from None
                raise InputError(f"the problem does not allow this end: {error}", f"{section.at(name)}.{end}") from None
