"""Check the uses of `outflow` of a delay, where some people leave it all at once."""

import casadi as ca
import numpy as np

from policyopt.errors import InputError
from policyopt.problem.expressions.values import Kind
from policyopt.problem.graph import Graph
from policyopt.problem.symbolic import column


def check_delayed_outflow(graph: Graph) -> None:
    """Refuse a use that is undefined. People who leave all at once can be added up, but have no finite rate."""
    lags, initial = graph.states.lags, graph.initial
    probes = lags.symbols[len(lags.through) :, :]
    if not probes.numel() or graph.scheme.period:
        return
    probed = set(lags.states[len(lags.through) :].tolist())
    start = np.array([initial.time])
    crowds = [graph.start[state] - initial.entered(state, start)[0] > 1e-9 * graph.start[state] for state in probed]
    if not any(crowds) and not any(len(initial.waiting[state].jumps) for state in probed & set(initial.waiting)):
        return
    integrands = [item.body for item in (*graph.today, *graph.reductions) if item.how in ("today", "integral")]
    added_up = column([graph.flows, *(body.sx for body in integrands if body.kind != Kind.DAILY)])
    highest = [item.body.sx for item in graph.reductions if item.how == "peak"]
    highest += [rule.excess for rule in graph.constraints if rule.kind == Kind.PATH]
    highest += [watch.sx for watch in graph.watches.values()]
    if ca.depends_on(column(highest), probes) or any(ca.which_depends(added_up, probes, 2, True)):
        raise InputError(
            "people who start in a delay leave it all at once, so its outflow(), and any inflow() that it feeds, has "
            "no finite rate. It can be added up, but it has no peak, and cannot be squared or limited. Count it by "
            "the day, as in today(outflow(E))",
            lags.probed_at,
        )
