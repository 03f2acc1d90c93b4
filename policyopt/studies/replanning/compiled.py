"""A problem compiled once, with its uncertain parameters as inputs, for forecasting and for planning."""

from dataclasses import dataclass, replace

import casadi as ca
import numpy as np

from policyopt.codegen.jit import LANES, in_every_lane
from policyopt.integrators.lanes import InLanes
from policyopt.integrators.mesh import Mesh
from policyopt.integrators.rollout import Options
from policyopt.integrators.step import Readout, Samples
from policyopt.optimize.condensed.program import Scales
from policyopt.problem.arrays import Array, Indices
from policyopt.problem.constraints import Constraint
from policyopt.problem.controls.channels import Controls
from policyopt.problem.controls.policy import Policy, variation_of
from policyopt.problem.expressions.calls import REDUCTIONS
from policyopt.problem.expressions.values import Kind, Quantity
from policyopt.problem.graph import Graph, symbols
from policyopt.problem.symbolic import column, used_in
from policyopt.studies.replanning.rollout import RecedingRollout
from policyopt.studies.replanning.series import Watched


@dataclass(frozen=True, eq=False)
class Sampled:
    """Where a quantity stands in the column of outputs, row by row from its earliest sample."""

    places: Indices
    steps: Indices
    rows: Indices
    sizes: Array  # that each sample is measured against
    direct: bool = False  # it limits the controls alone


