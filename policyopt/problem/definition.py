"""A checked problem, and how one is built from a document."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from policyopt.errors import InputError, unknown
from policyopt.problem.arrays import Array
from policyopt.problem.clock import Clock, read_clock
from policyopt.problem.controls.channels import Controls
from policyopt.problem.controls.keys import read_controls
from policyopt.problem.dynamics.start import START_KEYS, read_history, read_state, stated_start
from policyopt.problem.expressions.scope import Scope
from policyopt.problem.expressions.values import Kind
from policyopt.problem.graph import Graph, build_graph
from policyopt.problem.population import Population, read_population
from policyopt.problem.section import Document, Section, is_number, shown
from policyopt.problem.uncertainty import Distribution, Samples, read_uncertainty

MAX_HORIZON = 100_000
TOP_KEYS = (
    *("format", "title", "horizon", "time_unit", "start_date", "currency", "minimize", "extends", "parameters"),
    *("limits", "model", "population", "contacts", "start", "controls", "costs", "outcomes", "constraints", "plots"),
    *("solver", "uncertainty", "fit", "sources"),
)
MODEL_KEYS = (
    *("compartments", "stages", "spread", "infected", "immune", "flows", "observables", "scheme"),
    *("use", "version", "options"),
)
STANDARD_PLOTS = ("policy", "infections", "costs", "reproduction")
FILE_OPTIONS = ("hsllib", "pardisolib", "output_file", "option_file_name")


@dataclass(frozen=True)
class SolverSettings:
    form: str = "auto"
    backend: str = "casadi"
    options: dict[str, Any] = field(default_factory=dict)  # IPOPT's own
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
    clock: Clock
    currency: str
    minimize: str  # empty where the objective is the sum of the costs
    population: Population
    parameters: dict[str, Array]  # those that are constant and have an effect, worked out
    unused: frozenset[str]  # the parameters and contact matrices that have none
    uncertainty: dict[str, Distribution | Samples]
    controls: Controls
    graph: Graph
    charts: tuple[Chart, ...]
    solver: SolverSettings
    stated_state: Array | None  # for a start in mid-epidemic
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
    if not all(isinstance(text, str) for text in top.items("sources")):
        raise InputError("must be a list of texts", "sources")
    horizon = top.positive("horizon", most=MAX_HORIZON)
    population = read_population(top)
    scope = Scope(top, population, horizon)
    graph = build_graph(top, scope)
    controls = read_controls(top.section("controls"), population.bands, horizon, scope.constant)
    start, state, used = top.section("start").allow(*START_KEYS), None, set[str]()
    if "infected" in start or "immune" in start:
        start = Section(stated_start(start, scope, graph, controls.at_start()), start.key)
        used = scope.used()
    if "state" in start:
        state = read_state(start, graph.states)
        scope = Scope(top, population, horizon, state)
        graph = build_graph(top, scope)
        controls = read_controls(top.section("controls"), population.bands, horizon, scope.constant)
        read_history(start, graph)
    charts = tuple(_chart(top.section("plots"), name, scope, graph) for name in top.section("plots"))
    names, used = list(top.section("parameters")), used | scope.used()
    values = {name: scope.named(name) for name in names if name in used}
    parameters = {name: value.numbers().squeeze() for name, value in values.items() if value.kind == Kind.CONSTANT}
    return Definition(
        title=top.text("title", ""),
        horizon=horizon,
        clock=read_clock(top, horizon),
        currency=top.text("currency", ""),
        minimize=top.text("minimize", ""),
        population=population,
        parameters=parameters,
        uncertainty=read_uncertainty(top.section("uncertainty"), parameters, scope.limits),
        unused=frozenset([*names, *population.contacts]) - used,
        controls=controls,
        graph=graph,
        charts=charts,
        solver=_solver(top.section("solver")),
        stated_state=state,
        document=document,
    )


def _solver(section: Section) -> SolverSettings:
    options = section.allow("form", "backend", "options", "starts", "step", "workers").section("options")
    for name in options:
        if not (is_number(options[name]) or isinstance(options[name], str)):
            raise InputError(f'must be a number or text, such as "yes"; got {shown(options[name])}', options.at(name))
        if name.lower().rpartition(".")[2] in FILE_OPTIONS:
            raise InputError(
                "names a file, which a problem may not have IPOPT load or write; use ipopt.opt", options.at(name)
            )
    return SolverSettings(
        form=section.choice("form", ("auto", "full", "condensed"), "auto"),
        backend=section.choice("backend", ("casadi", "cyipopt"), "casadi"),
        options=dict(options.data),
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
