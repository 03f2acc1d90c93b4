"""The bundled models. Each is a module with a `build()` that uses the public API alone."""

from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from policyopt.problem.model import Model


@dataclass(frozen=True)
class BundledModel:
    module: str
    title: str
    version: int
    """Results store this. A change to the equations or defaults needs a new version, with the old one kept."""

    def build(self) -> "Model":
        model: Model = import_module(f"{__name__}.{self.module}").build()
        return model


MODELS = {
    "rogers": BundledModel("rogers", "COVID-19 in nine age bands, with households and critical care (Rogers 2020)", 1),
}
