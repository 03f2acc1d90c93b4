"""Pareto fronts between two expressions."""
