"""A checked problem, and how one is built from a document."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product

import casadi as ca
import numpy as np

from policyopt.errors import InputError, unknown
from policyopt.problem.arrays import Array
from policyopt.problem.axes import Axes, column_names
from policyopt.problem.clock import Clock, read_clock
from policyopt.problem.constraints import Constraint
from policyopt.problem.controls.channels import Controls
from policyopt.problem.controls.constants import read_horizon
from policyopt.problem.controls.policy import Policy
from policyopt.problem.controls.shapes import read_controls
from policyopt.problem.drift import Drift, read_drifts, with_drift
from policyopt.problem.dynamics.delayed_outflow import check_delayed_outflow
from policyopt.problem.dynamics.events import START, shares_taken
from policyopt.problem.dynamics.start import START_KEYS, EarlierRun, read_history, read_state, stated_start
from policyopt.problem.dynamics.time_features import TimeFeatures, time_features
from policyopt.problem.expressions.scope import Scope
from policyopt.problem.expressions.values import Kind
from policyopt.problem.graph import Graph
from policyopt.problem.graph_builder import build_graph
from policyopt.problem.groups import stated_by
from policyopt.problem.labels import Labels
from policyopt.problem.observed import observed_sections, parameters_named_by
from policyopt.problem.population import Population, read_population
from policyopt.problem.powers import with_finite_derivatives
from policyopt.problem.section import Document, Section, is_number, shown
from policyopt.problem.uncertainty import Distribution, Samples, read_uncertainty

TOP_KEYS = (
    *("format", "title", "horizon", "time_unit", "start_date", "currency", "minimize", "extends", "parameters"),
    *("limits", "model", "population", "contacts", "start", "controls", "costs", "outcomes", "constraints", "plots"),
    *("solver", "uncertainty", "fit", "sources", "groups", "decisions", "maximize", "replan", "observed"),
    "labels",
)
MODEL_KEYS = (
    *("compartments", "stages", "spread", "infected", "immune", "flows", "observables", "scheme"),
    *("states", "use", "version", "options"),
)
STANDARD_PLOTS = ("policy", "infections", "costs", "reproduction")
SLOPE_PIECES = 200  # the intervals in the grid of a control that has no `every`, if its slope() is used
FILE_OPTIONS = ("hsllib", "pardisolib", "output_file", "option_file_name")


@dataclass(frozen=True)
class SolverSettings:
    """The `[solver]` table."""

    form: str = "auto"
    backend: str = "casadi"
    options: dict[str, float | str] = field(default_factory=dict)  # IPOPT's own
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
    horizon: float  # the longest, where it is chosen
    clock: Clock
    currency: str
    minimize: str  # empty where the objective is the sum of the costs
    sign: float  # the reported objective is this times the minimised one: -1 for `maximize`

    population: Population
    parameters: dict[str, Array]  # the values of those that are constant and have an effect
    unused: frozenset[str]  # the parameters and contact matrices that have none
    uncertainty: dict[str, Distribution | Samples]
    drifts: dict[str, Drift]  # of those that are uncertain
    controls: Controls
    parametric: Graph  # with a symbol for every number
    graph: Graph  # the same, with the numbers in
    structural: dict[str, str]  # each parameter that sets a delay, a memory's length, a control's key or the start
    axes: dict[str, Axes]  # of each constant parameter
    charts: tuple[Chart, ...]
    labels: Labels
    solver: SolverSettings
    start: Document  # the `[start]` table, with any `infected` and `immune` worked out as a state
    stated_state: Array | None  # at time 0, for a start in mid-epidemic
    document: Document = field(repr=False)

    def __reduce__(self) -> tuple[object, ...]:
        return _defined_until, (self.document, self.horizon)  # symbols do not pickle, and are quick to make again

    def ended_by(self, policy: Policy) -> "Definition":
        """The problem with its horizon set to the one that this policy chooses."""
        end = self.controls.end_under(policy)
        return self if end == self.horizon else replace(self, horizon=end)

    @property
    def begin(self) -> float:
        """The time from which the equations are followed: 0, unless the run is continued."""
        return self.graph.initial.time

    @cached_property
    def features(self) -> TimeFeatures:
        """The corners, turning points and pulses of the parts of the equations that depend on `t` alone."""
        return self.features_between(self.begin, self.horizon)

    @cached_property
    def differentiable(self) -> Graph:
        """The `parametric` graph, for computing gradients: none of its powers has an infinite derivative."""
        bounds = [(channel.bounds.low, channel.bounds.high) for channel in self.controls.channels]
        return with_finite_derivatives(self.parametric, np.reshape(bounds, (-1, 2)))

    def features_between(self, begin: float, end: float) -> TimeFeatures:
        """The `features` over another stretch of time."""
        return time_features(self.graph.over_time(), self.graph.time, begin, end, self.graph.calendars)

    def parameter_columns(self, name: str) -> list[str]:
        """The label of each number of a constant parameter."""
        return column_names(name, self.axes[name])

    def title_of(self, rule: Constraint) -> str:
        """The title of a constraint's plot: the label of its quantity, or its own label, or else its text."""
        return self.labels.texts.get(rule.quantity_text) or self.labels.texts.get(rule.name) or rule.text

    def with_parameters(self, values: Mapping[str, Array]) -> "Definition":
        """The same problem with these parameters given other values, and none uncertain."""
        stated = {name: stated_by(self.axes[name], numbers, self.population.axes) for name, numbers in values.items()}
        return define(self.document | {"parameters": self.document.get("parameters", {}) | stated, "uncertainty": {}})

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


