"""What the condensed form solves: a source of programs on any mesh, and the simulator that checks them."""

from collections.abc import Iterable

from policyopt.integrators.base import Integrator
from policyopt.integrators.mesh import Mesh
from policyopt.integrators.rollout import Options
from policyopt.optimize.refine.segmentation import MOST_CELLS, on_fine_grid
from policyopt.optimize.smoothed_graph import Smoothing
from policyopt.problem.controls.policy import Policy
from policyopt.problem.definition import Definition
from policyopt.progress import Progress
from policyopt.shooting.base import Program
from policyopt.shooting.program import Scales, ShootingProgram
from policyopt.simulation.ode import RELATIVE_TOLERANCE
from policyopt.simulation.run import Run, simulate


class Subject:
    """One problem under its stated parameters. A solve over scenarios has a subclass."""

    takes_any_mesh = True  # otherwise `program` heeds only a mesh's halvings and its integrator

    def __init__(self, problem: Definition, baseline: Run, progress: Progress, most_cells: int = MOST_CELLS) -> None:
        """Where the timing is the solver's to choose, the programs have a grid of up to `most_cells`."""
        self.problem = problem
        self.progress = progress
        self.scales = Scales.of(baseline)
        self.controls = on_fine_grid(problem, problem.controls, most_cells) if most_cells else problem.controls
        smoothing = Smoothing(problem)
        smoothing.observe([baseline])
        self.graph = smoothing.graph

    def program(self, mesh: Mesh, integrator: Integrator | None = None) -> Program:
        """The program on a mesh. Whatever has been compiled for the same structure is used again."""
        self.progress("compiling")
        return ShootingProgram.of(self.graph, self.controls, mesh, self.scales, Options(integrator))

    def simulated(self, policy: Policy, rtol: float = RELATIVE_TOLERANCE) -> tuple[Run, Iterable[Run | None]]:
        """The run that judges a policy, and the run behind each part of the program."""
        run = simulate(self.problem, policy, rtol)
        return run, [run]
