"""The name under which the reports import the posterior."""

from policyopt.inference.posterior import Posterior

Belief = Posterior