def minimising(document: Document, objective: str) -> Document:
    """A document with this objective in place of its own."""
    return {key: value for key, value in document.items() if key != "maximize"} | {"minimize": objective}


def _defined_until(document: Document, horizon: float) -> Definition:
    return replace(define(document), horizon=horizon)


def _define(document: Document) -> Definition:
    top = Section(document).allow(*TOP_KEYS)
    top.section("model").allow(*MODEL_KEYS)
    if not all(isinstance(text, str) for text in top.items("sources")):
        raise InputError("must be a list, and each item must be text", "sources")
    horizon = read_horizon(top).high
    population = read_population(top)
    start = top.section("start").allow(*START_KEYS)
    earlier: EarlierRun | None = start["result"] if start.flag("continue", False) else None
    state = earlier.first_state() if earlier else None
    scope = Scope(top, population)
    parametric, controls = _built(top, scope)
    used = scope.used() if earlier else set()
    structural = {}
    if start.data and not earlier and any(event.key == START for event in parametric.events):
        raise InputError(
            "would replace the start values, which use a decision; remove [start], and state the start in "
            "model.compartments instead",
            "start",
        )
    if "infected" in start or "immune" in start:
        start = Section(stated_start(start, scope, parametric.bound(), controls.at_start()), start.key)
        used = scope.used()
        structural = _structural(scope)
    if "state" in start:
        state = read_state(start, scope.states)
    if state is not None and len(state) == scope.states.size:
        scope = Scope(top, population, state)
        parametric, controls = _built(top, scope)
        parametric = replace(parametric, initial=read_history(start, parametric))
    if earlier:
        initial = earlier.initial_condition(parametric, controls, document)
        parametric = parametric.continued(initial)
        controls = controls.continued(initial.past.policy, initial.time) if initial.past else controls
    structural |= _structural(scope)
    graph = parametric.bound()
    check_delayed_outflow(graph)
    _check_shares(graph, controls)

    charts = tuple(_chart(top.section("plots"), name, scope, graph) for name in top.section("plots"))
    labels = Labels.read(top.section("labels"))
    names = list(top.section("parameters"))
    uncertain = top.section("uncertainty")
    named = [uncertain.section(name).section("drift").data.get("sd") for name in uncertain]
    for series in observed_sections(top, "replan"):  # a reporting rate has no other use, and may be uncertain
        named += parameters_named_by(series)
    for name in names:
        if name in named:
            scope.named(name)  # which counts as a use of it
    used |= scope.used()
    values = {name: scope.named(name) for name in names if name in used}
    values = {name: value for name, value in values.items() if value.kind == Kind.CONSTANT}
    parameters = {name: value.numbers().squeeze() for name, value in values.items()}
    uncertainty = read_uncertainty(uncertain, parameters, scope.limits)
    drifts = read_drifts(uncertain, parameters, horizon)
    for name, drift in drifts.items():
        _check_drift(document | {"start": dict(start.data)}, name, drift)
    return Definition(
        title=top.text("title", ""),
        horizon=horizon,
        clock=read_clock(top, horizon),
        currency=top.text("currency", ""),
        minimize=f"-({top.text('maximize')})" if "maximize" in top else top.text("minimize", ""),
        sign=-1.0 if "maximize" in top else 1.0,
        population=population,
        parameters=parameters,
        uncertainty=uncertainty,
        drifts=drifts,
        unused=frozenset([*names, *population.contacts]) - used,
        controls=controls.labelled(labels),
        parametric=parametric,
        graph=graph,
        structural=structural,
        axes={name: value.axes for name, value in values.items()},
        start=dict(start.data),
        charts=charts,
        labels=labels,
        solver=_solver(top.section("solver")),
        stated_state=state,
        document=document,
    )


