"""Seeded random problems, and independent checks of policyopt's answers to them."""

from random_problems.cases import draw
from random_problems.judging import attempt, solve

__all__ = ["attempt", "draw", "solve"]
