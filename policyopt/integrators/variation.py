"""The total variation of controls, which follows from the decisions alone and needs no step."""

import casadi as ca

from policyopt.integrators.lanes import InLanes
from policyopt.problem.arrays import Array
from policyopt.problem.controls.channels import Controls
from policyopt.problem.controls.policy import sample
from policyopt.problem.expressions.calls import Deferred
from policyopt.problem.expressions.replay import entries
from policyopt.problem.graph import Graph
from policyopt.problem.symbolic import column

WIDTH = 0.1  # of the corner at no change, for a softness of 1, as a share of a control's span


class Variations:
    """Some `variation()` reductions from the start on, for `LANES` policies at a time."""

    def __init__(self, graph: Graph, controls: Controls, items: list[Deferred]) -> None:
        z, softness, weights = ca.SX.sym("z", controls.size), ca.SX.sym("softness"), ca.SX.sym("weights", len(items))
        parts = list(controls.parts())
        totals = []
        for item in items:
            channel, part = parts[graph.channel_of(item.body.sx)]
            levels = channel.shape.levels_between(entries(z)[part], controls.begin, controls.horizon)
            if past := graph.initial.past:
                levels = [sample(past.policy.path(channel.column), controls.begin, "left")[0], *levels]
            steps = ca.diff(column(levels)) if len(levels) > 1 else ca.SX(0)
            width = WIDTH * softness * channel.span + 1e-12 * (channel.span or 1.0)
            totals.append(ca.sum1(ca.sqrt(steps**2 + width**2) - width))
        self._forward = InLanes([z, softness], column(totals))
        self._back = InLanes([z, softness, weights], ca.gradient(ca.dot(weights, column(totals)), z))

    def __call__(self, z: Array, softness: Array) -> Array:
        return self._forward(z, softness)

    def gradient(self, z: Array, softness: Array, weights: Array) -> Array:
        """The gradient in the decisions of that weighted total."""
        return self._back(z, softness, weights)