def _check_drift(document: Document, name: str, drift: Drift) -> None:
    """Refuse drift in a parameter that could not be a table over time."""
    try:
        problem = _define(with_drift(document, {name: drift}))
    except InputError as error:
        way_out = "A parameter can drift if only the flows and the observed series use it"
        raise InputError(f"{name} cannot vary in time, because of {error}. {way_out}", drift.key) from None
    if problem.graph.scheme.period and drift.every % 1:
        message = f"must be a whole number, because the model advances in whole days; got {drift.every:g}"
        raise InputError(message, f"{drift.key}.every")


def _built(top: Section, scope: Scope) -> tuple[Graph, Controls]:
    graph = build_graph(top, scope)
    controls = read_controls(top, scope.states.axes, scope.span, scope.numbers)
    for item in (item for item in graph.reductions if item.how == "variation"):
        shape = controls.channels[graph.channel_of(item.body.sx)].shape
        if shape.rule(np.zeros(shape.size)):
            raise InputError("variation() needs a control that follows a schedule, not a feedback rule", item.key)
    step = scope.horizon / SLOPE_PIECES
    step = math.ceil(step) if graph.has_ledger or graph.scheme.period else step
    return graph, controls.reshaped(
        lambda one: one.shape.without_jumps(f"controls.{one.control}", step) if one.control in scope.slopes else None
    )


def _check_shares(graph: Graph, controls: Controls) -> None:
    """Refuse an event that could take more than everyone, with every control at one of its bounds."""
    signals = graph.states.readout @ np.where(graph.start == 0, 1e-9, graph.start)
    for event in (event for event in graph.events if event.is_share):
        shares = graph.at_moment([shares_taken(graph.states, event)])
        for end, time in product((0.0, 1.0), event.times[:: 1 + len(event.times) // 50]):
            inputs = graph.first_inputs(np.array([one.bounds.at(end) for one in controls.channels]), time)
            if (most := float(ca.mmax(shares(signals, inputs, time, 0)))) > 1 + 1e-9:
                raise InputError(f"a share must be from 0 to 1; this one can reach {most:g}", event.key)


def _structural(scope: Scope) -> dict[str, str]:
    """Each parameter that the graph's structure depends on, with the table that uses it so, preferably `controls`."""
    by_table: dict[str, list[object]] = {}
    for key, expressions in scope.fixed.items():
        by_table.setdefault(key.partition(".")[0], []).extend(expressions)
    tables = sorted(by_table, key=lambda table: table == "controls")
    return {name: table for table in tables for name in scope.parameters.affecting(by_table[table])}


def _solver(section: Section) -> SolverSettings:
    options = section.allow("form", "backend", "options", "starts", "step", "workers").section("options")
    for name in options:
        if not (is_number(options[name]) or isinstance(options[name], str)):
            raise InputError(f'must be a number or text, such as "yes"; got {shown(options[name])}', options.at(name))
        if name.lower().rpartition(".")[2] in FILE_OPTIONS:
            raise InputError(
                "names a file, and a problem may not make IPOPT load or write files; set this option in ipopt.opt",
                options.at(name),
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
    show = chart.text("show")
    shown_names = [*graph.observables, *graph.states.index, *graph.states.own]
    if show not in shown_names:
        raise InputError(unknown("observable or compartment", show, shown_names), chart.at("show"))
    if "against" not in chart:
        return Chart(name, chart.text("title", show), show, "", None)
    against = scope.value(chart["against"], chart.at("against"))
    if against.kind == Kind.DECIDED:  # its level is not known until there is a policy
        return Chart(name, chart.text("title", show), show, "", None)
    level = float(scope.constant(chart["against"], chart.at("against")).numbers().sum())
    return Chart(name, chart.text("title", show), show, str(chart["against"]), level)
