"""The public verbs. Each imports what it needs when it is called, so that `policyopt list` starts at once."""

from policyopt.api.comparing import compare
from policyopt.api.core import check, export, list, load, new, simulate, solve
from policyopt.api.forecasting import forecast
from policyopt.api.replanning import replan
from policyopt.api.studies import fit, reproduce, search, stress, sweep, tradeoff

__all__ = [
    "check",
    "compare",
    "export",
    "fit",
    "forecast",
    "list",
    "load",
    "new",
    "replan",
    "reproduce",
    "search",
    "simulate",
    "solve",
    "stress",
    "sweep",
    "tradeoff",
]
