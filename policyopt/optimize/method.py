"""The record of how an optimum was found."""

from dataclasses import asdict, dataclass, replace

from policyopt.optimize.ipopt import backend_record
from policyopt.problem.definition import Definition
from policyopt.simulation.answer import Details


@dataclass(frozen=True)
class Method:
    """How a policy was found. Each form has only some of these."""

    form: str = "condensed"
    starts: int | None = None
    independent_starts: int | None = None  # of those, the ones that were not derived from another
    starts_at_best: int | None = None  # of the independent ones
    steps: int | None = None
    integrator: str | None = None
    decisions: int | None = None
    variables: int | None = None
    residual: float | None = None
    ipopt_iterations: int | None = None

    def after(self, search: "Method") -> "Method":
        """A copy with the counts of starts from the search that led to this policy."""
        return replace(
            self,
            starts=search.starts,
            independent_starts=search.independent_starts,
            starts_at_best=search.starts_at_best,
        )

    def details(self, problem: Definition) -> Details:
        """The record as `summary.json` stores it."""
        known = {name: value for name, value in asdict(self).items() if value is not None}
        return {"name": "collocation", "form": self.form, "solver": "ipopt", **backend_record(problem.solver), **known}
