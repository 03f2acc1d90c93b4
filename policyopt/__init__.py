"""Optimal control of epidemics: state the model and the costs, and get a policy that a simulator has checked.

The names exported here are the public API. The modules below them are not, and may change.
"""

from collections.abc import Iterable
from importlib import import_module
from typing import TYPE_CHECKING, Any

from policyopt.api import (
    check,
    compare,
    export,
    fit,
    forecast,
    load,
    new,
    replan,
    reproduce,
    search,
    simulate,
    solve,
    stress,
    sweep,
    tradeoff,
)
from policyopt.api import list as list  # left out of __all__, so that `import *` cannot hide the built-in
from policyopt.errors import InputError, PolicyoptError, SimulationError
from policyopt.jobs import running_on
from policyopt.version import __version__

if TYPE_CHECKING:
    from policyopt.files.loaded import Problem
    from policyopt.problem.expressions import fn
    from policyopt.problem.expressions.expr import Expr
    from policyopt.problem.model import Model
    from policyopt.result import Result
    from policyopt.tables.ages import read_column

__all__ = [
    "Expr",
    "InputError",
    "Model",
    "PolicyoptError",
    "Problem",
    "Result",
    "SimulationError",
    "__version__",
    "check",
    "compare",
    "export",
    "fit",
    "fn",
    "forecast",
    "load",
    "new",
    "read_column",
    "replan",
    "reproduce",
    "running_on",
    "search",
    "simulate",
    "solve",
    "stress",
    "sweep",
    "tradeoff",
]

_ON_DEMAND = {
    "Expr": "problem.expressions.expr",
    "Model": "problem.model",
    "Problem": "files.loaded",
    "Result": "result",
    "read_column": "tables.ages",
}


def __getattr__(name: str) -> Any:
    """Import a public name on first use, so that `import policyopt` stays instant."""
    if name == "fn":
        return import_module("policyopt.problem.expressions.fn")
    if name in _ON_DEMAND:
        return getattr(import_module(f"policyopt.{_ON_DEMAND[name]}"), name)
    raise AttributeError(f"module 'policyopt' has no attribute {name!r}")


def __dir__() -> Iterable[str]:
    return [*__all__, "list"]
