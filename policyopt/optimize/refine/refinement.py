"""What every refinement takes and returns: a program, with a descent on it."""

from dataclasses import dataclass, replace

from policyopt.optimize.local.descent import Descent
from policyopt.optimize.local.runner import Runner
from policyopt.optimize.settings import TOLERANCES
from policyopt.problem.arrays import Array
from policyopt.problem.definition import Definition
from policyopt.shooting.base import Program


@dataclass(frozen=True, eq=False)
class RefineOptions:
    """What the refinements are asked for."""

    problem: Definition
    runner: Runner
    thorough: bool = True  # otherwise they take the simplest timing, and confirm nothing

    def scale(self, descent: Descent) -> float:
        """The size that a descent's gains are shares of. An objective near zero still has a least one."""
        return descent.scale(1e-3 * self.runner.least_scale)


@dataclass(frozen=True, eq=False)
class Refinement:
    """A descent, and the program that it is on."""

    program: Program
    descent: Descent
    earlier_optima: tuple[Descent, ...] = ()  # the optima with more smoothing that led to it, the latest first

    def settled_on(self, program: Program, z: Array, options: RefineOptions) -> "Refinement":
        """The bottom of the same basin in another program, from decisions that stand for nearly the same policy."""
        descent = self.descent.carried_to(program, program.point(z))
        for _ in range(3 if options.thorough else 1):
            earlier = descent
            descent = options.runner.finish(program, descent, "optimising switching times")
            is_met = descent.here.violation < TOLERANCES.violation
            has_run = bool(earlier.solver)
            if descent.termination.is_final or (has_run and is_met and earlier.is_as_good_as(descent, 1e-4)):
                break
        return replace(self, program=program, descent=descent)

    def pruned(self, options: RefineOptions) -> "Refinement":
        """A copy without the parts that have no length or no effect, solved again."""
        controls, z = self.program.controls.pruned(self.descent.here.x)
        if controls.size in (self.program.controls.size, 0):
            return self
        return self.settled_on(self.program.with_controls(controls), z, options).pruned(options)
