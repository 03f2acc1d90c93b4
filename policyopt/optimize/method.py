"""The record of how an optimum was found."""

from dataclasses import asdict, dataclass

from policyopt.optimize.ipopt import backend_record
from policyopt.problem.definition import Definition
from policyopt.simulation.answer import Details


@dataclass(frozen=True)
class Method:
    """How a policy was found. Each form has only some of these."""

    form: str = "condensed"
    starts: int | None = None
    independent_starts: int | None = None  # of those, the ones that owe nothing to another
    starts_at_best: int | None = None  # of the independent ones
    steps: int | None = None
    integrator: str | None = None
    decisions: int | None = None
    variables: int | None = None
    residual: float | None = None
    ipopt_iterations: int | None = None

    def after(self, search: "Method") -> "Method":
        """The same, with the counts of the search that it came from."""
        counts = {name: value for name, value in asdict(search).items() if "starts" in name}
        return Method(**asdict(self) | counts)

    def details(self, problem: Definition) -> Details:
        """As `summary.json` has it."""
        known = {name: value for name, value in asdict(self).items() if value is not None}
        return {"name": "collocation", "form": self.form, "solver": "ipopt", **backend_record(problem.solver), **known}
