"""What a fit chooses: parameters and start values, each between two ends."""

from dataclasses import dataclass

import numpy as np

from policyopt.errors import InputError, unknown
from policyopt.problem.arrays import Array
from policyopt.problem.definition import Definition, define
from policyopt.problem.expressions.scope import Scope
from policyopt.problem.section import Document, Section

MAX_UNKNOWNS = 100
INSIDE = 1e-9  # of the unit box, so that rounding cannot take a value past a limit that is also its end
WIDE = 100  # a range whose ends differ by this factor is searched by its logarithm


@dataclass(frozen=True, eq=False)
class Unknowns:
    """A point of the unit box stands for all of them. One that is by band has a coordinate for each."""

    sizes: dict[str, int]
    compartments: frozenset[str]
    labels: list[str]
    low: Array
    high: Array
    stated: Array

    @property
    def _wide(self) -> Array:
        return np.asarray((self.low > 0) & (self.high >= WIDE * self.low))

    def _stretched(self, values: Array) -> Array:
        return np.where(self._wide, np.log(np.maximum(values, 1e-300)), values)

    def values(self, z: Array) -> Array:
        low, high = self._stretched(self.low), self._stretched(self.high)
        along = low + (high - low) * np.clip(z, INSIDE, 1 - INSIDE)
        return np.where(self._wide, np.exp(along * self._wide), along)

    def slopes(self, z: Array) -> Array:
        return np.asarray(
            (self._stretched(self.high) - self._stretched(self.low)) * np.where(self._wide, self.values(z), 1)
        )

    def place(self, values: Array) -> Array:
        low, high = self._stretched(self.low), self._stretched(self.high)
        return np.asarray(np.clip((self._stretched(values) - low) / (high - low), 0, 1))

    def parameter(self, name: str) -> str:
        """While fitting, a start value is a parameter too."""
        return f"_start_of_{name}" if name in self.compartments else name

    def by_name(self, values: Array) -> dict[str, float | list[float]]:
        parts = np.split(values, np.cumsum(list(self.sizes.values()))[:-1])
        return {
            name: part.tolist() if len(part) > 1 else part.item() for name, part in zip(self.sizes, parts, strict=True)
        }

    def settings(self, values: Array) -> Document:
        return {
            f"{'model.compartments' if name in self.compartments else 'parameters'}.{name}": value
            for name, value in self.by_name(values).items()
        }

    def defined(self, document: Document, values: Array) -> Definition:
        parameters = {self.parameter(name): value for name, value in self.by_name(values).items()}
        compartments = document["model"]["compartments"] | {name: self.parameter(name) for name in self.compartments}
        model = document["model"] | {"compartments": compartments}
        # A parameter that the fit takes the place of may leave others with no effect.
        return define(
            document | {"parameters": document.get("parameters", {}) | parameters, "model": model, "uncertainty": {}}
        )


def read_unknowns(problem: Definition) -> Unknowns:
    top, graph = Section(problem.document), problem.graph
    section, scope = top.section("fit").section("parameters"), Scope(top, problem.population, problem.horizon)
    known = {name: value.ravel() for name, value in problem.parameters.items() if value.ndim < 2}
    known |= {name: graph.start[index].sum(axis=0) for name, index in graph.states.index.items()}
    labels, ends = list[str](), list[Array]()
    for name in section:
        if name not in known:
            why = "has no effect, or changes over time" if name in top.section("parameters") else ""
            raise InputError(why or unknown("parameter or compartment", name, known), section.at(name))
        keys = section.section(name).allow("min", "max")
        low, high = (scope.constant(keys[end], keys.at(end)) for end in ("min", "max"))
        if max(len(low), len(high)) > len(known[name]):
            raise InputError(f"min and max must be single numbers, as {name} is", keys.key)
        ends.append(np.array(np.broadcast_arrays(low, high, known[name])))
        if (low >= high).any():
            raise InputError(f"min must be below max; got {low.max():g} and {high.min():g}", keys.key)
        labels += problem.population.columns(name) if len(known[name]) > 1 else [name]
    if not 0 < len(labels) <= MAX_UNKNOWNS:
        example = "as in beta = { min = 0, max = 2 }"
        raise InputError(f"must name 1 to {MAX_UNKNOWNS} numbers to fit, {example}; got {len(labels)}", section.key)
    sizes = {name: len(known[name]) for name in section}
    unknowns = Unknowns(sizes, frozenset(sizes).intersection(graph.states.index), labels, *np.hstack(ends))
    _check_ends(problem, unknowns, section)
    return unknowns


def _check_ends(problem: Definition, unknowns: Unknowns, section: Section) -> None:
    owners, stated = np.repeat(list(unknowns.sizes), list(unknowns.sizes.values())), unknowns.stated
    for name in unknowns.sizes:
        for end, share in (("min", 0.0), ("max", 1.0)):
            try:
                unknowns.defined(
                    problem.document, np.where(owners == name, unknowns.values(0 * stated + share), stated)
                )
            except InputError as error:
                raise InputError(f"the problem does not allow this end: {error}", f"{section.at(name)}.{end}") from None
