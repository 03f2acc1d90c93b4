"""The total variation of controls, which follows from the decisions alone and needs no step."""

import casadi as ca

from policyopt.integrators.lanes import InLanes
from policyopt.problem.arrays import Array
from policyopt.problem.controls.channels import Controls
from policyopt.problem.controls.policy import Policy, sample
from policyopt.problem.expressions.replay import entries
from policyopt.problem.symbolic import column

CORNER_WIDTH = 0.1  # of the smoothed abs(), for a smoothing of 1, as a share of a control's span


class Variations:
    """The variation of the channels at some places, after any past policy, for `LANES` policies at a time."""

    def __init__(self, controls: Controls, places: list[int], past: Policy | None) -> None:
        z = ca.SX.sym("z", controls.size)
        smoothing = ca.SX.sym("smoothing")
        weights = ca.SX.sym("weights", len(places))
        parts = list(controls.parts())
        totals = []
        for place in places:
            channel, part = parts[place]
            levels = channel.shape.levels_between(entries(z)[part], controls.begin, controls.horizon)
            if past:
                levels = [sample(past.path(channel.column), controls.begin, "left")[0], *levels]
            steps = ca.diff(column(levels)) if len(levels) > 1 else ca.SX(0)
            width = CORNER_WIDTH * smoothing * channel.span + 1e-12 * (channel.span or 1.0)
            totals.append(ca.sum1(ca.sqrt(steps**2 + width**2) - width))
        self._forward = InLanes([z, smoothing], column(totals))
        self._back = InLanes([z, smoothing, weights], ca.gradient(ca.dot(weights, column(totals)), z))

    def __call__(self, z: Array, smoothing: Array) -> Array:
        return self._forward(z, smoothing)

    def gradient(self, z: Array, smoothing: Array, weights: Array) -> Array:
        """The gradient in the decisions of the variations' weighted sum."""
        return self._back(z, smoothing, weights)
