"""A checked problem, and how one is built from a document."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from policyopt.errors import InputError, unknown
from policyopt.problem.arrays import Array
from policyopt.problem.control_keys import read_controls
from policyopt.problem.controls import Controls
from policyopt.problem.graph import Graph, build_graph
from policyopt.problem.population import Population, read_population
from policyopt.problem.scope import Scope
from policyopt.problem.section import Document, Section
from policyopt.problem.values import Kind

MAX_HORIZON = 100_000
TOP_KEYS = (
    *("format", "title", "horizon", "currency", "minimize", "extends", "parameters", "limits", "model", "population"),
    *("contacts", "controls", "costs", "outcomes", "constraints", "plots", "solver"),
)
MODEL_KEYS = ("compartments", "stages", "infected", "flows", "observables", "use", "version")
STANDARD_PLOTS = ("policy", "infections", "costs")


@dataclass(frozen=True)
class SolverSettings:
    starts: int | None = None
    step: float | None = None
    workers: int | None = None


@dataclass(frozen=True)
class Chart:
    """A plot that the problem asks for: one observable or compartment, against a fixed level if there is one."""

    name: str
    title: str
    show: str
    against: str
    level: float | None


@dataclass(frozen=True, eq=False)
class Definition:
    """Everything that the simulator, the optimiser and the reports need to know about a problem."""

    title: str
    horizon: float
    currency: str
    minimize: str  # empty where the objective is the sum of the costs
    population: Population
    parameters: dict[str, Array]  # those that are constant and have an effect, worked out
    unused: frozenset[str]  # the parameters and contact matrices that have none
    controls: Controls
    graph: Graph
    charts: tuple[Chart, ...]
    solver: SolverSettings
    document: Document = field(repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return define, (self.document,)  # symbols do not pickle, and are quick to make again

    def people_per_unit(self) -> Array | None:
        """How many people one unit of a compartment stands for, by band. None for shares of an unstated whole."""
        start = self.graph.start[self.graph.states.population]
        if self.population.sizes is not None:
            return self.population.sizes / np.where(start > 0, start, self.population.sizes)
        return None if start.sum() < 1.5 else np.ones_like(start)


def define(document: Document) -> Definition:
    """Check a document whose tables have been read, and turn it into a graph."""
    try:
        return _define(document)
    except RecursionError:
        raise InputError("the problem's names and expressions are nested too deeply") from None


def _define(document: Document) -> Definition:
    top = Section(document).allow(*TOP_KEYS)
    top.section("model").allow(*MODEL_KEYS)
    horizon = top.positive("horizon", most=MAX_HORIZON)
    population = read_population(top)
    scope = Scope(top, population)
    graph = build_graph(top, scope)
    controls = read_controls(top.section("controls"), population.bands, horizon, scope.constant)
    charts = tuple(_chart(top.section("plots"), name, scope, graph) for name in top.section("plots"))
    names, used = list(top.section("parameters")), scope.used()
    values = {name: scope.named(name) for name in names if name in used}
    return Definition(
        title=top.text("title", ""),
        horizon=horizon,
        currency=top.text("currency", ""),
        minimize=top.text("minimize", ""),
        population=population,
        parameters={name: value.numbers().squeeze() for name, value in values.items() if value.kind == Kind.CONSTANT},
        unused=frozenset([*names, *population.contacts]) - used,
        controls=controls,
        graph=graph,
        charts=charts,
        solver=_solver(top.section("solver")),
        document=document,
    )


def _solver(section: Section) -> SolverSettings:
    section.allow("form", "starts", "step", "workers").choice("form", ("auto", "condensed"), "auto")
    return SolverSettings(
        starts=section.count("starts", most=100_000) if "starts" in section else None,
        step=section.positive("step") if "step" in section else None,
        workers=section.count("workers", most=1_024) if "workers" in section else None,
    )


def _chart(plots: Section, name: str, scope: Scope, graph: Graph) -> Chart:
    chart = plots.section(name).allow("show", "against", "title")
    if not name.isidentifier() or name in STANDARD_PLOTS:
        raise InputError(f"needs a name of letters, digits and _ other than {', '.join(STANDARD_PLOTS)}", chart.key)
    show, shown_names = chart.text("show"), [*graph.observables, *graph.states.index]
    if show not in shown_names:
        raise InputError(unknown("observable or compartment", show, shown_names), chart.at("show"))
    level = float(scope.constant(chart["against"], chart.at("against")).sum()) if "against" in chart else None
    return Chart(name, chart.text("title", show), show, str(chart.data.get("against", "")), level)
