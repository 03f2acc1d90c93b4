"""The bundled models. Each is a function, in a module of its own, that uses the public API alone."""

import inspect
from dataclasses import dataclass, field
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from policyopt.problem.model import Model
    from policyopt.problem.section import Section


@dataclass(frozen=True)
class BundledModel:
    """A bundled model's entry in the list: where its function is, and what results record of it."""

    module: str
    title: str
    version: int
    """Results store this. A change to the equations or defaults needs a new version, with the old one kept."""
    function: str = "build"
    local: dict[str, str] = field(default_factory=dict)
    """Parameters whose defaults are the UK's, with what to call them."""

    def build(self, options: "Section") -> "Model":
        """Build the model. The options are its function's arguments: unlike parameters, they change its structure."""
        function = getattr(import_module(f"{__name__}.{self.module}"), self.function)
        model: Model = function(**options.allow(*inspect.signature(function).parameters).data)
        return model


_SEVERITY = {"hospital_share": "the shares who need hospital"}
MODELS = {
    "rogers": BundledModel(
        "rogers",
        "COVID-19 in nine age bands, with households and critical care (Rogers 2020)",
        1,
        local={"beds": "the beds", "households_of_1": "the households", **_SEVERITY},
    ),
    "staged-seir": BundledModel(
        "staged_seir", "SEIR in stages and 18 age bands, with hospitals (Blyuss and Kyrychko 2021)", 1, local=_SEVERITY
    ),
    "staged-seir-one-band": BundledModel("staged_seir", "The same without ages", 1, "build_one_band"),
    "seirq": BundledModel("seirq", "SEIR with contact tracing and quarantine (Piasecki, Mucha and Rosińska 2020)", 1),
    "shielding": BundledModel("shielding", "Shielding a vulnerable group (Zhigljavsky and others 2020)", 1),
}
