"""Policies under uncertain parameters: stress tests, and one policy for many scenarios."""
