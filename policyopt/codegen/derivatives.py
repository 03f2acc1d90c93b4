"""Algorithmic differentiation of a function that is to be compiled, in reverse mode and in forward mode."""

from dataclasses import dataclass

import casadi as ca


@dataclass(frozen=True)
class Derivative:
    """The derivative of a function's first `outputs` in these `inputs`, which are given by their places."""

    inputs: tuple[int, ...]
    outputs: int
    reverse: bool

    def of(self, function: ca.Function) -> ca.Function:
        """The derivative as a CasADi function.

        In reverse: (the arguments, a weight for each output) -> the weighted sum's gradient in each input.
        Forwards: (the arguments, a change in each input) -> (the outputs, the change in each).
        """
        arguments = function.sx_in()
        results = function.call(arguments)[: self.outputs]
        inputs = [arguments[place] for place in self.inputs]
        seeds = [ca.SX.sym("seed", part.numel()) for part in (results if self.reverse else inputs)]
        if self.reverse:
            found = ca.reverse(results, inputs, [seeds])[0]
        else:
            found = [*results, *ca.forward(results, inputs, [seeds])[0]]
        return ca.Function("derivative", arguments + seeds, [ca.densify(part) for part in found], {"cse": True})

    def sizes(self, inputs: list[int], outputs: list[int]) -> list[int]:
        """The sizes of its arguments and then of its results, given the function's."""
        varied = [inputs[place] for place in self.inputs]
        results = outputs[: self.outputs]
        return [*inputs, *results, *varied] if self.reverse else [*inputs, *varied, *results, *results]
