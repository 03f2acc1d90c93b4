"""Forecasts from the posterior, and their back-tests."""
