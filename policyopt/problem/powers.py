"""Powers and square roots with a finite slope at zero, for whatever takes gradients.

`sqrt(u)` and `I**0.97` are infinitely steep at zero. Zero times that is not a number, and would spoil a whole gradient.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from policyopt.problem.arrays import Array, Symbolic
from policyopt.problem.expressions.replay import as_usual, entries, replay
from policyopt.problem.graph import Graph, symbols
from policyopt.problem.symbolic import column, evaluate_rows

_POWERS = (ca.OP_SQRT, ca.OP_POW, ca.OP_CONSTPOW)
NOBODY = 1e-100
ROUNDING = 1e-9  # by which a control may pass its bound, as a share of the greatest base
TRIALS = 16  # corners of the controls' bounds, at which a base is tried


def with_finite_slopes(graph: Graph, bounds: Array) -> Graph:
    """The graph with each power under 2 made safe at zero. `bounds` has the low and the high one of each channel.

    A power of the controls alone is rounded near zero, over a width that goes with the smoothing. Any other is exact,
    and has no slope where its base is zero or less: an empty group stays empty.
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
            return as_usual(op, *operands)
        base, power = (*operands, ca.SX(0.5))[:2]
        is_fixed = not ca.depends_on(power, column([*graph.moment, deferred]))
        number = float(graph.parameters.evaluate(power)) if is_fixed else np.nan
        if not 0 < number < 2 or number == 1 or not ca.depends_on(base, column([controls, of_the_run])):
            return as_usual(op, *operands)
        changed.append(base)
        size = 0.0 if number > 1 or ca.depends_on(base, of_the_run) else _size_if_it_vanishes(graph, base, bounds)
        if size:
            base = base * (base > -ROUNDING * size)
            return base * (base + (graph.smoothing + 2 * ROUNDING) * size) ** (power - 1)
        if number < 1 and ca.depends_on(base, graph.states.signals) and not ca.depends_on(base, deferred):
            guarded.append(base)
        return (base > NOBODY) * as_usual(op, ca.if_else(base > NOBODY, base, 1), *operands[1:])

    cells = replay(whole, [entries(known)], ca.SX, operate)
    return replace(graph.with_cells(cells), steep=column(guarded)) if changed else graph


def _size_if_it_vanishes(graph: Graph, base: Symbolic, bounds: Array) -> float:
    """The greatest value of an expression in the controls, if they can bring it to zero. Otherwise 0."""
    picks = np.vstack(
        [np.zeros(len(bounds)), np.ones(len(bounds)), np.random.default_rng(0).random((TRIALS, len(bounds)))]
    )
    inputs = np.array([graph.first_inputs(levels) for levels in np.where(picks < 0.5, bounds[:, 0], bounds[:, 1])])
    function = ca.Function("base", [graph.inputs, graph.time, graph.smoothing], graph.parameters.bind([base]))
    values = evaluate_rows(function, inputs, np.full(len(inputs), graph.initial.time), np.zeros(len(inputs)))
    return float(values.max()) if 0 <= values.max() < np.inf and values.min() <= ROUNDING * values.max() else 0.0
