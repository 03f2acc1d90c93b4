"""The switching function of the compiled integrator, and the Hamiltonian whose gradient it is."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from policyopt.integrators.functions_of_controls import FunctionsOfControls
from policyopt.problem.arrays import Array


@dataclass(frozen=True, eq=False)
class SwitchingFunction:
    """The Lagrangian's gradient in each chosen channel's level, for each step and each unit of time."""

    edges: Array
    derivatives: dict[str, Array]
    functions: FunctionsOfControls | None = None
    in_functions: Array = field(default_factory=lambda: np.empty((0, 0)))  # its gradient in each function
    beside_functions: dict[str, Array] = field(default_factory=dict)  # in their channels, with the functions fixed

    def hamiltonian(self, columns: Sequence[str], modes: Array, steps: slice) -> Array:
        """The Hamiltonian in some steps under each mode, which is a row of levels of these channels.

        It leaves out whatever is the same for all modes. The channels must include those that the functions take.
        """
        linear = np.column_stack([self.beside_functions.get(name, self.derivatives[name])[steps] for name in columns])
        found = linear @ modes.T
        if self.functions:
            taken = [columns.index(name) for name in self.functions.columns]
            found += self.in_functions[steps] @ self.functions.at(modes[:, taken]).T
        return np.asarray(found)