class Compiled:
    """One rollout that reads out the objective, the constraints and the watched series.

    `totals` maps the gathered integrals, final values, variations and peaks to the objective and each total
    constraint's rows. A row is a share of its constraint's size, and is positive where that is broken.
    """

    def __init__(
        self,
        graph: Graph,
        controls: Controls,
        mesh: Mesh,
        opened: Indices,
        series: list[Watched],
        scales: Scales,
        drawn: dict[str, Quantity],
    ) -> None:
        """The graph must not be bound. The mesh must have an edge at each review, and at each row of a series.

        The quantities that are `drawn` are read out too, for a report.
        """
        on_totals = [rule for rule in graph.constraints if rule.kind == Kind.TOTAL]
        on_paths = [rule for rule in graph.constraints if rule.kind != Kind.TOTAL]
        totals = column([graph.objective, *(rule.excess / ca.DM(scales.of_rows(rule)) for rule in on_totals)])
        used = np.flatnonzero(used_in(totals, symbols(graph.reductions))).tolist()
        integrals, finals, peaks, variations = (
            [k for k in used if graph.reductions[k].how == how] for how in REDUCTIONS
        )
        bodies = [item.body for item in graph.reductions]
        summed = [one for one in graph.observed if one.summed]
        at_times = [one for one in graph.observed if not one.summed]
        readout = Readout(
            [*(bodies[k] for k in integrals), *(one.value for one in summed)],
            [
                *(Quantity(rule.excess, rule.kind) for rule in on_paths),
                *(bodies[k] for k in (*finals, *peaks)),
                *drawn.values(),
                *(one.value for one in at_times),
            ],
        )
        self.rollout = RecedingRollout(graph, controls, mesh, readout, Options(opened=opened, adjoint=True))
        self.mesh = mesh
        self.sums = len(readout.summed)
        self.integrals = len(integrals)
        samples = iter(self.rollout.sampled)
        self.paths = {rule.name: self._path(graph, rule, next(samples), scales) for rule in on_paths}
        places = [graph.channel_of(bodies[k].sx) for k in variations]
        self.varied = [(place, controls.columns[place]) for place in places]
        self.finals = np.array([self.rollout.places(next(samples))[-1] for _ in finals], dtype=int)
        self.peaks = [self._sampled(next(samples), np.array([abs(scales.reductions[k]) or 1.0])) for k in peaks]
        self.quantities = {name: self._ends(next(samples)) for name in drawn}
        self.total_rows = [rule.name for rule in on_totals for _ in range(rule.excess.numel())]
        self.constraints = [rule.name for rule in (*on_paths, *on_totals)]
        stateful = symbols([item for item in graph.reductions if _is_stateful(graph, item.body)])
        self.budgets = [
            not ca.depends_on(rule.excess, stateful) for rule in on_totals for _ in range(rule.excess.numel())
        ]
        self._readings = [
            _Reading(watched, self.integrals + summed.index(one), mesh.edges, np.arange(mesh.steps + 1))
            if one.summed
            else _Reading(watched, None, *self._ends(next(samples)))
            for watched, one in zip(series, graph.observed, strict=True)
        ]

        gathered = symbols([graph.reductions[k] for k in (*integrals, *finals, *variations, *peaks)])
        totals = graph.parameters.bind([totals], opened)[0]
        arguments = [gathered, graph.parameters.parted(opened)[0], graph.softness]
        weights = ca.SX.sym("weights", totals.numel())
        self.totals = InLanes(arguments, totals)
        self.totals_back = InLanes([*arguments, weights], ca.gradient(ca.dot(weights, totals), gathered))
        self.rounds_corners = bool(self.rollout.rounds_corners or variations or ca.depends_on(totals, graph.softness))

    def means(self, outputs: Array) -> list[Array]:
        """The mean of each row of each series, from a column of outputs."""
        return [reading(outputs, self.rollout.width) for reading in self._readings]

    def variations_of(self, policy: Policy, until: float) -> Array:
        """How far each of the `varied` channels moves before a time, in every lane."""
        return in_every_lane(np.array([variation_of(policy.path(name), until) for _, name in self.varied]))

    def _path(self, graph: Graph, rule: Constraint, samples: Samples, scales: Scales) -> Sampled:
        from_start = graph.start_is_chosen or bool(ca.depends_on(rule.excess, graph.inputs))
        direct = not _is_stateful(graph, Quantity(rule.excess, rule.kind))
        return replace(self._sampled(samples, scales.of_rows(rule), from_start), direct=direct)

    def _sampled(self, samples: Samples, sizes: Array, from_start: bool = True) -> Sampled:
        kept = np.flatnonzero(from_start | (samples.times > self.mesh.edges[0]))
        kept = kept[np.lexsort((samples.times[kept], samples.steps[kept], samples.rows[kept]))]
        rows = samples.rows[kept]
        return Sampled(self.rollout.places(samples)[kept], samples.steps[kept], rows, sizes[rows])

    def _ends(self, samples: Samples) -> tuple[Array, Indices]:
        """The times and places of the samples that a jump of a control has not yet touched."""
        usable = np.flatnonzero(~samples.after | (samples.times == self.mesh.edges[0]))
        usable = usable[np.argsort(samples.times[usable])]
        return samples.times[usable], self.rollout.places(samples)[usable]


def _is_stateful(graph: Graph, quantity: Quantity) -> bool:
    """Whether a quantity may depend on more than the controls and the time."""
    state = column([graph.states.signals, graph.states.lags.symbols])
    return quantity.kind == Kind.DAILY or bool(ca.depends_on(quantity.sx, state))


class _Reading:
    """Reads a series' rows from a column of outputs. A summed one is read from the running total of one output."""

    def __init__(self, series: Watched, summed: int | None, times: Array, places: Indices) -> None:
        middles = (times[1:] + times[:-1]) / 2
        self._summed = summed
        self._ends = places[np.searchsorted(middles, series.times)]
        self._starts = None if series.starts is None else places[np.searchsorted(middles, series.starts)]
        # A count by the day has no sample at the start, when it is still zero.
        self._begun = None if series.starts is None else (series.starts > times[0] - 1e-9)[:, None]

    def __call__(self, outputs: Array, width: int) -> Array:
        if self._summed is not None:
            outputs = np.vstack([np.zeros(LANES), np.cumsum(outputs[self._summed :: width], axis=0)])
        if self._starts is None or self._begun is None:
            return outputs[self._ends]
        return np.asarray(outputs[self._ends] - outputs[self._starts] * self._begun)
