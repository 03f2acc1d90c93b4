"""Powers and square roots with a finite derivative at zero, for computing gradients.

`sqrt(u)` and `I**0.97` have an infinite derivative at zero. Zero times that is NaN, which would spoil a whole gradient.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.expressions.replay import apply_operation, entries, replay
from policyopt.problem.graph import Graph, symbols
from policyopt.problem.symbolic import column, evaluate_rows

_POWERS = (ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW)
NEGLIGIBLE_BASE = 1e-100  # a base this small counts as zero
BOUND_TOLERANCE = 1e-9  # how far rounding may take a control past its bound, as a share of the greatest base
RANDOM_CORNERS = 16  # random corners of the controls' bounds at which a base is evaluated


def with_finite_derivatives(graph: Graph, bounds: Array) -> Graph:
    """The graph with each power under 2 made safe at zero. `bounds` has the low and the high one of each channel.

    A power of the controls alone is smoothed near zero, over a width that grows with `smoothing`. Any other power is
    exact, and has a derivative of zero where its base is zero or less: an empty group stays empty.
    """
    deferred = symbols([*graph.today, *graph.past, *graph.reductions])
    known = column([*graph.moment, deferred, graph.parameters.symbols])
    whole = ca.Function("all", [known], [column([ca.vec(one) for one in graph.expressions()])])
    if not any(whole.instruction_id(k) in _POWERS for k in range(whole.n_instructions())):
        return graph
    controls = graph.inputs[: len(bounds), :]
    of_the_run = column([graph.states.signals, graph.states.lags.symbols, deferred])
    changed = []
    guarded = []

    def operate(op: int, *operands: Symbolic) -> Symbolic:
        if op not in _POWERS:
            return apply_operation(op, *operands)
        base = operands[0]
        power = ca.SX(0.5) if op == ca.OP_SQRT else operands[1]
        is_fixed = not ca.depends_on(power, column([*graph.moment, deferred]))
        number = float(graph.parameters.evaluate(power)) if is_fixed else np.nan
        if not 0 < number < 2 or number == 1 or not ca.depends_on(base, column([controls, of_the_run])):
            return apply_operation(op, *operands)
        changed.append(base)
        size = 0.0 if number > 1 or ca.depends_on(base, of_the_run) else _size_if_it_vanishes(graph, base, bounds)
        if size:
            base = base * (base > -BOUND_TOLERANCE * size)
            return base * (base + (graph.smoothing + 2 * BOUND_TOLERANCE) * size) ** (power - 1)
        if number < 1 and ca.depends_on(base, graph.states.signals) and not ca.depends_on(base, deferred):
            guarded.append(base)
        return (base > NEGLIGIBLE_BASE) * apply_operation(
            op, ca.if_else(base > NEGLIGIBLE_BASE, base, 1), *operands[1:]
        )

    cells = replay(whole, [entries(known)], ca.SX, operate)
    return replace(graph.with_cells(cells), steep=column(guarded)) if changed else graph


def _size_if_it_vanishes(graph: Graph, base: Symbolic, bounds: Array) -> float:
    """The greatest value of an expression in the controls, if they can bring it to zero. Otherwise 0."""
    picks = np.vstack(
        [np.zeros(len(bounds)), np.ones(len(bounds)), np.random.default_rng(0).random((RANDOM_CORNERS, len(bounds)))]
    )
    inputs = np.array([graph.first_inputs(levels) for levels in np.where(picks < 0.5, bounds[:, 0], bounds[:, 1])])
    function = ca.Function("base", [graph.inputs, graph.time, graph.smoothing], graph.parameters.bind([base]))
    values = evaluate_rows(function, inputs, np.full(len(inputs), graph.initial.time), np.zeros(len(inputs)))
    return float(values.max()) if 0 <= values.max() < np.inf and values.min() <= BOUND_TOLERANCE * values.max() else 0.0
