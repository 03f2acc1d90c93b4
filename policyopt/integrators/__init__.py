"""The fixed-step integrators of the condensed form, and the rollout of their compiled step."""

from policyopt.integrators.base import Integrator
from policyopt.integrators.euler import DailyEuler
from policyopt.integrators.gauss import ExponentialGauss
from policyopt.integrators.midpoint import ExponentialMidpoint
from policyopt.problem.graph import Graph

INTEGRATORS: tuple[Integrator, ...] = (ExponentialGauss(), ExponentialMidpoint(), DailyEuler())


def integrators_for(graph: Graph) -> list[Integrator]:
    """The integrators that solve a graph's equations, the most accurate first. Any others are cheaper drafts."""
    return sorted((one for one in INTEGRATORS if one.scheme == graph.scheme.name), key=lambda one: -one.order)


def is_continuous(graph: Graph) -> bool:
    """Whether a graph's equations are differential ones, as the full form and the adjoint equations need."""
    return integrators_for(graph)[0].period is None
