"""The fixed-step integrators of the condensed form, and the rollout of their compiled step."""

from policyopt.integrators.base import Integrator
from policyopt.integrators.euler import DailyEuler
from policyopt.integrators.gauss import ExponentialGauss
from policyopt.integrators.midpoint import ExponentialMidpoint
from policyopt.integrators.semi_implicit import SemiImplicit
from policyopt.problem.graph import Graph

INTEGRATORS: tuple[Integrator, ...] = (ExponentialGauss(), ExponentialMidpoint(), SemiImplicit(), DailyEuler())


def integrators_for(graph: Graph, stiff: bool = False) -> list[Integrator]:
    """The integrators for a graph's equations, the most accurate first. The others are cheaper approximations."""
    own = [one for one in INTEGRATORS if one.scheme == graph.scheme.name and one.is_stiff == stiff]
    return sorted(own, key=lambda one: -one.order)


def is_continuous(graph: Graph) -> bool:
    """Whether a graph's equations are differential ones, as the full form and the adjoint equations need."""
    return integrators_for(graph)[0].period is None
